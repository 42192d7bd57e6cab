"""Reading a subscription's facts, and writing its status and schedule with the events for each change."""

from dataclasses import replace

from billing.invoices.issuing import invoice_facts
from billing.invoices.terms import due_date_of
from billing.subscriptions.mrr import follow_mrr
from billing.transaction import Transaction
from billing.usage.tallies import follow_schedule
from billing.usage.uninvoiced import uninvoiced
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Status
from models.accounts import Method
from models.invoices import Invoice, dunned_invoices
from models.subscriptions import Seat, Subscription, seats_beyond
from models.timing import holds_since
from rules.billing_schedule import BillingSchedule
from rules.documents import PricedLines
from rules.dunning import Dunning
from rules.forecast import ForecastFacts
from rules.grants import Grants
from rules.lifecycle import LifecycleFacts, without_missed_notice


def dunning_of(tx: Transaction, subscription: Subscription) -> Dunning | None:
    # Holds are counted on reading, so that releasing every account does not have to rewrite each one.
    if (dunning := subscription.dunning) is None:
        return None
    account = tx.account(subscription.account)
    holds = holds_since(tx.session, dunning.holds_counted_to, account=account.id, clock=account.clock)
    return dunning.after_holds(holds)


def unpaid_invoices(tx: Transaction, subscription: Subscription) -> list[Invoice]:
    """The open invoices that its status depends on, oldest first."""
    prefetched = tx.prefetch and tx.prefetch.subscription is subscription and tx.prefetch.all_rounds
    found = tx.kept(Invoice) if prefetched else dunned_invoices(tx.session, subscription.serial)
    unpaid = [tx.keep(each) for each in found if each.dunned and each.subscription_serial == subscription.serial]
    return sorted(unpaid, key=lambda each: (each.due_at, each.serial))


def oldest_unpaid(tx: Transaction, subscription: Subscription) -> Invoice | None:
    """The invoice that its dunning follows, or that a round is collecting."""
    return _followed(subscription, unpaid_invoices(tx, subscription))


def _followed(subscription: Subscription, unpaid: list[Invoice]) -> Invoice | None:
    collection = "past_due" if subscription.dunning and subscription.dunning.on_terms else "automatic"
    return next((each for each in unpaid if each.collection == collection), None)


def lifecycle_facts(tx: Transaction, subscription: Subscription) -> LifecycleFacts:
    unpaid = unpaid_invoices(tx, subscription)
    followed = _followed(subscription, unpaid)
    return LifecycleFacts(
        status=subscription.status,
        schedule=subscription.schedule,
        dunning=dunning_of(tx, subscription),
        paying=bool(subscription.purchase or any(each.round and not each.on_terms for each in unpaid)),
        metering=subscription.metering,
        due_dates=tuple(due_date_of(each) for each in unpaid if each.collection == "terms"),
        paying_overdue=bool(followed and followed.round),
    )


def forecast_facts(
    tx: Transaction, subscription: Subscription, lifecycle: LifecycleFacts | None = None
) -> ForecastFacts:
    invoice, account = oldest_unpaid(tx, subscription), tx.account(subscription.account)
    return ForecastFacts(
        **vars(lifecycle or lifecycle_facts(tx, subscription)),
        invoicing=invoice_facts(tx, account),
        can_pay=account.can_pay,
        uninvoiced=uninvoiced(tx, subscription),
        owed=invoice.amount_due if invoice else Money(0, subscription.schedule.currency),
    )


def next_bill(tx: Transaction, subscription: Subscription) -> PricedLines | None:
    """What will be invoiced at the end of its period, as things stand."""
    return forecast_facts(tx, subscription).period_end_bill


def agreed_bill(tx: Transaction, subscription: Subscription) -> PricedLines | None:
    """The same without tax and usage, which change while the subscription's terms stay the same."""
    facts = forecast_facts(tx, subscription)
    without_usage = facts.uninvoiced._replace(usage=())
    return replace(facts, invoicing=facts.invoicing.without_tax(), uninvoiced=without_usage).period_end_bill


