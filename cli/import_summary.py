"""What `duebook import` prints of a file: its faults, its rows with their charges, and a rehearsal's invoices."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, NoReturn

from adapters.files.remedies import CHOOSE
from backoffice.importing.charges import Charge, charge_of, charge_totals
from backoffice.importing.rows import ImportFile
from backoffice.importing.values import ImportedSubscription
from cli.output import counted, note, print_json, print_table, say
from duebook.errors import BadInput
from duebook.money import Money
from rules.phases import Priced

if TYPE_CHECKING:
    from runtime.import_rehearsal import NextInvoice

SHOWN = 20
"""Rows of a summary, and faults that the same flag settles."""


def refuse_faults(file: ImportFile, typed: str, *, as_json: bool) -> NoReturn:
    """Prints each fault, and ends with the command line that would settle all those that flags can."""
    by_flags = Counter[str | None]()
    for fault, flags in file.faults_with_flags():
        by_flags[flags] += 1
        if as_json:
            print_json(fault._asdict())
        if fault.line == file.header_line or (not as_json and (flags is None or by_flags[flags] <= SHOWN)):
            note(f"{file.name}, {fault}")
    for flags, count in by_flags.items():
        if flags and count > SHOWN and not as_json:
            note(f"{file.name} has {count - SHOWN:,} more that need {flags}; --json lists them all.")
    first = f" The first is in {next(file.faults())}" if as_json else ""
    lines = [f"{file.name} has {counted(by_flags.total(), 'fault')}, so nothing was imported.{first}"]
    if needed := " ".join(file.flags_needed()):
        rest = f"Correct {by_flags[None]:,} in the file. For the rest, check" if by_flags[None] else "Check"
        choose = f", put your answer in place of each {CHOOSE}" if CHOOSE in needed else ""
        lines += [f"{rest} that these flags say what you mean{choose}, and run:", f"  {typed} {needed}"]
    raise BadInput("\n".join(lines))


def print_rows(file: ImportFile, *, as_json: bool) -> None:
    if as_json:
        for row in file.subscriptions():
            print_json(row.payload())
        return
    headers = ("Subscription", "Account", "Name", "Status", "Cycle", "Items", "Next billing (UTC)", "Method")
    sums = ("Charge", "Catalogue", "Overdue")
    rows = (_cells(row, charge_of(row, file.policy)) for row in islice(file.subscriptions(), SHOWN))
    print_table((*headers, "Currency", *sums), rows, right=sums)
    if (count := file.count("subscriptions")) > SHOWN:
        say(f"and {count - SHOWN:,} more; --json prints them all.")
    say("")
    print_charges(file)
    found = f"{counted(count, 'subscription')} of {counted(file.count('accounts'), 'account')}"
    say(f"No faults in {found}. Nothing was imported.", style="good")


def print_charges(file: ImportFile) -> None:
    totals = sorted(charge_totals(file.subscriptions(), file.policy).items())
    sums = ("Renewing", "Charge", "Catalogue", "Differing")
    rows = (
        (*key, f"{each.subscriptions:,}", each.amount, _or_none(each.catalogue), f"{each.differing:,}")
        for key, each in totals
    )
    if print_table(("Currency", "Cycle", *sums), rows, right=sums):
        say("A charge is for the next period, less its discount, and before tax, usage and any balance.", style="dim")


def _or_none(catalogue: Money | None) -> object:
    return "no price" if catalogue is None else catalogue


def _cells(row: ImportedSubscription, charge: Charge) -> tuple[object, ...]:
    cycle = row.cycle if charge.phase.cycle == row.cycle else f"{row.cycle}, then {charge.phase.cycle}"
    about = row.subscription, row.account, row.name, row.status, cycle, _items(row, charge)
    method = row.method.id if row.method else ("none", "warn")
    if charge.amount is None:
        sums: tuple[object, object] = "ends" if row.cancel_at_period_end else "none", None
    else:
        sums = (charge.amount, "" if charge.amount == charge.catalogue else "warn"), _or_none(charge.catalogue)
    return *about, f"{row.next_billing:%Y-%m-%d %H:%M}", method, row.currency, *sums, row.amount_due


def _items(row: ImportedSubscription, charge: Charge) -> str:
    """As the next period has them."""
    phase, listed = charge.phase, charge.listed

    def at(held: Priced, in_catalogue: Priced | None) -> str:
        own, usual = (_price(each, charge) if each else None for each in (held, in_catalogue))
        return f"at {own}" if usual in (own, None) else f"at {own} (catalogue {usual})"

    held = [f"plan {phase.plan.id} {at(phase.plan, listed.plan if listed else None)}"] if phase.plan else []
    for product, count in phase.quantities.items():
        held.append(f"{count:,} × {product} {at(phase.items[product], listed.items[product] if listed else None)}")
    if off := row.discount:
        terms = f"{off.percent or off.amount} off" if off.percent or off.amount else f"coupon {off.coupon}"
        held.append(f"{terms} for {counted(off.periods, 'period')}" if off.periods else terms)
    return ", ".join(held)


def _price(priced: Priced, charge: Charge) -> str:
    price = priced.price(charge.phase.cycle)
    return str(price.unit_price) if price.is_plain else "a table's prices"


def print_next_invoices(found: Sequence["NextInvoice"], *, as_json: bool) -> None:
    if as_json:
        for each in found:
            print_json(_as_record(each))
        return
    bills = [(each, each.invoice, each.invoice.bill) for each in found if each.invoice]
    sums = ("Tax", "Total", "From balance", "To pay")
    rows = (
        (
            *(each.subscription, each.account, f"{invoice.issued_at:%Y-%m-%d %H:%M}"),
            "; ".join(f"{line.quantity:,} × {line.description} {line.amount}" for line in bill.lines),
            *(bill.currency, bill.tax_amount or None, bill.total, bill.from_balance, bill.due),
        )
        for each, invoice, bill in bills
    )
    print_table(("Subscription", "Account", "Next invoice (UTC)", "Lines", "Currency", *sums), rows, right=sums)
    for each in found:
        if each.invoice is None:
            say(f"{each.subscription} gets no invoice: {each.why_none}.", style="bad" if each.failed else "warn")
    totals = ", ".join(
        Money.total((bill.total for *_, bill in bills if bill.currency == currency), currency).with_code
        for currency in sorted({bill.currency for *_, bill in bills})
    )
    issued = f"{counted(len(bills), 'invoice')}{f' for {totals}' if totals else ''}"
    say(f"Rehearsed {counted(len(found), 'subscription')}: {issued}. Nothing was imported, charged or sent.")


def _as_record(each: "NextInvoice") -> dict[str, Any]:
    about = {"subscription": each.subscription, "account": each.account}
    if each.invoice is None:
        return about | {"no_invoice": each.why_none, "failed": each.failed or None}
    bill, shown = each.invoice.bill, ("kind", "description", "product", "plan", "quantity", "unit_price", "amount")
    lines = [{name: value for name in shown if (value := getattr(line, name)) is not None} for line in bill.lines]
    return {
        **about,
        **{"issued_at": each.invoice.issued_at, "period_start": bill.period_start, "period_end": bill.period_end},
        **{"currency": bill.currency, "subtotal": bill.subtotal, "tax": bill.tax_amount, "total": bill.total},
        **{"from_balance": bill.from_balance, "amount_due": bill.due},
        "lines": [line | {"unit_price": str(line["unit_price"])} for line in lines],
    }
