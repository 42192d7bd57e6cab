"""A seller with plans, a trial, tiers, an add-on and coupons, and none of the examples."""


def monthly(price):
    return {"monthly": {"USD": price}}


TIERS = {"graduated": [{"up_to": 100, "each": "0.05"}, {"each": "0.002"}]}
PRICE_PAGE = {
    "examples": False,
    "products": {
        "editor": {"name": "Editor", **monthly("12.00"), "min": 2, "max": 50},
        "viewer": {"name": "Viewer", **monthly(TIERS)},
        "sso": {"name": "Single sign-on", **monthly("20.00"), "add_on": True},
        "fax": {"name": "Fax line", **monthly("5.00"), "for_sale": False},
    },
    "plans": {
        "free": {"name": "Free", **monthly("0.00"), "seats": {"editor": monthly({"included": 2, "each": "12.00"})}},
        "team": {
            "name": "Team",
            **monthly("30.00"),
            "trial": "14d",
            "features": ["audit_log"],
            "seats": {"editor": monthly({"included": 3, "each": "10.00"})},
        },
        "business": {
            "name": "Business",
            **monthly("90.00"),
            "quarterly": {"USD": "250.00"},
            "trial": "14d",
            "trial_needs_method": True,
            "features": ["audit_log", "sso"],
            "seats": {"editor": monthly({"included": 10, "each": "8.00"})},
        },
        "secret": {"name": "Secret", **monthly("1.00"), "public": False},
        "legacy": {"name": "Legacy", **monthly("9.00"), "for_sale": False},
    },
    "coupons": {"LAUNCH": {"percent": "20%", "periods": 3}, "NEARLY": {"amount": {"USD": "29.80"}, "periods": 1}},
}
