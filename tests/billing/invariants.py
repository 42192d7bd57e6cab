"""What must be true of any books once nothing is undecided, judged by the feed and the sandbox's own log."""

from collections import Counter, defaultdict
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

from sqlmodel import col, select

from models.coupons import CouponCount, CouponUse
from models.fees import Collection
from models.invoices import LAST_PAYMENT, Invoice
from models.payments import Round
from models.subscriptions import Seat, Subscription
from rules.grants import Grants
from tests.billing.money_invariants import check_accounts
from tests.billing.usage_invariants import check_usage

NEXT_STATUS = {
    None: {"trialing", "active", "cancelled"},
    "trialing": {"active", "grace", "cancelled"},
    "active": {"grace", "paused", "cancelled"},
    "grace": {"active", "suspended", "paused", "cancelled"},
    "suspended": {"active", "grace", "permanently_suspended", "cancelled"},
    "paused": {"active", "cancelled"},
}


def check_books(billing):
    events = defaultdict(list)
    for event in (feed := billing.events()):
        events[event["type"]].append(event)
    assert not billing.rows(select(Round).where(Round.state == "open"))
    _money_agrees_with_the_gateway(billing, events)
    _invoices_are_paid_once(billing, events)
    _nothing_too_small_is_due(billing, events)
    check_accounts(billing, feed)
    _discounts_start_and_end(billing, events, feed)
    check_usage(billing, feed)
    _periods_tile(billing)
    _statuses_follow_the_rules(billing, events)
    _rounds_keep_to_the_window(billing)
    _holds_stop_timers(feed)
    _notices_go_out_once(billing)


def _money_agrees_with_the_gateway(billing, events):
    def sums(entries):
        return Counter((each["amount"], each["currency"]) for each in entries if each["method"] != "offline")

    log = list(billing.resources.sandbox.log())
    captured = [entry for entry in log if entry["type"] == "gateway.captured"]
    assert sums(captured) == sums(events["payment.succeeded"])
    refunded = sums(entry for entry in log if entry["type"] == "gateway.refunded")
    assert refunded == sums(events["refund.succeeded"] + events["payment.returned"])

    kept, accounted = Counter(), Counter()
    for entry in log:
        kept[entry["currency"]] += Decimal(entry["amount"]) * (100 if entry in captured else -100)
    offline = {event["attempt"] for event in events["payment.succeeded"] if event["method"] == "offline"}
    for invoice, payment in billing.rows(select(Invoice, LAST_PAYMENT).where(Invoice.status == "paid")):
        due, sent_back = invoice.paid - invoice.paid_apart, invoice.refunded - invoice.to_balance
        accounted[invoice.currency] += 0 if payment in offline else due - sent_back
    for collection in billing.rows(select(Collection).where(col(Collection.paid_by).is_not(None))):
        accounted[collection.currency] += collection.fee
    assert kept == accounted


def _invoices_are_paid_once(billing, events):
    numbers = [event["invoice"] for event in events["invoice.issued"]]
    assert numbers == [f"INV-{number:06}" for number in range(1, len(numbers) + 1)]
    notes = [event["credit_note"] for event in events["credit_note.issued"]]
    assert notes == [f"CN-{number:06}" for number in range(1, len(notes) + 1)]
    by_gateway = [event for event in events["payment.succeeded"] if event["method"] != "offline"]
    charged = [number for event in by_gateway for number in event["invoices"]]
    closed = [event["invoice"] for event in events["invoice.paid"] + events["invoice.voided"]]
    assert len(charged) == len(set(charged))
    assert len(closed) == len(set(closed))
    for invoice in billing.rows(select(Invoice).where(Invoice.status == "open")):
        assert invoice.number not in charged
        assert invoice.collection != "terms" or invoice.due_at > billing.clock.now, invoice.number
        # None is forgotten: it has failed, will be tried, or was sent to its customer.
        told = any(
            invoice.number == document_row.number for email in billing.emails for document_row in email.documents
        )
        deleted = any(event["account"] == invoice.account for event in events["account.deleted"])
        assert invoice.failed_at or invoice.pay_at or told or deleted, invoice.number


def _nothing_too_small_is_due(billing, events):
    for event in events["invoice.issued"]:
        if event["kind"] != "fees":
            assert Decimal(event["total"]) >= 0, event
            assert not 0 < Decimal(event["due"]) < billing.resources.policy.minimum(event["currency"]).amount, event


