"""Three months of every way to pay and to correct an invoice, with much of it crossing a month's end."""

from tests.story import card

CONFIG = """
[tax]
rates = [{ country = "US", state = "TX", rate = "10%" }]

[dunning.policies.patient]
at_the_end = "keep_open"
"""
TEXAS = {"address": {"country": "US", "state": "TX"}}
TERMS = {"net_days": 30, "po_number": "PO-7"}


def seller(harness, command, who="acme", nth=None, **fields):
    """A command that must be accepted, about the account's nth invoice."""
    if nth is not None:
        fields["invoice"] = harness.invoices(who)[nth][0]
    if command not in ("pay_invoice", "update_account", "cancel", "buy_credits", "refund"):
        fields["reason"] = "Agreed"
    reply = harness.do(command, who, **fields)
    assert reply.outcome == "done"


def january(harness):
    for who in ("parts", "over", "void", "twice"):
        harness.subscribe(who, **TERMS, **TEXAS)  # 39.60 each
        seller(harness, "cancel", who)
    for who in ("card", "kept"):
        harness.subscribe(who, dunning="patient", **TEXAS)
    seller(harness, "cancel", "card")
    for who in ("parts", "void", "twice"):
        seller(harness, "record_payment", who, 0, amount="10.00")
    seller(harness, "credit_invoice", "void", 0, amount="11.00")
    seller(harness, "record_reversal", "card", 0, amount="39.60")
    seller(harness, "record_reversal", "card", 0, amount="-39.60")
    seller(harness, "adjust_balance", "kept", amount="5.00")
    harness.do("add_method", "kept", method=card("amex", "declined"), primary=True)
    harness.do("remove_method", "kept", method="visa")


def february(harness):
    seller(harness, "credit_invoice", "parts", 0, amount="5.50")
    seller(harness, "pay_invoice", "parts", 0)  # 24.10
    seller(harness, "record_payment", "over", 0, amount="50.00")
    seller(harness, "void_invoice", "void", 0)
    for who in ("twice", "card"):
        seller(harness, "update_account", who, tax_certificate="TX-1")
        seller(harness, "reissue_invoice", who, 0)  # 36.00


def march(harness):
    seller(harness, "refund", "parts", 0)  # 24.10 to the card, and 10.00 to the balance
    seller(harness, "credit_invoice", "over", 0, amount="1.10")
    seller(harness, "reissue_invoice", "twice", 1)
    seller(harness, "record_payment", "twice", 2, amount="25.80")  # The balance pays the last 0.20.
    seller(harness, "record_payment", "kept", 1, amount="4.60")
    seller(harness, "adjust_balance", "over", amount="-1.50")


def three_months(harness, at_each_end=lambda: None):
    for month, act in enumerate((january, february, march), start=1):
        harness.at(f"2027-0{month}-10")
        act(harness)
        harness.at(f"2027-0{month + 1}-01")
        at_each_end()
