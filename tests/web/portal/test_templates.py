"""No type checker reads the templates, so this follows each dotted name in them through the types that it passes."""

from importlib.resources import files
from inspect import getattr_static
from types import NoneType, UnionType
from typing import Annotated, Union, get_args, get_origin, get_type_hints

import pytest
from jinja2 import Environment, nodes

from backoffice.reports.account_history import BalanceChange, HistoryRow
from backoffice.reports.overview import LapsingSeats, LateInvoices, OpenCharge
from backoffice.reports.payments import Charge
from backoffice.reports.sms_log import LoggedSms, SmsPage
from duebook.state import Preview, Quote, QuoteLine, Status
from models.accounts import Account, Contact, Method
from models.invoices import Invoice
from models.payments import Attempt, Round
from models.subscriptions import Subscription
from rules.billing_schedule import BillingSchedule
from rules.phases import HeldPlan, Item, Phase
from rules.policy import Policy
from web.portal.carts import Cart
from web.portal.checkout import Summary
from web.portal.details import Details
from web.portal.paying import Overdue
from web.portal.request import PortalRequest
from web.portal.shelf import NewPrice
from web.portal.usage import Chart, Day

TEMPLATES = {file.name: file.read_text() for file in (files("web.portal") / "templates").iterdir()}
VARIABLES = {
    **{"portal": PortalRequest, "visitor": PortalRequest, "seller": Policy.model_fields["seller"].annotation},
    **{"account": Account, "contact": Contact, "method": Method, "primary": Method, "details": Details},
    **{"subscription": Subscription, "schedule": BillingSchedule, "held": Item, "status": Status, "each": LapsingSeats},
    **{"cart": Cart, "summary": Summary, "after": Preview, "quote": Quote, "line": QuoteLine},
    **{"invoice": Invoice, "first": Invoice, "debt": OpenCharge, "other": OpenCharge, "overdue": Overdue},
    **{"policy": Policy, "plan": HeldPlan, "priced": Item, "phase": Phase, "chosen_phase": Phase, "new": NewPrice},
    **{"round": Round, "attempt": Attempt, "charge": Charge, "row": HistoryRow, "log": SmsPage, "sms": LoggedSms},
    **{"chart": Chart, "bar": Day, "change": BalanceChange, "late": LateInvoices},
}


def alternatives(hint):
    if get_origin(hint) is Annotated:
        return alternatives(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [each for arm in get_args(hint) for each in alternatives(arm)]
    return [] if hint is NoneType else [hint]


def types_of(node):
    """What an expression may be. Empty where that is not known."""
    if isinstance(node, nodes.Name):
        return alternatives(VARIABLES.get(node.name, NoneType))
    if isinstance(node, nodes.Getitem) and not isinstance(node.arg, nodes.Slice):
        items = [get_args(each)[get_origin(each) is dict] for each in types_of(node.node) if get_args(each)]
        return [each for item in items for each in alternatives(item)]
    if not isinstance(node, nodes.Getattr):
        return []
    owners = [each for each in types_of(node.node) if isinstance(each, type)]
    hints = [hint for owner in owners if (hint := hint_of(owner, node.attr))]
    assert hints or not owners, f"line {node.lineno}: {owners[0].__name__} has no {node.attr}"
    return [each for hint in hints for each in alternatives(hint)]


def hint_of(owner, name):
    if field := getattr(owner, "model_fields", {}).get(name):
        return field.annotation
    if isinstance(member := getattr_static(owner, name, None), property):
        return get_type_hints(member.fget)["return"]
    return get_type_hints(owner)[name] if name in getattr(owner, "__annotations__", {}) else member and NoneType


def follow(text):
    return [types_of(node) for node in Environment().parse(text).find_all(nodes.Getattr)]


def test_every_attribute_that_a_template_reads_exists():
    assert sum(bool(types) for text in TEMPLATES.values() for types in follow(text)) > 200


def test_a_renamed_attribute_is_caught():
    with pytest.raises(AssertionError, match="Invoice has no payee"):
        follow("{{ debt.invoices[0].payee }}")
