"""States, forecasts and sums, laid out for people."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import assert_never

from adapters import formats
from backoffice.explain.words import discount_terms, holding, seats
from cli.output import print_facts, print_table, say, status
from duebook.money import Money
from duebook.state import AccountState, Preview, Quote, State, SubscriptionState, Upcoming

_WAITS = {"payment": "once paid", "release": "once released", None: ""}


def moment(at: datetime | None) -> str:
    return formats.moment(at) if at else ""


def print_state(state: State, *, sms: bool = False, more: Mapping[str, object] | None = None) -> None:
    """With `sms`, an account's credits are shown even if it has none. `more` has facts that the state lacks."""
    if isinstance(state, AccountState):
        _print_account(state, sms, more or {})
    elif isinstance(state, SubscriptionState):
        _print_subscription(state, more or {})
    else:
        assert_never(state)


def _print_subscription(state: SubscriptionState, more: Mapping[str, object]) -> None:
    say((f"Subscription {state.subscription}", "bold"), "·", status(state.status))
    held = seats(state.seats) if state.seats else None
    start, end, owed = state.period_start, state.period_end, Decimal(state.amount_due)
    print_facts(
        {
            "Account": state.account,
            "Access": state.access.replace("_", " "),
            "Plan": state.plan and f"{state.plan}, {state.cycle}",
            "Seats": held if state.plan else f"{seats(state.seats)}, {state.cycle}",
            "Period": formats.period(start, end) if start and end and not state.trial_end else None,
            "Trial ends": moment(state.trial_end),
            "Next period": _next_period(state),
            "Discount": discount(state),
            "Tax": _untaxed(state),
            "Ends": moment(state.cancel_at),
            "Overdue since": moment(state.overdue_since),
            "Due": (formats.cash(state.amount_due, state.currency), "warn") if owed else None,
            **more,
        }
    )


def _untaxed(state: State) -> tuple[str, str] | None:
    return ("none, as the account has no country; `update-account` gives it one", "warn") if state.untaxed else None


def _next_period(state: SubscriptionState) -> str | None:
    """What it has from its next billing date, if that differs."""
    later = state.next_plan, state.next_seats, state.next_cycle
    unchanged = later == (state.plan, state.seats, state.cycle) or state.cancel_at or state.status.ended
    return None if unchanged else f"{holding(state.next_plan, state.next_seats)}, {state.next_cycle}"


def discount(state: SubscriptionState) -> str | None:
    if (given := state.discount) is None:
        return None
    off = given.percent or formats.cash(str(given.amount), state.currency)
    return discount_terms(off, given.coupon, given.periods)


def balance(state: AccountState) -> str | None:
    return formats.cash(state.balance, state.currency) if state.balance and Decimal(state.balance) else None


def terms(state: AccountState) -> str | None:
    return f"net {state.net_days}" if state.net_days else None


def how_it_pays(state: AccountState) -> dict[str, object]:
    return {"Balance": balance(state), "Terms": terms(state), "Dunning policy": state.dunning}


def _print_account(state: AccountState, sms: bool, more: Mapping[str, object]) -> None:
    gone = "· deleted and erased" if state.erased else "· deleted"
    standing = [(gone, "bad")] if state.deleted else [("· on hold", "warn")] if state.held else []
    say((f"Account {state.account}", "bold"), *standing)
    methods = [f"{method} (primary)" if method == state.primary_method else method for method in state.methods]
    print_facts(
        {
            "Currency": state.currency,
            "Tax": _untaxed(state),
            "Methods": ", ".join(methods) or "none",
            **how_it_pays(state),
            **more,
            "SMS credits": formats.number(state.credits) if sms or state.credits else None,
            "Auto pay": ("once a month" if state.consolidate else "on") if state.auto_pay else None,
            "Managed by": state.managed_by,
            "Test clock": state.clock,
        }
    )


def print_steps(steps: Iterable[Upcoming]) -> None:
    rows = []
    for step in steps:
        lacks_amount = step.amount and step.currency and step.amount not in step.label
        label = f"{step.label}: {step.amount} {step.currency}" if lacks_amount else step.label
        rows.append((moment(step.at).rjust(22), label, (_WAITS[step.waits_for], "warn")))
    if not print_table(("", "", ""), rows, indent=2):
        say("  Nothing is planned.")


