"""What SMS credits cost, what a message takes, and when to alert."""

from typing import Literal

from duebook.errors import Code, Refused
from duebook.fields import SmsStatus
from rules.documents import Line, SubCentPrice
from rules.policy import Credits, Policy
from rules.price_forms import PerUnit, rounded
from rules.pricing import chargeable
from rules.setting_types import price_in


def credits_line(credits: int, currency: str, policy: Policy) -> Line:
    if not policy.has_sms:
        raise Refused(Code.INVALID, "SMS credits are not sold: billing.toml has no [credits] table.")
    offer, working = policy.credits, None
    price = price_in(offer.packages.get(credits, {}), currency)
    if price is None and credits >= offer.bulk_from and currency in offer.bulk_price:
        bulk = PerUnit(each=SubCentPrice(amount=offer.bulk_price[currency], currency=currency))
        price = rounded(bulk.cost(credits), currency, policy.limits)
        working = f"{credits:,} × {offer.bulk_price[currency]}"
    if price is None:
        sizes = [str(size) for size, prices in sorted(offer.packages.items()) if currency in prices]
        sizes += [f"any number from {offer.bulk_from}"] if currency in offer.bulk_price else []
        sold = ", ".join(sizes) or "none"
        raise Refused(Code.INVALID, f"There is no package of {credits} credits. Sold in {currency}: {sold}.")
    chargeable(price, policy, what="The price of these credits")
    description = f"{credits:,} SMS credits"
    return Line(kind="credits", description=description, quantity=1, unit_price=price, amount=price, working=working)


def message_credits(characters: int, segments: int | None, policy: Credits) -> int:
    return segments or -(-characters // policy.characters_per_credit)


def costs(status: SmsStatus | str) -> bool:
    return status in ("sent", "delivered")


def low_mark(purchased: int, policy: Credits) -> int:
    return int(purchased * policy.low_at)


def alert(credits: int, *, low_at: int | None) -> Literal["credits_low", "credits_empty"] | None:
    """For an account whose credits have just fallen. `low_at` is None once this purchase's alert was sent."""
    if credits == 0:
        return "credits_empty"
    return "credits_low" if low_at is not None and credits <= low_at else None