def _discounts_start_and_end(billing, events, feed):
    used = [(event["account"], event["coupon"].lower()) for event in events["discount.started"] if "coupon" in event]
    assert sorted(used) == sorted((use.account, use.code) for use in billing.rows(select(CouponUse)))
    counted = Counter({coupon.code: coupon.uses for coupon in billing.rows(select(CouponCount))})
    assert counted == Counter(code for _, code in used)
    for code, coupon in billing.resources.policy.coupons.items():
        assert coupon.max_uses is None or counted[code.lower()] <= coupon.max_uses
    running = set()
    for event in feed:
        name = event.get("subscription")
        if event["type"] in ("discount.started", "discount.ended"):
            assert (name in running) == (event["type"] == "discount.ended"), event
            running ^= {name}
        elif event.get("status") in ("cancelled", "permanently_suspended"):
            running.discard(name)
    live = billing.rows(select(Subscription).where(col(Subscription.ended_at).is_(None)))
    assert running == {subscription.id for subscription in live if subscription.schedule.discount}


def _periods_tile(billing):
    lives = defaultdict(list)
    for invoice in billing.rows(
        select(Invoice).where(col(Invoice.subscription_serial).is_not(None)).order_by(Invoice.number)
    ):
        given_back = invoice.kind == "purchase" and invoice.refunded
        if invoice.content.bill.period_start and not (given_back or invoice.content.replaces):
            lives[invoice.subscription_serial].append(invoice)
    for before, after in (pair for invoices in lives.values() for pair in pairwise(invoices)):
        assert after.content.bill.period_start >= before.content.bill.period_end
        if after.kind == before.kind == "renewal" and after.sequence == before.sequence + 1:
            assert after.content.bill.period_start == before.content.bill.period_end


def _statuses_follow_the_rules(billing, events):
    for event in events["subscription.status"]:
        assert event["status"] in NEXT_STATUS[event.get("previous")], event
        if event["status"] == "permanently_suspended":
            at = datetime.fromisoformat(event["at"])
            warnings = [email for email in billing.emails if email.name == "final_warning" and email.at <= at]
            last = max(email.at for email in warnings if email.subscription == event["subscription"])
            assert (at - last).days >= 3, event
    dunned = billing.rows(select(Invoice.subscription_serial).where(Invoice.dunned, Invoice.collection != "terms"))
    seats = Counter((seat.subscription, seat.product) for seat in billing.rows(select(Seat)))
    for subscription in billing.rows(select(Subscription)):
        status, schedule = subscription.status, subscription.schedule
        # One that has ended still names its last plan.
        assert status.running == bool(schedule.current.quantities or (schedule.current.plan and not status.ended))
        assert (status == "trialing") == schedule.trial
        assert subscription.grants == Grants.of(schedule.current)
        assert status.overdue == (subscription.serial in dunned)
        assert not status.in_good_standing or schedule.period.end > billing.clock.now
        assert all(seats[subscription.serial, name] <= each.quantity for name, each in schedule.current.items.items())


def _rounds_keep_to_the_window(billing):
    policy = billing.resources.policy
    opens, closes = policy.autopay.window
    for round_ in billing.rows(select(Round).where(Round.purpose == "auto_pay")):
        if round_.origin.cause == "auto_pay":
            assert opens <= round_.opened_at.astimezone(ZoneInfo(policy.seller.timezone)).time() < closes


def _holds_stop_timers(feed):
    held = set()
    for event in feed:
        if event["type"] == "billing.held":
            held.add(event.get("account"))
        elif event["type"] == "billing.released":
            held.discard(event.get("account"))
        elif held & {None, event.get("account")}:
            asked_for = event.get("cause") in ("cancel", "delete_account", "refund_renewal", "reissue_invoice")
            assert event.get("kind") not in ("renewal", "usage", "closing") or asked_for, event
            assert event.get("status") not in ("permanently_suspended", "paused"), event
            assert event["type"] != "invoice.overdue", event
            # Settling one invoice passes dunning to the next, whose count may give this status.
            assert event.get("status") != "suspended" or event["cause"] != "suspend", event


def _notices_go_out_once(billing):
    receipts = [
        document_row.number for email in billing.emails if email.name == "receipt" for document_row in email.documents
    ]
    assert len(receipts) == len(set(receipts))
    for email in billing.emails:
        if email.name in ("advance_billing", "trial_ending"):
            assert 0 < (email.facts.bills_at - email.at).total_seconds() <= 7 * 86_400
