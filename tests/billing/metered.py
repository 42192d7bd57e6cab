"""A seller of metered plans. Stories about them begin on 1 September 2027."""

from rules.policy import overlay
from tests.billing.price_page import plan


def priced(**meters):
    return {meter: {"USD": price} for meter, price in meters.items()}


METERED = {
    "meters": {
        "calls": {"name": "Calls"},
        "storage": {"name": "Storage", "count": "max"},
        "projects": {"name": "Projects", "count": "last"},
        "users": {"name": "Users", "count": "unique"},
    },
    "plans": {
        "flat": plan("Flat", "5.00"),
        "small": plan("Small", "10.00", usage=priced(calls={"included": 100, "each": "0.10"})),
        "large": plan("Large", "40.00", usage=priced(calls={"included": 1000, "each": "0.025"})),
        "tried": plan("Tried", "10.00", trial="14d", usage=priced(calls={"included": 100, "each": "0.10"})),
        "gauges": plan(
            "Gauges",
            "20.00",
            usage=priced(
                calls="0.01",
                storage={"included": 10, "each": "2.00"},
                projects={"included": 5, "each": "3.00"},
                users={"included": 2, "each": "5.00"},
            ),
        ),
    },
    "coupons": {"HALF": {"percent": "50%"}},
}


async def metered(tell, name="small", *, config=None, database_url=None, **fields):
    """A story in which acme has just subscribed to that plan."""
    story = await tell(overlay(METERED, config or {}), start="2027-09-01", database_url=database_url)
    await story.subscribe(plan=name, **{"seats": None, **fields})
    return story


async def use(story, quantity, *, on=None, at=None, meter="calls", name=None, **fields):
    """Record an event `on` a day, as used `at` another."""
    if on:
        await story.at(on)
    name = name or f"{meter}-{story.clock.now:%m%d%H%M}-{quantity}"
    used_at = at and f"{at}{'T00:00'[len(at) - 10 :]}:00Z"
    await story.do("record_usage", id=name, meter=meter, quantity=quantity, used_at=used_at, **fields)
    return name
