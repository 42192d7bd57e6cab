"""Builds the explanation of an invoice, a credit note, a subscription or an account."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from sqlmodel import col, select

from backoffice.explain import feed, outlook, summaries, usage
from backoffice.explain.sentences import sentence
from backoffice.explain.words import arithmetic
from billing.resources import Resources
from billing.subscriptions.status import oldest_unpaid
from billing.transaction import Transaction, reading
from duebook.addresses import account_workflow, subscription_workflow
from duebook.errors import Code, Refused
from duebook.events import Event, EventType
from models.accounts import Account
from models.batches import CONSOLIDATION
from models.invoices import CreditNote, Invoice, invoice_numbered
from models.outbox import Notice
from models.payments import Round
from models.subscriptions import Subscription, latest_subscription, live_subscriptions
from rules.steps import Step, StepKind

Kind = Literal["invoice", "subscription", "account"]
MOST_EVENTS = 100
MOST_STEPS = 6
_OF_THE_PERIOD = (
    StepKind.ADVANCE_NOTICE,
    StepKind.RENEW,
    StepKind.BILL_USAGE,
    StepKind.TRIAL_NOTICE,
    StepKind.END_TRIAL,
    StepKind.PAUSE,
    StepKind.CANCEL,
)


@dataclass(frozen=True)
class Entry:
    """One dated sentence, about a past event or a coming step."""

    at: datetime
    text: str
    type: str
    """The event's type, or the step's kind."""
    working: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Explanation:
    summary: list[str]
    attention: list[str]
    """Why an operator is needed, or why billing is stopped."""
    story: list[Entry]
    mail: list[str]
    """Mail that has not been sent."""
    next: list[Entry]
    shortened: bool = False
    """Earlier events were left out."""
    account: str | None = None
    """For a subscription, its account, whose other charges are not shown."""


def explain(
    resources: Resources, name: str, kind: Kind | None = None, *, most: int | None = MOST_EVENTS
) -> Explanation:
    """Without a `kind`, the name is tried as an invoice or credit note, then a subscription, then an account."""
    with reading(resources) as tx:
        if kind in (None, "invoice"):
            if invoice := invoice_numbered(tx.session, name):
                return _invoice(tx, invoice)
            if note := tx.session.exec(select(CreditNote).where(CreditNote.number == name)).first():
                whole = _invoice(tx, tx.row(Invoice, note.invoice))
                return replace(whole, summary=[*summaries.about_credit_note(note), *whole.summary])
        if kind in (None, "subscription") and (subscription := latest_subscription(tx.session, name)):
            return _account(tx, tx.enter(subscription.account) or tx.account(subscription.account), subscription, most)
        if kind in (None, "account") and (account := tx.enter(name)):
            return _account(tx, account, None, most)
    wanted = {None: "invoice, credit note, subscription or account", "invoice": "invoice or credit note"}
    raise Refused(Code.NOT_FOUND, f"There is no {wanted.get(kind, kind)} {name[:128]}.")


def _invoice(tx: Transaction, invoice: Invoice) -> Explanation:
    tx.enter(invoice.account)
    refunds = select(Round).where(Round.account == invoice.account, col(Round.due_at).is_not(None))
    rounds = [*tx.session.exec(refunds.where(Round.invoice == invoice.serial))]
    rounds += [tx.row(Round, invoice.round)] if invoice.round else []
    workflows, ours = {round_.owner for round_ in rounds}, {round_.id for round_ in rounds}
    if invoice.dunned:
        workflows.add(subscription_workflow(str(invoice.subscription)))
    if invoice.pay_at:
        workflows.add(account_workflow(invoice.payer))
        ours.add(invoice.batch or (CONSOLIDATION if invoice.consolidated else invoice.serial))
    if invoice.status == "open" and invoice.collection == "terms":
        workflows.add(account_workflow(invoice.account))
        ours.add(invoice.serial)
    followed = invoice.dunned and oldest_unpaid(tx, tx.row(Subscription, invoice.subscription_serial)) is invoice

    def concerns(step: Step) -> bool:
        return step.of in ours or (followed and step.of is None and step.kind not in _OF_THE_PERIOD)

    payer, accounts = tx.account(invoice.payer), {invoice.account, invoice.payer}
    return Explanation(
        summary=list(summaries.about_invoice(tx, invoice)),
        attention=list(outlook.problems(tx, payer, lambda round_: round_.id in ours)),
        story=list(entries_of(tx, feed.of_invoice(tx, invoice), working=False)),
        mail=list(outlook.unsent_mail(tx, accounts, lambda notice: invoice.serial in notice.invoices)),
        next=entries_ahead(outlook.steps_ahead(tx, sorted(workflows), concerns)),
    )


def _account(tx: Transaction, account: Account, subscription: Subscription | None, most: int | None) -> Explanation:
    """The whole account, or only what concerns one of its subscriptions."""
    if subscription:
        summary, workflows = summaries.about_subscription(tx, subscription), [subscription_workflow(subscription.id)]
        events, shortened = feed.of_subscription(tx, subscription, most)
    else:
        live = [subscription_workflow(each.id) for each in live_subscriptions(tx.session, account.id)[: summaries.MOST]]
        summary, workflows = summaries.about_account(tx, account), [account_workflow(account.id), *live]
        events, shortened = feed.of_account(tx, account, most)

    def concerns(row: Round | Notice) -> bool:
        return subscription is None or row.subscription == subscription.id

    return Explanation(
        summary=[*summary, *summaries.about_tax(tx, account)],
        attention=list(outlook.problems(tx, account, concerns)),
        story=list(entries_of(tx, events)),
        mail=list(outlook.unsent_mail(tx, [account.id], concerns)),
        next=entries_ahead(outlook.steps_ahead(tx, workflows, lambda step: True)),
        shortened=shortened,
        account=account.id if subscription else None,
    )


def entries_of(tx: Transaction, events: Iterable[Event], *, working: bool = True) -> Iterator[Entry]:
    for event in events:
        issued = working and event.type == EventType.INVOICE_ISSUED
        invoice = invoice_numbered(tx.session, event.details["invoice"]) if issued else None
        lines = arithmetic(invoice.content.bill, fees=invoice.kind == "fees") if invoice else []
        lines += (
            usage.behind_invoice(tx, invoice)
            if invoice and any(line.meter for line in invoice.content.bill.lines)
            else ()
        )
        yield Entry(event.at, sentence(event), event.type, lines)


def entries_ahead(steps: list[Step]) -> list[Entry]:
    """Of the months' ends with nothing to bill so far, only the first is told, so that a renewal is not crowded out."""
    idle = [step for step in steps if step.kind is StepKind.BILL_USAGE and step.amount is None][1:]
    told = [step for step in steps if step not in idle]
    return [Entry(step.at, f"{step.label}.", step.kind.value) for step in told[:MOST_STEPS]]
