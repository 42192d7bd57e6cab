"""All that `duebook reconcile` checks. It only reads."""

from collections.abc import Callable, Iterator
from datetime import datetime

from activities.reconcile.compare import compare, left_for_a_person
from activities.reconcile.difference import Difference
from activities.reconcile.invariants import broken_invariants
from activities.world import World


def differences(
    world: World, since: datetime | None = None, advance: Callable[[int], None] = lambda by: None
) -> Iterator[Difference]:
    """`advance` is told how many more of the gateways' movements have been read."""
    yield from broken_invariants(world, since)
    yield from compare(world, since, advance)
    yield from left_for_a_person(world)
