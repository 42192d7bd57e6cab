"""Checks a subscription's trial, discount and prices, which each depend on several of its cells."""

from datetime import datetime
from typing import Any

from pydantic import ValidationError

from backoffice.importing.columns import as_clause
from backoffice.importing.merging import MergedRows
from backoffice.importing.schedule import discount_of, schedule_of, with_scheduled
from backoffice.importing.values import OWN_FIELD, ImportedSubscription
from duebook.errors import Refused
from duebook.fields import rfc3339
from rules.billing_schedule import BillingSchedule
from rules.phases import Priced
from rules.policy import Policy
from rules.price_forms import rounded

Lines = dict[str | None, int]
"""The line of each product's row. None stands for the plan's."""
_TERMS = (
    *("currency", "status", "cycle", "next_cycle", "plan", "next_plan", "next_seats", "discount", "period_discount"),
    *("base_fee", "more_prices", *(f"{column}s" for column in OWN_FIELD)),
)


def status_of(merged: MergedRows, now: datetime) -> str | None:
    """For a trial, this also fills in whichever of `trial_end` and `next_billing` was left empty."""
    values = merged.values
    end, billing = values.get("trial_end"), values.get("next_billing")
    implied = "trialing" if "trial_end" in values and billing in (None, end) else "active"
    status: str | None = values.get("status", "grace" if values.keys() & {"overdue_since", "due_at"} else implied)
    if status == "trialing":
        if "trial_end" in values or "next_billing" in values:
            end, billing = values.setdefault("trial_end", billing), values.setdefault("next_billing", end)
        for column in ("next_billing", "anchor"):
            if end and values.get(column) not in (None, end):
                merged.fault(column, f"billing starts at the trial's end, {rfc3339(end)}: write that, or nothing")
        if end and (start := values.get("trial_start")) and start > min(end, now):
            merged.fault("trial_start", "a running trial began in the past, and before its end")
        check_nothing_waits(merged)
    elif status and end and end > now:
        merged.fault(
            "trial_end", "this trial is still running, so expected the status trialing, and no later next_billing"
        )
    if status == "paused":
        for column in filter(values.get, ("plan", "next_plan")):
            merged.fault(column, "a subscription with a plan is never paused")
    return status


def check_nothing_waits(rows: MergedRows) -> None:
    for column, value in rows.values.items():
        if column.startswith("next_") and column != "next_billing" and value is not None:
            rows.fault(column, f"a change in a trial takes effect at once: write it in {column.removeprefix('next_')}")


def discounts_from(merged: MergedRows, currency: str | None) -> dict[str, Any]:
    """The fields `discount` and `period_discount`. A percentage or an amount of zero is no discount."""
    values = merged.values
    percent = None if values.get("discount_percent") == "0%" else values.get("discount_percent")
    amount = merged.sum_in("discount_amount", currency) or None
    limits = {name: values.get(f"discount_{name}") or None for name in ("periods", "plans", "cycles")}
    period = values.get("period_discount")
    found = {"period_discount": {"percent": period, "plans": limits["plans"]} if period else None}
    if percent and amount:
        merged.fault("discount_amount", "a discount is a percentage or an amount, and this row has both")
    if percent or amount or values.get("coupon"):
        if values.get("discount_periods") == 0:
            merged.fault("discount_periods", "expected how many periods are left, from 1, or nothing if it never ends")
        return found | {"discount": {"coupon": values.get("coupon"), "percent": percent, "amount": amount, **limits}}
    if limits["periods"] and values.keys().isdisjoint(("coupon", "discount_percent", "discount_amount")):
        merged.fault("discount_periods", "this needs a coupon, a discount_percent or a discount_amount")
    return found


def terms_of(fields: dict[str, Any]) -> int:
    """A digest of all that `check_billable` looks at. Most subscriptions of a file are on the same few terms."""
    seats = {product: bool(count) for product, count in fields["seats"].items()}
    owes = (fields["seats"], bool(fields["amount_due"])) if fields["overdue_since"] else None
    return hash(repr((seats, owes, *map(fields.get, _TERMS))))


def check_billable(fields: dict[str, Any], merged: MergedRows, lines: Lines, policy: Policy) -> bool:
    """False if it has a fault, reported here or earlier."""
    try:
        row = ImportedSubscription.model_validate(fields)
    except ValidationError:
        return False
    try:
        discount = discount_of(row.discount, row, policy) if row.discount else None
        schedule = with_scheduled(schedule_of(row, policy).started(row.anchor), row, policy)
    except Refused as refusal:
        merged.fault("coupon" if refusal.about == "coupon" else "price", as_clause(refusal))
        return False
    if discount and not (discount.fits(schedule.current) or discount.fits(schedule.next)):
        part = "cycles" if discount.is_for_plan(row.plan) else "plans"
        column = f"discount_{part}" if f"discount_{part}" in merged.values else "coupon"
        merged.fault(column, f"the discount is only for {' or '.join(getattr(discount, part))}")
        return False
    if not _is_priced(schedule, merged, lines):
        return False
    if row.overdue and "amount_due" not in merged.values:
        cost, off = rounded(schedule.current.cost, row.currency), schedule.period_discount
        if off and (line := off.line(cost, policy.limits)):
            cost += line.amount
        if cost < policy.minimum(row.currency):
            merged.fault("amount_due", "its seats are free, or cost too little to charge, so say here what it owes")
            return False
    return True


def _is_priced(schedule: BillingSchedule, merged: MergedRows, lines: Lines) -> bool:
    """Reports each plan and product that has no price in the cycle that it is billed in."""
    unsold: dict[str | None, tuple[str, str]] = {}
    for column, phase in (("price", schedule.current), ("next_price", schedule.next)):
        held: dict[str | None, Priced | None] = {None: phase.plan}
        for product, priced in (held | {name: phase.items[name] for name in phase.quantities}).items():
            if priced and not priced.is_sold(phase.cycle):
                what = f"product {product}" if product else f"plan {phase.plan_id}"
                named = column if phase.cycle == schedule.current.cycle else f"next_{phase.cycle}_price"
                where = "in this column" if product in lines else "in this column, on a row with no product"
                message = f"{what} has no {phase.cycle} price in {schedule.currency}: give one {where}"
                unsold.setdefault(product, (named, message))
    for product, (column, message) in unsold.items():
        merged.report(lines.get(product, merged.line), column, message)
    return not unsold
