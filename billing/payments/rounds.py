"""Opening, retrying and halting rounds."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, assert_never

from billing.transaction import InvariantViolation, Transaction
from duebook.errors import Code, Refused
from duebook.money import Money
from models.accounts import Account, Method
from models.columns import new_id
from models.invoices import Invoice, failed_invoices, invoices_in, oldest_first, open_invoices_on
from models.payments import OFFLINE, Attempt, Purpose, Round, rounds_waiting_for_seller
from models.subscriptions import Subscription
from rules.debts import Debt, DebtKind


def open_round(tx: Transaction, purpose: Purpose, payer: str, amount: Money, *, debt: Debt | str, **more: Any) -> Round:
    """The workflow that opens a round runs it, so a command can answer with its outcome."""
    round_ = Round(
        id=new_id("rnd"),
        purpose=purpose,
        owner=tx.workflow,
        account=payer,
        debt=str(debt),
        currency=amount.currency,
        minor=amount.minor,
        origin=tx.origin,
        opened_at=tx.now,
        due_at=tx.now,
        **more,
    )
    tx.unsettled.append(tx.add(round_))
    return round_


def consolidated_debt(payer: str, first: Invoice) -> str:
    return str(Debt(DebtKind.CONSOLIDATED, payer, str(first.number)))


def collect(tx: Transaction, invoices: Sequence[Invoice], *, payer: str | None = None, **named: Any) -> Round:
    """One round for what is due on these invoices, as one charge. With a `payer`, it runs `pay_invoice` for them."""
    first, alone = invoices[0], len(invoices) == 1
    round_ = open_round(
        tx,
        "pay_invoice" if payer else _automatic_purpose(first),
        payer or first.payer,
        Money.total((invoice.amount_due for invoice in invoices), first.currency),
        debt=first.debt if alone else consolidated_debt(first.payer, first),
        subscription=first.subscription if alone else None,
        subscription_serial=first.subscription_serial if alone else None,
        **named,
    )
    for invoice in invoices:
        invoice.round = round_.id
    return round_


def _automatic_purpose(invoice: Invoice) -> Purpose:
    match invoice.kind:
        case "renewal" | "usage":
            return "renewal"
        case "closing":
            return "closing"
        case "service":
            return "auto_pay"
        case "purchase" | "fees":
            raise InvariantViolation(f"{invoice.number} is of kind {invoice.kind}, which no round collects.")
        case _:
            assert_never(invoice.kind)


def retry_failed_payments(tx: Transaction, account: Account, only: Subscription | None = None) -> None:
    """A round for each, oldest first. One whose round is still open is left to it, or follows it."""
    owed = open_invoices_on(tx.session, account.id, only.id) if only else failed_invoices(tx.session, account.id)
    for invoice in owed:
        if invoice.failed_at and invoice.round and (under_way := tx.row(Round, invoice.round)).only:
            under_way.retry_after = True  # Any other round goes on to a new method by itself.
    retry(tx, owed)


def retry(tx: Transaction, invoices: Sequence[Invoice]) -> None:
    """Open rounds for those that are failed payments, and that no round is charging."""
    batches: dict[str, list[Invoice]] = {}
    for invoice in invoices:
        if invoice.failed_at and not invoice.round:
            batches.setdefault(invoice.batch or invoice.serial, []).append(invoice)
    for batch in batches.values():
        collect(tx, batch)


def overdue_invoices(tx: Transaction, account: Account) -> list[Invoice]:
    """What a new primary method is charged: failed payments, also those in a round, and what waits on a fault."""
    found = failed_invoices(tx.session, account.id)
    for round_ in rounds_waiting_for_seller(tx.session, account.id):
        found += invoices_in(tx.session, round_.id)
    return oldest_first({each.serial: each for each in found}.values())


def refuse_more_overdue(tx: Transaction, account: Account, limit: Decimal | None, *, but: str | None = None) -> None:
    """`but` is the command's own round."""
    if limit is None:
        return
    others = (each.amount_due for each in overdue_invoices(tx, account) if but is None or each.round != but)
    if (total := Money.total(others, account.currency)).amount > limit:
        more = f"overdue_at_most: failed payments of {total.with_code} would be charged too."
        raise Refused(Code.INVALID, more, about="overdue_at_most")


def halt(tx: Transaction, round_: Round, *, unwanted: bool = False) -> None:
    """Try nothing more. An undecided attempt still has to be resolved."""
    round_.halted, round_.unwanted = True, round_.unwanted or unwanted
    tx.unsettled.append(round_)
    tx.touch(round_)


def new_attempt(tx: Transaction, round_: Round, method: Method) -> Attempt:
    """The round's next attempt, which the caller adds to the books."""
    return Attempt(
        id=new_id("att"),
        kind="refund" if round_.is_refund else "charge",
        round=round_.id,
        position=round_.position,
        account=round_.account,
        method=method.id,
        method_serial=method.serial,
        gateway=method.gateway,
        debt=round_.debt,
        currency=round_.currency,
        minor=round_.minor,
        refund_of=round_.refund_of,
        created_at=tx.now,
    )


def offline_attempt(
    tx: Transaction, account: str, amount: Money, *, debt: str, refund_of: str | None = None
) -> Attempt:
    """Record money that moved without a gateway."""
    attempt = Attempt(
        id=new_id("att"),
        kind="refund" if refund_of else "charge",
        state="paid",
        account=account,
        method=OFFLINE,
        gateway=OFFLINE,
        debt=debt,
        currency=amount.currency,
        minor=amount.minor,
        refund_of=refund_of,
        created_at=tx.now,
        decided_at=tx.now,
    )
    return tx.add(attempt)
