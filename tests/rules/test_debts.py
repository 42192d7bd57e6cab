"""Gateways hold these names, so a change would make restored books charge again."""

from datetime import UTC, datetime

import pytest

from rules.debts import Debt, DebtKind

AT = datetime(2027, 2, 10, 10, tzinfo=UTC)
NAMES = {
    "renewal/main/2027-02-10T10:00:00Z": Debt.renewal("main", AT),
    "closing/main/2027-02-10T10:00:00Z": Debt.closing("main", AT),
    "closing/main/2027-02-10T10:00:00Z/2": Debt.closing_at_once("main", AT, 2),
    "usage/main/2027-02-10T10:00:00Z": Debt.usage("main", AT),
    "purchase/acme/5f0c2e": Debt(DebtKind.PURCHASE, "acme", "5f0c2e"),
    "service/acme/visit.7": Debt(DebtKind.SERVICE, "acme", "visit.7"),
    "consolidated/acme/INV-000041": Debt(DebtKind.CONSOLIDATED, "acme", "INV-000041"),
    "consolidated/acme/FV/2027/000041": Debt(DebtKind.CONSOLIDATED, "acme", "FV/2027/000041"),
    "reissue/acme/INV-000041": Debt(DebtKind.REISSUE, "acme", "INV-000041"),
    "fee/acme/c1": Debt(DebtKind.FEE, "acme", "c1"),
    "fees/acme/2027-02": Debt.monthly_fees("acme", AT),
    "fees/acme/2027-02/EUR": Debt.monthly_fees("acme", AT, "EUR"),
}


@pytest.mark.parametrize(("name", "debt"), NAMES.items())
def test_a_name_is_built_and_parsed_byte_for_byte(name, debt):
    assert str(debt) == name
    assert Debt.parse(name) == debt


def test_every_kind_is_pinned():
    assert {debt.kind for debt in NAMES.values()} == set(DebtKind)


@pytest.mark.parametrize("name", [None, "", "#q83vEjRWeJq83vEj", "renewal/main", "order/acme/17"])
def test_anything_else_is_no_debt(name):
    assert Debt.parse(name) is None