def renewal_is_late(tx: Transaction, subscription: Subscription) -> bool:
    """Its billing date has passed and the invoice is held up, so a change still counts in that invoice."""
    return subscription.status.running and subscription.schedule.period.end <= tx.now


def set_status(tx: Transaction, subscription: Subscription, status: Status) -> None:
    before, needed_a_card = subscription.status, subscription.needs_a_card
    tx.touch(subscription)
    if status is before:
        return
    subscription.state = status.value
    follow_mrr(tx, subscription)
    if not status.overdue:
        subscription.dunning = None
    if status.ended:
        subscription.ended_at = tx.now
    if status is Status.ACTIVE and before.overdue:
        subscription.schedule = without_missed_notice(subscription.schedule, tx.policy, tx.now)
    _refresh_expiry_notice(tx, subscription, needed_a_card)
    previous = None if before is Status.PENDING else before.value
    tx.emit(
        EventType.SUBSCRIPTION_STATUS, subscription.account, subscription.id, status=status.value, previous=previous
    )


def _refresh_expiry_notice(tx: Transaction, subscription: Subscription, needed_a_card: bool) -> None:
    """The account's forecast shows the card expiry notice only while a subscription needs the card."""
    account = tx.account(subscription.account)
    if subscription.needs_a_card == needed_a_card or account.primary_method is None:
        return
    # An import has not yet written its new accounts' methods, and sets their wake-ups itself.
    if (primary := tx.find(Method, account.primary_method)) and primary.expires:
        tx.touch(account)


def set_schedule(tx: Transaction, subscription: Subscription, schedule: BillingSchedule) -> None:
    old, needed_a_card, about = (
        subscription.schedule,
        subscription.needs_a_card,
        (subscription.account, subscription.id),
    )
    subscription.schedule, subscription.grants = schedule, Grants.of(schedule.current)
    follow_mrr(tx, subscription)
    if subscription.status.running:
        follow_schedule(tx, subscription, old)
    tx.touch(subscription)
    _refresh_expiry_notice(tx, subscription, needed_a_card)
    if schedule.current.plan_id != old.current.plan_id:
        tx.emit(EventType.PLAN_CHANGED, *about, plan=schedule.current.plan_id, previous=old.current.plan_id)
    if old.discount and not schedule.discount:
        tx.emit(EventType.DISCOUNT_ENDED, *about, coupon=old.discount.coupon)
    before = old.current.quantities
    for product, item in schedule.current.items.items():
        was, now = before.get(product, 0), item.quantity
        if now != was:
            tx.emit(EventType.SEATS_CHANGED, *about, product=product, usable=now)
        if now < was:
            for seat in seats_beyond(tx.session, subscription.serial, product, keep=now):
                unseat(tx, subscription, seat)


def change_schedule(tx: Transaction, subscription: Subscription, schedule: BillingSchedule) -> None:
    """Like `set_schedule`, for a change within the period. It also emits `subscription.scheduled`."""
    before = subscription.schedule
    if schedule.will_renew and not before.will_renew:
        schedule = without_missed_notice(schedule, tx.policy, tx.now)
    set_schedule(tx, subscription, schedule)
    if (scheduled := _scheduled(schedule)) != _scheduled(before):
        tx.emit(EventType.SUBSCRIPTION_SCHEDULED, subscription.account, subscription.id, **scheduled)


def _scheduled(schedule: BillingSchedule) -> dict[str, object]:
    cancel_at = schedule.period.end if schedule.cancelling else None
    phase = schedule.next
    return {
        "next_plan": phase.plan_id,
        "next_seats": phase.quantities,
        "next_cycle": phase.cycle,
        "cancel_at": cancel_at,
    }


def unseat(tx: Transaction, subscription: Subscription, seat: Seat) -> None:
    tx.session.delete(seat)
    tx.emit(EventType.SEAT_UNASSIGNED, subscription.account, subscription.id, product=seat.product, user=seat.user)
