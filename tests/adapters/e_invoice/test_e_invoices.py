"""E-invoices as customers get them, and the documents that cannot be one."""

from hashlib import sha256
from io import BytesIO

import pytest
from lxml import etree
from PIL import Image
from pypdf import PdfReader

from adapters.e_invoice.cii import cii_xml
from adapters.pdf.layout import load_layout
from adapters.policy_file import load_policy
from adapters.templates.samples import FEE_INVOICE, INVOICE
from backoffice.reports import read_document
from billing.invoices.e_invoices import xml_of
from billing.notices.rendering import pdf_of
from duebook.errors import BadInput, Refused
from duebook.money import Money
from rules.documents import Buyer, Document, Line, PricedLines, Seller, Tax
from rules.e_invoices import obstacle
from tests.adapters.e_invoice.standard import CONFIG, SELLER, faults, sums, texts
from tests.story import instant
from tests.web.api.calling import DOORS, calling, problem

IN_EUROS = CONFIG | {"products": {"meetings": {"monthly": {"EUR": "12.00"}}}}
IN_PARIS = {"country": "FR", "street": "1 rue de Rivoli", "postal_code": "75001", "city": "Paris"}


def document(*amounts, currency="EUR", tax="1.90", rate="0.19", kind="charge", **changes):
    lines = [Money.parse(amount, currency) for amount in amounts]
    bill = PricedLines(
        currency=currency,
        lines=[Line(kind=kind, description="Set-up", quantity=1, unit_price=each, amount=each) for each in lines],
        taxes=[Tax(rate=rate, place="DE" if rate else None).charged(Money.parse(tax, currency))],
    )
    seller, buyer = Seller(email="billing@beispiel.test", **SELLER), Buyer(account="acme", country="DE")
    issued = {"number": "INV-000001", "issued_at": instant("2027-01-10"), "e_invoice": "factur-x"}
    return Document(kind="service", seller=seller, buyer=buyer, bill=bill, **issued).but(**changes)


def attached(mail):
    (pdf,) = mail.iter_attachments()
    return dict(PdfReader(BytesIO(pdf.get_content())).attachments)


@pytest.mark.parametrize("missing", ["country", "tax_id"])
def test_start_up_names_what_the_seller_lacks(missing):
    seller = {name: value for name, value in SELLER.items() if name != missing}
    with pytest.raises(BadInput, match=r"invoices\.e_invoice needs seller\.country and seller\.tax_id"):
        load_policy(changes={"seller": seller, "invoices": CONFIG["invoices"]})


@pytest.mark.attachments
async def test_the_receipt_carries_the_xml_with_inclusive_prices_as_net_sums(tell):
    story = await tell(IN_EUROS | {"coupons": {"TEN": {"percent": "10%"}}})
    await story.subscribe(on="2027-01-10", currency="EUR", address=IN_PARIS, coupon="TEN")
    assert story.saw("invoice.issued", "e_invoice", "no_e_invoice") == [("2027-01-10", "factur-x", None)]
    xml = xml_of(story.document("INV-000001"))
    assert attached(story.mails[0]) == {"factur-x.xml": [xml]}
    assert sums(xml) == {
        **{"LineTotal": "30.00", "AllowanceTotal": "3.00", "TaxBasisTotal": "27.00"},
        **{"TaxTotal": "5.40", "GrandTotal": "32.40", "DuePayable": "32.40"},
    }
    assert (texts(xml, "BilledQuantity"), texts(xml, "ChargeAmount")) == (["3"], ["10.00"])
    assert texts(xml, "BillingSpecifiedPeriod")[-1] == "2027011020270210"


