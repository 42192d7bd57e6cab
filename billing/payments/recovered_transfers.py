"""Paying a round with money that moved before the books were restored, so that it does not move again."""

from collections.abc import Sequence
from typing import Any

from adapters.gateways.base import digest, is_named
from billing.accounts.balance import move_balance
from billing.attention import request_attention
from billing.payments.rounds import new_attempt
from billing.transaction import Transaction
from duebook.errors import Code, Refused
from duebook.money import Money
from models.accounts import Method, methods_at
from models.columns import new_id
from models.invoices import Invoice
from models.payments import Attempt, Claim, Round
from models.restores import RecoveredTransfer, unsettled_for_debt
from models.subscriptions import Subscription
from rules.debts import Debt, DebtKind


def recovered_for(tx: Transaction, debt: str, kind: str = "charge") -> list[RecoveredTransfer]:
    """The transfers for this debt that are not yet in the books, oldest first."""
    return [each for each in unsettled_for_debt(tx.session, debt, digest(debt), kind) if each.taken_by is None]


def refuse_if_refunded_before_restore(tx: Transaction, invoice: Invoice, amount: Money) -> None:
    """A gateway is not told a refund's key, so a repeat cannot be told from a second refund of the same sum."""
    refunds = unsettled_for_debt(tx.session, invoice.debt, digest(invoice.debt), "refund")
    if found := next((each for each in refunds if each.taken_by and each.minor == amount.minor), None):
        raise Refused(
            Code.NOT_REFUNDABLE,
            f"{amount.with_code} of {invoice.number} went back before a backup was restored. "
            f"If this is another refund, first run `duebook reconcile --settled {found.reference}`.",
        )


def use_recovered(tx: Transaction, round_: Round, found: RecoveredTransfer, invoices: Sequence[Invoice]) -> Attempt:
    """Give the attempt that pays the round with this money. If the sums differ, a person settles the difference."""
    if invoices:
        round_.minor = sum(invoice.due for invoice in invoices)
    attempt = recreate_attempt(tx, round_, found)
    for debt in [invoice.debt for invoice in invoices] or [round_.id]:
        tx.add(Claim(debt=debt, attempt=attempt.id))
    if found.amount == round_.amount:
        return attempt
    if (paid := Debt.parse(round_.debt)) and paid.kind is DebtKind.MONTHLY_FEES and found.minor > round_.minor:
        found.spare = found.minor - round_.minor
    else:
        attempt.currency, attempt.minor = round_.currency, round_.minor
        found.problem = f"It was taken as the payment of {attempt.amount.with_code}; settle the difference."
        if found.minor > round_.minor and found.currency == round_.currency and _may_lack_usage(tx, invoices):
            move_balance(tx, tx.account(round_.account), found.minor - round_.minor, "import", None)
            rest = "The rest is in the account's balance, to pay for lost usage events once they are sent again."
            found.problem = f"It was taken as the payment of {attempt.amount.with_code}. {rest}"
    request_attention(tx, tx.account(round_.account), "restored_sum_differs")
    return attempt


def _may_lack_usage(tx: Transaction, invoices: Sequence[Invoice]) -> bool:
    serials = (each.subscription_serial for each in invoices if each.kind in ("renewal", "usage", "closing"))
    return any(_bills_late_usage(tx.row(Subscription, each)) for each in serials)


def _bills_late_usage(subscription: Subscription) -> bool:
    """Whether events that were paid for, and are lost, would be billed if they came again."""
    return bool(subscription.metering and subscription.metering.priced_since and not subscription.status.ended)


def keep_for_lost_month(tx: Transaction, subscription: Subscription, debt: Debt) -> None:
    """A paid month has closed with no invoice, since its events are lost. The balance pays if they come again."""
    account = tx.account(subscription.account)
    for found in recovered_for(tx, str(debt)) if _bills_late_usage(subscription) else ():
        move_balance(tx, account, found.minor, "import", None)
        found.settled = True
        request_attention(tx, account, "restored_sum_differs")


def recreate_attempt(tx: Transaction, round_: Round, found: RecoveredTransfer) -> Attempt:
    """Write the paid attempt that the backup lacked."""
    method = _method_of(tx, round_, found)
    attempt = new_attempt(tx, round_, method)
    attempt.gateway, attempt.reference, attempt.invoices = found.gateway, found.reference, found.invoices
    attempt.currency, attempt.minor = found.currency, found.minor
    attempt.state, attempt.sends, attempt.created_at, attempt.decided_at = "paid", 1, found.at, found.at
    if not (found.attempt.startswith("#") or tx.find(Attempt, found.attempt)):
        attempt.id = found.attempt
    if not is_named(found.debt, round_.debt):
        attempt.debt = str(found.debt)
    round_.position, found.taken_by, found.problem = round_.position + 1, attempt.id, None
    if found.kind == "charge" and not method.token:
        found.problem = f"It is taken in, but its method {method.id} is lost: ask the customer to store it again."
    return tx.add(attempt)


def _method_of(tx: Transaction, round_: Round, found: RecoveredTransfer) -> Method:
    if round_.is_refund:
        return tx.row(Method, round_.only)
    methods = methods_at(tx.session, round_.account, found.gateway)
    if method := next((each for each in methods if is_named(found.method, each.id)), None):
        return method
    # It was stored after the backup, so its token is lost. A refund needs only the charge's reference.
    lost: dict[str, Any] = {"id": found.method or "unknown", "gateway": found.gateway, "kind": "card", "token": ""}
    return tx.add(Method(serial=new_id("mtd"), account=round_.account, state="gone", **lost))
