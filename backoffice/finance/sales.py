"""Reads invoices, with their credit notes and voids, as recognition needs them. There may be millions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, NotRequired

from pydantic import AwareDatetime, TypeAdapter, ValidationError
from sqlalchemy import Text, select, type_coerce
from sqlmodel import Session, col
from typing_extensions import TypedDict  # Pydantic needs this one before Python 3.12.

from backoffice.exporting.table import on_clock
from duebook.money import DECIMALS
from models.columns import Unreadable, UnreadableValue
from models.invoices import CreditNote, Invoice
from models.unreadable import is_readable, readable, report, report_unmatchable
from rules.documents import CARRIED_DEBT
from rules.recognition import Entry, Part

_WITHOUT_AN_ID = {
    "charge": "one-off charges",
    "credits": "SMS credits",
    "fee": "transaction fees",
    "proration": "seats",
}
"""What stands for the product of a line that names none."""


class _Sum(TypedDict):
    minor: int
    currency: str


class _Line(TypedDict):
    kind: str
    amount: _Sum
    product: NotRequired[str | None]
    plan: NotRequired[str | None]
    meter: NotRequired[str | None]
    period_start: NotRequired[AwareDatetime]
    period_end: NotRequired[AwareDatetime]


class _Bill(TypedDict):
    lines: list[_Line]


class _Content(TypedDict):
    bill: _Bill


_CONTENT = TypeAdapter(_Content)
"""Only these few fields of an `InvoiceContent` are read, which takes a fraction of the time."""


class Sale(NamedTuple):
    """An invoice in one currency. Only a fee invoice can have several."""

    account: str
    currency: str
    parts: Sequence[Part]
    """Empty for an imported debt, which the system before earned."""
    entries: Sequence[Entry]
    """The invoice first. The others are a `credit_note`, a `void`, or a `write_off` when dunning gave up."""


def sales(session: Session, clock: str | None, before: datetime) -> Iterator[Sale]:
    """Those of the accounts on this clock, oldest first."""
    report_unmatchable(session, Invoice, CreditNote)
    corrections = _corrections(session, clock, before)
    text = type_coerce(Invoice.content, Text)
    query = _invoices(clock, Invoice.account, Invoice.currency, Invoice.issued_at, Invoice.total, Invoice.tax, text)
    query = query.where(Invoice.issued_at < before).order_by(Invoice.issued_at, Invoice.serial)
    for row in session.connection().execute(query, execution_options={"yield_per": 2000}):
        if Unreadable in map(type, row) and not is_readable(row):
            continue
        serial, number, account, currency, at, total, tax, content = row
        try:
            lines = _CONTENT.validate_json(content)["bill"]["lines"]
        except ValidationError:
            report(UnreadableValue("invoices", "content", serial, account))
            continue
        if lines and lines[0]["kind"] == "fee":
            for each in sorted({line["amount"]["currency"] for line in lines} & DECIMALS.keys()):
                fees = sum(line["amount"]["minor"] for line in lines if line["amount"]["currency"] == each)
                part = Part(_WITHOUT_AN_ID["fee"], fees)
                yield Sale(account, each, [part], [Entry(at, "fee_invoice", number, fees, 0)])
        else:
            issued = Entry(at, "invoice", number, total - tax, tax)
            yield Sale(account, currency, _parts(lines), [issued, *corrections.get(serial, ())])


def _parts(lines: list[_Line]) -> list[Part]:
    parts = []
    for line in lines:
        kind, minor = line["kind"], line["amount"]["minor"]
        product = line.get("meter") or line.get("product") or line.get("plan")
        # A discount, or a small sum that moves to the next invoice, lowers the other lines.
        if kind == "discount" or (kind == CARRIED_DEBT and (minor < 0 or not product)):
            continue
        product = product or _WITHOUT_AN_ID.get(kind, kind)
        if kind == "usage":  # It has been used, even if a cancellation bills it before its month has ended.
            parts.append(Part(product, minor))
        else:
            parts.append(Part(product, minor, line.get("period_start"), line.get("period_end")))
    return parts


def _invoices(clock: str | None, *columns: Any) -> Any:
    query = select(col(Invoice.serial), col(Invoice.number), *columns).select_from(Invoice)
    return query.where(on_clock(Invoice.account, clock))


def _corrections(session: Session, clock: str | None, before: datetime) -> dict[str, list[Entry]]:
    """By the invoice's serial, in order. A void comes last, and takes what credit notes have left."""
    found: dict[str, list[Entry]] = defaultdict(list)
    of_note = CreditNote.issued_at, CreditNote.number, CreditNote.total, CreditNote.tax, CreditNote.cause
    notes = _invoices(clock, Invoice.void_reason, *of_note).join(CreditNote, CreditNote.invoice == Invoice.serial)
    notes = notes.where(CreditNote.issued_at < before).order_by(CreditNote.issued_at, CreditNote.serial)
    for serial, _, reason, at, number, total, tax, cause in readable(session, notes):
        kind = _void_kind(reason) if cause == "void" else "credit_note"
        found[serial].append(Entry(at, kind, number, tax - total, -tax))
    voids = _invoices(clock, Invoice.void_reason, Invoice.closed_at, Invoice.total, Invoice.tax)
    voids = voids.where(col(Invoice.status) == "void", col(Invoice.closed_at) < before)
    for serial, number, reason, at, total, tax in readable(session, voids):
        net_left = total - tax + sum(note.net for note in found[serial])
        tax_left = tax + sum(note.tax for note in found[serial])
        if net_left or tax_left:
            found[serial].append(Entry(at, _void_kind(reason), number, -net_left, -tax_left))
    return found


def _void_kind(reason: str | None) -> str:
    return "write_off" if reason == "uncollectible" else "void"
