"""`duebook invoice`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from adapters import formats
from backoffice.explain.words import after_the_total
from backoffice.reports import read_document
from billing.commands.preview import quote
from billing.invoices.e_invoices import why_ordinary, xml_of
from billing.notices.rendering import pdf_of
from billing.transaction import reading
from cli.connections import open_resources
from cli.lists import invoice_record
from cli.output import AsJson, option, print_facts, print_json, print_table, say, status
from cli.terminal import plain
from cli.views import moment, print_quote
from duebook.errors import BadInput
from duebook.money import Money
from models.invoices import CreditNote, Invoice


def invoice(
    number: Annotated[str, typer.Argument(metavar="NUMBER", help="An invoice's or a credit note's number.")],
    path: Annotated[Path | None, typer.Argument(metavar="PATH", help="The same as --out.")] = None,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write its PDF, as NUMBER.pdf unless a path is given.")] = False,
    xml: Annotated[
        bool, typer.Option("--xml", help="Write an e-invoice's XML alone, as NUMBER.xml unless a path is given.")
    ] = False,
    out: Annotated[
        Path | None, option("PATH", "Write its PDF or XML to this file or folder; - is standard output.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Read an invoice or a credit note, or write its PDF or its XML."""
    if pdf and xml:
        raise BadInput("Give either --pdf or --xml. An e-invoice's PDF has the XML in it.")
    out = out or path or (Path() if pdf or xml else None)
    if str(out) == "-" and (as_json or (sys.stdout.isatty() and not xml)):
        raise BadInput(
            f"--out - writes the {'XML' if xml else 'PDF'} itself; send it to a pipe or a file, without --json."
        )
    with open_resources() as resources:
        found = read_document(resources, plain(number))
        with reading(resources) as tx:
            serial = found.replaced_by if isinstance(found, Invoice) else None
            replacement = tx.row(Invoice, serial).number if serial else None
        printed = xml_of(found.document) if xml else pdf_of(resources, found.document, found.layout) if out else b""
    if str(out) == "-":
        sys.stdout.buffer.write(printed)
        return
    if out:
        name = formats.xml_name if xml else formats.pdf_name
        out = out / name(found.document.number) if out.is_dir() else out
        out.write_bytes(printed)
    if as_json:
        print_json(_record(found) | {"replaced_by": replacement, "xml" if xml else "pdf": out})
    elif out:
        say(f"Wrote {out}")
    else:
        _print(found, replacement)


def _record(found: Invoice | CreditNote) -> dict[str, Any]:
    content = found.content
    bill = content.bill
    if isinstance(found, Invoice):
        record = invoice_record(found)
    else:
        record = {"credit_note": found.number, "invoice": content.credits_invoice, "account": found.account}
        record |= {"issued_at": found.issued_at, "currency": bill.currency, "total": bill.total, "tax": bill.tax_amount}
    lines = [
        {name: value for name, value in line if value is not None}
        | {"unit_price": str(line.unit_price), "currency": line.amount.currency}
        for line in bill.lines
    ]
    period = {"period_start": bill.period_start, "period_end": bill.period_end}
    balance = {"from_balance": bill.from_balance, "carried": bill.carried, "settled_before": bill.settled_before}
    terms = {"net_days": content.net_days, "due_at": content.due_at, "replaces": content.replaces}
    record |= {"e_invoice": content.e_invoice, "no_e_invoice": content.no_e_invoice}
    if content.kind != "fees":
        record |= quote(bill).model_dump(include={"taxes", "inclusive", "reverse_charge"}, exclude_none=True)
    return record | terms | period | balance | {"lines": lines, "buyer": content.buyer, "seller": content.seller}


def _print(found: Invoice | CreditNote, replacement: str | None) -> None:
    content = found.content
    bill, buyer = content.bill, content.buyer
    facts: dict[str, object] = {
        "Issued": moment(found.issued_at),
        "To": f"{buyer.name} ({buyer.account})" if buyer.name else buyer.account,
        "Subscription": content.subscription,
        "Credits": content.credits_invoice,
        "Replaces": content.replaces,
        "Due date": content.due_at and f"{moment(content.due_at)} (net {content.net_days})",
        "Purchase order": buyer.po_number,
        "Buyer's tax id": buyer.tax_id,
        "Seller's tax id": content.seller.tax_id if bill.tax.reverse_charge else None,
        "Tax exemption": bill.tax.exemption,
        "E-invoice": f"no, because {why_ordinary(content)}" if content.no_e_invoice else content.e_invoice,
    }
    if isinstance(found, Invoice):
        say((f"Invoice {found.number}", "bold"), "·", found.kind, "·", status(found.status))
        facts["Replaced by"] = replacement
        if not replacement:
            facts["Paid" if found.status == "paid" else "Voided"] = moment(found.closed_at)
            facts["Credited"] = formats.money(Money(found.credited, found.currency)) if found.credited else None
        if found.status == "open" and found.amount_due != bill.due:
            facts["Paid so far"] = formats.money(Money(found.paid, found.currency)) if found.paid else None
            facts["Left to pay"] = formats.money(found.amount_due)
        facts["Reason"] = found.void_reason
        facts["Refunded"] = formats.money(Money(found.refunded, found.currency)) if found.refunded else None
    else:
        say(f"Credit note {found.number}", style="bold")
    print_facts(facts)
    say("")
    if content.kind == "fees":
        rows: list[tuple[object, ...]] = [
            (line.description, f"{line.quantity:,}", line.working, formats.money(line.amount)) for line in bill.lines
        ]
        rows += [((f"Total in {code}", "bold"), "", "", formats.money(total)) for code, total in bill.totals.items()]
        print_table(("Item", "Count", "Working", "Fee"), rows, right=["Count", "Fee"], indent=2)
    else:
        print_quote(quote(bill), balance=after_the_total(bill))
