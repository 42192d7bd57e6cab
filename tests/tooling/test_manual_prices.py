"""The prices and settings that the manual shows are accepted, and cost what it says."""

import re
import tomllib
from decimal import Decimal

import pytest

from adapters.policy_file import load_policy
from rules.pricing import seat_prices
from tests.runtime.processes import ROOT
from tests.tooling.test_docs import tokens


def test_each_form_of_price_costs_what_the_table_says():
    page = (ROOT / "docs" / "plans.md").read_text(encoding="utf-8")
    rows = re.findall(r'^\| `(["{].*)` \| .* \| ([\d.]+) \|$', page, re.MULTILINE)
    assert len(rows) == 6
    for price, cost in rows:
        policy = load_policy(changes=tomllib.loads(f'products.x = {{ name = "X", monthly.USD = {price} }}'))
        assert seat_prices("x", "USD", policy)["monthly"].cost(12) == Decimal(cost), price


@pytest.mark.parametrize("page", ["plans.md", "trials-and-discounts.md", "usage.md"])
def test_a_page_opens_with_a_whole_billing_toml(page):
    first = next(token.content for token in tokens(ROOT / "docs" / page) if token.info == "toml")
    assert load_policy(changes=tomllib.loads(first)).plans["pro"].name == "Pro"
