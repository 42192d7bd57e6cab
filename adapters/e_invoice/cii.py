"""An invoice or a credit note as a Cross Industry Invoice in the EN 16931 profile, which is Factur-X's XML."""

import re
from datetime import UTC
from decimal import Decimal
from functools import cache
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from duebook.fields import as_percent
from duebook.money import Money
from rules.documents import Document
from rules.e_invoices import category, net_lines, vat_id

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_IBAN_START = re.compile(r"\b[A-Z]{2}[0-9]{2}(?=((?: ?[A-Z0-9]){11,30}))")


def cii_xml(document: Document) -> bytes:
    """The same bytes for the same document. `rules.e_invoices.obstacle` must have found nothing against it."""
    bill, seller, buyer = document.bill, document.seller, document.buyer
    nothing, code, lines = Money(0, bill.currency), category(bill.tax), list(net_lines(bill))
    discounts = [each for each in lines if each.line.kind == "discount"]
    discounted = Money.total((each.net for each in discounts), bill.currency).times(-1)
    prepaid = (bill.paid_by_balance or nothing) + (bill.settled_before or nothing)
    xml = _template().render(
        document=document,
        bill=bill,
        seller=seller,
        buyer=buyer,
        category=code,
        rate=as_percent(bill.tax.rate).removesuffix("%"),
        # BR-O-02 forbids VAT ids on a sale outside the scope of VAT.
        seller_vat_id=code != "O" and vat_id(seller.tax_id, seller.country),
        buyer_vat_id=code != "O" and vat_id(buyer.tax_id, buyer.country),
        items=[each for each in lines if each.line.kind != "discount"],
        discounts=discounts,
        discounted=discounted,
        prepaid=prepaid,
        # Sums that are too small to charge move between invoices, and nobody has paid them.
        rounding=bill.due - (bill.total - prepaid),
        iban=_only_iban(seller.bank_details) if seller.bank_details else None,
    )
    return _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", xml).encode()


@cache
def _template() -> Template:
    jinja = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: f"{value:f}" if isinstance(value, Decimal) else value,
    )
    jinja.filters["day"] = lambda at: f"{at.astimezone(UTC):%Y%m%d}"
    return jinja.from_string(files(__package__).joinpath("cii.xml").read_text(encoding="utf-8"))


def _only_iban(bank_details: str) -> str | None:
    """The details are free text. If they hold several accounts, a person must choose."""
    from stdnum import iban

    found = set()
    for start in _IBAN_START.finditer(" ".join(bank_details.upper().split())):
        words = (start[0] + start[1]).split()
        found |= {each for count in range(len(words)) if iban.is_valid(each := "".join(words[: count + 1]))}
    return found.pop() if len(found) == 1 else None
