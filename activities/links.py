"""Where a notice's link leads."""

from urllib.parse import quote

from activities.world import World
from models.outbox import Notice


def link_for(world: World, notice: Notice, invoices: tuple[str, ...]) -> str | None:
    """`invoices` are the numbers of those that can be paid."""
    if page := world.policy.seller.pay_url:
        parts = {"account": notice.account, "subscription": notice.subscription, "invoice": next(iter(invoices), None)}
        return page.format(**{name: quote(value or "", safe="") for name, value in parts.items()})
    return None
