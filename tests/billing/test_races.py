"""SQLite lets one writer in at a time, so only PostgreSQL can show that the locks are right."""

import asyncio
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from itertools import permutations
from threading import Barrier
from uuid import uuid4

import pytest

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reports import read_account, read_subscription
from billing.commands.execute import execute_command
from billing.resources import Resources
from duebook.addresses import Workflow
from duebook.commands import parse_command
from duebook.errors import Refused
from models.payloads import CommandInput, Message, Refusal, StepInput
from runtime.clocks import steer_method
from tests.billing.money_invariants import check_accounts
from tests.billing.price_page import WHY
from tests.in_process import MOST_STEPS, InProcess, run_step
from tests.story import card, instant


@pytest.fixture
def books(postgres):
    return postgres.new_books()


def test_two_hundred_messages_race_for_a_hundred_credits(books, tmp_path):
    policy = load_policy(changes={"credits": {"free": 0}})
    with Resources(Settings(home=tmp_path, database_url=books), policy, rehearsal="race") as resources:
        billing = InProcess(resources, instant("2027-01-01"))
        billing.send("open_account", account="acme", email="ada@acme.test", method=card())
        billing.send("buy_credits", account="acme", credits=100)

        def record(name):
            sms = Message(id=name, name="record_sms", payload={"account": "acme", "id": name, "characters": 9})
            reply = execute_command(resources, CommandInput(workflow=f"record/acme/{name}", message=sms)).reply
            return reply.code if isinstance(reply, Refusal) else reply.outcome

        with ThreadPoolExecutor(resources.settings.threads) as workers:
            outcomes = Counter(workers.map(record, map(str, range(200))))
        billing.advance(billing.clock.now)
        assert outcomes == {"done": 100, "insufficient_credits": 100}
        assert [event["balance"] for event in billing.events() if "balance" in event] == list(range(100, -1, -1))
        assert read_account(resources, "acme").credits == 0
        assert sorted(email.name for email in billing.emails) == ["credits_empty", "credits_low", "receipt"]


def test_fifty_buyers_race_for_ten_uses_of_a_coupon(books, tmp_path):
    policy = load_policy(changes={"coupons": {"TEN": {"percent": "50%", "max_uses": 10}}})
    with Resources(Settings(home=tmp_path, database_url=books), policy, rehearsal="race") as resources:
        billing = InProcess(resources, instant("2027-01-01"))

        def buy(name):
            order = Message(id=name, name="subscribe", payload=opening(name) | {"coupon": "ten"})
            reply = execute_command(resources, CommandInput(workflow=f"subscription/{name}", message=order)).reply
            return reply.code if reply else "charging"

        with ThreadPoolExecutor(resources.settings.threads) as workers:
            outcomes = Counter(workers.map(buy, map(str, range(50))))
        billing.advance(billing.clock.now)
        assert outcomes == {"charging": 10, "coupon_refused": 40}
        assert [entry["amount"] for entry in resources.sandbox.log()] == ["18.00"] * 10


def race(resources, commands):
    """Each command and its charge run in a thread of their own. Gives the codes of those that were refused."""
    start = Barrier(len(commands))

    def send(command):
        do, fields = command
        workflow = Workflow.named_in(do, fields).id
        start.wait()
        message = Message(id=uuid4().hex, name=do, payload=fields)
        for _ in range(MOST_STEPS):
            snapshot = execute_command(resources, CommandInput(workflow=workflow, message=message), patient=False)
            if snapshot.due:
                run_step(resources, StepInput(workflow=workflow, step=snapshot.due))
            if snapshot.reply:
                return snapshot.reply.code if isinstance(snapshot.reply, Refusal) else None
        raise AssertionError(f"{do} gets no answer")

    with ThreadPoolExecutor(len(commands)) as workers:
        return list(workers.map(send, commands))


