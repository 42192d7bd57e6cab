"""When what was invoiced is earned. The revenue report and the journal both follow from this."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from rules.calendar import SECOND


class Part(NamedTuple):
    """An invoice's line. Without a period, it is earned when it is invoiced."""

    product: str
    weight: int
    """Its amount as printed, which may include tax and is before any discount."""
    start: datetime | None = None
    end: datetime | None = None

    def earned(self, minor: int, at: datetime) -> int:
        """How much of its share is earned by then. The running sum is what is rounded, so months add up exactly."""
        if self.start is None or self.end is None or at >= self.end:
            return minor
        if at <= self.start:
            return 0
        return _share(minor, (at - self.start) // SECOND, (self.end - self.start) // SECOND)


class Entry(NamedTuple):
    """An invoice, or what took some of it back: a credit note or a void. Those have negative sums."""

    at: datetime
    kind: str
    number: str | None
    net: int
    tax: int


class Step(NamedTuple):
    """What an entry, or else the passing of time, did to one product."""

    slot: int
    """The position of the first edge that comes after it."""
    entry: Entry | None
    product: str
    invoiced: int
    earned: int


def steps(parts: Sequence[Part], entries: Sequence[Entry], edges: Sequence[datetime]) -> Iterator[Step]:
    """One invoice's steps before the last edge. Its entries and the edges are in order of time.

    An entry changes every line in proportion, and what time has already passed of that change is earned on its own
    date. So nothing reaches back into a month that has ended.
    """
    shares, net = [], 0
    for entry in entries:
        net += entry.net
        shares.append(spread(net, parts))
    first = bisect_right(edges, entries[0].at)
    for position, part in enumerate(parts):
        invoiced = earned = done = 0
        for slot in range(first, len(edges)):
            edge = edges[slot]
            while done < len(entries) and (entry := entries[done]).at < edge:
                share = shares[done][position]
                at_once = part.earned(share, entry.at) - (part.earned(invoiced, entry.at) if invoiced else 0)
                yield Step(slot, entry, part.product, share - invoiced, at_once)
                invoiced, earned, done = share, earned + at_once, done + 1
            if with_time := part.earned(invoiced, edge) - earned:
                yield Step(slot, None, part.product, 0, with_time)
                earned += with_time
            if done == len(entries) and (part.end is None or edge >= part.end):
                break


def spread(net: int, parts: Sequence[Part]) -> list[int]:
    """Each line's share of a sum, which is how discounts, included tax and credits reach the lines. They add up."""
    weights = [part.weight for part in parts]
    if (whole := sum(weights)) == net:
        return weights
    shares, weighed, given = [], 0, 0
    for weight in weights:
        weighed += weight
        shares.append((_share(net, weighed, whole) if whole else net) - given)
        given += shares[-1]
    return shares


def _share(minor: int, part: int, whole: int) -> int:
    """Rounds as `Money.times` does, without its cost: a report does this millions of times."""
    exact = minor * part
    rounded = (2 * abs(exact) + abs(whole)) // (2 * abs(whole)) if exact else 0
    return rounded if (exact < 0) == (whole < 0) else -rounded
