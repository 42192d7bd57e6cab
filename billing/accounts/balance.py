"""An account's balance of money."""

from typing import Any

from billing.lookups import named_account
from billing.transaction import Transaction
from duebook.addresses import subscription_workflow
from duebook.commands import AdjustBalance
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from models.accounts import Account
from models.balances import BalanceCause, BalanceEntry
from models.columns import new_id
from models.invoices import Invoice
from models.subscriptions import trialing_ids
from rules.documents import PricedLines
from rules.pricing import money


def adjust_balance(tx: Transaction, command: AdjustBalance) -> None:
    account = named_account(tx, command.account)
    amount = money(command.amount, account.currency, field="amount")
    if not amount:
        raise Refused(Code.INVALID, "amount: expected a sum that is not zero.")
    if amount.minor < 0 and account.balance + amount.minor < 0:
        held = Money(max(account.balance, 0), account.currency)
        raise Refused(Code.INVALID, f"amount: the balance holds {held.with_code}, so no more can be taken.")
    move_balance(tx, account, amount.minor, "adjustment", None)


def move_balance(
    tx: Transaction,
    account: Account,
    minor: int,
    cause: BalanceCause,
    invoice: Invoice | None,
    attempt: str | None = None,
) -> None:
    if not minor:
        return
    account.balance += minor
    touch_trials(tx, account)
    about: dict[str, Any] = {
        "account": account.id,
        "currency": account.currency,
        "invoice": invoice.serial if invoice else None,
    }
    tx.add(BalanceEntry(id=new_id("bal"), at=tx.now, cause=cause, minor=minor, attempt=attempt, **about))
    sums = {"balance": Money(account.balance, account.currency), "amount": Money(minor, account.currency)}
    subscription = invoice.subscription if invoice else None
    tx.emit(EventType.BALANCE_CHANGED, account.id, subscription, currency=account.currency, invoice=invoice, **sums)


def touch_trials(tx: Transaction, account: Account) -> None:
    """A trial's forecast says whether it ends in a renewal, which depends on the account's ways to pay."""
    if account.has_had_trial:
        tx.touched |= dict.fromkeys(map(subscription_workflow, trialing_ids(tx.session, account.id)), account.id)


def set_aside(account: Account, bill: PricedLines) -> None:
    """Keep a purchase's share from other invoices until it is paid or declined. There is no event."""
    account.balance -= (bill.total - bill.due).minor


def put_back(account: Account, bill: PricedLines) -> None:
    account.balance += (bill.total - bill.due).minor
