"""Stripe's prices as billing.toml gives them, and the ids that its products and meters have here."""

import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

from pydantic import ValidationError

from adapters.gateways.stripe.billing_objects import Meter, Price
from adapters.gateways.stripe.objects import to_major
from backoffice.importing.stripe.findings import Inexpressible
from duebook.errors import Refused
from duebook.fields import ID_PATTERN, Cycle, describe
from duebook.money import DECIMALS, Money
from duebook.prices import PriceTable
from rules.catalog import Counting
from rules.cycles import CYCLES, cycle_of
from rules.policy import Policy
from rules.pricing import chargeable

Renamed = Mapping[str, str]
"""The ids in billing.toml of the products and meters that do not keep Stripe's."""
_MONTHS = {"month": 1, "year": 12}
_COUNTS: dict[str, Counting] = {"sum": "sum", "count": "sum", "last": "last"}


def is_id(name: str) -> bool:
    return bool(re.fullmatch(ID_PATTERN, name))


def product_id(price: Price, renamed: Renamed) -> str:
    name = price.product.id
    return renamed.get(name) or re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:128]


def meter_id(meter: Meter, renamed: Renamed) -> str:
    name = meter.event_name if is_id(meter.event_name) else meter.id
    return renamed.get(name, name)


def counting(meter: Meter) -> Counting:
    if (formula := meter.default_aggregation.formula) not in _COUNTS:
        raise Inexpressible(f"Its meter has the formula {formula}, which Duebook does not know.")
    return _COUNTS[formula]


def cycle_of_price(price: Price) -> Cycle:
    if (recurring := price.recurring) is None:
        raise Inexpressible("It is a one-time price. Sell it with `add_charge`, or as a service.")
    months = _MONTHS.get(recurring.interval, 0) * recurring.interval_count
    if months not in {each.months for each in CYCLES.values()}:
        every = (
            f"{recurring.interval_count} {recurring.interval}s" if recurring.interval_count > 1 else recurring.interval
        )
        raise Inexpressible(f"It is billed every {every}, and Duebook bills every 1, 3, 6 or 12 months.")
    if recurring.usage_type == "metered" and recurring.meter is None:
        raise Inexpressible("It is metered by usage records, which Stripe's API no longer shows. Move it to a meter.")
    if recurring.meter and months > 1:
        raise Inexpressible("Its usage is billed for several months together, and Duebook bills usage by the month.")
    return cycle_of(months)


def listed_price(price: Price, currency: str, policy: Policy) -> Decimal | PriceTable:
    if (amounts := price.by_currency.get(currency)) is None or currency.upper() not in DECIMALS:
        raise Inexpressible(f"It has no price in {currency.upper()} that Duebook can use.")
    if (package := price.transform_quantity) and package.round != "up":
        raise Inexpressible("Its price rounds packages down, and Duebook charges for each package that is begun.")
    if amounts.tiers:
        tiers = [
            {
                "up_to": tier.up_to,
                "each": sum_of(tier.unit_amount_decimal or 0, currency),
                "flat": sum_of(tier.flat_amount_decimal, currency) if tier.flat_amount_decimal else None,
            }
            for tier in amounts.tiers
        ]
        return _table({str(price.tiers_mode): tiers})
    if amounts.unit_amount_decimal is None:
        raise Inexpressible("Its price has no amount.")
    each = sum_of(amounts.unit_amount_decimal, currency)
    table = _table({"each": each, "per": package.divide_by if package else None})
    # Only a table's sums may be finer than a cent, or under the minimum charge.
    with suppress(Refused, ValueError):
        return table if package else chargeable(Money.parse(each, currency.upper()), policy, what="It").amount
    return table


def bills_for_nothing(price: Price, currency: str) -> bool:
    """Stripe charges the first tier's flat sum even for a quantity of zero, and Duebook does not."""
    tiers = price.by_currency[currency].tiers
    return bool(tiers and tiers[0].flat_amount_decimal)


def sum_of(amount: int | Decimal, currency: str) -> Decimal:
    """In major units, with the currency's own decimals or as many more as it needs."""
    exact = to_major(amount, currency)
    usual = round(exact, DECIMALS[currency.upper()])
    return usual if usual == exact else exact.normalize()


def _table(fields: Mapping[str, object]) -> PriceTable:
    try:
        return PriceTable.model_validate(fields)
    except ValidationError as error:
        raise Inexpressible(f"Its price is beyond Duebook's limits: {describe(error)}.") from None
