"""Totals, price forms, and what a line or an invoice can hold."""

import json
from decimal import Decimal
from fractions import Fraction
from typing import get_args

import pytest

from adapters.pdf.layout import load_layout
from adapters.templates.samples import INVOICE
from duebook.errors import Refused
from duebook.fields import Cycle
from duebook.money import Money
from rules.cycles import CYCLES
from rules.documents import Line, PricedLines, SubCentPrice, Tax
from rules.invoice_total import LARGEST_TOTAL, InvoiceFacts, total_invoice
from rules.limits import NO_LIMITS, Limits
from rules.price_forms import PerUnit, rounded

PER_CALL = PerUnit(each=SubCentPrice(amount=Decimal("0.002"), currency="USD"))


def usd(amount):
    return Money.parse(amount, "USD")


def total(lines, *rates, limits=NO_LIMITS):
    taxes = tuple(Tax(rate=Decimal(rate), place="CA-QC") for rate in rates)
    return total_invoice(lines, InvoiceFacts("USD", taxes, limits, usd("0.50"), usd("0")))


def test_every_cycle_of_the_client_has_a_length():
    assert tuple(CYCLES) == get_args(Cycle)


@pytest.mark.parametrize(
    ("price", "quantity", "cost", "arithmetic"),
    [
        (PerUnit(each=usd("12")), 0, "0.00", "0 × 12.00"),
        (PerUnit(each=usd("12")), 3, "36.00", "3 × 12.00"),
        (PerUnit(each=usd("0.01")), Decimal("2.5"), "0.03", "2.5 × 0.01"),
        (PER_CALL, 1247, "2.49", "1,247 × 0.002"),
        (PER_CALL, Decimal("2.499999"), "0.00", "2.499999 × 0.002"),
    ],
)
def test_a_cost_is_rounded_once(price, quantity, cost, arithmetic):
    assert (str(rounded(price.cost(quantity), "USD")), price.arithmetic(quantity)) == (cost, arithmetic)


def test_a_price_for_another_cycle_is_rounded_to_the_gateways_step():
    whole_dollars = Limits.declared({"USD": "1"}, {})
    assert PerUnit(each=usd("12")).times(Fraction("10.8"), whole_dollars) == PerUnit(each=usd("130"))


@pytest.mark.parametrize(
    ("amounts", "rates", "taxes", "expected"),
    [
        (["36.00"], ["0"], ["0.00"], "36.00"),
        (["0.02", "0.02", "0.02"], ["0.19"], ["0.01"], "0.07"),  # Each line's own tax would round to zero.
        (["10.10"], ["0.05", "0.09975"], ["0.51", "1.01"], "11.62"),  # One rate of 14.975% would give 1.51.
        (["20.00", "-5.00"], ["0.1"], ["1.50"], "16.50"),
    ],
)
def test_each_tax_is_on_the_sum_of_the_lines(amounts, rates, taxes, expected):
    bill = total([Line.carried_debt("Owed", usd(amount)) for amount in amounts], *rates)
    assert ([str(tax.amount) for tax in bill.taxes], str(bill.total)) == (taxes, expected)
    assert PricedLines.model_validate_json(bill.model_dump_json()) == bill


def test_a_single_tax_and_a_carried_debt_are_stored_as_they_were_released():
    stored = json.loads(total([Line.carried_debt("Owed", usd("1"))], "0.19").model_dump_json(exclude_none=True))
    dollar = {"minor": 100, "currency": "USD"}
    assert stored == {
        "currency": "USD",
        "lines": [{"kind": "balance", "description": "Owed", "quantity": 1, "unit_price": dollar, "amount": dollar}],
        "tax": {"rate": "0.19", "place": "CA-QC"},
        "tax_amount": {"minor": 19, "currency": "USD"},
    }


def test_a_decimal_quantity_and_a_sub_cent_price_are_stored_and_printed_whole():
    quantity = Decimal("1247.123456")
    amount = rounded(PER_CALL.cost(quantity), "USD")
    line = Line(kind="service", description="Calls", quantity=quantity, unit_price=PER_CALL.unit_price, amount=amount)
    bill = PricedLines.model_validate_json(total([line], "0").model_dump_json())
    assert bill.lines == (line,)
    printed = load_layout(None).html(INVOICE.but(bill=bill))
    assert '>1,247.123456</td><td class="sum">$0.002</td><td class="sum">$2.49<' in printed


def test_an_invoice_that_is_too_large_is_refused():
    with pytest.raises(Refused, match="may come to at most"):
        total([Line.carried_debt("Owed", Money(LARGEST_TOTAL + 1, "USD"))], "0")
