"""The summary at the top of an explanation: the current state, and the reason for it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

from sqlmodel import col, func, select

from adapters import formats
from backoffice.explain import settlements, usage
from backoffice.explain.words import arithmetic, balance_in_words, discount_terms, holding, listed, spelled, tax_ids
from billing.notices.versions import versions_of
from billing.subscriptions.status import dunning_of, forecast_facts, oldest_unpaid
from billing.transaction import Transaction
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account, methods_of
from models.fees import Collection
from models.invoices import CreditNote, Invoice, last_payment
from models.payments import OFFLINE, Attempt
from models.subscriptions import Subscription, live_subscriptions
from rules.billing_schedule import BillingSchedule
from rules.phases import Phase
from rules.tax import untaxed_for_want_of_country

MOST = 10
INDENT = "  "


def about_invoice(tx: Transaction, invoice: Invoice) -> Iterator[str]:
    fees, whose = invoice.status == "statement", f"account {invoice.account}"
    whose += f", subscription {invoice.subscription}" if invoice.subscription else ""
    what = "the transaction fees of" if fees else f"a {invoice.kind} invoice of {formats.money(invoice.amount)} for"
    yield f"{invoice.number} {'lists' if fees else 'is'} {what} {whose}, issued on {formats.day(invoice.issued_at)}."
    yield from (INDENT + line for line in arithmetic(invoice.content.bill, fees=fees))
    yield from tax_ids(invoice.content)
    yield from usage.behind_invoice(tx, invoice)
    yield from settlements.terms_of(invoice)
    yield from settlements.changes_to(tx, invoice)
    if fees:
        yield "Each fee is charged as it arises, so this invoice is not paid as a whole."
        yield _unpaid_fees(tx, invoice.account, Collection.invoice == invoice.serial) or "All of them are paid."
    elif invoice.replaced_by:
        new = tx.row(Invoice, invoice.replaced_by)
        yield f"It was replaced on {formats.day(new.issued_at)} by {new.number}, which took over its payments and debt."
    elif invoice.closed_at is None:
        left = (
            "It is unpaid" if invoice.due == invoice.total else f"{formats.money(invoice.amount_due)} of it is unpaid"
        )
        yield f"{left}. {_why_unpaid(tx, invoice)}"
    elif invoice.status == "void":
        yield f"It was voided on {formats.day(invoice.closed_at)} as {invoice.void_reason}, and is no longer owed."
    else:
        yield f"It was paid on {formats.day(invoice.closed_at)}{_how_paid(tx, invoice)}."
    for minor, fate in ((invoice.refunded, "was refunded"), (invoice.reversed, "was taken back at the gateway")):
        if minor:
            yield f"{formats.money(Money(minor, invoice.currency))} of it {fate}."


def _how_paid(tx: Transaction, invoice: Invoice) -> str:
    if invoice.credited_to_due:
        return ", in part by a credit" if invoice.credited_to_due < invoice.total else ", by a credit"
    if (payment := last_payment(tx.session, invoice)) is None:
        bill = invoice.content.bill
        if bill.carried:
            return f", with no charge, as {formats.money(bill.carried)} was carried to the next invoice"
        return ", from the balance" if bill.paid_by_balance else ", with no charge"
    charge = tx.row(Attempt, payment)
    if charge.gateway == OFFLINE:
        return ", by hand"
    whose = f" of its manager {charge.account}" if charge.account != invoice.account else ""
    shared = f", in one charge of {formats.money(charge.amount)} for {len(charge.invoices):,} invoices"
    return f" by {charge.method}{whose}{shared if len(charge.invoices) > 1 else ''}"


def _why_unpaid(tx: Transaction, invoice: Invoice) -> str:
    if invoice.collection == "past_due":
        return f"It was due on {formats.moment(invoice.due_at)}, and waits for the customer to pay."
    if invoice.collection == "terms":
        return f"It is due on {formats.moment(invoice.due_at)}, and waits for the customer to pay."
    if invoice.collection == "kept_open" and not invoice.round:
        return "Its dunning has ended and kept it open, so it waits for the customer to pay."
    if invoice.failed_at:
        return f"Its payment first failed on {formats.day(invoice.failed_at)}: {_failures(tx, invoice)}."
    if invoice.round:
        return "Its payment is under way."
    return "It waits for auto pay." if invoice.pay_at else "It waits for the customer, who was sent a link to pay."


def _failures(tx: Transaction, invoice: Invoice) -> str:
    declined = select(Attempt).where(Attempt.account == invoice.payer, col(Attempt.state) == "declined")
    versions = versions_of(tx, invoice.serial)
    attempts = tx.session.exec(declined.where(Attempt.created_at >= versions[-1].issued_at).order_by(Attempt.id))
    numbers = {each.number for each in versions}
    ours = [each for each in attempts if numbers.intersection(each.invoices) and each.kind == "charge"]
    codes = {each.method: each.code or each.reason for each in ours}
    failures = [
        f"{method} was declined {'once' if times == 1 else f'{times:,} times'} ({codes[method]})"
        for method, times in Counter(each.method for each in ours).items()
    ]
    if failures:
        return listed(failures)
    return "there was no method that could be tried" if invoice.failure else "that was before it was imported"


def about_credit_note(note: CreditNote) -> Iterator[str]:
    total, day = formats.money(Money(note.total, note.currency)), formats.day(note.issued_at)
    yield f"{note.number} is a credit note of {total} on {note.content.credits_invoice}, issued on {day}."
    yield from (INDENT + line for line in arithmetic(note.content.bill))


def about_subscription(tx: Transaction, subscription: Subscription) -> Iterator[str]:
    schedule, status = subscription.schedule, subscription.status
    stands = {Status.GRACE: "in grace", Status.TRIALING: "in a trial"}.get(status) or spelled(status)
    since = f" since {formats.day(subscription.ended_at)}" if subscription.ended_at else ""
    holds = f", with {_phase(schedule.current)}" if status.running else ""
    yield f"Subscription {subscription.id} of account {subscription.account} is {stands}{since}{holds}."
    own = select(Invoice).where(
        Invoice.account == subscription.account, Invoice.subscription_serial == subscription.serial
    )
    last = tx.session.exec(own.order_by(col(Invoice.serial).desc()).limit(1)).first()
    if unpaid := tx.session.exec(own.where(col(Invoice.status) == "open").order_by(Invoice.serial)).all():
        yield from _owed(tx, unpaid)
    elif last and last.void_reason == "uncollectible":
        yield f"{last.number} of {formats.money(last.amount)} was never paid: {_failures(tx, last)}."
    elif last and last.closed_at and last.status == "paid":
        paid = f"{formats.day(last.closed_at)}{_how_paid(tx, last)}"
        yield f"Its last invoice, {last.number} of {formats.money(last.amount)}, was paid on {paid}."
    if dunning := dunning_of(tx, subscription):
        if dunning.on_terms and (overdue := oldest_unpaid(tx, subscription)):
            waits = "goes on" if status is Status.GRACE else "waits"
            yield f"It is {stands} because {overdue.number} is past its due date. Billing {waits} meanwhile."
        if dunning.on_terms and schedule.cancelling and schedule.period.end <= dunning.suspends_at:
            yield f"It will be cancelled on {formats.day(schedule.period.end)}, and its invoices stay owed."
        elif status is Status.GRACE:
            yield f"Unless it is paid, it will be suspended on {formats.moment(dunning.suspends_at)}."
        else:
            yield f"Unless it is paid, the suspension will be permanent on {formats.moment(dunning.ends_at)}."
    if not status.ended:
        yield from _terms_ahead(schedule)
    yield from usage.so_far(tx, subscription)
    if status.in_good_standing or (status is Status.GRACE and dunning and dunning.on_terms):
        yield from _next_bill(tx, subscription)


def _owed(tx: Transaction, invoices: Sequence[Invoice]) -> Iterator[str]:
    for invoice in invoices[:MOST]:
        yield f"It owes {formats.money(invoice.amount_due)} on {invoice.number}. {_why_unpaid(tx, invoice)}"
    if len(invoices) > MOST:
        yield f"It has {len(invoices) - MOST:,} more open invoices."


def _phase(phase: Phase) -> str:
    return f"{holding(phase.plan_id, phase.quantities)}, {phase.cycle}"


def _terms_ahead(schedule: BillingSchedule) -> Iterator[str]:
    if schedule.will_renew and schedule.next.plan_id != schedule.current.plan_id:
        yield f"On {formats.day(schedule.period.end)} it moves to {_phase(schedule.next)}."
    if discount := schedule.discount:
        off = formats.money(discount.amount) if discount.amount else formats.percent(discount.percent or Decimal())
        if discount.fits(schedule.next):
            yield f"It has {discount_terms(off, discount.coupon, discount.periods)}."
        else:
            yield f"Its discount of {off} is not for the next period's plan or cycle, and ends then."
    for repricing in schedule.next.repricings:
        yield f"New prices apply to the periods that start on or after {formats.day(repricing.at)}."


def _next_bill(tx: Transaction, subscription: Subscription) -> Iterator[str]:
    schedule, day = subscription.schedule, formats.day(subscription.schedule.period.end)
    facts = forecast_facts(tx, subscription)
    lapses = schedule.will_renew and facts.trial_lapses
    if schedule.trial:
        then = " Unless a payment method is added, it will be cancelled then, with no invoice." if lapses else ""
        yield f"Its trial ends on {formats.moment(schedule.period.end)}.{then}"
    if not schedule.will_renew:
        yield f"It will {'be cancelled' if schedule.cancelling else 'pause'} on {day}."
    which, so_far = "next invoice", " before later usage" if schedule.bills_usage else ""
    if facts.month_end and (bill := facts.usage_bill):
        yield f"Its next invoice, on {formats.day(facts.month_end)}, is for usage: {formats.money(bill.total)} so far."
        yield from (INDENT + line for line in arithmetic(bill))
        which = "invoice at the period's end"
    if bill := facts.period_end_bill:
        yield f"Its {which}, on {day}, {'would' if lapses else 'will'} be {formats.money(bill.total)}{so_far}:"
        yield from (INDENT + line for line in arithmetic(bill))


def about_account(tx: Transaction, account: Account) -> Iterator[str]:
    gone = f" It was deleted on {formats.day(account.deleted_at)}." if account.deleted_at else ""
    sms = f", and has {account.sms_credits:,} SMS credits" if tx.policy.has_sms or account.sms_credits else ""
    yield f"Account {account.id} is billed in {account.currency}{sms}.{gone}"
    if account.erased_at:
        unfinished = " That is not finished: some rows or closed runs may be left." if account.erasure else ""
        yield f"Its personal data was erased on {formats.day(account.erased_at)}.{unfinished}"
    if account.balance:
        yield f"Its balance is {balance_in_words(Money(account.balance, account.currency))}."
    if account.net_days:
        yield f"It is on terms of net {account.net_days}: its subscriptions and purchases are invoiced, not charged."
    if account.dunning:
        yield f"Its failed payments follow dunning policy {account.dunning}."
    methods = [each.id + " (skipped after a hard decline)" * each.blocked for each in methods_of(tx.session, account)]
    yield f"A payment tries {', then '.join(methods)}." if methods else "It has no payment method."
    subscriptions = live_subscriptions(tx.session, account.id)
    for subscription in subscriptions[:MOST]:
        yield next(about_subscription(tx, subscription))
    if len(subscriptions) > MOST:
        yield f"It has {len(subscriptions) - MOST:,} more subscriptions."
    unpaid = select(Invoice).where(Invoice.account == account.id, col(Invoice.status) == "open")
    yield from _owed(tx, tx.session.exec(unpaid.order_by(Invoice.serial)).all())
    if fees := _unpaid_fees(tx, account.id):
        yield fees


def about_tax(tx: Transaction, account: Account) -> Iterator[str]:
    if account.tax_id:
        yield f"The account's tax id is {account.tax_id}."
    yield from about_missing_country(tx, account)


def about_missing_country(tx: Transaction, account: Account) -> Iterator[str]:
    if not account.deleted_at and untaxed_for_want_of_country(account.taxpayer, tx.policy):
        yield f"The account has no country, so it pays no tax. Give it one with `duebook update-account {account.id}`."


def _unpaid_fees(tx: Transaction, account: str, *conditions: bool) -> str | None:
    owed = select(Collection.currency, func.sum(Collection.fee)).where(Collection.account == account, *conditions)
    owed = owed.where(col(Collection.paid_by).is_(None), Collection.fee > 0).group_by(Collection.currency)
    sums = [formats.money(Money(int(minor), currency)) for currency, minor in sorted(tx.session.exec(owed))]
    return f"Fees of {listed(sums)} are still owed, and are tried with the next fee invoice." if sums else None
