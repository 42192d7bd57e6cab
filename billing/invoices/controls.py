"""The seller's controls on invoices and payments."""

from adapters.gateways.base import Outcome, Reply
from billing.accounts.balance import move_balance
from billing.invoices.receivables import allocate, carry_small_rest, mark_paid, mark_void, touch_collector
from billing.lookups import Effect, named_account, named_invoice, refuse_unless_open
from billing.payments.attempts import claim, record_reply, watch
from billing.payments.reversals import enter_by_seller
from billing.payments.round_handlers import announce_payment, invoices_paid
from billing.payments.rounds import offline_attempt
from billing.subscriptions.dunning import invoice_settled
from billing.transaction import Transaction
from duebook.commands import OnInvoice, RecordPayment, RecordReversal, ResolvePayment, VoidInvoice
from duebook.errors import Code, Refused
from models.invoices import Invoice, last_payment
from models.payments import Attempt, Round
from rules.pricing import money, positive_amount


def controlled_invoice(tx: Transaction, command: OnInvoice) -> Invoice:
    return named_invoice(tx, named_account(tx, command.account, even_deleted=True), command.invoice)


def refuse_while_undecided(tx: Transaction, invoice: Invoice) -> None:
    """Before changing what is due on it. A round with no attempt in flight goes on with the new sum, or ends."""
    if invoice.round:
        round_ = tx.row(Round, invoice.round)
        if round_.attempt:
            raise Refused(Code.PAYMENT_PENDING, f"Attempt {round_.attempt} on {invoice.number} is still undecided.")
        tx.unsettled.append(round_)


def _open_invoice(tx: Transaction, command: OnInvoice) -> Invoice:
    invoice = controlled_invoice(tx, command)
    refuse_unless_open(invoice)
    refuse_while_undecided(tx, invoice)
    return invoice


def record_payment(tx: Transaction, command: RecordPayment) -> Effect:
    invoice = _open_invoice(tx, command)
    amount = positive_amount(command.amount, invoice.currency) or invoice.amount_due
    attempt = offline_attempt(tx, invoice.account, amount, debt=invoice.debt)
    attempt.reference, attempt.invoices = command.reference, (command.invoice,)
    claim(tx, attempt, [invoice.debt])
    announce_payment(tx, attempt, [invoice], invoice.subscription)
    if (extra := amount - invoice.amount_due).minor < 0:
        allocate(tx, invoice, attempt, amount.minor)
        due_was_lowered(tx, invoice)
    else:
        invoices_paid(tx, invoice.account, [invoice], attempt, to_balance=extra or None)
        move_balance(tx, tx.account(invoice.account), extra.minor, "overpayment", invoice, attempt.id)
    return Effect(invoice=invoice)


def due_was_lowered(tx: Transaction, invoice: Invoice) -> None:
    """By a part payment or a credit. If nothing is left it is paid, with no receipt."""
    carry_small_rest(tx, invoice)
    if invoice.due:
        touch_collector(tx, invoice)
    else:
        mark_paid(tx, invoice, None)
        invoice_settled(tx, invoice)


def void_invoice(tx: Transaction, command: VoidInvoice) -> Effect:
    invoice = _open_invoice(tx, command)
    mark_void(tx, invoice, "forgiven")
    invoice_settled(tx, invoice)
    return Effect(invoice=invoice)


def record_reversal(tx: Transaction, command: RecordReversal) -> Effect:
    invoice = controlled_invoice(tx, command)
    amount = money(command.amount, invoice.currency, field="amount")
    if invoice.status != "paid" or last_payment(tx.session, invoice) is None:
        raise Refused(Code.INVALID, f"Nothing was paid for {invoice.number}, so no money can have gone back.")
    if not amount:
        raise Refused(Code.INVALID, "amount: expected a sum that is not zero.")
    enter_by_seller(tx, invoice, amount)
    return Effect(invoice=invoice)


def resolve_payment(tx: Transaction, command: ResolvePayment) -> None:
    account = named_account(tx, command.account, even_deleted=True)
    attempt = tx.find(Attempt, command.attempt)
    if attempt is None or attempt.account != account.id:
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no attempt {command.attempt}.")
    if attempt.state != "undecided":
        raise Refused(Code.INVALID, f"Attempt {attempt.id} is already {attempt.state}.")
    if command.outcome == "paid":
        record_reply(tx, attempt, Reply(Outcome.PAID, command.reference))
    else:
        record_reply(tx, attempt, Reply(Outcome.SOFT, code="resolved_by_seller"))
        watch(tx, attempt)  # The seller may be mistaken.