async def test_a_forgotten_vat_id_is_put_right_by_documents_that_refer_to_the_first(tell):
    story = await tell(CONFIG)
    await story.subscribe(on="2027-01-10", address=IN_PARIS, net_days=30, po_number="4471")
    await story.at("2027-01-12")
    await story.do("record_payment", invoice="INV-000001", amount="10.00", reason="Transfer")
    await story.do("update_account", tax_id="FR40303265045")
    await story.do("reissue_invoice", invoice="INV-000001", reason="VAT id")
    first, note, second = (xml_of(story.document(each)) for each in ("INV-000001", "CN-000001", "INV-000002"))
    assert [faults(each) for each in (first, note, second)] == [[], [], []]
    assert [texts(each, "ExchangedDocument/TypeCode") for each in (note, second)] == [["381"], ["380"]]
    assert [texts(each, "InvoiceReferencedDocument") for each in (note, second)] == [["INV-00000120270110"]] * 2
    assert sums(note)["GrandTotal"] == "43.20"
    assert [sums(second)[name] for name in ("GrandTotal", "TotalPrepaid", "DuePayable")] == ["36.00", "10.00", "26.00"]
    assert texts(second, "SpecifiedTaxRegistration") == ["DE136695976", "FR40303265045"]
    assert texts(second, "ExemptionReasonCode") == ["VATEX-EU-AE"]
    terms = [texts(second, name) for name in ("DueDateDateTime", "IBANID", "BuyerOrderReferencedDocument")]
    assert terms == [["20270209"], ["DE89370400440532013000"], ["4471"]]


@pytest.mark.parametrize(("address", "why"), [({}, "no_buyer_country"), ({"country": "CA"}, "several_taxes")])
async def test_what_the_standard_cannot_express_is_paid_and_its_event_says_why(tell, address, why):
    story = await tell(CONFIG)
    await story.subscribe(on="2027-01-10", address=address)
    await story.do("refund", invoice="INV-000001", amount="5.00")
    for kind in "invoice.issued", "credit_note.issued":
        assert story.saw(kind, "e_invoice", "no_e_invoice") == [("2027-01-10", None, why)]
    assert story.notices == [("2027-01-10", "receipt"), ("2027-01-10", "refund")]
    await story.do("update_account", address=IN_PARIS)
    with pytest.raises(Refused, match="INV-000001 is not an e-invoice: "):
        xml_of(story.document("INV-000001"))


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (FEE_INVOICE, "fee_invoice"),
        (document(tax="0"), "no_lines"),
        (document("10.00", kind="balance", tax="0", rate=0), "imported_debt"),
        (document("10.00", seller=INVOICE.seller.but(country=None)), "no_seller_id"),
        (document("10.00", currency="KWD"), "currency"),
        (document("10.00", currency="BGN"), "currency"),
        (document("100", currency="JPY", tax="20"), "tax_rounding"),
        (document("1000.00", rate="0.004", tax="4.00"), "tax_rounding"),
    ],
)
def test_other_obstacles_are_those_that_the_standard_rejects(content, why):
    assert obstacle(content) == why
    if why in ("no_lines", "currency", "tax_rounding"):
        assert faults(cii_xml(content))


async def test_a_fault_in_the_xml_at_issue_stops_neither_money_nor_mail(tell, monkeypatch):
    monkeypatch.setattr("billing.invoices.e_invoices.cii_xml", lambda _: 1 / 0)
    story = await tell(CONFIG)
    await story.subscribe(on="2027-01-10", address=IN_PARIS)
    assert story.saw("invoice.issued", "e_invoice", "no_e_invoice") == [("2027-01-10", None, "failed")]
    assert (story.captured, story.notices) == ([("2027-01-10", "visa", "43.20")], [("2027-01-10", "receipt")])


async def test_a_fault_in_the_xml_when_printing_gives_an_ordinary_pdf_and_flags_the_account_once(tell):
    story = await tell(CONFIG)
    await story.subscribe(on="2027-01-10", address=IN_PARIS)
    found = read_document(story.resources, "INV-000001")
    faulty = found.document.but(replaces="INV-000000")  # It lacks the date that the XML needs.
    for _ in range(2):
        pdf = PdfReader(BytesIO(pdf_of(story.resources, faulty, found.layout)))
        assert ("INV-000001" in pdf.pages[0].extract_text(), dict(pdf.attachments)) == (True, {})
    assert story.saw("attention.needed", "reason") == [("2027-01-10", "e_invoice_failed")]


