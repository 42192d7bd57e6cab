"""Seeded random invoices and their credit notes, issued into real books and checked against the standard."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from random import Random

import pytest
from sqlmodel import select

from adapters.policy_file import load_policy
from adapters.settings import Settings
from billing.invoices.credit_notes import issue_credit_note
from billing.invoices.e_invoices import xml_of
from billing.invoices.issuing import draft, invoice_facts, issue
from billing.resources import Resources
from billing.transaction import writing
from duebook.money import Money
from models.invoices import CreditNote, Invoice
from models.payloads import Refusal
from rules.calendar import Period
from rules.discounts import Discount
from rules.documents import Line, SubCentPrice
from rules.invoice_total import total_invoice
from rules.limits import Limits
from runtime.rehearsal import CLOCK
from tests.adapters.e_invoice.standard import CONFIG, elements, faults, faults_of_each, sums, texts
from tests.in_process import InProcess
from tests.story import instant

INVOICES = 200
BUYERS = [
    {"address": {"country": "DE", "street": "Hauptstraße 5", "city": "Köln", "postal_code": "50667"}},
    {"address": {"country": "FI"}, "net_days": 30, "po_number": "PO <4471>"},
    {"address": {"country": "US", "state": "NY"}, "tax_id": "12-3456789"},
    {"address": {"country": "FR"}, "tax_id": "FR40303265045", "net_days": 14},
    {"address": {"country": "DE"}, "tax_certificate": "§ 4 Nr. 21"},
    {"address": {"country": "ES", "state": "TF"}},
    {"address": {"country": "XK"}, "tax_id": "600123456"},
]
CURRENCIES = ("EUR", "USD", "JPY", "HUF")
WHOLE_FORINTS = Limits(steps={"HUF": 100})


def random_line(random, currency, period):
    price, seats = Money(random.randint(1, 50_000), currency), random.randint(1, 40)
    used = Decimal(random.randint(0, 10**9)).scaleb(-random.choice([0, 3, 6]))
    fine = SubCentPrice(amount=Decimal(random.randint(1, 999)).scaleb(-7), currency=currency)
    metered = Money.parse("1", currency).times(used * fine.amount)
    kind, quantity, unit_price, amount = random.choice(
        [
            ("seats", seats, price, price.times(seats)),
            ("proration", seats, price, price.times(Fraction(seats * random.randint(1, 30), 31))),
            ("proration", seats, price.times(-1), price.times(Fraction(-seats * random.randint(1, 9), 31))),
            ("usage", used, fine, metered),
            ("usage", used, fine, metered + price),  # Tiers.
            ("usage", used, fine, Money(0, currency)),  # Within the allowance.
            ("usage", 0, fine, price),  # A first tier's flat fee.
        ]
    )
    dates = {"period_start": period.start, "period_end": period.end} if period else {}
    return Line(kind=kind, description=kind, quantity=quantity, unit_price=unit_price, amount=amount, **dates)


def random_bill(random, tx, account):
    currency = account.currency
    period = random.choice([None, Period(tx.now, tx.now + timedelta(days=31))])
    lines = []
    while not lines or sum(line.amount.minor for line in lines) < 0:
        lines = [random_line(random, currency, period) for _ in range(random.randint(1, 4))]
    percent, amount = Decimal(random.choice([10, 33, 100])) / 100, Money(random.randint(1, 9000), currency)
    discount = random.choice([None, None, Discount(percent=percent), Discount(coupon="SPRING", amount=amount)])
    facts = replace(invoice_facts(tx, account), limits=WHOLE_FORINTS)
    total = total_invoice(lines, facts, period, discount).total.minor
    balance = Money(random.choice([0, 0, -37, total // 3, total - 20, total + 500]), currency)
    return total_invoice(lines, replace(facts, balance=balance, minimum_charge=Money(50, currency)), period, discount)


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    random, settings = Random(16931), Settings(home=tmp_path_factory.mktemp("books"))
    with Resources(settings, load_policy(changes=CONFIG), rehearsal=CLOCK) as resources:
        books = InProcess(resources, instant("2027-01-01"))
        accounts = {f"{code}-{at}": (code, buyer) for code in CURRENCIES for at, buyer in enumerate(BUYERS)}
        for name, (currency, buyer) in accounts.items():
            books.send("open_account", account=name, email="ada@acme.test", currency=currency)
            reply = books.send("update_account", account=name, **buyer)
            assert not isinstance(reply, Refusal), reply
        with writing(resources, "test", "issue") as tx:
            for count in range(INVOICES):
                account = tx.enter(random.choice(list(accounts)))
                issue(tx, draft(tx, "renewal", account, random_bill(random, tx, account)), debt=f"debt-{count}")
        with writing(resources, "test", "credit") as tx:
            owing = tx.session.exec(select(Invoice).where(Invoice.total > 100).order_by(Invoice.number)).all()
            for invoice in random.sample(owing, 30):
                tx.enter(invoice.account)
                for part in random.choice([[1], [Fraction(1, 3)], [Fraction(2, 7), Fraction(3, 7)]]):
                    issue_credit_note(tx, invoice, invoice.amount.times(part), "credit")
        return [row.document for table in (Invoice, CreditNote) for row in books.rows(select(table))]


@pytest.fixture(scope="module")
def written(documents):
    return [(document, xml_of(document)) for document in documents if document.e_invoice]


def test_every_invoice_is_an_e_invoice_and_they_are_of_every_kind(documents, written):
    assert {(each.kind, each.no_e_invoice) for each in documents if not each.e_invoice} <= {
        ("credit_note", "tax_rounding")
    }
    assert sum(document.kind == "renewal" for document, _ in written) == INVOICES
    paths = (
        "BasisQuantity",
        "AllowanceTotalAmount",
        "RoundingAmount",
        "TotalPrepaidAmount",
        "IBANID",
        "InvoiceReferencedDocument",
    )
    seen = Counter(path for _, xml in written for path in paths if elements(xml, path))
    seen.update(texts(xml, "CategoryCode")[0] for _, xml in written)
    seen.update("negative" for _, xml in written if min(texts(xml, "BilledQuantity")).startswith("-"))
    seen.update("inclusive" for document, _ in written if document.bill.inclusive and document.bill.tax_amount)
    assert {name for name, count in seen.items() if count >= 10} == {
        *paths,
        "S",
        "Z",
        "E",
        "AE",
        "O",
        "negative",
        "inclusive",
    }


def test_they_pass_the_schema_and_the_schematron(written):
    documents, xmls = zip(*written, strict=True)
    checked = zip(documents, faults_of_each(xmls), strict=True)
    assert {document.number: found for document, found in checked if found} == {}


def test_their_sums_are_the_documents_own(written):
    for document, xml in written:
        bill, found = document.bill, sums(xml)
        stated = [found[name] for name in ("TaxBasisTotal", "TaxTotal", "GrandTotal", "DuePayable")]
        assert stated == [str(bill.net), str(bill.tax_amount), str(bill.total), str(bill.due)], document.number
        assert Decimal(found.get("TotalPrepaid", 0)) >= 0


def test_each_line_is_its_quantity_times_its_price(written):
    """The Schematron does not check this, but buyers' systems do."""
    for document, xml in written:
        bill = document.bill
        lines, step = [line for line in bill.lines if line.kind != "discount"], WHOLE_FORINTS.step(bill.currency)
        for line, item in zip(lines, elements(xml, "IncludedSupplyChainTradeLineItem"), strict=True):
            quantity, price, per, net = (
                Fraction((texts(item, name) or [1])[0])
                for name in ("BilledQuantity", "ChargeAmount", "BasisQuantity", "LineTotalAmount")
            )
            assert Fraction(Money.parse("1", bill.currency).times(quantity * price / per).amount) == net
            exact = Fraction(line.amount.amount) / Fraction(1 + bill.tax.rate if bill.inclusive else 1)
            assert abs(net - exact) <= (2 * step.amount if bill.inclusive else 0), document.number


@pytest.mark.parametrize(
    ("name", "rule"),
    [("GrandTotalAmount", "BR-CO-15"), ("DuePayableAmount", "BR-CO-16"), ("LineTotalAmount", "BR-CO-10")],
)
def test_a_sum_that_is_wrong_by_a_cent_fails(written, name, rule):
    xml = next(xml for document, xml in written if document.bill.currency == "EUR" and document.bill.tax_amount)
    right = texts(xml, name)[0]
    wrong = xml.replace(f"{name}>{right}<".encode(), f"{name}>{Decimal(right) + Decimal('0.01')}<".encode(), 1)
    assert any(fault.startswith(f"[{rule}]") for fault in faults(wrong))


def test_an_unknown_element_fails(written):
    fault, *_ = faults(written[0][1].replace(b"ram:InvoiceCurrencyCode", b"ram:Currency"))
    assert "This element is not expected" in fault
