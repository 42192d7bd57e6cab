"""Turns a notice into an email just before it is sent, with its facts brought up to date."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlmodel import col, select

from adapters import formats
from adapters.gateways.base import Outcome
from billing.invoices.issuing import seller_of
from billing.notices.links import link_for
from billing.notices.versions import latest_version
from billing.subscriptions.dunning import dunned_for
from billing.subscriptions.status import dunning_of, next_bill, oldest_unpaid, unpaid_invoices
from billing.transaction import Transaction
from billing.usage.month import this_month
from duebook.commands import AdjustCredits, RecordSms
from duebook.events import EventType
from duebook.money import Money
from duebook.notices import NOTICES
from duebook.state import Status
from models.accounts import Account, Method, contacts_of, methods_of
from models.invoices import CreditNote, Invoice, open_invoices_on
from models.outbox import Notice, events_since
from models.payment_history import charges_for
from models.payments import Attempt, Round, declines_of
from models.subscriptions import Subscription, latest_subscription, needs_a_card
from rules.calendar import card_expires_at
from rules.notices import FAILURE_NOTICES, Email, Facts, MethodFacts, Problem, receives
from rules.repricing import usage_price
from rules.rounds import CAP_WINDOW, reason_to_skip
from rules.usage import alert_due

_PROBLEM_OF_CODE: dict[str, Problem] = {
    "insufficient_funds": "insufficient_funds",
    "expired_card": "expired",
    "card_expired": "expired",
    "referenced_card_expired": "expired",
}
"""A mail never shows a gateway's own code, which may reveal suspected fraud."""


@dataclass(frozen=True)
class Envelope:
    """An email with what is needed to print its attachments and to date its events."""

    email: Email
    layouts: tuple[str, ...]
    """The layout of each of its documents."""
    clock: str | None
    """Its account's test clock."""


def prepare_email(tx: Transaction, notice: Notice) -> Envelope | None:
    """None if what it would say is no longer true."""
    account, invoices = tx.enter(notice.account) or tx.account(notice.account), _invoices_now(tx, notice)
    refresh = _REFRESH.get(notice.name)
    if (facts := refresh(tx, notice) if refresh else notice.facts) is None:
        return None
    rows: Sequence[Invoice | CreditNote] = [tx.row(CreditNote, notice.credit_note)] if notice.credit_note else invoices
    if notice.name == "reissue":
        rows = [*invoices, *rows]
    contacts = contacts_of(tx.session, account.id)
    email = Email(
        id=notice.id,
        name=notice.name,
        at=tx.now,
        seller=seller_of(tx.policy),
        to=tuple(each.email for each in contacts if receives(notice.name, admin=each.admin, groups=list(each.groups))),
        account=account.id,
        account_name=account.name,
        subscription=notice.subscription,
        facts=facts.but(happened_at=notice.happened_at),
        documents=tuple(row.document for row in rows),
        link=link_for(tx.resources, notice, next((each.number for each in invoices if each.status == "open"), None)),
    )
    return Envelope(email, tuple(row.layout for row in rows), tx.clock)


def was_acted_on(tx: Transaction, notice: Notice) -> bool:
    """Whether the card was replaced or the SMS credits topped up. This reads events, so it never turns false again."""
    page = NOTICES[notice.name].page
    if page == "credits":
        changes = events_since(tx.session, notice, EventType.CREDITS_CHANGED.value, except_cause=RecordSms.do)
        alerted_at = notice.facts.credits or 0
        return any(each.cause != AdjustCredits.do or each.details["balance"] > alerted_at for each in changes)
    return page == "card" and bool(events_since(tx.session, notice, EventType.METHOD_PRIMARY.value))


def _invoices_now(tx: Transaction, notice: Notice) -> list[Invoice]:
    """A notice that asks for payment follows a reissue, and leaves out what its account no longer has to pay."""
    if notice.name == "permanently_suspended":
        return [latest_version(tx, serial) for serial in notice.invoices]
    if notice.page != "pay" or notice.credit_note:
        return [tx.row(Invoice, serial) for serial in notice.invoices]
    invoices = [latest_version(tx, serial) for serial in notice.invoices]
    if notice.name in FAILURE_NOTICES:
        invoices = [invoice for invoice in invoices if invoice.is_overdue and invoice.payer == notice.account]
    return [invoice for invoice in invoices if invoice.status == "open"]