def test_a_transfer_a_card_and_a_credit_race_for_one_invoice_and_the_rest_reaches_the_balance(books, tmp_path):
    with Resources(Settings(home=tmp_path, database_url=books), rehearsal="race") as resources:
        billing = InProcess(resources, instant("2027-01-01"))
        for number in range(1, 7):
            billing.send("subscribe", **opening(name := f"a{number}"), net_days=30)
            about = {"account": name, "invoice": f"INV-{number:06}"}
            offers = [
                ("record_payment", about | WHY | {"amount": "30"}),
                ("credit_invoice", about | WHY | {"amount": "10"}),
            ]
            offers.insert(number % 3, ("pay_invoice", about))
            refusals = race(resources, offers)
            billing.advance(billing.clock.now)
            assert set(refusals) <= {None, "payment_pending", "invalid"}
            given = [fields.get("amount", 0) for (_, fields), no in zip(offers, refusals, strict=True) if not no]
            given += [entry["amount"] for entry in resources.sandbox.log() if entry["account"] == name]
            assert sum(map(Decimal, given)) - 36 == Decimal(read_account(resources, name).balance) >= 0
            assert read_subscription(resources, name).amount_due == "0.00"
        check_accounts(billing, billing.events())


def test_purchases_that_race_spend_one_balance_once(books, tmp_path):
    with Resources(Settings(home=tmp_path, database_url=books), rehearsal="race") as resources:
        billing = InProcess(resources, instant("2027-01-01"))
        billing.send("open_account", account="acme", email="ada@acme.test", method=card())
        billing.send("adjust_balance", account="acme", amount="50", **WHY)
        orders = [("subscribe", {"subscription": name, "account": "acme", "seats": {"meetings": 3}}) for name in "abcd"]
        assert race(resources, orders) == [None] * 4
        billing.advance(billing.clock.now)
        assert sorted(entry["amount"] for entry in resources.sandbox.log()) == ["22.00", "36.00", "36.00"]
        assert read_account(resources, "acme").balance == "0.00"
        check_accounts(billing, billing.events())


def opening(name):
    return {"subscription": name, "account": name, "email": "a@b.test", "seats": {"meetings": 3}, "method": card()}


def rivals(name):
    """The card declines, so whether and how the renewal is paid depends on who comes first."""
    return [
        ("add_method", {"account": name, "method": card("amex")}),
        ("set_seats", {"subscription": name, "seats": {"meetings": 5}}),
        ("cancel", {"subscription": name}),
        ("buy_credits", {"account": name, "credits": 100}),
    ]


def left_behind(resources, events, name):
    state = read_subscription(resources, name)
    mine = [event for event in events if event.get("account") == name]
    return (
        (state.status, state.cancel_at, str(state.seats), state.amount_due, read_account(resources, name).credits),
        tuple(sorted((event["command"], event.get("code", "")) for event in mine if "command" in event)),
        tuple(sorted(event["total"] for event in mine if event["type"] == "invoice.issued")),
        tuple(sorted((each["type"], each["method"], each["amount"]) for each in mine if "gateway." in each["type"])),
    )


def every_order(home):
    with Resources(Settings(home=home), rehearsal="orders") as resources:
        billing, orders = InProcess(resources, instant("2027-01-01")), dict(enumerate(permutations(range(4))))
        for number in orders:
            billing.send("subscribe", **opening(f"a{number}"))
            steer_method(resources, f"a{number}", "visa", "declined")
        billing.advance(instant("2027-02-01"))
        for number, order in orders.items():
            for do, fields in (rivals(f"a{number}")[place] for place in order):
                billing.send(do, **fields)
        events = [*billing.events(), *resources.sandbox.log()]
        return {left_behind(resources, events, f"a{number}") for number in orders}


async def test_commands_that_race_a_billing_date_leave_what_some_order_of_them_would(tell_on_temporal, books, tmp_path):
    story, names = await tell_on_temporal(database_url=books), [f"racer{number}" for number in range(6)]
    story.client.timeout *= 5
    for name in names:
        await story.subscribe(**opening(name))
        story.steer("declined", account=name)

    async def send(delay, do, fields):
        await asyncio.sleep(delay)
        with suppress(Refused):
            await story.client.send(parse_command(do, fields))

    story.clock.jump(instant("2027-02-01"))
    race = [
        send((number + place) % 4 * number / 100, *command)
        for number, name in enumerate(names)
        for place, command in enumerate(rivals(name))
    ]
    await asyncio.gather(*race, *(story.client.tick(Workflow("subscription", name)) for name in names))
    await story.clock.settle()

    possible, events = every_order(tmp_path / "orders"), story.events()
    assert len(possible) > 3
    for name in names:
        assert left_behind(story.resources, events, name) in possible
    numbers = [number for _, number in story.saw("invoice.issued", "invoice")]
    assert numbers == [f"INV-{number:06}" for number in range(1, len(numbers) + 1)]
