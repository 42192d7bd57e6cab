"""One handler for each purpose of a round: what it charges, and what follows when it is paid or fails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import assert_never

from billing.accounts.balance import put_back
from billing.accounts.methods import keep, retire, try_again
from billing.attention import request_attention
from billing.fees.prepaid import use_prepaid
from billing.invoices.autopay import auto_pay_failed, replan_invoice
from billing.invoices.issuing import issue
from billing.invoices.receivables import mark_paid, mark_void
from billing.invoices.recovery import note_failure
from billing.invoices.terms import ask_for_payment
from billing.notices.notify import notify
from billing.payments.method_choice import Decision, Paid, choose_method
from billing.payments.purchases import drop_purchase, grant, note_first_purchase
from billing.payments.recovered_transfers import recovered_for
from billing.payments.refunds import method_shown, refund_succeeded, start_refund
from billing.payments.rounds import collect, halt, offline_attempt, retry
from billing.subscriptions.discounts import return_coupon
from billing.subscriptions.dunning import dunned_for, invoice_settled, renewal_failed
from billing.transaction import InvariantViolation, Transaction
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from models.accounts import Method
from models.fees import end_fee_round
from models.invoices import Invoice, invoices_in
from models.payments import Attempt, Round, faults_in
from models.restores import RecoveredTransfer
from models.subscriptions import Subscription
from rules.notices import Facts

Invoices = Sequence[Invoice]


class RoundHandler(ABC):
    """What differs between the purposes of rounds. A handler has no state of its own."""

    def open_invoices(self, tx: Transaction, round_: Round) -> Invoices:
        """Those that the round is collecting. The methods below are given them."""
        return []

    def recovered_transfer(self, tx: Transaction, round_: Round, invoices: Invoices) -> RecoveredTransfer | None:
        """Money that moved for this round before a backup was restored, and must not move again."""
        return next(iter(recovered_for(tx, round_.debt)), None)

    def decide(self, tx: Transaction, round_: Round, invoices: Invoices) -> Decision:
        return choose_method(tx, round_, wait_for_faults=False)

    @abstractmethod
    def on_paid(self, tx: Transaction, round_: Round, attempt: Attempt | None) -> None: ...

    @abstractmethod
    def on_failed(self, tx: Transaction, round_: Round) -> None: ...

    def on_account_deleted(self, tx: Transaction, round_: Round) -> None:
        halt(tx, round_)


def handler_for(round_: Round) -> RoundHandler:
    match round_.purpose:
        case "renewal":
            return RenewalRound()
        case "closing":
            return InvoiceRound()
        case "auto_pay":
            return AutoPayRound()
        case "pay_invoice":
            return PayInvoiceRound()
        case "purchase":
            return PurchaseRound()
        case "fee":
            return FeeRound()
        case "refund":
            return RefundRound()
        case _:
            assert_never(round_.purpose)


class InvoiceRound(RoundHandler):
    """Collects what is due on open invoices. If it fails, they become failed payments."""

    def open_invoices(self, tx: Transaction, round_: Round) -> Invoices:
        return list(map(tx.keep, invoices_in(tx.session, round_.id)))

    def recovered_transfer(self, tx: Transaction, round_: Round, invoices: Invoices) -> RecoveredTransfer | None:
        return super().recovered_transfer(tx, round_, invoices) if invoices else None

    def decide(self, tx: Transaction, round_: Round, invoices: Invoices) -> Decision:
        # Invoices may have been paid by hand or voided since the last attempt.
        round_.minor, round_.halted = sum(invoice.due for invoice in invoices), round_.halted or not invoices
        return choose_method(tx, round_, wait_for_faults=not round_.is_purchase)

    def on_paid(self, tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
        _apply_payment(tx, round_, self.open_invoices(tx, round_), attempt)
        _keep_named_method(tx, round_)

    def on_failed(self, tx: Transaction, round_: Round) -> None:
        invoices = self.open_invoices(tx, round_)
        for invoice in invoices:
            invoice.round, serial = None, invoice.subscription_serial
            tx.touch(tx.row(Subscription, serial) if serial else tx.account(invoice.payer))
            if round_.unwanted:
                mark_void(tx, invoice, "cancelled")
        if not round_.halted:
            self.on_still_owed(tx, round_, invoices)
        for invoice in invoices:
            if invoice.kind == "service":
                replan_invoice(tx, invoice)
        if round_.retry_after and not round_.halted:
            retry(tx, invoices)

    def on_still_owed(self, tx: Transaction, round_: Round, invoices: Invoices) -> None:
        first = invoices[0].failed_at is None
        note_failure(tx, invoices)
        for invoice in invoices:
            invoice.failed_at = invoice.failed_at or tx.now
            invoice.failure = round_.failure or invoice.failure or Code.NO_PAYMENT_METHOD.value
        self.plan_retries(tx, round_, invoices, first=first)
        if first:
            notify(tx, "payment_failed", round_.account, Facts(amount=round_.amount), invoices=invoices)

    def plan_retries(self, tx: Transaction, round_: Round, invoices: Invoices, *, first: bool) -> None:
        """None by default: only the customer starts another round."""


class RenewalRound(InvoiceRound):
    """Collects a renewal or a month's usage. If it fails, the subscription's dunning begins or goes on."""

    def open_invoices(self, tx: Transaction, round_: Round) -> Invoices:
        """A round with an invoice's own debt has no other, and its workflow has usually read that one already."""
        known = tx.kept(Invoice) if tx.prefetch and tx.prefetch.workflow == round_.owner else []
        alone = [each for each in known if (each.round, each.debt) == (round_.id, round_.debt)]
        return alone or super().open_invoices(tx, round_)

    def plan_retries(self, tx: Transaction, round_: Round, invoices: Invoices, *, first: bool) -> None:
        if subscription := dunned_for(tx, invoices[0]):
            renewal_failed(tx, subscription, invoices[0])


