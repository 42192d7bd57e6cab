"""Putting notices in the outbox."""

from collections.abc import Sequence

from billing.transaction import Transaction, real_now
from models.columns import new_id
from models.invoices import CreditNote, Invoice
from models.outbox import Notice
from models.subscriptions import Subscription
from rules.notices import Facts, NoticeName


def notify(
    tx: Transaction,
    name: NoticeName,
    account: str,
    facts: Facts,
    *,
    invoices: Sequence[Invoice] = (),
    subscription: Subscription | None = None,
    credit_note: CreditNote | None = None,
) -> None:
    if account in tx.accounts and tx.accounts[account].erased_at:
        return
    only = invoices[0] if len(invoices) == 1 else None
    now = real_now()
    notice = Notice(
        id=new_id("ntc"),
        name=name,
        owner=tx.workflow,
        cause=tx.origin.cause,
        account=account,
        subscription=subscription.id if subscription else only.subscription if only else None,
        subscription_serial=subscription.serial if subscription else only.subscription_serial if only else None,
        invoices=tuple(invoice.serial for invoice in invoices),
        credit_note=credit_note.serial if credit_note else None,
        facts=facts,
        at=tx.now,
        queued_at=now,
        try_at=now,
    )
    tx.add(notice)
