"""A seller's templates that were written before invoices had discounts or a balance."""

import pytest

from adapters.mail.compose import Composer
from adapters.pdf.layout import load_layout
from adapters.settings import Settings
from adapters.templates.must_show import MUST_SHOW, TERMS, SumNotShown
from adapters.templates.samples import FULL_INVOICE, INVOICE, ON_TERMS, WITH_EVERY_SUM, email_on_terms, sample_email
from billing.resources import Resources
from duebook.errors import BadInput

LINES = "{% for line in bill.lines %}{{ line.description }} {{ line.amount }}{% endfor %} {{ bill.tax_amount }}"
SEATS = LINES.replace("bill.lines", 'bill.lines if line.kind == "seats"')
DUE = " {{ bill.due.minor }}"
COUPON = '[coupons.LAUNCH]\npercent = "20%"'
PLAN = '[plans.pro]\nname = "Pro"\nmonthly = { USD = "49.00" }'
TIERS = '[products.rows]\nname = "Rows"\nmonthly = { USD = { each = "0.002" } }'
BANK = '[seller]\nbank_details = "IBAN DE02"'
TWO = '[tax]\nrates = [{ country = "CA", taxes = [{ name = "A", rate = "5%" }, { name = "B", rate = "7%" }] }]'
INCLUSIVE = '[tax]\ninclusive = ["EUR"]'
REVERSE = '[seller]\ncountry = "DE"\ntax_id = "DE136695976"\n[tax]\nreverse_charge = true'
SUMS = LINES + " {{ bill.subtotal }} {{ bill.tax.rate }} {{ bill.total }}"


def framed(source):
    return "{% if bill %}" + source + "{% endif %}"


def start(folder, name, source, toml):
    (folder / name).write_text(source)
    (folder / "billing.toml").write_text(toml)
    with Resources(Settings(home=folder / "home", templates=folder, config=folder / "billing.toml")) as resources:
        resources.prepare_to_bill()
        return resources.layout.html(INVOICE)


@pytest.mark.parametrize(
    ("name", "source", "toml", "error"),
    [
        ("lines.html", SEATS + DUE, COUPON, r"a discount, which \[coupons\]"),
        ("lines.html", LINES, PLAN, r"what the balance pays or carries, which \[plans\]"),
        ("invoice.html", LINES, TIERS, r"what the balance pays or carries, which \[products\]"),
        ("frame.txt", framed(LINES), COUPON, "what the balance"),
        ("frame.html", framed(SEATS + DUE), COUPON, "a discount"),
        ("invoice.html", LINES, BANK, "the due date, which seller.bank_details"),
        ("invoice.html", LINES + "{{ document.due_at }}", BANK, "your bank details"),
        ("invoice.mail", '{% set subject = "Invoice" %}{{ facts.due_at }}', BANK, "your bank details"),
        ("lines.html", SUMS, TWO, "each of several taxes, which tax.rates"),
        ("lines.html", SUMS, INCLUSIVE, "that prices include tax, which tax.inclusive"),
        ("frame.txt", framed(SUMS), INCLUSIVE, "that prices include tax"),
        ("credit_note.html", SUMS, REVERSE, "the reverse charge, which tax.reverse_charge"),
        ("invoice.html", SUMS + "{{ bill.tax.reverse_charge }}", REVERSE, "the buyer's tax id"),
    ],
)
def test_one_that_cannot_show_what_is_configured_stops_the_worker(tmp_path, name, source, toml, error):
    with pytest.raises(BadInput, match=f"{name} does not show {error}"):
        start(tmp_path, name, source, toml)


@pytest.mark.parametrize(
    ("name", "source", "toml"),
    [
        ("lines.html", SEATS, ""),
        ("lines.html", SUMS + "{{ bill.net }}", INCLUSIVE),
        ("lines.html", LINES + DUE, COUPON),
        ("frame.txt", "{{ heading }}", COUPON),
    ],
)
def test_any_other_starts(tmp_path, name, source, toml):
    assert "Meetings, monthly" in start(tmp_path, name, source, toml)


def test_a_sum_that_was_not_configured_fails_the_template_so_that_ours_is_used(tmp_path):
    (tmp_path / "lines.html").write_text(LINES)
    (tmp_path / "frame.txt").write_text(framed(SEATS + DUE))
    with pytest.raises(SumNotShown, match="balance"):
        load_layout(tmp_path).html(FULL_INVOICE)
    with pytest.raises(SumNotShown, match="discount"):
        Composer(tmp_path).wording.write(sample_email("receipt").but(documents=(FULL_INVOICE,)), [])


@pytest.mark.parametrize("each", MUST_SHOW, ids=lambda each: each.name)
def test_the_sample_has_each_sum_and_our_templates_show_it(each):
    sample = next(one for one in WITH_EVERY_SUM if each.hidden(one.bill) != one.bill)
    hidden = sample.but(bill=each.hidden(sample.bill))
    assert hidden.bill.total == sample.bill.total
    assert load_layout(None).html(hidden) != load_layout(None).html(sample)
    receipts = (sample_email("receipt").but(documents=(one,)) for one in (hidden, sample))
    (_, *without), (_, *whole) = (Composer(None).wording.write(receipt, []) for receipt in receipts)
    assert set(without).isdisjoint(whole)


def test_terms_that_were_not_configured_fail_the_template_too(tmp_path):
    for each in TERMS:
        assert load_layout(None).html(each.hidden(ON_TERMS)) != load_layout(None).html(ON_TERMS)
    (tmp_path / "invoice.html").write_text(LINES)
    (tmp_path / "invoice.mail").write_text('{% set subject = "Invoice" %}Please pay.')
    with pytest.raises(SumNotShown, match="due date"):
        load_layout(tmp_path).html(ON_TERMS)
    with pytest.raises(SumNotShown, match="due date"):
        Composer(tmp_path).wording.write(email_on_terms(), [])
