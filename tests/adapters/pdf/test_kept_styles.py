"""Reusing styles changes no byte of a PDF."""

from contextlib import closing
from functools import partial

import pytest
from PIL import Image

from adapters.pdf.layout import load_layout
from adapters.pdf.printer import Printer
from adapters.pdf.render_process import Job, render
from adapters.templates.samples import CREDIT_NOTE, FEE_INVOICE, INVOICE, ON_TERMS, WITH_EVERY_SUM

KINDS = (CREDIT_NOTE, FEE_INVOICE, ON_TERMS, *WITH_EVERY_SUM)


@pytest.fixture(scope="module")
def printer():
    with closing(Printer(processes=1)) as printer:
        yield printer


def styled_anew(printer, document, layout):
    return printer.run(Job(partial(render, layout.html(document), layout.css())), document.number, key=None)


@pytest.mark.parametrize("first", KINDS, ids=lambda document: document.number)
def test_a_document_prints_as_if_none_like_it_came_before(printer, first):
    layout = load_layout(None)
    seller, buyer = first.seller.but(name="Other Ltd", email="a@other.test"), first.buyer.but(name="Longer " * 30)
    second = first.but(number="X-2", seller=seller, buyer=buyer)
    assert printer.pdf(first, layout) != printer.pdf(second, layout) == styled_anew(printer, second, layout)


def test_another_colour_or_logo_gets_its_own(printer, tmp_path):
    for colour, logo in (("#a00", "red"), ("#0a0", "red"), ("#0a0", "blue")):
        Image.new("RGB", (30, 10), logo).save(tmp_path / "logo.png")
        layout = load_layout(None, logo=tmp_path / "logo.png", colour=colour)
        assert printer.pdf(INVOICE, layout) == styled_anew(printer, INVOICE, layout)


def test_an_override_may_style_by_text_and_break_lines_anywhere(printer, tmp_path):
    (tmp_path / "custom.css").write_text('body[data-foot*="X-2"] { color: red }')
    (tmp_path / "note.html").write_text("<b>Thank</b>\n<i>you</i>")
    layout, second = load_layout(tmp_path), INVOICE.but(number="X-2")
    printer.pdf(INVOICE, layout)
    assert printer.pdf(second, layout) == styled_anew(printer, second, layout)
