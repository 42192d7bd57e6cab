"""Finding what a command names, or refusing it."""

from dataclasses import dataclass

from billing.transaction import Transaction
from duebook.errors import Code, Refused
from duebook.state import Status
from models.accounts import Account
from models.invoices import Invoice, invoice_numbered
from models.payments import Round
from models.subscriptions import Subscription, latest_subscription


@dataclass(frozen=True)
class Effect:
    """What a command's handler returns: the round and the invoice that its answer reports on."""

    round: Round | None = None
    """The round whose outcome is the command's."""
    invoice: Invoice | None = None


def named_account(tx: Transaction, account_id: str, *, even_deleted: bool = False) -> Account:
    account = tx.find_account(account_id)
    if account is None:
        raise Refused(Code.NOT_FOUND, f"There is no account {account_id}.")
    if account.deleted_at and not even_deleted:
        raise Refused(Code.NOT_FOUND, f"Account {account_id} was deleted.")
    return account


def named_subscription(tx: Transaction, subscription_id: str, *, even_pending: bool = False) -> Subscription:
    subscription = latest_subscription(tx.session, subscription_id)
    if subscription is None:
        raise Refused(Code.NOT_FOUND, f"There is no subscription {subscription_id}.")
    named_account(tx, subscription.account)
    if subscription.status.ended:
        ended = subscription.status.replace("_", " ")
        raise Refused(Code.ENDED, f"Subscription {subscription_id} is {ended}; `subscribe` starts it afresh.")
    if subscription.status is Status.PENDING and not even_pending:
        refuse_while_purchasing(subscription)
    return subscription


def named_invoice(tx: Transaction, account: Account, number: str, *, or_managed: bool = False) -> Invoice:
    invoice = invoice_numbered(tx.session, number)
    if invoice is None or account.id not in (invoice.account, invoice.payer if or_managed else None):
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no invoice with that number.")
    if not {invoice.account, invoice.payer} <= tx.accounts.keys():
        tx.account(invoice.account)
        tx.account(invoice.payer)
        tx.session.refresh(invoice)
    return invoice


def refuse_unless_open(invoice: Invoice) -> None:
    if invoice.status == "statement":
        raise Refused(Code.INVALID, f"{invoice.number} lists fees, which are charged by themselves.", about="fees")
    if invoice.status != "open":
        raise Refused(Code.INVALID, f"{invoice.number} is {invoice.status}, not open.", about="invoice")


def refuse_while_purchasing(subscription: Subscription) -> None:
    if subscription.purchase:
        raise Refused(Code.PAYMENT_PENDING, f"A purchase for subscription {subscription.id} is still undecided.")


def refuse_while_resuming(subscription: Subscription) -> None:
    """The invoice for the period that is being bought is fixed, so nothing can be added to it."""
    if subscription.status is Status.PAUSED:
        refuse_while_purchasing(subscription)


def refuse_while_held(tx: Transaction, account: Account | None) -> None:
    if tx.holds(account):
        raise Refused(Code.ON_HOLD, "Billing is on hold, so nothing can be bought until it is released.")
