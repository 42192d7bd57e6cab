"""Purchases: paid at once, and granted and numbered only then. On payment terms they are granted without a payment."""

from hashlib import sha256

from billing.accounts.balance import set_aside
from billing.accounts.contacts import ALL_GROUPS, find_contact, put_contact
from billing.accounts.methods import named_method, store
from billing.invoices.terms import refuse_while_past_due
from billing.lookups import Effect, named_account, named_invoice, refuse_unless_open, refuse_while_held
from billing.metadata import drop_metadata
from billing.payments.rounds import collect, open_round, refuse_more_overdue
from billing.subscriptions.discounts import start_discount
from billing.subscriptions.status import change_schedule, set_schedule, set_status
from billing.transaction import Transaction
from duebook.commands import BuyCredits, ChangePlan, PayInvoice, Purchase, SetSeats, Subscribe
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account, Method
from models.columns import new_id
from models.invoices import Invoice, open_invoices_of_batch, open_on_terms
from models.payments import Round
from models.subscriptions import Subscription, clear_pending_lines, has_had
from rules.debts import Debt, DebtKind
from rules.lifecycle import without_missed_notice
from rules.orders import PendingPurchase
from rules.sms_credits import low_mark


def purchase(
    tx: Transaction,
    command: Subscribe | SetSeats | ChangePlan | BuyCredits,
    account: Account,
    order: PendingPurchase,
    subscription: Subscription | None = None,
) -> Effect:
    refuse_while_held(tx, account)
    refuse_while_past_due(tx, account)
    due, method = order.content.bill.due, command.method
    _refuse_above_limit(command, due)
    if method and account.net_days:
        store(tx, account, method)
        method = None
    set_aside(account, order.content.bill)
    # The gateway is told this name, so the caller's key goes into it only as a digest.
    name = sha256(f"{tx.workflow} {command.key}".encode()).hexdigest()[:24] if command.key else new_id("buy")
    round_ = open_round(
        tx,
        "purchase",
        account.id,
        due,
        debt=Debt(DebtKind.PURCHASE, account.id, name),
        order=order,
        return_url=command.return_url,
        only=named_method(tx, account, method).serial if method else None,
        subscription=subscription.id if subscription else None,
        subscription_serial=subscription.serial if subscription else None,
    )
    _limit_what_follows(tx, command, round_)
    if subscription:
        subscription.purchase = round_.id
    return Effect(round=round_)


def pay_invoice(tx: Transaction, command: PayInvoice) -> Effect:
    account = named_account(tx, command.account)
    invoice = named_invoice(tx, account, command.invoice, or_managed=True)
    refuse_unless_open(invoice)
    refuse_while_held(tx, account)
    if invoice.round:
        under_way = tx.row(Round, invoice.round)
        if not under_way.waits_for_seller:
            return Effect(round=under_way, invoice=invoice)
        tx.unsettled.append(under_way)  # It goes on without what is paid here, or ends.
    invoices = [invoice]
    if command.together and invoice.batch and invoice.payer == account.id:
        invoices = open_invoices_of_batch(tx.session, account.id, invoice.batch, invoice.round)
    _refuse_above_limit(command, Money.total((each.amount_due for each in invoices), invoice.currency))
    round_ = collect(
        tx,
        invoices,
        payer=account.id,
        return_url=command.return_url,
        only=named_method(tx, account, command.method).serial if command.method else None,
        keep_method=command.save or not tx.policy.autopay.card_on_file_optional,
    )
    _limit_what_follows(tx, command, round_)
    return Effect(round=round_, invoice=invoice)


def _limit_what_follows(tx: Transaction, command: Purchase, round_: Round) -> None:
    """A method that becomes the primary by paying is then tried for each failed payment."""
    account = tx.account(round_.account)
    if round_.only in (None, account.primary_method):
        return
    if round_.keep_method or tx.row(Method, round_.only).state == "stored":
        refuse_more_overdue(tx, account, command.overdue_at_most, but=round_.id)


def _refuse_above_limit(command: Purchase, total: Money) -> None:
    if command.at_most is not None and total.amount > command.at_most:
        raise Refused(Code.INVALID, f"at_most: the total is now {total.with_code}.", about="at_most")


def grant(tx: Transaction, round_: Round, order: PendingPurchase) -> None:
    account = tx.account(round_.account)
    if order.sms_credits:
        account.sms_credits += order.sms_credits
        account.sms_credits_low_at = low_mark(order.sms_credits, tx.policy.credits)
        tx.emit(EventType.CREDITS_CHANGED, account.id, balance=account.sms_credits)
    if order.change:
        subscription = tx.row(Subscription, round_.subscription_serial)
        subscription.purchase = None
        if order.discount:
            start_discount(tx, subscription, order.discount)
        schedule = subscription.schedule.change(order.change)
        if order.anchor:
            clear_pending_lines(tx.session, subscription)  # Its invoice has them.
            set_status(tx, subscription, Status.ACTIVE)
            started = schedule.started(order.anchor, until=order.first_renewal)
            if order.first_renewal:
                started = without_missed_notice(started, tx.policy, order.anchor)
            set_schedule(tx, subscription, started)
            # After a pause, the invoices that are not yet due bear on its status again.
            not_yet_due = Invoice.subscription_serial == subscription.serial, Invoice.collection == "terms"
            for invoice in map(tx.keep, open_on_terms(tx.session, account.id, *not_yet_due)):
                invoice.dunned = True
                tx.touch(account)  # Its workflow had taken over the due date.
        else:
            change_schedule(tx, subscription, schedule)


def note_first_purchase(tx: Transaction, account: Account, by: str | None) -> None:
    if account.has_purchased:
        return
    account.has_purchased = True
    if by and (buyer := find_contact(tx, account.id, by)):
        put_contact(tx, account, by, admin=buyer.admin, groups=ALL_GROUPS)


def drop_purchase(tx: Transaction, round_: Round) -> None:
    """A purchase that was not paid leaves no trace on its subscription; a first one leaves no subscription."""
    subscription = tx.find(Subscription, round_.subscription_serial) if round_.subscription_serial else None
    if subscription and subscription.purchase == round_.id:
        subscription.purchase = None
        tx.touch(subscription)
        if subscription.status is Status.PENDING:
            drop_metadata(tx, subscription)
            tx.session.delete(subscription)
            if not has_had(tx.session, subscription.account, subscription.id):
                tx.find_by(subscription.account, "subscription", None, in_place_of=subscription.id)