def _renewal_ahead(tx: Transaction, notice: Notice, *, bills_at: datetime | None = None) -> Facts | None:
    account, subscription = tx.account(notice.account), tx.row(Subscription, notice.subscription_serial)
    schedule, facts = subscription.schedule, notice.facts.but(bills_at=bills_at or notice.facts.bills_at)
    renews = subscription.status.in_good_standing and schedule.will_renew
    if not (renews and tx.now < schedule.period.end == facts.bills_at):
        return None
    bill = next_bill(tx, subscription)
    assert bill
    plan = schedule.next.plan and schedule.next.plan.name
    facts = facts.but(amount=bill.total, upcoming=bill, plan=plan, may_grow=schedule.bills_usage)
    if account.net_days:
        return facts.but(method=None, methods=None, net_days=account.net_days if bill.due else None)
    methods = _methods_ahead(tx, account, schedule.period.end)
    first = next((method.label for method in methods if method.will_be_tried), None)
    return facts.but(method=first, methods=methods if bill.due else None)


def _trial_running(tx: Transaction, notice: Notice) -> Facts | None:
    schedule = tx.row(Subscription, notice.subscription_serial).schedule
    return _renewal_ahead(tx, notice, bills_at=schedule.anchor) if schedule.trial else None


def _not_bought_again(tx: Transaction, notice: Notice) -> Facts | None:
    latest = latest_subscription(tx.session, str(notice.subscription))
    ended = latest and (latest.serial == notice.subscription_serial or latest.status is Status.PENDING)
    return notice.facts if ended else None


def _trial_lapsed(tx: Transaction, notice: Notice) -> Facts | None:
    plan = tx.row(Subscription, notice.subscription_serial).schedule.current.plan
    return _not_bought_again(tx, notice) and notice.facts.but(plan=plan and plan.name)


def _prices_ahead(tx: Transaction, notice: Notice) -> Facts | None:
    """Another plan, or a later `reprice`, may have replaced every price that it announces."""
    subscription, facts = tx.row(Subscription, notice.subscription_serial), notice.facts
    assert facts.bills_at and facts.cycle
    schedule, cycle = subscription.schedule, facts.cycle
    phases = [phase.on(facts.bills_at) for phase in (schedule.next, schedule.staying) if phase]
    ahead = {(each.name, each.in_words(cycle)) for phase in phases for each, _ in phase.billed if each.is_sold(cycle)}
    holds = any(
        any(usage_price(phase, change.meter) == change.price for phase in phases)
        if change.meter
        else (change.name, change.price) in ahead
        for change in facts.price_changes
    )
    return facts.but(inclusive=_includes_tax(tx, notice)) if holds and not subscription.status.ended else None


def _includes_tax(tx: Transaction, notice: Notice) -> bool:
    return tx.account(notice.account).currency in tx.policy.tax.inclusive


def _month_still_running(tx: Transaction, notice: Notice) -> Facts | None:
    """A void or a larger allowance may have taken the count below that share again."""
    alert, usage = notice.facts.usage, this_month(tx, tx.row(Subscription, notice.subscription_serial))
    assert alert
    now = next((each for each in usage if (each.meter, each.month.end) == (alert.meter, notice.facts.bills_at)), None)
    if not (now and now.price and alert_due(now.quantity, now.included, [alert.percent], sent=0)):
        return None
    return notice.facts.but(
        usage=alert.but(quantity=now.quantity, included=now.included, price=now.price.in_words(formats.money)),
        inclusive=_includes_tax(tx, notice),
    )


def _paid(tx: Transaction, notice: Notice) -> Facts:
    # In a receipt that is late or sent again, the next billing date may be out of date.
    facts = notice.facts
    return facts.but(bills_at=None) if facts.happened_at or (facts.bills_at and facts.bills_at <= tx.now) else facts


def _refunded(tx: Transaction, notice: Notice) -> Facts:
    return notice.facts.but(paid_by_hand=any(invoice.paid_apart for invoice in _invoices_now(tx, notice)))


