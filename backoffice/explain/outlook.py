"""What the event feed does not show: problems that need an operator, unsent mail, and what happens next."""

from collections.abc import Callable, Iterable, Iterator

from sqlmodel import col, select

from adapters import formats
from backoffice.explain.words import ATTENTION, DROPS, NOTICE_TITLES, SHOWN_ERASED, spelled
from billing.notices.outbox import GIVE_UP_AFTER
from billing.notices.undelivered import TEMPLATE_FAILED, is_still_true, leaves_customer_unwarned
from billing.scheduling.next_steps import next_steps_of
from billing.transaction import Transaction
from duebook.addresses import Workflow
from models.accounts import Account
from models.outbox import Notice, TemplateFault, undelivered_notices, waiting_notices
from models.payments import CURRENCY_STEP, NO_TRACE, Round, rounds_paid_by
from models.timing import Wakeup
from rules.steps import Step, in_order

MOST_DROPPED = 10
_WAITS = {"payment": " (waits for the payment)", "release": " (waits for the release)", None: ""}


def problems(tx: Transaction, account: Account, concerns: Callable[[Round], bool]) -> Iterator[str]:
    release = f"`duebook release --account {account.id}`"
    for hold in tx.holds(account):
        whose = "this account" if hold.scope == account.id else "all accounts"
        yield f"Billing is held for {whose}, since {formats.moment(hold.began_at)}: “{hold.reason or SHOWN_ERASED}”"
    if account.attention:
        yield f"On this account, {spelled(account.attention, ATTENTION)}. Once it is seen to, {release} clears this."
    yield from _mail_problems(tx, account)
    for wakeup in tx.session.exec(select(Wakeup).where(Wakeup.account == account.id, col(Wakeup.broken).is_not(None))):
        yield f"{wakeup.workflow} has stopped. {wakeup.broken} Once that is mended, {release} lets it go on."
    for round_ in filter(concerns, rounds_paid_by(tx.session, account.id)):
        money = f"{formats.money(round_.amount)} on {round_.method or 'the primary method'}"
        if round_.fault == CURRENCY_STEP:
            yield (
                f"{money} is stuck: its gateway takes no such fraction, and an invoice never changes. Store a method "
                "at another gateway, or close the invoice with `record_payment` or `void_invoice`."
            )
        elif round_.fault == NO_TRACE:
            yield f"{money} is stuck: its gateway shows no trace of any attempt. Ask it why, or store another method."
        elif round_.fault:
            yield (
                f"{money} is stuck: the gateway rejects the seller's own set-up ({round_.fault}). "
                "Mend its keys, or store another method. Nobody is dunned meanwhile."
            )
        elif round_.asking:
            yield f"{money} is undecided. If it stays so, use `duebook resolve-payment` on {round_.attempt}."


def steps_ahead(tx: Transaction, workflows: Iterable[str], concerns: Callable[[Step], bool]) -> list[Step]:
    """From the same rule that the workflows follow."""
    names, steps = list(workflows), list[Step]()
    for workflow in map(Workflow.parse, names):
        named = f"{workflow.name}: " if workflow.kind == "subscription" and len(names) > 2 else ""
        for step in filter(concerns, next_steps_of(tx, workflow).forecast()):
            steps.append(step.but(label=f"{named}{step.label}{_WAITS[step.waits_for]}"))
    return in_order(steps, tx.now)


def unsent_mail(tx: Transaction, accounts: Iterable[str], concerns: Callable[[Notice], bool]) -> Iterator[str]:
    for account in sorted(accounts):
        given_up = (each for each in undelivered_notices(tx.session, account) if each.undelivered and concerns(each))
        dropped = list({each.subject: each for each in given_up if is_still_true(tx, each)}.values())
        for notice in dropped[-MOST_DROPPED:]:
            why = spelled(notice.undelivered, DROPS) + (f" ({notice.fault})" if notice.fault else "")
            yield f"{_named(notice)} was dropped: {why}. `duebook resend {account}` sends it again."
        if len(dropped) > MOST_DROPPED:
            yield f"{len(dropped) - MOST_DROPPED:,} earlier mails were dropped too."
        yield from map(_waits, filter(concerns, waiting_notices(tx.session, account)))


def _named(notice: Notice) -> str:
    return f"The {spelled(notice.name, NOTICE_TITLES)} of {formats.moment(notice.at)}"


def _waits(notice: Notice) -> str:
    if not (notice.failures and notice.try_at):
        return f"{_named(notice)} waits for a worker to send it."
    tries = "one failed try" if notice.failures == 1 else f"{notice.failures:,} failed tries"
    tries += f" ({notice.fault})" if notice.fault else ""
    whom = " for some of its recipients" if notice.reached else ""
    text = f"{_named(notice)} waits{whom} after {tries}; the next is on {formats.moment(notice.try_at)}."
    if notice.failing_since:
        text += f" It is given up on {formats.moment(notice.failing_since + GIVE_UP_AFTER)}."
    return text


def _mail_problems(tx: Transaction, account: Account) -> Iterator[str]:
    """What to do about a warning that has not arrived, or a template that failed."""
    if account.attention is None:
        return
    unwarned = filter(leaves_customer_unwarned, undelivered_notices(tx.session, account.id))
    if notices := [each for each in unwarned if is_still_true(tx, each)]:
        again = f"`duebook resend {account.id}` sends it again"
        then = again if any(each.undelivered for each in notices) else "it goes out by itself"
        yield (
            f"The customer has not had the {spelled(notices[-1].name, NOTICE_TITLES)}, and dunning goes on. "
            f"Mend the mail server's set-up, or the address with `duebook set-contact`; then {then}."
        )
    if account.attention == TEMPLATE_FAILED:
        faults = select(TemplateFault).where(TemplateFault.account == account.id).order_by(col(TemplateFault.at))
        for fault in tx.session.exec(faults):
            yield f"The template {fault.template} failed on {formats.moment(fault.at)} ({fault.cause})."
