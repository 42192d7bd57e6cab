"""A catalogue whose prices divide evenly by January's days."""

_CALLS = {"usage": {"calls": {"USD": "1.00"}}}
PLANS = {
    "meters": {"calls": {"name": "Calls"}},
    "plans": {
        "year": {"name": "Year", "annual": {"USD": "1200.00"}},
        "small": {"name": "Small", "monthly": {"USD": "31.00"}, **_CALLS},
        "large": {"name": "Large", "monthly": {"USD": "62.00"}, **_CALLS},
    },
    "coupons": {"HALF": {"percent": "50%"}},
}
