"""No period is charged by both systems or by neither, wherever a cut-over stops."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

import pytest

from backoffice.importing.releasing import release_imported
from duebook.errors import BadInput, Unavailable
from tests.backoffice.from_stripe.kinds import KINDS
from tests.backoffice.from_stripe.move import asked_for_at, periods_at
from tests.fakes.stripe import error
from tests.story import instant

WRITES = ("cancel", "void", "delete_item", "resume_collection", "adjust_balance")


class Killed(BaseException):
    pass


def around_writes(monkeypatch, api, wrapper):
    """`wrapper` gets each write to Stripe as a function."""
    for name in WRITES:
        write = getattr(api, name)
        monkeypatch.setattr(api, name, lambda *a, write=write, **k: wrapper(lambda: write(*a, **k)))


def killed_at_each_write(monkeypatch, move):
    """Each run dies once Stripe has made its first write. For `everything`, another has died just before that."""
    runs = []

    def die(write):
        too_soon = runs[-1] == "cus_everything" and runs.count(runs[-1]) % 2
        if not too_soon:
            write()
        raise Killed

    around_writes(monkeypatch, move.api, die)

    def finish(customer):
        while True:
            runs.append(customer)
            with suppress(Killed):
                return move.cutover.move(customer)
            assert customer in move.held

    return finish


def differences_from(twin, shop, move, until):
    """Both systems bill on. Gives how much more each customer is asked for than if it had stayed."""
    move.bill_until(instant(until))
    for seller in (shop, twin):
        seller.run_billing()
    assert move.periods_billed(shop.stripe) == periods_at(twin.stripe)
    assert move.differences() == []
    stayed = asked_for_at(twin.stripe)
    return {name: total - stayed[name] for name, total in move.asked_for(shop.stripe).items() if total != stayed[name]}


def both(shop, twin, kind):
    twin.add(kind)
    return shop.add(kind)


def test_every_kind_moves_or_is_listed_although_the_cutover_dies_at_each_write(shop, twin, begin, monkeypatch):
    customers = {both(shop, twin, kind): reason for kind, reason in KINDS.items()}
    move = begin()
    assert shop.stripe.changes == []
    finish = killed_at_each_write(monkeypatch, move)
    for customer, left_for in customers.items():
        outcome = finish(customer)
        if left_for:
            assert outcome.state in ("stays", "later") and left_for in outcome.findings[0].reason
            assert not any(each["ended_at"] for each in shop.stripe.all("subscription", customer))
        else:
            assert (customer, outcome.state) == (customer, "moved")
    assert len(shop.stripe.changes) == len(set(shop.stripe.changes))
    assert move.held == {"cus_renews_soon", "cus_undecided"}
    assert differences_from(twin, shop, move, "2027-02-10") == {
        "cus_upgraded_with_discount": Decimal("-2.13"),  # 12.5% of a proration of 17.04
        "cus_sales_tax": Decimal("0.01"),  # Stripe rounds the tax on each line.
        "cus_stripe_tax": Decimal("-3.20"),
    }
    assert len(shop.stripe.captured) > 25


def test_stripe_is_changed_in_order_and_keeps_collecting_what_is_not_taken_over(shop, begin):
    shop.add("everything")
    overdue, one_off = shop.stripe.all("invoice")
    move = begin()
    shop.stripe.fail("^(DELETE|POST)", "lose", times=1)
    shop.stripe.fail("POST .*balance", "lose")
    assert move.cut_over()["cus_everything"].state == "moved"
    assert [each.split("/")[2] + "/void" * each.endswith("void") for each in shop.stripe.changes] == [
        *("subscriptions", "subscriptions", "invoices/void", "invoiceitems", "invoices", "customers")
    ]
    assert (overdue["status"], one_off["status"], one_off["auto_advance"]) == ("void", "open", True)
    # The void gave back the 10.00 that the overdue invoice had used. Only the 7.00 of credit is the customer's.
    assert (shop.objects["cus_everything"]["balance"], move.account("cus_everything").balance) == (0, 700)
    assert move.invoices("cus_everything") == [("INV-000001", "26.00", "open")]
    assert (move.held, move.notices("cus_everything"), move.cut_over()) == (set(), [], {})


def test_two_runs_at_once_move_a_customer_once(shop, begin):
    customer = shop.add("everything")
    move = begin("postgres")
    with ThreadPoolExecutor() as pool:
        states = [each.result()[customer].state for each in [pool.submit(move.cut_over), pool.submit(move.cut_over)]]
    assert (states.count("moved"), len(shop.stripe.changes), move.held) == (1, 6, set())
    assert move.asked_for(shop.stripe)[customer] == Decimal("118.00")


@pytest.mark.parametrize("at_write", [1, 6])
def test_a_run_that_is_overtaken_before_a_write_repeats_nothing(shop, begin, monkeypatch, at_write):
    customer, sent = shop.add("everything"), []
    move = begin()

    def overtaken(write):
        sent.append(write)
        if len(sent) == at_write:
            assert move.cutover.move(customer).state == "moved"
        write()

    around_writes(monkeypatch, move.api, overtaken)
    assert (move.cutover.move(customer).state, len(shop.stripe.changes)) == ("moved_before", 6)
    assert move.asked_for(shop.stripe)[customer] == Decimal("118.00")  # 99.00 + 26.00 - 7.00


def test_a_cutover_that_resumes_after_both_renewals_bills_each_period_once(shop, twin, begin, monkeypatch):
    for seller in (shop, twin):
        customer = seller.customer("acme")
        seller.set_quantity(seller.subscribe(customer, (seller.seat, 3), days_ago=29), 5)
        seller.subscribe(customer, seller.pro, days_ago=28)
        seller.stripe.move_balance(customer, -6000, "adjustment")
    move = begin()
    shop.stripe.fail("DELETE .*sub_acme_2", error(403), times=1)
    with pytest.raises(BadInput, match=r"refused DUEBOOK_STRIPE_API_KEY for Subscription.cancel"):
        move.cut_over()
    move.bill_until(instant("2027-01-12T06:00"))
    assert move.cut_over()["cus_acme"].state == "halfway"
    move.bill_until(instant("2027-01-14"))
    shop.run_billing()
    assert ([each[0] for each in shop.stripe.billed], move.invoices("cus_acme")) == (["sub_acme_2"], [])
    assert move.cut_over()["cus_acme"].state == "moved"
    assert differences_from(twin, shop, move, "2027-02-20") == {}


def test_a_payment_that_arrives_after_the_cancellation_is_not_collected_again(shop, begin, monkeypatch):
    customer = shop.add("past_due")
    move, (invoice,) = begin(), shop.stripe.all("invoice")
    around_writes(monkeypatch, move.api, lambda write: (write(), shop.set_payment(invoice, "processing")))
    assert (move.cut_over()[customer].state, move.held) == ("halfway", {customer})
    shop.pay(invoice)
    assert move.cut_over()[customer].state == "moved"
    assert (move.invoices(customer), move.statuses(customer)) == (
        [("INV-000001", "26.00", "void")],
        ["grace", "active"],
    )
    assert (move.account(customer).balance, move.differences()) == (0, [])


def test_a_change_between_the_reading_and_the_cancellation_is_taken_and_reported(shop, begin, monkeypatch):
    customer = shop.add("plain")
    move = begin()
    around_writes(monkeypatch, move.api, lambda write: (shop.set_quantity(shop.objects["sub_plain"], 8), write()))
    (finding,) = move.cut_over()[customer].findings
    assert "a proration was lost" in finding.reason
    assert move.subscription("sub_plain").schedule.next.quantities == {"prod_seat": 8}


def test_a_write_that_stripe_keeps_refusing_leaves_the_customer_held_and_says_so(shop, begin):
    customer = shop.add("past_due")
    move = begin()
    with shop.stripe.failing("POST .*/void", error(400, code="invoice_not_editable")):
        outcome = move.cut_over()[customer]
    assert (outcome.state, "invoice_not_editable" in outcome.findings[0].reason) == ("halfway", True)
    assert (move.held, move.cut_over()[customer].state, move.held) == ({customer}, "moved", set())


def test_a_run_stops_when_stripe_is_down_for_three_customers_in_a_row(shop, begin):
    for number in range(4):
        shop.add("plain", number)
    move = begin()
    with shop.stripe.failing("GET /v1/invoiceitems", "down"), pytest.raises(Unavailable, match="in 3 tries"):
        move.cut_over()
    assert (len(move.held), shop.stripe.changes) == (4, [])


def test_nothing_else_releases_a_copy_or_detaches_its_card(shop, begin):
    customer = shop.add("plain")
    move = begin()
    assert release_imported(move.resources, clock=None, actor=None, progress=print) == 0
    refusals = move.do("release", customer, reason="By mistake"), move.do("delete_account", customer)
    assert [(each.code, "--cut-over" in each.message) for each in refusals] == [("on_hold", True)] * 2
    move.bill_until(move.time.now() + timedelta(days=60))
    assert move.invoices(customer) == []


def test_books_that_have_forgotten_a_cutover_leave_the_account_to_a_person(shop, begin):
    customer = shop.add("in_credit")
    move = begin()
    backup = move.backup()
    move.cut_over()
    move.restore(backup)
    outcome = move.cut_over()[customer]
    assert ("as after a restore" in outcome.findings[0].reason, move.held) == (True, {customer})
    assert (move.statuses(customer), move.account(customer).balance) == (["active"], 500)
    assert (move.do("release", customer, reason="Checked").outcome, move.held) == ("done", set())
