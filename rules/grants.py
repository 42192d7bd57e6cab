"""What a subscription gives its account while access is full."""

from typing import Self

from rules.phases import Phase, Sparse
from rules.value import Value


class Grants(Value):
    """A short copy of the current period, so that an access check need not read the whole schedule."""

    plan: Sparse[str | None] = None
    plan_features: Sparse[tuple[str, ...]] = ()
    """As when the plan was taken. While the catalogue has the plan, its features there count instead."""
    add_ons: Sparse[tuple[str, ...]] = ()
    seats: dict[str, int]
    """Usable, by product, without add-ons."""

    @classmethod
    def of(cls, phase: Phase) -> Self:
        add_ons = tuple(product for product in phase.quantities if phase.items[product].add_on)
        seats = {product: count for product, count in phase.quantities.items() if product not in add_ons}
        features = phase.plan.features if phase.plan else ()
        return cls(plan=phase.plan_id, plan_features=features, add_ons=add_ons, seats=seats)