def _still_ended(tx: Transaction, notice: Notice) -> Facts | None:
    invoice = latest_version(tx, notice.invoices[0])
    if _not_bought_again(tx, notice) is None or (notice.facts.kept_open and invoice.status == "paid"):
        return None
    own = select(Invoice.number).where(Invoice.account == notice.account, Invoice.issued_at >= notice.at)
    own = own.where(Invoice.subscription_serial == notice.subscription_serial, col(Invoice.kind) == "closing")
    closing, unpaid = (
        tx.session.exec(own).first(),
        open_invoices_on(tx.session, notice.account, str(notice.subscription)),
    )
    facts = notice.facts.but(
        closing_invoice=closing,
        other_invoices=tuple(each.number for each in unpaid if each.number not in (invoice.number, closing)),
        due_at=invoice.content.due_at,
        methods=None if invoice.on_terms else _methods_after_failure(tx, invoice, None),
    )
    if invoice.status == "void":
        return facts.but(kept_open=False, to_balance=Money(invoice.paid, invoice.currency) or None)
    return facts.but(amount=invoice.amount_due) if facts.kept_open else facts


def _corrected(tx: Transaction, notice: Notice) -> Facts:
    invoice = latest_version(tx, notice.invoices[0])
    if invoice.serial != notice.invoices[0]:
        return notice.facts.but(replaced_by=invoice.number)
    if invoice.status != "open":
        return notice.facts
    return notice.facts.but(still_due=invoice.amount_due, due_at=invoice.content.due_at)


def _card_still_expiring(tx: Transaction, notice: Notice) -> Facts | None:
    primary = tx.account(notice.account).primary_method
    expires = tx.row(Method, primary).expires if primary else None
    expiring = expires and tx.now < card_expires_at(expires) == notice.facts.expires_at
    return notice.facts if expiring and needs_a_card(tx.session, notice.account) else None


def _sms_credits_still_low(tx: Transaction, notice: Notice) -> Facts | None:
    account, facts = tx.account(notice.account), notice.facts
    # A purchase since then would have set a new mark.
    low = account.sms_credits_low_at is None and account.sms_credits <= (facts.credits_mark or 0)
    return facts.but(credits=account.sms_credits or facts.credits) if low else None


def _charge_ahead(tx: Transaction, notice: Notice) -> Facts | None:
    if (invoice := next(iter(_invoices_now(tx, notice)), None)) is None:
        return None
    facts = notice.facts.but(amount=invoice.amount_due, bills_at=invoice.pay_at, due_at=invoice.content.due_at)
    payer = tx.account(invoice.payer)
    if invoice.pay_at is None:
        return facts
    if payer.id != invoice.account:
        return facts.but(payer=payer.name or payer.id)  # A managed account must not see its manager's methods.
    if invoice.failed_at:
        return facts.but(methods=_methods_after_failure(tx, invoice, invoice.pay_at))
    return facts.but(methods=_methods_ahead(tx, payer, invoice.pay_at))


def _still_owed(tx: Transaction, notice: Notice) -> Facts | None:
    if not (invoices := _invoices_now(tx, notice)):
        return None
    first = invoices[0]
    owed = Facts(amount=Money.total((each.amount_due for each in invoices), first.currency), retry_at=first.pay_at)
    if (facts := _with_deadlines(tx, notice, first, owed)) is None:
        return None
    pending = any(invoice.round and tx.row(Round, invoice.round).attempt for invoice in invoices)
    if first.on_terms:
        return facts.but(due_at=first.due_at, pending=pending)
    methods = _methods_after_failure(tx, first, facts.retry_at)
    to_confirm = any(method.problem == "authentication_required" for method in methods)
    return facts.but(methods=methods, pending=pending, needs_authentication=to_confirm and not pending)


