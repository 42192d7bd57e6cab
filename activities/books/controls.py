"""The seller's controls on invoices and payments."""

from activities.books.attempts import claim, record, watch
from activities.books.attention import ask_for_a_person
from activities.books.dunning import invoice_settled
from activities.books.invoices import mark_void
from activities.books.lookups import Effect, named_account, named_invoice, refuse_unless_open
from activities.books.settle import announce_payment, invoices_paid, offline_attempt
from activities.books.transaction import Transaction
from activities.gateways.base import Outcome, Reply
from duebook.commands import OnInvoice, RecordPayment, RecordReversal, ResolvePayment, VoidInvoice
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from models.columns import new_id
from models.invoices import Invoice, Reversal
from models.payments import Attempt, Round
from rules.pricing import money


def _invoice(tx: Transaction, command: OnInvoice) -> Invoice:
    return named_invoice(tx, named_account(tx, command.account, even_deleted=True), command.invoice)


def _open_invoice(tx: Transaction, command: OnInvoice) -> Invoice:
    invoice = _invoice(tx, command)
    refuse_unless_open(invoice)
    if invoice.round:
        round_ = tx.row(Round, invoice.round)
        if round_.attempt:
            raise Refused(Code.PAYMENT_PENDING, f"Attempt {round_.attempt} on {invoice.number} is still undecided.")
        tx.unsettled.append(round_)  # It goes on without this invoice, or ends.
    return invoice


def record_payment(tx: Transaction, command: RecordPayment) -> Effect:
    invoice = _open_invoice(tx, command)
    attempt = offline_attempt(tx, invoice.account, invoice.amount, debt=invoice.debt)
    attempt.reference, attempt.invoices = command.reference, (command.invoice,)
    claim(tx, attempt, [invoice.debt])
    announce_payment(tx, attempt, [invoice], invoice.subscription)
    invoices_paid(tx, invoice.account, [invoice], attempt)
    return Effect(invoice=invoice)


def void_invoice(tx: Transaction, command: VoidInvoice) -> Effect:
    invoice = _open_invoice(tx, command)
    mark_void(tx, invoice, "forgiven")
    invoice_settled(tx, invoice)
    return Effect(invoice=invoice)


def record_reversal(tx: Transaction, command: RecordReversal) -> Effect:
    invoice = _invoice(tx, command)
    amount = money(command.amount, invoice.currency, field="amount")
    if invoice.status != "paid":
        raise Refused(Code.INVALID, f"{invoice.number} is not paid, so no money can have gone back.")
    # A bank may take back a whole payment although part was refunded, so only the payment itself is the limit.
    if not amount or not 0 <= invoice.reversed + amount.minor <= invoice.total:
        least, most = (Money(minor - invoice.reversed, invoice.currency) for minor in (0, invoice.total))
        raise Refused(Code.INVALID, f"amount: expected a sum from {least} to {most} that is not zero.")
    reverse(tx, invoice, amount)
    return Effect(invoice=invoice)


def reverse(tx: Transaction, invoice: Invoice, amount: Money) -> None:
    invoice.reversed += amount.minor
    about = {"invoice": invoice.serial, "account": invoice.account, "currency": invoice.currency}
    tx.add(Reversal(id=new_id("rev"), amount=amount.minor, at=tx.now, **about))
    sums = {"amount": amount, "currency": invoice.currency}
    tx.emit(EventType.PAYMENT_REVERSED, invoice.account, invoice.subscription, invoice=invoice, **sums)
    if amount.minor > 0:
        ask_for_a_person(tx, tx.account(invoice.account), "reversal")


def resolve_payment(tx: Transaction, command: ResolvePayment) -> None:
    account = named_account(tx, command.account, even_deleted=True)
    attempt = tx.find(Attempt, command.attempt)
    if attempt is None or attempt.account != account.id:
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no attempt {command.attempt}.")
    if attempt.state != "undecided":
        raise Refused(Code.INVALID, f"Attempt {attempt.id} is already {attempt.state}.")
    if command.outcome == "paid":
        record(tx, attempt, Reply(Outcome.PAID, command.reference))
    else:
        record(tx, attempt, Reply(Outcome.SOFT, code="resolved_by_seller"))
        watch(tx, attempt)  # A person can be wrong.