async def test_the_api_gives_the_xml_or_says_why_there_is_none(tell):
    story = await tell(CONFIG | {"numbering": {"invoices": {"prefix": "RE/"}}}, **DOORS)
    await story.subscribe(on="2027-01-10")
    await story.do("update_account", address=IN_PARIS)
    await story.at("2027-02-10")
    async with calling(story.resources, story.client) as api:
        none, xml = [await api.get(f"/v1/invoices/RE/00000{count}/xml") for count in (1, 2)]
        assert problem(await api.get("/v1/invoices/RE/000002/xml?account=other")) == (404, "not_found")
        assert (await api.get("/v1/invoices/RE/000001")).json()["no_e_invoice"] == "no_buyer_country"
    assert problem(none) == (404, "not_found")
    assert "RE/000001 is not an e-invoice: the buyer has no country." in none.text
    assert (xml.headers["content-type"], sums(xml.content)["GrandTotal"]) == ("application/xml", "43.20")


def test_users_text_stays_text():
    typed = "</ram:Name><!-- & ]]> {{ 7 * 7 }} &amp; 東京 \"'"
    buyer = Buyer(account="a", country="DE", name=typed, city="A\uffffB", street=" ", details=typed, po_number=typed)
    xml = cii_xml(document("10.00", buyer=buyer))
    assert faults(xml) == []
    assert [texts(xml, name) for name in ("BuyerTradeParty/Name", "Content", "IssuerAssignedID")] == [[typed]] * 3
    assert texts(xml, "CityName") == ["A\ufffdB"]


@pytest.mark.parametrize(
    ("details", "iban"),
    [
        ("IBAN: be71 0961 2345 6769 at our bank", ["BE71096123456769"]),
        ("DE89370400440532013001", []),
        ("DE89370400440532013000 or BE71096123456769", []),
        ("Sort code 12-34-56, account 12345678", []),
    ],
)
def test_bank_details_give_an_iban_only_if_they_hold_exactly_one(details, iban):
    plain = document("10.00")
    xml = cii_xml(plain.but(seller=plain.seller.but(bank_details=details)))
    assert (faults(xml), texts(xml, "IBANID"), texts(xml, "Information")) == ([], iban, [details])


def test_the_xml_of_an_issued_document_never_changes():
    assert sha256(cii_xml(document("12.00", "-2.00"))).hexdigest()[:16] == "80da4dd84dd3f59f"


def test_the_pdf_is_marked_as_factur_x_and_prints_the_same_again(printer, tmp_path):
    Image.new("RGBA", (40, 20), "#f008").save(tmp_path / "logo.png")
    invoice, layout = document("10.00"), load_layout(None, logo=tmp_path / "logo.png")
    pdf = printer.pdf(invoice, layout)
    assert printer.pdf(invoice, layout) == pdf
    reader = PdfReader(BytesIO(pdf))
    (file,) = (each.get_object() for each in reader.root_object["/AF"])
    assert (file["/UF"], file["/AFRelationship"]) == ("factur-x.xml", "/Alternative")
    stream = file["/EF"]["/F"]
    assert (stream["/Subtype"], stream["/Params"]["/ModDate"]) == ("/text/xml", "D:20270110000000Z")
    assert stream.get_data() == cii_xml(invoice)
    assert reader.root_object["/OutputIntents"][0]["/S"] == "/GTS_PDFA1"
    assert b"/Interpolate" not in pdf
    (rdf,) = etree.fromstring(reader.root_object["/Metadata"].get_data())
    assert rdf.xpath("*/@*[local-name() = 'part' or local-name() = 'conformance']") == ["3", "B"]
    stated = {
        etree.QName(each).localname: each.text
        for each in rdf.iter("{urn:factur-x:pdfa:CrossIndustryDocument:invoice:1p0#}*")
    }
    assert stated == {
        "DocumentType": "INVOICE",
        "DocumentFileName": "factur-x.xml",
        "Version": "1.0",
        "ConformanceLevel": "EN 16931",
    }
    assert texts(rdf, "name") == list(stated)
