"""The books' codes and sums in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from adapters import formats
from duebook.commands import COMMANDS
from duebook.money import Money
from duebook.notices import NOTICES
from models.personal_data import ERASED
from rules.calendar import in_days
from rules.documents import ChargedTax, InvoiceContent, Line, PricedLines

MAX_LINES = 25

COMMAND_PHRASES = {do: command.asks_to for do, command in COMMANDS.items() if command.asks_to}
NOTICE_TITLES = {name: kind.title for name, kind in NOTICES.items()}
ATTENTION = {
    "gateway_fault": "a gateway rejected the seller's own set-up, such as its API key, or a token that it never knew, "
    "or it keeps losing a method's charges",
    "reversal": "money went back at the gateway, and is not charged again by itself",
    "refund_failed": "a refund could not be made, and is not tried again: return the money another way, or send "
    "`refund` anew. If it has no credit note, enter what went back another way with `record_reversal`",
    "late_refund": "a refund that had been given up went through after all, and has no credit note: enter it with "
    "`record_reversal`",
    "erasure_unfinished": "its erasure was given up before every row and closed run was gone: the worker's log says "
    "why, and `erase_account` takes it up again",
    "detach_failed": "a removed method could not be detached at its gateway",
    "restored_sum_differs": "a payment found after a restore is not the sum that was owed",
    "command_not_repeated": "a command without a key came again from a workflow's history, and was refused because "
    "it may have been carried out: check, and send it again if it was not",
    "command_not_opened": "a signal was refused because the worker could not open its seal: give every worker the "
    "sender's key in DUEBOOK_PAYLOAD_KEYS, and send it again",
    "notice_undelivered": "a notice of a failed payment has reached none of its recipients",
    "notice_unreadable": "a notice's row in the books cannot be read, so it was not sent",
    "template_failed": "one of the seller's templates failed, and the built-in one was used",
    "e_invoice_failed": "an e-invoice was printed as an ordinary PDF, without its XML",
}
DROPS = {
    "untrue": "it was no longer true when its turn came",
    "refused": "the mail server refused it for good",
    "too_large": "the mail server finds it too large",
    "expired": "every try failed for five days",
    "no_recipient": "no contact gets it",
    "unreadable": "its row in the books cannot be read",
    "erased": "the account was erased before its turn came",
}
SHOWN_ERASED = "[erased]"


def spelled(code: object, known: Mapping[str, str] | None = None) -> str:
    """A code that this release does not know is shown as it is."""
    return (known or {}).get(str(code)) or str(code).replace("_", " ")


def shown(fields: Mapping[str, Any]) -> dict[str, Any]:
    """An event's fields, with a mark for each that erasure has blanked."""
    blank = {name: SHOWN_ERASED for name, value in fields.items() if value == ERASED}
    return {**fields, **blank, **({"to": [SHOWN_ERASED]} if fields.get("to") == [] else {})}


def listed(items: Sequence[object]) -> str:
    *others, last = map(str, items or ["nothing"])
    return f"{', '.join(others)} and {last}" if others else last


def when(instant: str) -> str:
    return formats.moment(datetime.fromisoformat(instant))


def seats(numbers: Mapping[str, int]) -> str:
    return listed([f"{count:,} × {product}" for product, count in numbers.items()] or ["no seats"])


def holding(plan: str | None, numbers: Mapping[str, int]) -> str:
    """`plan pro`, `plan pro and 3 × meetings`, or the seats alone."""
    if plan is None:
        return seats(numbers)
    return listed([f"plan {plan}", *(f"{count:,} × {product}" for product, count in numbers.items())])


def discount_terms(off: str, coupon: str | None, periods: int | None) -> str:
    """`20% off the next 3 periods, by coupon LAUNCH`."""
    span = "every period" if periods is None else "the next period" if periods == 1 else f"the next {periods:,} periods"
    return f"{off} off {span}{f', by coupon {coupon}' if coupon else ''}"


def balance_in_words(balance: Money) -> str:
    if balance.minor < 0:
        return f"{formats.money(balance)}, which the next invoice collects"
    return f"{formats.money(balance)}{', which goes towards the next invoice' if balance else ''}"


def arithmetic(bill: PricedLines, *, fees: bool = False) -> list[str]:
    """Each line with its working, then the tax, the total and what the balance did."""
    found = [_line(line) for line in bill.lines[:MAX_LINES]]
    if len(bill.lines) > MAX_LINES:
        found.append(f"and {len(bill.lines) - MAX_LINES:,} more lines, which its PDF shows")
    if fees:
        return found
    total = formats.money(bill.total)
    if bill.tax.exemption:
        found.append(f"No tax: exempt under certificate {bill.tax.exemption}")
    elif bill.tax.reverse_charge:
        found.append(f"No tax: under the reverse charge, the buyer in {bill.tax.place} accounts for it")
    if bill.tax_amount and bill.inclusive:
        found += [f"Total: {total}", *(_tax(bill, tax) for tax in bill.taxes)]
    elif bill.tax_amount:
        parts = " + ".join(map(formats.money, (bill.net, *(tax.amount for tax in bill.taxes))))
        found += [*(_tax(bill, tax) for tax in bill.taxes), f"Total: {parts} = {total}"]
    elif len(bill.lines) > 1:
        found.append(f"Total: {total}")
    return [*found, *(f"{label}: {formats.money(amount)}" for label, amount in after_the_total(bill))]


def _tax(bill: PricedLines, tax: ChargedTax) -> str:
    rate, base, amount = formats.percent(tax.rate), formats.money(bill.subtotal), formats.money(tax.amount)
    if bill.lines[0].kind == "refund":
        return f"Its share of the invoice's {f'{tax.name} of {rate}' if tax.name else 'tax'}: {amount}"
    if bill.inclusive:
        gross = formats.percent(1 + bill.tax.rate)
        return f"It includes {tax.name or 'tax'} for {tax.place}: {base} × {rate} ÷ {gross} = {amount}"
    return f"{tax.name or 'Tax'} for {tax.place}: {rate} of {base} = {amount}"


def tax_ids(content: InvoiceContent) -> Iterator[str]:
    if content.buyer.tax_id:
        ours = content.bill.tax.reverse_charge and content.seller.tax_id
        yield f"The buyer's tax id on it is {content.buyer.tax_id}" + (f", and the seller's {ours}." if ours else ".")


def after_the_total(bill: PricedLines) -> list[tuple[str, Money]]:
    """The sums that lead from the total to what is due, which is the last. Without any, the two are the same."""
    if not (bill.from_balance or bill.settled_before):
        return []
    rows = (
        ("Settled on the invoice that it replaces", bill.settled_before and bill.settled_before.times(-1)),
        ("Carried from earlier invoices", bill.brought_forward),
        ("Paid from the balance", bill.paid_by_balance and bill.paid_by_balance.times(-1)),
        ("Too small to charge, so carried to the next invoice", bill.carried and bill.carried.times(-1)),
    )
    return [*((label, amount) for label, amount in rows if amount), ("Due at issue", bill.due)]


def _line(line: Line) -> str:
    covers = f" ({formats.period(line.period_start, line.period_end)})" if line.period_start and line.period_end else ""
    plain = line.quantity != 1 and f"{line.quantity:,} × {formats.money(line.unit_price)}"
    working = in_days(line.working or "") or plain
    return f"{line.description}{covers}: {f'{working} = ' if working else ''}{formats.money(line.amount)}"