class AutoPayRound(InvoiceRound):
    """Collects invoices for services, on auto pay's schedule."""

    def plan_retries(self, tx: Transaction, round_: Round, invoices: Invoices, *, first: bool) -> None:
        auto_pay_failed(tx, round_, invoices, first=first)


class PayInvoiceRound(InvoiceRound):
    """Runs the command `pay_invoice`. If it fails, the command is refused, and no failed payment is recorded."""

    def on_still_owed(self, tx: Transaction, round_: Round, invoices: Invoices) -> None:
        """Replace the round that waited on a fault until this one took over. Dunning and auto pay open their own."""
        for invoice in invoices:
            if invoice.kind != "service" and invoice.failed_at is None and invoice.collection == "automatic":
                faults = faults_in(tx.session, round_.id)
                declined = tuple(serial for serial in round_.passed if serial not in faults)
                collect(tx, [invoice], passed=declined, failure=round_.failure)


class PurchaseRound(RoundHandler):
    """Charges for a purchase, which is invoiced and granted only once it is paid."""

    def recovered_transfer(self, tx: Transaction, round_: Round, invoices: Invoices) -> RecoveredTransfer | None:
        found = super().recovered_transfer(tx, round_, invoices)
        if found and round_.on_terms and round_.currency == found.currency and round_.minor > found.minor:
            return None  # It paid the rest of the invoice, and waits for the lost part payment or credit.
        if found and (round_.currency != found.currency or round_.minor > found.minor):
            message = f"That key already paid {found.amount.with_code} for a purchase, before a backup was restored."
            raise Refused(Code.KEY_CONFLICT, message)
        return found

    def decide(self, tx: Transaction, round_: Round, invoices: Invoices) -> Decision:
        if round_.on_terms:
            round_.minor = 0
        return super().decide(tx, round_, invoices)

    def on_paid(self, tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
        assert round_.order
        put_back(tx.account(round_.account), round_.order.content.bill)  # Issuing takes it for good.
        invoice = issue(tx, round_.order.content, debt=round_.debt, subscription_serial=round_.subscription_serial)
        round_.invoice = invoice.serial
        if invoice.on_terms and attempt is None:
            invoice.dunned = invoice.subscription_serial is not None
            note_first_purchase(tx, tx.account(round_.account), round_.origin.by)
            ask_for_payment(tx, invoice)
        else:
            _apply_payment(tx, round_, [invoice], attempt)
        if round_.unwanted:
            return_coupon(tx, round_.account, round_.order.discount)
        else:
            grant(tx, round_, round_.order)
        _keep_named_method(tx, round_)

    def on_failed(self, tx: Transaction, round_: Round) -> None:
        assert round_.order
        put_back(tx.account(round_.account), round_.order.content.bill)
        return_coupon(tx, round_.account, round_.order.discount)
        drop_purchase(tx, round_)

    def on_account_deleted(self, tx: Transaction, round_: Round) -> None:
        halt(tx, round_, unwanted=True)


class FeeRound(RoundHandler):
    """Charges transaction fees. If it fails they stay owed, with no dunning, until the next fee invoice."""

    def decide(self, tx: Transaction, round_: Round, invoices: Invoices) -> Decision:
        before = round_.minor
        for attempt in use_prepaid(tx, round_):
            announce_payment(tx, attempt, (), None)
        rest = round_.amount
        if rest.minor == before or (rest >= tx.policy.minimum(rest.currency) and tx.policy.limits.fits(rest)):
            return choose_method(tx, round_, wait_for_faults=False, first_kind="paypal")
        return Code.INVALID if rest else Paid()  # No gateway would take such a rest, so it stays owed.

    def on_paid(self, tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
        end_fee_round(tx.session, round_.id, paid_by=attempt.id if attempt else None)
        if attempt:
            announce_payment(tx, attempt, (), None)

    def on_failed(self, tx: Transaction, round_: Round) -> None:
        end_fee_round(tx.session, round_.id, paid_by=None)

    def on_account_deleted(self, tx: Transaction, round_: Round) -> None:
        """It goes on, and the account's methods are removed after it."""


class RefundRound(RoundHandler):
    """Returns money to the method that paid it."""

    def recovered_transfer(self, tx: Transaction, round_: Round, invoices: Invoices) -> RecoveredTransfer | None:
        if round_.refund_of is None:
            return None
        same = tx.row(Attempt, round_.refund_of).reference, round_.amount
        refunds = recovered_for(tx, round_.debt, "refund")
        return next((each for each in refunds if (each.refund_of, each.amount) == same), None)

    def decide(self, tx: Transaction, round_: Round, invoices: Invoices) -> Decision:
        if round_.refund_of is None:
            return Paid()  # All of it goes to the balance.
        if round_.only:
            return tx.row(Method, round_.only)
        return Paid(offline_attempt(tx, round_.account, round_.amount, debt=round_.debt, refund_of=round_.refund_of))

    def on_paid(self, tx: Transaction, round_: Round, attempt: Attempt | None) -> None:
        refund_succeeded(tx, round_, attempt)

    def on_failed(self, tx: Transaction, round_: Round) -> None:
        if round_.invoice:
            invoice = tx.row(Invoice, round_.invoice)
            invoice.refunding -= round_.minor + round_.to_balance
            invoice.to_balance -= round_.to_balance
        request_attention(tx, tx.account(round_.account), "refund_failed")

    def on_account_deleted(self, tx: Transaction, round_: Round) -> None:
        """It goes on: the customer is still owed the money."""


def _apply_payment(tx: Transaction, round_: Round, invoices: Invoices, attempt: Attempt | None) -> None:
    if sum(invoice.due for invoice in invoices) != (attempt.minor if attempt else 0):
        raise InvariantViolation(f"Round {round_.id} was paid a sum that is not what its invoices have due.")
    if attempt:
        announce_payment(tx, attempt, invoices, round_.subscription)
    if round_.unwanted:
        _give_back(tx, invoices, attempt)
        return
    if round_.is_purchase:
        note_first_purchase(tx, tx.account(round_.account), round_.origin.by)
    if invoices:
        invoices_paid(tx, round_.account, invoices, attempt)


def announce_payment(tx: Transaction, attempt: Attempt, invoices: Invoices, subscription: str | None) -> None:
    about = {"invoices": invoices, "reference": attempt.reference}
    tx.emit(EventType.PAYMENT_SUCCEEDED, attempt.account, subscription, **attempt.event_fields, **about)


def invoices_paid(
    tx: Transaction, payer: str, invoices: Invoices, attempt: Attempt | None, to_balance: Money | None = None
) -> None:
    """Close them, end their dunning, and send one receipt."""
    for invoice in invoices:
        tx.account(invoice.account)
        mark_paid(tx, invoice, attempt)
        invoice_settled(tx, invoice)
    if attempt is None and _is_of_a_free_plan(invoices[0]):
        return
    facts = Facts(
        amount=attempt.amount if attempt else Money(0, invoices[0].currency),
        method=method_shown(tx, attempt) if attempt else None,
        purchase=invoices[0].kind == "purchase" and not invoices[0].on_terms,
        to_balance=to_balance,
    )
    notify(tx, "receipt", payer, facts, invoices=invoices)


def _is_of_a_free_plan(invoice: Invoice) -> bool:
    lines = invoice.content.bill.lines
    return any(line.plan for line in lines) and not any(line.amount for line in lines)


def _give_back(tx: Transaction, invoices: Invoices, attempt: Attempt | None) -> None:
    for invoice in invoices:
        mark_paid(tx, invoice, attempt)
        if attempt and attempt.reference and invoice.refundable:
            start_refund(tx, invoice)
        elif attempt and invoice.refundable:
            request_attention(tx, tx.account(invoice.account), "refund_failed")


def _keep_named_method(tx: Transaction, round_: Round) -> None:
    if round_.only is None:
        return
    account, method = tx.account(round_.account), tx.row(Method, round_.only)
    new = method.state == "provisional"
    if round_.halted or (new and not round_.keep_method):
        if new:
            retire(tx, account, method)
    elif keep(tx, account, method, primary=True):
        try_again(tx, account, new_method=new)
