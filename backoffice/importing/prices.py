"""The prices that an imported plan or product keeps, in every cycle."""

from fractions import Fraction
from typing import TypeVar

from backoffice.importing.columns import cycle_priced_in
from backoffice.importing.values import GivenPrices, ImportedSubscription
from duebook.fields import MAX_SEATS, Cycle
from rules.cycles import CYCLES
from rules.phases import Priced, PricesByCycle, in_every_cycle
from rules.policy import Policy
from rules.price_forms import PerUnit, Price, price_of

_Priced = TypeVar("_Priced", bound=Priced)


def as_given(listed: _Priced, given: GivenPrices, row: ImportedSubscription, policy: Policy) -> _Priced:
    """In the current period. `listed` has the catalogue's prices."""
    if not (named := _by_cycle(given, row, upcoming=False)):
        return listed.but(own=given.own or ())
    catalogue = in_every_cycle(listed.prices)
    prices, price = catalogue, named.get(row.cycle)
    if price is not None and price != catalogue.get(row.cycle):
        prices = _in_proportion(price, row.cycle, catalogue, policy)
    own = tuple(cycle for cycle in CYCLES if cycle in named and named[cycle] != catalogue.get(cycle))
    return listed.but(prices=_stored(prices | named), own=own if given.own is None else given.own)


def with_next_prices(held: _Priced, given: GivenPrices, row: ImportedSubscription) -> _Priced:
    if named := _by_cycle(given, row, upcoming=True):
        held = held.with_own(named)
        held = held.but(prices=_stored(held.prices))
    return held if given.own is None else held.but(own=given.own)


def _by_cycle(given: GivenPrices, row: ImportedSubscription, *, upcoming: bool) -> PricesByCycle:
    return {
        cycle_priced_in(column, row.cycle): price_of(price, row.currency)
        for column, price in given.by_column.items()
        if column.startswith("next_") == upcoming
    }


def _in_proportion(own: Price, cycle: Cycle, catalogue: PricesByCycle, policy: Policy) -> PricesByCycle:
    """A customer with a price of its own keeps the same share of the catalogue's when it changes cycle."""
    # The cost of many seats, since the first few may be included.
    costs = {each: price.cost(MAX_SEATS) for each, price in catalogue.items()}
    if not (cycle in costs and all(costs.values())):
        costs = {each: policy.pricing.months_charged(each) or Fraction(CYCLES[each].months) for each in CYCLES}
    scaled = {each: own.times(cost / costs[cycle], policy.limits) for each, cost in costs.items()}
    if not (own.is_plain and own.cost(1)):
        return scaled
    least = PerUnit(each=policy.minimum(own.unit_price.currency))
    floor = least if own.cost(1) >= least.cost(1) else own
    return {each: max(price, floor, key=lambda candidate: candidate.cost(1)) for each, price in scaled.items()}


def _stored(prices: PricesByCycle) -> PricesByCycle:
    """Without the quarter and the half-year where they follow from the month."""
    implied = in_every_cycle({"monthly": prices["monthly"]}) if "monthly" in prices else {}
    return {
        cycle: each for cycle, each in prices.items() if cycle in ("monthly", "annual") or each != implied.get(cycle)
    }
