"""A command's `expect`: the values that its sender saw, which are checked under the same lock as the change."""

import re
from collections.abc import Iterable, Mapping

from billing.accounts.contacts import find_contact
from billing.notices.emails import was_acted_on
from billing.payments.rounds import overdue_invoices
from billing.subscriptions.status import agreed_bill
from billing.transaction import Transaction
from duebook.commands import Command
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.fields import Address, rfc3339
from duebook.money import Money
from models.accounts import Account, Contact, methods_of
from models.feed import was_accepted_since
from models.invoices import Invoice, invoice_numbered
from models.outbox import Notice
from models.payments import Round, rounds_paid_by
from models.subscriptions import Seat, Subscription, account_of, holder_ignoring_case, latest_subscription

ADDRESS = tuple(f"address.{name}" for name in Address.model_fields)
OF_SUBSCRIPTION = ("status", "seats", "plan", "next_plan", "next_cycle", "discount", "cancelling", "next_invoice")
SUMS = "sums"
"""The one name that is checked after the command's handler, since it is what that would charge or refund."""


def refuse_if_stale(tx: Transaction, command: Command, account: Account | None) -> None:
    subscription = getattr(command, "subscription", None)
    expected = {name: value for name, value in (command.expect or {}).items() if name != SUMS}
    if expected and account is None and subscription and (owner := account_of(tx.session, subscription)):
        account = tx.enter(owner)  # A usage event's workflow does not know its account.
    if expected and (changed := changed_since(tx, account, subscription, expected)):
        # What follows a colon may be personal.
        names = ", ".join(dict.fromkeys(name.partition(":")[0] for name in changed))
        raise Refused(Code.STALE, f"This has changed since it was read: {names}.")


def sums_of(tx: Transaction) -> str:
    """The rounds and invoices of this transaction's command, as in `purchase=1200 refund=500 invoice=900`."""
    own = (round_ for round_ in tx.unsettled if round_.origin is tx.origin)
    rounds = [f"{_kind_of(round_)}={round_.minor + round_.to_balance}" for round_ in own]
    return " ".join([*rounds, *(f"invoice={invoice.total}" for invoice in issued_in(tx))])


def issued_in(tx: Transaction) -> list[Invoice]:
    return [each["details"]["invoice"] for each in tx.events if each["type"] == EventType.INVOICE_ISSUED]


def _kind_of(round_: Round) -> str:
    return "refund" if round_.is_refund else "purchase" if round_.is_purchase else "payment"


def refuse_other_sums(tx: Transaction, command: Command) -> None:
    if (expected := (command.expect or {}).get(SUMS)) is None:
        return
    seen, now = expected.split(), sums_of(tx).split()
    if len(seen) != len(now) or not all(map(_is_as_seen, seen, now)):
        raise Refused(Code.STALE, f"This has changed since it was read: {SUMS}.")


def _is_as_seen(seen: str, now: str) -> bool:
    """A proration falls while its sender reads, so a purchase may be lower by a hundredth, rounded up."""
    if seen == now or not all(re.fullmatch("purchase=[0-9]{1,18}", each) for each in (seen, now)):
        return seen == now
    before, after = (int(each.removeprefix("purchase=")) for each in (seen, now))
    return before * 99 // 100 <= after <= before


def changed_since(
    tx: Transaction, account: Account | None, subscription: str | None, expected: Mapping[str, str]
) -> dict[str, str]:
    """The current value of each name whose value is not the expected one."""
    now = values_of(tx, account, latest_subscription(tx.session, subscription) if subscription else None, expected)
    return {name: value for name, value in now.items() if value != expected[name]}


def values_of(
    tx: Transaction, account: Account | None, subscription: Subscription | None, names: Iterable[str]
) -> dict[str, str]:
    """The current value of each name, as text. It is empty for something that is missing or switched off."""
    live = subscription if subscription and not subscription.status.ended else None
    values = {}
    for name in names:
        if name in OF_SUBSCRIPTION or name.startswith("holder:"):
            values[name] = _of_subscription(tx, live, name) if live else ""
        else:
            values[name] = _of_account(tx, account, name) if account else ""
    return values


def _of_account(tx: Transaction, account: Account, name: str) -> str:
    match name.split(":", 1):
        case ["name" | "buyer_details" | "tax_id" | "po_number" | "net_days"]:
            return str(getattr(account, name) or "")
        case [_] if name in ADDRESS:
            return getattr(account.address or Address(), name.removeprefix("address.")) or ""
        case ["auto_pay" | "consolidate"]:
            return "on" if getattr(account, name) else ""
        case ["methods"]:
            return " ".join(method.id for method in methods_of(tx.session, account))
        case ["contact", email]:
            return choices_of(contact) if (contact := find_contact(tx, account.id, email)) else ""
        case ["overdue"]:
            return str(Money.total((each.amount_due for each in overdue_invoices(tx, account)), account.currency))
        case ["undecided"]:
            return " ".join(each.id for each in rounds_paid_by(tx.session, account.id) if each.is_purchase)
        case ["invoice", number]:
            invoice = invoice_numbered(tx.session, number)
            ours = invoice and account.id in (invoice.account, invoice.payer)
            return f"{invoice.status} {invoice.amount_due} {invoice.creditable}" if invoice and ours else ""
        case ["sent", which] if asked := re.fullmatch("([a-z_]+):([0-9]{1,18})", which):
            return "on" if was_accepted_since(tx.session, account.id, asked[1], int(asked[2])) else ""
        case ["notice", notice_id]:
            notice = tx.find(Notice, notice_id)
            return "current" if notice and notice.account == account.id and not was_acted_on(tx, notice) else ""
    raise Refused(Code.INVALID, "expect: one of its names is not known.")


def choices_of(contact: Contact) -> str:
    return " ".join(["admin" if contact.admin else "contact", *contact.groups])


def _of_subscription(tx: Transaction, subscription: Subscription, name: str) -> str:
    schedule, status = subscription.schedule, subscription.status
    match name:
        case "status":
            return "overdue" if status.overdue else status.value
        case "seats":
            return " ".join(f"{product}={count}" for product, count in sorted(schedule.next.quantities.items()))
        case "plan" | "next_plan":
            return (schedule.current if name == "plan" else schedule.next).plan_id or ""
        case "discount":
            return schedule.discount.coupon or "given" if schedule.discount else ""
        case "next_cycle":
            return schedule.next.cycle
        case "cancelling":
            return "on" if schedule.cancelling else ""
        case "next_invoice":
            bill = agreed_bill(tx, subscription) if status.running else None
            return f"{rfc3339(schedule.period.end)} {bill.total if bill else 0}" if status.running else ""
    product, _, user = name.removeprefix("holder:").partition(":")
    return holder_like(tx, subscription, product, user) or ""


def holder_like(tx: Transaction, subscription: Subscription, product: str, user: str) -> str | None:
    """This user if they hold a seat, or else a holder whose email address differs only in letter case."""
    if tx.find(Seat, (subscription.serial, product, user)):
        return user
    return holder_ignoring_case(tx.session, subscription, product, user) if "@" in user else None
