"""A billing.toml with every kind of thing that an import can name."""

PRICE_PAGE = {
    "products": {"sso": {"name": "Single sign-on", "add_on": True, "monthly": {"USD": "30.00"}}},
    "plans": {
        "free": {"name": "Free", "monthly": {"USD": "0.00"}},
        "basic": {"name": "Basic", "monthly": {"USD": "10.00", "EUR": "9.00"}},
        "pro": {
            **{"name": "Pro", "monthly": {"USD": "49.00"}, "quarterly": {"USD": "140.00"}, "trial": "14d"},
            "seats": {"meetings": {"monthly": {"USD": {"included": 3, "each": "10.00"}}}},
        },
        "yearly": {"name": "Yearly", "annual": {"USD": "500.00"}},
    },
    "coupons": {
        "LAUNCH": {"percent": "20%", "periods": 3, "max_uses": 1},
        "PROFS": {"amount": {"USD": "5.00"}, "plans": ["pro"]},
    },
}
