"""A seller's template that passes on the samples, and fails for one customer."""

from datetime import timedelta
from io import BytesIO

import pytest
from pypdf import PdfReader

from adapters.pdf import printer
from backoffice.reports import read_document
from billing.notices.rendering import pdf_of
from duebook.errors import Unavailable
from tests.story import card, instant

pytestmark = pytest.mark.attachments
ENDLESS = "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}"


@pytest.fixture
def with_templates(open_books, tmp_path):
    def begin(templates):
        (folder := tmp_path / "templates").mkdir()
        for name, source in templates.items():
            (folder / name).write_text(source)
        return open_books(templates=folder)

    return begin


def printed(mail):
    [pdf] = mail.iter_attachments()
    return PdfReader(BytesIO(pdf.get_content())).pages[0].extract_text()


def test_an_invoice_that_a_template_cannot_print_uses_ours_and_the_seller_is_told_once(with_templates, server):
    books = with_templates({"note.html": "<p>Pay by transfer.\n{{ 100 // (buyer.name != 'Zero') | int }}</p>"})
    books.send("open_account", account="bolt", email="bo@bolt.test", name="Bolt", method=card())
    books.send("buy_credits", account="bolt", credits=100)
    books.subscribe(name="Zero")
    books.fail_renewal()
    sound, receipt, _, warning = server.messages
    assert "Pay by transfer" in printed(sound)
    for mail, number in (receipt, "INV-000002"), (warning, "INV-000003"):
        assert (number in printed(mail), "$36.00" in printed(mail), "transfer" in printed(mail)) == (True, True, False)
    assert books.saw("template.failed", "account", "template", "error", "document") == [
        ("acme", "note.html", "ZeroDivisionError on line 2", "INV-000002")
    ]
    assert books.attention == ["template_failed"]
    assert "note.html failed" in books.explanation.attention[1]
    books.do("release", reason="Mended")
    found = read_document(books.resources, "INV-000002")
    assert pdf_of(books.resources, found.document, found.layout) == next(receipt.iter_attachments()).get_content()
    assert books.attention == []


@pytest.mark.parametrize(
    ("name", "flaw", "error"),
    [
        ("suspended.mail", "{{ facts.nothing }}", "UndefinedError on line 1"),
        ("suspended.mail", "{% set subject = '' %}", "ValueError"),
        ("suspended.mail", ENDLESS, "it took too long"),
        ("frame.txt", "\n{{ documents[5].number }}", "UndefinedError on line 2"),
    ],
    ids=["undefined", "no subject", "endless", "frame"],
)
def test_a_warning_that_a_template_cannot_word_uses_ours(with_templates, server, monkeypatch, name, flaw, error):
    monkeypatch.setattr(printer, "TEMPLATE_SECONDS", 0.5)
    when = "customer == 'Zero' and letter.name == 'suspended'"
    books = with_templates({name: f"{{% set subject = 'Ours' %}}{{% if {when} %}}{flaw}{{% endif %}}"})
    books.subscribe(name="Zero", paid_until="2027-02-01T00:00:00Z")
    books.fail_renewal()
    books.advance(instant("2027-02-08"))
    assert "suspended" in server.messages[-1]["Subject"]
    assert "$36.00" in server.messages[-1].get_body(["plain"]).get_content()
    assert books.saw("template.failed", "template", "error", "notice") == [(name, error, "suspended")]
    assert books.attention == ["template_failed"]


def test_a_mail_goes_without_a_pdf_that_nothing_can_print(books, server):
    class WithoutPango:
        def pdf(self, *_):
            raise Unavailable("PDFs need the Pango library.")

    books.resources.printer = WithoutPango()
    books.subscribe()
    for _ in range(3):
        assert server.messages == []
        books.try_again(after=timedelta(minutes=1))
    assert list(server.messages[0].iter_attachments()) == []
    assert books.saw("mail.without_pdf", "notice", "reason") == [("receipt", "not_printed")]
    assert books.saw("template.failed") == []


def test_a_discount_that_a_template_would_leave_out_is_printed_with_ours(with_templates, server):
    seats = '{% for line in bill.lines if line.kind == "seats" %}{{ line.amount }}{% endfor %} Ours: {{ bill.total }}'
    books = with_templates({"lines.html": seats})
    books.subscribe()
    books.send("set_discount", subscription="acme", percent="25%", reason="A deal")
    books.fail_renewal()
    assert "Ours: $36.00" in printed(server.messages[0])
    assert "25% of 36.00" in printed(server.messages[-1])
    assert books.saw("template.failed", "template", "error") == [("lines.html", "SumNotShown")]
