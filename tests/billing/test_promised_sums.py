"""What a customer is told beforehand is what the invoice says."""

from datetime import timedelta
from random import Random

import pytest

from adapters.policy_file import load_policy
from adapters.settings import Settings
from billing.commands.preview import preview
from billing.resources import Resources
from duebook.commands import parse_command
from duebook.errors import Refused
from tests.billing.invariants import check_books
from tests.billing.price_page import PRICE_PAGE, WHY
from tests.billing.random_walk import COUPONS, PLANS
from tests.in_process import InProcess
from tests.story import card, instant

POLICY = load_policy(changes=PRICE_PAGE | {"tax": {"rates": [{"country": "DE", "rate": "19%"}]}})


def any_change(random):
    return random.choice(
        [
            *[("change_plan", {"plan": random.choice(PLANS)})] * 2,
            ("set_seats", {"seats": {"meetings": random.randrange(8), "sso": random.randrange(2)}}),
            ("apply_coupon", {"coupon": random.choice(COUPONS)}),
            ("change_cycle", {"cycle": random.choice(["monthly", "quarterly", "annual"])}),
            ("add_charge", {"description": "Training", "amount": "33.33", **WHY}),
        ]
    )


def sums(quote):
    return quote.total, quote.tax, quote.due or quote.total, [line.amount for line in quote.lines]


def issued(billing):
    return [
        (event["total"], event["tax"], event["due"], [line["amount"] for line in event["lines"]])
        for event in billing.events()
        if event["type"] == "invoice.issued"
    ]


def previewed_and_sent(billing, do, fields):
    """The preview, or None where both it and the command are refused."""
    fields, before = fields | {"subscription": "acme"}, len(issued(billing))
    try:
        told = preview(billing.resources, parse_command(do, fields))
    except Refused as refused:
        told, code = None, refused.code
    reply = billing.send(do, **fields)
    assert reply.state == told.state if told else reply.code == code
    assert issued(billing)[before:] == [sums(quote) for quote in (told.charged_now if told else ())]
    return told


@pytest.mark.parametrize("seed", range(2))
def test_a_preview_the_advance_notice_and_the_invoice_agree(tmp_path, seed):
    random = Random(seed)
    with Resources(Settings(home=tmp_path), POLICY, rehearsal="sums") as resources:
        billing = InProcess(resources, instant("2027-01-31T09:00"))
        buyer = {"account": "acme", "email": "ada@acme.test", "address": {"country": "DE"}, "method": card()}
        told = previewed_and_sent(billing, "subscribe", buyer | {"plan": ["team", "free"][seed % 2], "coupon": "TWO"})
        for _ in range(3):
            for _ in range(3):
                billing.advance(billing.clock.now + timedelta(seconds=random.randrange(2 * 86_400)))
                told = previewed_and_sent(billing, *any_change(random)) or told
            promised = told.next_invoice
            billing.advance(promised.at)
            (notice,) = (email for email in billing.emails if is_about(email, promised.at))
            assert (str(notice.facts.amount), issued(billing)[-1]) == (promised.total, sums(promised))
            told = previewed_and_sent(billing, "uncancel", {})  # It changes nothing, and shows the invoice after.
        check_books(billing)


def is_about(email, billing_date):
    return email.name in ("advance_billing", "trial_ending") and email.facts.bills_at == billing_date
