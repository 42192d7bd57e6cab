"""Sample documents and emails of every kind, on which a seller's templates are tried before any customer sees them."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from duebook.money import Money
from duebook.notices import NOTICES, NoticeKind
from rules.documents import Buyer, Document, Line, LineKind, PricedLines, Seller, Tax
from rules.notices import FAILURE_NOTICES, Email, Facts, MethodFacts, NoticeName, PriceChange, UsageAlert

_AT = datetime(2027, 2, 10, 10, tzinfo=UTC)
_NEXT = datetime(2027, 3, 10, 10, tzinfo=UTC)


def _usd(cents: int) -> Money:
    return Money(cents, "USD")


SELLER = Seller(
    name="Example Software, Inc.",
    address="500 Harbor Street\nPortland, OR 97201\nUnited States",
    email="billing@example.com",
    tax_id="US 12-3456789",
)
BUYER = Buyer(
    account="acme",
    name="Acme Studios",
    street="12 Congress Avenue",
    city="Austin",
    state="TX",
    postal_code="78701",
    country="US",
    details="Purchase order 4471",
)
_TEXAS = Tax(rate=Decimal("0.0825"), place="US-TX")
_FEBRUARY = datetime(2027, 2, 1, tzinfo=UTC)


def _line(kind: LineKind, description: str, count: int, price: Money, **more: Any) -> Line:
    return Line(kind=kind, description=description, quantity=count, unit_price=price, amount=price.times(count), **more)


def _bill(*lines: Line, tax: Tax = _TEXAS, **period: Any) -> PricedLines:
    subtotal = Money.total((line.amount for line in lines if line.amount.currency == "USD"), "USD")
    return PricedLines(currency="USD", lines=lines, taxes=(tax.charged(subtotal.times(tax.rate)),), **period)


_SEATS = _line("seats", "Meetings, monthly", 5, _usd(1200), product="meetings", period_start=_AT, period_end=_NEXT)
_PRORATION = _line("proration", "Meetings, added seats", 2, _usd(1200), product="meetings").but(
    amount=_usd(1161), period_start=_AT - timedelta(days=15), period_end=_AT, working="2 × 12.00 × 15 days ÷ 31 days"
)
_FEES = [
    _line("fee", f"Yoga class, booking of {fee.times(100).with_code}", 3, fee) for fee in (_usd(40), Money(50, "JPY"))
]

_document = partial(Document, issued_at=_AT, seller=SELLER, buyer=BUYER)
_RENEWAL = _bill(_SEATS, _PRORATION, period_start=_AT, period_end=_NEXT)
INVOICE = _document(kind="renewal", number="INV-000042", subscription="acme-team", bill=_RENEWAL)
_REFUND = _bill(_line("refund", "Refund", 1, _usd(1200)))
CREDIT_NOTE = _document(kind="credit_note", number="CN-000007", credits_invoice=INVOICE.number, bill=_REFUND)
_JANUARY_FEES = _bill(*_FEES, tax=Tax(), period_start=_FEBRUARY.replace(month=1), period_end=_FEBRUARY)
FEE_INVOICE = _document(kind="fees", number="INV-000043", issued_at=_FEBRUARY, bill=_JANUARY_FEES)
_TRAINING = _bill(_line("service", "Training", 1, _usd(9000)), tax=Tax(exemption="TX-12345"))
_BARE = _document(
    kind="service", number="INV-000044", seller=SELLER.but(tax_id=None), buyer=Buyer(account="acme"), bill=_TRAINING
)
_FULL = _bill(
    _line("plan", "Pro, monthly", 1, _usd(4900), plan="pro", period_start=_AT, period_end=_NEXT),
    _SEATS.but(amount=_usd(2400), working="3 included + 2 × 12.00"),
    _line("charge", "Set-up", 1, _usd(2700)),
    _line("discount", "Discount, coupon LAUNCH", 1, _usd(-2000), working="20% of 100.00"),
    period_start=_AT,
    period_end=_NEXT,
)
FULL_INVOICE = INVOICE.but(number="INV-000045", bill=_FULL.but(from_balance=_usd(1500), settled_before=_usd(500)))
_GST = Tax(name="GST", rate=Decimal("0.05"), place="CA-QC").charged(_usd(261))
_QST = Tax(name="QST", rate=Decimal("0.09975"), place="CA-QC").charged(_usd(521))
_INCLUSIVE = INVOICE.but(number="INV-000048", bill=_bill(_SEATS).but(taxes=(_GST, _QST), inclusive=True))
_REVERSE_CHARGED = INVOICE.but(
    number="INV-000049",
    buyer=Buyer(account="acme", name="Acme SARL", city="Lyon", country="FR", tax_id="FR40303265045"),
    bill=_bill(_SEATS, tax=Tax(place="FR", reverse_charge=True)),
)
WITH_EVERY_SUM = (FULL_INVOICE, _INCLUSIVE, _REVERSE_CHARGED)
"""They have the sums of `must_show.MUST_SHOW`, so only a template that has to show one is tried on them."""
TAXED_CREDIT_NOTES = tuple(CREDIT_NOTE.but(buyer=it.buyer, bill=it.bill) for it in (_INCLUSIVE, _REVERSE_CHARGED))
ON_TERMS = INVOICE.but(
    number="INV-000047",
    seller=SELLER.but(bank_details="Harbor Bank, Portland\nRouting 123456789\nAccount 000123456"),
    buyer=BUYER.but(details=None, po_number="PO-4471"),
    net_days=30,
    due_at=_AT + timedelta(days=30),
    replaces=INVOICE.number,
    taxed_at=_AT,
)
"""The same, for `must_show.TERMS`."""
DOCUMENTS = (INVOICE, CREDIT_NOTE, FEE_INVOICE, _BARE)

_DOCUMENT_OF = {
    "invoice": INVOICE,
    "service_invoice": _BARE,
    "fee_invoice": FEE_INVOICE,
    "credit_note": CREDIT_NOTE,
    "reissue": INVOICE.but(number="INV-000046", replaces=INVOICE.number),
}
_CARD = "Visa 4242"
_FAILED_METHODS = (
    MethodFacts(label=_CARD, problem="insufficient_funds"),
    MethodFacts(label="PayPal", kind="paypal", problem="hard_decline", will_be_tried=False),
)


def _sample_facts(kind: NoticeKind, document: Document) -> Facts:
    names = kind.facts.split()
    every = Facts(
        amount=document.bill.total if "amount" in names else None,  # A fee invoice has no single total.
        method=_CARD,
        methods=_FAILED_METHODS if kind.name in FAILURE_NOTICES else (MethodFacts(label=_CARD),),
        upcoming=INVOICE.bill,
        previous_amount=_usd(6000),
        price_changes=(PriceChange(name="Meetings", previous="12.00 each", price="14.00 each"),),
        cycle="monthly",
        usage=UsageAlert(
            meter="api_calls",
            name="API calls",
            percent=80,
            quantity=8_200,
            included=10_000,
            price="10,000 included, then $0.002 each",
        ),
        plan="Pro",
        bills_at=_AT if "upcoming" in names else _NEXT,
        retry_at=_AT + timedelta(days=1),
        suspends_at=_AT + timedelta(days=7),
        ends_at=_AT + timedelta(days=14),
        due_at=_AT,
        still_due=_usd(1000),
        expires_at=datetime(2027, 3, 1, tzinfo=UTC),
        credits=0 if kind.name == "credits_empty" else 125,
    )
    return Facts(**{name: getattr(every, name) for name in names})


def sample_email(name: NoticeName) -> Email:
    kind = NOTICES[name]
    documents = (_DOCUMENT_OF[kind.document],) if kind.document else ()
    return Email(
        id=f"sample-{name}",
        name=name,
        at=_AT,
        seller=SELLER,
        to=("ada@acme.test",),
        account=BUYER.account,
        account_name=BUYER.name,
        subscription=documents[0].subscription if documents else None,
        facts=_sample_facts(kind, documents[0] if documents else INVOICE),
        documents=documents,
        link="https://example.com/billing/acme",
    )


def email_on_terms() -> Email:
    facts = Facts(amount=ON_TERMS.bill.due, due_at=ON_TERMS.due_at)
    return sample_email("invoice").but(seller=ON_TERMS.seller, documents=(ON_TERMS,), facts=facts)


def emails() -> Iterator[Email]:
    """Each notice, with and without what a seller or a buyer may leave out."""
    for name in NOTICES:
        yield sample_email(name)
        yield sample_email(name).model_copy(update={"account_name": None, "link": None, "seller": _BARE.seller})
