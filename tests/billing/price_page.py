"""One seller's plans and coupons. Stories about them begin on 1 September 2027, a month of 30 days."""

from rules.policy import overlay

WHY = {"reason": "Agreed"}


def plan(name, monthly, **more):
    return {"name": name, "monthly": {"USD": monthly}, **more}


def meetings_at(price):
    return {"meetings": {"monthly": {"USD": price}}}


PRICE_PAGE = {
    "products": {"sso": {"name": "Single sign-on", "monthly": {"USD": "30.00"}, "add_on": True}},
    "plans": {
        "free": plan("Free", "0.00", seats=meetings_at({"included": 2, "each": "15.00"})),
        "basic": plan("Basic", "20.00"),
        "twin": plan("Twin", "20.00"),
        "pro": plan("Pro", "50.00", seats=meetings_at({"included": 3, "each": "10.00"})),
        "team": plan("Team", "40.00", trial="14d"),
        "max": plan("Max", "90.00", trial="14d", trial_needs_method=True),
        "partner": plan("Partner", "5.00", public=False),
        "legacy": plan("Legacy", "9.00", for_sale=False),
        "yearly": {"name": "Yearly", "annual": {"USD": "1000.00"}},
    },
    "coupons": {
        "HALF": {"percent": "50%"},
        "TWO": {"percent": "20%", "periods": 2},
        "ALL": {"percent": "100%", "periods": 1},
        "NEARLY": {"percent": "98.5%"},
        "FIVE": {"amount": {"USD": "5.00"}, "max_uses": 1},
        "BASIC": {"percent": "50%", "plans": ["basic"]},
        "PRO": {"percent": "50%", "plans": ["pro"]},
    },
}


async def selling(tell, **changes):
    return await tell(overlay(PRICE_PAGE, changes), start="2027-09-01")


async def on_plan(tell, name, **fields):
    """A story in which acme has just subscribed, with no seats unless it names some."""
    story = await selling(tell)
    await story.subscribe(plan=name, **{"seats": None, **fields})
    return story


def amounts(story, number):
    return [amount for _, amount in story.lines(f"INV-{number:06}")]


def totals(story):
    return [total for *_, total in story.invoices]
