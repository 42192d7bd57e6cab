"""Returning money, with a credit note."""

from adapters.gateways.base import limits_of
from billing.accounts.balance import move_balance
from billing.invoices.credit_notes import issue_credit_note
from billing.lookups import Effect, named_account, named_invoice, named_subscription
from billing.notices.notify import notify
from billing.payments.recovered_transfers import refuse_if_refunded_before_restore
from billing.payments.rounds import open_round
from billing.subscriptions.ending import end_at_once
from billing.transaction import Transaction
from duebook.commands import Refund, RefundRenewal
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from models.accounts import Method
from models.invoices import Invoice, last_paid_renewal, last_payment
from models.payments import OFFLINE, Attempt, Round
from rules.notices import Facts
from rules.pricing import positive_amount
from rules.usage import share_for_usage


def refund(tx: Transaction, command: Refund) -> Effect:
    invoice = named_invoice(tx, named_account(tx, command.account, even_deleted=True), command.invoice)
    if amount := positive_amount(command.amount, invoice.currency):
        _refuse_fraction(tx, invoice, amount)
    refuse_if_refunded_before_restore(tx, invoice, min(amount or invoice.refundable, invoice.refundable_to_method))
    return Effect(round=start_refund(tx, invoice, amount), invoice=invoice)


def _refuse_fraction(tx: Transaction, invoice: Invoice, amount: Money) -> None:
    if tx.policy.limits.fits(amount) or not invoice.refundable_to_method:
        return
    charge = tx.row(Attempt, last_payment(tx.session, invoice))
    if charge.gateway != OFFLINE and amount != _most_returnable(tx, charge, invoice.refundable):
        step = tx.policy.limits.step(amount.currency)
        raise Refused(Code.INVALID, f"amount: expected a multiple of {step.with_code}, as a gateway requires.")


def _most_returnable(tx: Transaction, charge: Attempt, left: Money) -> Money:
    """All that is left, less a fraction that the gateway which was paid cannot send."""
    if charge.gateway == OFFLINE or tx.policy.limits.fits(left) or not tx.policy.limits.fits(charge.amount):
        return left
    gateway = tx.resources.gateways.get(charge.gateway)
    return (limits_of({charge.gateway: gateway}) if gateway else tx.policy.limits).rounded_down(left)


def refund_renewal(tx: Transaction, command: RefundRenewal) -> Effect:
    subscription = named_subscription(tx, command.subscription, even_pending=True)
    invoice = last_paid_renewal(tx.session, subscription.account, subscription.serial)
    if invoice is None or invoice.closed_at is None:
        raise Refused(Code.NOT_REFUNDABLE, f"Subscription {subscription.id} has no paid renewal.")
    if tx.now > invoice.closed_at + tx.policy.payments.refund_window:
        raise Refused(Code.NOT_REFUNDABLE, f"{invoice.number} was paid too long ago; `refund` can still return it.")
    kept = share_for_usage(invoice.content.bill, tx.policy.limits)
    if kept and kept >= invoice.refundable:
        raise Refused(Code.NOT_REFUNDABLE, f"What is left of {invoice.number} was for usage, which is kept.")
    round_ = start_refund(tx, invoice, invoice.refundable - kept if kept else None)
    end_at_once(tx, subscription)
    return Effect(round=round_, invoice=invoice)


def start_refund(tx: Transaction, invoice: Invoice, amount: Money | None = None) -> Round:
    """The sum is reserved first, so refunds that race cannot add up to more than was paid."""
    left = invoice.refundable
    if invoice.status != "paid":
        what = "a fee invoice" if invoice.status == "statement" else f"{invoice.status}, not paid"
        raise Refused(Code.NOT_REFUNDABLE, f"{invoice.number} is {what}.")
    if not left or (amount and amount > left):
        raise Refused(Code.NOT_REFUNDABLE, f"{left.with_code} is left to refund of {invoice.number}.")
    to_method = min(amount or left, invoice.refundable_to_method)
    to_balance = ((amount or left) - to_method).minor
    about = {"subscription": invoice.subscription, "subscription_serial": invoice.subscription_serial}
    about |= {"invoice": invoice.serial}
    if to_method:
        charge = _refundable_charge(tx, invoice)
        if amount is None and not (to_method := _most_returnable(tx, charge, to_method)):
            message = f"{left.with_code} is left of {invoice.number}, too little for its gateway."
            raise Refused(Code.NOT_REFUNDABLE, message)
        round_ = _send_back(tx, charge, invoice.account, to_method, invoice.debt, **about)
    else:
        round_ = open_round(tx, "refund", invoice.account, to_method, debt=invoice.debt, **about)
    round_.to_balance = to_balance
    invoice.refunding += to_method.minor + to_balance
    invoice.to_balance += to_balance
    return round_


def _refundable_charge(tx: Transaction, invoice: Invoice) -> Attempt:
    charge = tx.row(Attempt, last_payment(tx.session, invoice))
    if charge.gateway != OFFLINE and charge.reference is None:
        message = f"The gateway's id for the payment of {invoice.number} is unknown; refund it there and record that."
        raise Refused(Code.NOT_REFUNDABLE, message)
    return charge


def return_stray_money(tx: Transaction, charge: Attempt) -> None:
    """Money for an attempt that was given up pays nothing, so it has no invoice and gets no credit note."""
    _send_back(tx, charge, charge.account, charge.amount, charge.debt)


def _send_back(tx: Transaction, charge: Attempt, account: str, amount: Money, debt: str, **about: str | None) -> Round:
    how = {"refund_of": charge.id, "only": charge.method_serial, "method": charge.method}
    return open_round(tx, "refund", account, amount, debt=debt, **how, **about)


def refund_succeeded(tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
    """Without an attempt, all of it goes to the balance."""
    sums = {"method": attempt and attempt.method, "amount": round_.amount, "currency": round_.currency}
    if round_.invoice is None:
        tx.emit(EventType.PAYMENT_RETURNED, round_.account, attempt=round_.refund_of, **sums)
        return
    invoice, to_balance = tx.row(Invoice, round_.invoice), Money(round_.to_balance, round_.currency)
    invoice.refunding -= round_.minor + round_.to_balance
    note = issue_credit_note(tx, invoice, round_.amount + to_balance)
    move_balance(tx, tx.account(invoice.account), to_balance.minor, "refund", invoice)
    if attempt:
        note.attempt = attempt.id
        about = {"invoice": invoice, "credit_note": note, "tax": note.content.bill.tax_amount}
        tx.emit(EventType.REFUND_SUCCEEDED, invoice.account, invoice.subscription, **about, **sums)
    method = method_shown(tx, attempt) if attempt else None
    facts = Facts(amount=round_.amount, method=method, to_balance=to_balance or None)
    notify(tx, "refund", invoice.account, facts, invoices=[invoice], credit_note=note)


def method_shown(tx: Transaction, attempt: Attempt) -> str:
    return tx.row(Method, attempt.method_serial).shown_as if attempt.method_serial else attempt.method
