"""The invoice lines for a plan and its seats: for a period, or for the rest of one after a change."""

from collections.abc import Iterator
from datetime import datetime
from fractions import Fraction

from duebook.money import Money
from rules.billing_schedule import BillingSchedule, Change
from rules.calendar import share_in_words
from rules.documents import Line, LineKind
from rules.limits import Limits
from rules.phases import Phase, Priced
from rules.price_forms import rounded


def period_lines(schedule: BillingSchedule, limits: Limits) -> tuple[Line, ...]:
    """A line for the plan and one for each product, for the current period. A shortened one is prorated."""
    phase, period = schedule.current, schedule.period

    def line(kind: LineKind, priced: Priced, quantity: int) -> Line:
        price = priced.price(phase.cycle)
        whole = Line(
            kind=kind,
            description=f"{priced.name}, {phase.cycle}",
            quantity=quantity,
            unit_price=price.unit_price_at(quantity),
            amount=rounded(price.cost(quantity), schedule.currency),
            period_start=period.start,
            period_end=period.end,
            working=None if price.is_plain else price.arithmetic(quantity),
        )
        if schedule.began:
            return _prorated(whole, price.cost(quantity), schedule, at=schedule.began, limits=limits)
        return whole

    plan = [line("plan", phase.plan, 1).but(plan=phase.plan.id)] if phase.plan else []
    seats = (line("seats", phase.items[name], count).but(product=name) for name, count in phase.quantities.items())
    return (*plan, *seats)


def prorations(schedule: BillingSchedule, change: Change, *, at: datetime, limits: Limits) -> tuple[Line, ...]:
    """What a change costs for the rest of the period."""
    before, after = schedule.current, schedule.change(change).current
    if schedule.trial:
        return ()
    found = _upgrade(before, after, schedule.currency) if change.plan else _added_seats(before, after, change)
    return tuple(_prorated(line, cost, schedule, at=at, limits=limits) for line, cost in found)


def _upgrade(before: Phase, after: Phase, currency: str) -> Iterator[tuple[Line, Fraction]]:
    """Minus the old cost, and the new cost."""
    if after.cost <= before.cost:
        return
    for phase, sign, words in ((before, -1, "unused time"), (after, 1, "remaining time")):
        whole = rounded(sign * phase.cost, currency)
        name = f"{phase.plan.name}{' with seats' if phase.quantities else ''}" if phase.plan else "Seats"
        line = Line(kind="proration", description=f"{name}, {words}", quantity=1, unit_price=whole, amount=whole)
        yield line.but(plan=phase.plan_id, working=str(whole)), sign * phase.cost


def _added_seats(before: Phase, after: Phase, change: Change) -> Iterator[tuple[Line, Fraction]]:
    """A product's new cost, less its highest cost so far. Seats removed in this period still count, so return free."""
    for product in change.seats:
        item, had = after.items[product], before.quantities.get(product, 0)
        if item.quantity <= had:
            continue
        price = item.price(after.cycle)
        paid_for = (before.items[product].dearest or had) if had else 0
        cost = price.cost(item.quantity) - price.cost(paid_for)
        if cost > 0 or price.is_plain:
            line = Line(
                kind="proration",
                description=f"{item.name}, added",
                product=product,
                quantity=item.quantity - had,
                unit_price=price.unit_price_at(item.quantity),
                amount=Money(0, price.unit_price.currency),
                working=price.arithmetic(item.quantity, above=paid_for),
            )
            yield line, cost


def _prorated(line: Line, cost: Fraction, schedule: BillingSchedule, *, at: datetime, limits: Limits) -> Line:
    """`cost` is for a whole period, and the line's arithmetic shows how that is worked out."""
    period, whole = schedule.whole_period, line.working or line.plain_working
    exact = cost * period.share_left(at)
    amount = rounded(exact, schedule.currency, limits)
    note = "" if amount == rounded(exact, schedule.currency) else ", rounded"
    whole = f"({whole})" if " + " in whole or " − " in whole else whole
    working = f"{whole} × {share_in_words(period.left(at), period.length)}{note}"
    return line.but(amount=amount, period_start=at, period_end=period.end, working=working)
