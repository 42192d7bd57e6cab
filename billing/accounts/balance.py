"""An account's balance of money."""

from billing.transaction import Transaction
from duebook.events import EventType
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceCause, BalanceEntry
from models.columns import new_id
from models.invoices import Invoice
from rules.documents import PricedLines


def move_balance(tx: Transaction, account: Account, minor: int, cause: BalanceCause, invoice: Invoice | None) -> None:
    if not minor:
        return
    account.balance += minor
    about, serial = {"account": account.id, "currency": account.currency}, invoice.serial if invoice else None
    tx.add(BalanceEntry(id=new_id("bal"), at=tx.now, cause=cause, minor=minor, invoice=serial, **about))
    sums = {"balance": Money(account.balance, account.currency), "amount": Money(minor, account.currency)}
    subscription = invoice.subscription if invoice else None
    tx.emit(EventType.BALANCE_CHANGED, account.id, subscription, currency=account.currency, invoice=invoice, **sums)


def set_aside(account: Account, bill: PricedLines) -> None:
    """Keep a purchase's share from other invoices until it is paid or declined. There is no event."""
    account.balance -= (bill.total - bill.due).minor


def put_back(account: Account, bill: PricedLines) -> None:
    account.balance += (bill.total - bill.due).minor