def _with_deadlines(tx: Transaction, notice: Notice, invoice: Invoice, facts: Facts) -> Facts | None:
    subscription = dunned_for(tx, invoice)
    if subscription is None or (dunning := dunning_of(tx, subscription)) is None:
        return facts
    if oldest_unpaid(tx, subscription) is not invoice:
        return None if notice.name in ("suspended", "final_warning") else facts
    facts = facts.but(kept_open=dunning.keeps_open or dunning.on_terms)
    suspended = subscription.status is Status.SUSPENDED
    if (notice.name == "suspended" and not suspended) or (notice.name == "final_warning" and not dunning.warned):
        return None
    retry_at = dunning.next_round_at(suspended=suspended)
    # Once access is gone, a reminder or a late `payment_failed` must not promise it until some date.
    suspends_at = None if suspended and notice.name not in ("suspended", "final_warning") else dunning.suspends_at
    others = tuple(each.number for each in unpaid_invoices(tx, subscription) if each.is_overdue and each is not invoice)
    facts = facts.but(retry_at=retry_at, suspended=suspended, other_invoices=others)
    schedule = subscription.schedule
    if dunning.on_terms and schedule.cancelling and notice.name == "invoice_overdue":
        # A deadline after the cancellation never comes.
        ahead = {"suspends_at": suspends_at, "ends_at": dunning.ends_at}
        return facts.but(**{name: at for name, at in ahead.items() if at and at < schedule.period.end})
    return facts.but(suspends_at=suspends_at, ends_at=dunning.ends_at)


def _methods_ahead(tx: Transaction, account: Account, at: datetime) -> tuple[MethodFacts, ...]:
    """The account's methods, each with any problem that a charge at that instant would have."""
    return tuple(_described(tx, method, None, at, tried_at=at) for method in methods_of(tx.session, account))


def _methods_after_failure(tx: Transaction, invoice: Invoice, retry_at: datetime | None) -> tuple[MethodFacts, ...]:
    """The payer's current methods, each with the result of its last attempt at this invoice."""
    # By serial, since an id may have passed to another card, or be a manager's too.
    last = {each.method_serial: each for each in charges_for(tx.session, invoice)}
    declines = {serial: each for serial, each in last.items() if each.state == "declined"}
    stored, tried_at = methods_of(tx.session, tx.account(invoice.payer)), retry_at or tx.now
    return tuple(_described(tx, each, declines.get(each.serial), tx.now, tried_at=tried_at) for each in stored)


def _described(
    tx: Transaction, method: Method, decline: Attempt | None, at: datetime, *, tried_at: datetime
) -> MethodFacts:
    failures = declines_of(tx.session, method, since=tx.now - CAP_WINDOW)
    skipped = reason_to_skip(blocked=method.blocked, failures=failures, now=at)
    skipped_then = reason_to_skip(blocked=method.blocked, failures=failures, now=tried_at)
    expired = method.expires is not None and card_expires_at(method.expires) <= at
    problem = _problem(decline, skipped, expired=expired)
    return MethodFacts(label=method.shown_as, kind=method.kind, problem=problem, will_be_tried=not skipped_then)


def _problem(decline: Attempt | None, skipped: str | None, *, expired: bool) -> Problem | None:
    if decline and decline.reason == Outcome.HARD and skipped != "hard_decline":
        decline = None  # It has been stored again since.
    shown = _PROBLEM_OF_CODE.get((decline.code or "").lower()) if decline else None
    if skipped == "hard_decline":
        return "expired" if shown == "expired" else "hard_decline"
    if skipped:
        return "attempt_cap"
    if decline and decline.reason == Outcome.AUTHENTICATION_REQUIRED:
        return "authentication_required"
    return shown or ("expired" if expired else "declined" if decline else None)


_REFRESH: dict[str, Callable[[Transaction, Notice], Facts | None]] = {
    "advance_billing": _renewal_ahead,
    "trial_started": _trial_running,
    "trial_ending": _renewal_ahead,
    "trial_ended": _trial_lapsed,
    "price_change": _prices_ahead,
    "usage_alert": _month_still_running,
    "receipt": _paid,
    "refund": _refunded,
    "invoice": _charge_ahead,
    **dict.fromkeys(("payment_failed", "suspended", "final_warning"), _still_owed),
    **dict.fromkeys(("payment_reminder", "invoice_overdue"), _still_owed),
    **dict.fromkeys(("credit_note", "reissue"), _corrected),
    "permanently_suspended": _still_ended,
    "card_expiry": _card_still_expiring,
    "credits_low": _sms_credits_still_low,
    "credits_empty": lambda tx, notice: None if tx.account(notice.account).sms_credits else notice.facts,
}
"""For a notice that can go out of date: its facts now, or None if it is no longer true. Others are sent as written."""