def print_quote(quote: Quote, *, balance: Sequence[tuple[str, Money]] = ()) -> None:
    """`balance` has the rows after the total, where an issued invoice tells more of them than its quote."""
    rows: list[tuple[object, ...]] = []
    for line in quote.lines:
        dates = line.period_start and line.period_end and formats.period(line.period_start, line.period_end)
        counted = f"Quantity {formats.number(Decimal(line.quantity))}: " if line.meter else ""
        working = line.working or f"{line.quantity:,} × {line.unit_price}"
        rows.append((line.description, dates, counted + working, line.amount))
    rows = [(*row[:3], formats.cash(str(row[3]), quote.currency)) for row in rows]
    total = [(("Total", "bold"), "", "", (formats.cash(quote.total, quote.currency), "bold"))]
    taxes = [(label, "", "", formats.cash(amount, quote.currency)) for label, amount in _taxes(quote)]
    rows += [*total, *taxes] if quote.inclusive and quote.taxes else [*taxes, *total]
    if balance:
        rows += [(label, "", "", formats.money(amount)) for label, amount in balance]
    elif quote.due is not None:
        settled = Decimal(quote.settled or 0)
        paid = Decimal(quote.total) - Decimal(quote.due) - settled
        label = "From the account's balance" if paid > 0 else "Carried over from earlier invoices"
        taken_off = ((label, paid), ("Already paid or credited", settled))
        rows += [(name, "", "", formats.cash(f"{-part:f}", quote.currency)) for name, part in taken_off if part]
        rows.append((("Due", "bold"), "", "", (formats.cash(quote.due, quote.currency), "bold")))
    print_table(("Item", "Period", "Working", "Amount"), rows, right=["Amount"], indent=2)


def _taxes(quote: Quote) -> Iterator[tuple[str, str]]:
    if quote.reverse_charge:
        yield "VAT, reverse charge", str(quote.tax)
    for tax in quote.taxes or ():
        yield f"{'Includes ' if quote.inclusive else ''}{tax.name}, {tax.rate} ({tax.place})", tax.amount


def print_preview(preview: Preview, *, with_balance: bool = False) -> None:
    """`with_balance` is for a command that may move the account's balance, which is then told even if it is zero."""
    parts = [("Charged now", quote) for quote in preview.charged_now]
    if not parts and not preview.refunded_now:
        say("Charged now: nothing", style="bold")
    if preview.credited_now:
        parts.append(("Credited now", preview.credited_now))
    if issued := preview.invoiced_now:
        parts.append((f"Invoiced now, due on {formats.day(issued.at)}" if issued.at else "Invoiced now", issued))
    if preview.refunded_now:
        parts.append(("Refunded now", preview.refunded_now))
    if later := preview.next_invoice:
        parts.append((f"Next invoice, on {formats.day(later.at)}" if later.at else "Next invoice", later))
    for title, quote in parts:
        due = f", with {formats.cash(quote.due, quote.currency)} due" if quote.due else ""
        due += ", which usage may still add to" if quote.may_grow else ""
        say(f"{title}: {formats.cash(quote.total, quote.currency)}{due}", style="bold")
        if quote.lines:
            print_quote(quote)
    if isinstance(state := preview.state, SubscriptionState):
        if state.trial_end:
            say(f"The trial would end on {moment(state.trial_end)}.")
        if state.next_plan not in (None, state.plan) and state.period_end and not state.cancel_at:
            now = f"Plan {state.plan} would stay until then." if state.plan else "Nothing would change until then."
            say(f"Plan {state.next_plan} would start on {formats.day(state.period_end)}.", now)
    elif state and with_balance:
        if preview.still_due:
            say(f"Left to pay on the invoice: {formats.cash(preview.still_due, state.currency)}", style="bold")
        say(f"Balance afterwards: {formats.cash(str(state.balance), state.currency)}", style="bold")
    say("This is a preview: nothing was changed.", style="dim")
