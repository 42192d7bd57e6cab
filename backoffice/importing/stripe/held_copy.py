"""Makes the books show a customer as Stripe has it now, in an account that is held."""

from dataclasses import dataclass

from sqlmodel import col, func, select

from backoffice.importing.schedule import discount_of, pending_lines_of, schedule_of, with_scheduled
from backoffice.importing.stripe.conversion import Conversion
from backoffice.importing.stripe.findings import Inexpressible
from backoffice.importing.usage import take_up_usage, void_imported_usage
from backoffice.importing.values import ImportedSubscription
from backoffice.importing.writing import (
    IMPORT,
    Kind,
    fingerprint,
    give_discount,
    take_up_dunning,
    write_account,
    write_subscription,
)
from billing.accounts.balance import move_balance
from billing.accounts.contacts import ALL_GROUPS, find_contact, put_contact, remove_contact
from billing.accounts.holds import hold_account
from billing.accounts.methods import keep, named_method
from billing.accounts.profile import update_account
from billing.invoices.receivables import mark_void
from billing.metadata import set_metadata
from billing.subscriptions.ending import end_at_once
from billing.subscriptions.status import change_schedule, set_status
from billing.subscriptions.trials import schedule_trial
from billing.transaction import Transaction
from duebook.commands import RemoveContact, UpdateAccount
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Status
from models.accounts import Account, methods_of, methods_with_token
from models.balances import BalanceEntry
from models.cutovers import Cutover
from models.feed import EventRow, Result, newest_events
from models.invoices import Invoice
from models.subscriptions import (
    Subscription,
    add_pending_lines,
    clear_pending_lines,
    latest_subscription,
    live_subscriptions,
)
from rules.calendar import Period, months_until
from rules.debts import Debt, DebtKind
from rules.lifecycle import notice_time
from rules.value import Value

HOLD_REASON = "Imported from Stripe, and held until the cut-over."
_DETAILS = ("name", "address", "buyer_details", "tax_id", "tax_certificate", "net_days", "po_number")
_HARMLESS = ("assign_seat", "unassign_seat", "update_subscription", "cancel", "payment_updated")
"""What these commands did to a held copy outlasts its update."""


class CarriedDebt(Value):
    """An entry of `Cutover.debts`."""

    serial: str
    """Of our invoice."""
    stands_for: tuple[str, ...]
    terms: str
    """Its sum and status. While those and Stripe's invoices are the same, ours is left alone."""


def copy_customer(tx: Transaction, conversion: Conversion) -> Cutover | None:
    """None for a customer that has no subscription at Stripe and no copy. This may add notes to the conversion."""
    account, cutover, rows = (
        tx.find_account(conversion.customer),
        tx.find(Cutover, conversion.customer),
        conversion.rows,
    )
    if account is None:
        if not rows:
            return None
        if any(row.method and methods_with_token(tx.session, "stripe", row.method.token) for row in rows):
            raise Inexpressible("Another account here has this customer's card, so it may have been imported already.")
        write_account(tx, rows[0])
        account, cutover = tx.account(conversion.customer), tx.add(Cutover(account=conversion.customer, debts={}))
    elif cutover is None:
        raise Inexpressible("The books have an account with this id, which did not come from `--from stripe`.")
    elif rows:
        _update_account(tx, account, rows[0])
    hold_account(tx, account, HOLD_REASON)
    _Copy(tx, account, cutover, conversion).update()
    return cutover


def _is_news(tx: Transaction, kind: Kind, row: ImportedSubscription) -> bool:
    result = tx.row(Result, (f"import/{kind}", getattr(row, kind)))
    before, result.fingerprint = result.fingerprint, fingerprint(kind, row)
    return result.fingerprint != before


def _update_account(tx: Transaction, account: Account, row: ImportedSubscription) -> None:
    if row.currency != account.currency:
        raise Inexpressible("The customer's currency has changed since the import, and an account's cannot.")
    if not _is_news(tx, "account", row):
        return
    given = {name: getattr(row, name) for name in _DETAILS}
    emptied = tuple(name for name, value in given.items() if value is None)
    update_account(tx, UpdateAccount.model_validate(given | {"account": account.id, "clear": emptied}))
    set_metadata(tx, account, row.account_metadata)
    imported = EventRow.account == account.id, EventRow.cause == IMPORT, EventRow.type == EventType.CONTACT_SET.value
    last = tx.session.exec(select(EventRow).where(*imported).order_by(col(EventRow.position).desc())).first()
    if last and (before := last.details["email"]).lower() != row.email.lower():
        put_contact(tx, account, row.email, admin=True, groups=ALL_GROUPS)
        if find_contact(tx, account.id, before):
            remove_contact(tx, RemoveContact(account=account.id, email=before))


@dataclass
class _Copy:
    tx: Transaction
    account: Account
    cutover: Cutover
    conversion: Conversion

    def update(self) -> None:
        tx, rows = self.tx, self.conversion.rows
        for each in live_subscriptions(tx.session, self.account.id):
            if each.id not in {row.subscription for row in rows} and tx.find(Result, ("import/subscription", each.id)):
                self._end(each)
        for row in rows:
            subscription = latest_subscription(tx.session, row.subscription)
            if subscription is None:
                self._follow_debt(write_subscription(tx, row), row)
            elif subscription.account != self.account.id:
                raise Inexpressible("The books have one of its subscriptions under another account.")
            elif subscription.status.ended:
                raise Inexpressible(
                    "A subscription was cancelled here, and Stripe still bills it. Cancel it there too."
                )
            else:
                if _is_news(tx, "subscription", row):
                    self._update_subscription(tx.keep(subscription), row)
                self._follow_debt(subscription, row)
                if set(self._commands(subscription)) - set(_HARMLESS):
                    self.conversion.add(
                        "note",
                        row.subscription,
                        "It was changed here while held. Stripe's terms may have replaced that.",
                    )
        self._follow_balance()
        self._follow_methods()

    def _commands(self, subscription: Subscription) -> list[str]:
        """The newest first."""
        accepted = [EventType.COMMAND_ACCEPTED.value]
        return [each.cause for each in newest_events(self.tx.session, subscription.id, accepted, after=0, limit=1000)]

    def _end(self, subscription: Subscription) -> None:
        """It has ended at Stripe, where all that it owes stays."""
        self._drop_debt(subscription.id)
        void_imported_usage(self.tx, subscription)
        end_at_once(self.tx, subscription)
        self.conversion.add(
            "note", subscription.id, "It has ended at Stripe since the import, so its copy is cancelled."
        )

    def _update_subscription(self, subscription: Subscription, row: ImportedSubscription) -> None:
        tx, old, schedule = self.tx, subscription.schedule, schedule_of(row, self.tx.policy)
        if row.status == "trialing":
            trial = Period(row.trial_start or old.period.start, row.next_billing)
            schedule = schedule.in_trial(trial)
        else:
            schedule = schedule.started(row.anchor).but(months=months_until(row.anchor, row.next_billing))
        schedule = with_scheduled(schedule, row, tx.policy)
        # An item stays when its quantity falls to zero, and that is also what ends its users' seats.
        gone = {name: item.but(quantity=0) for name, item in old.current.items.items() if name not in row.seats}
        current, later = (phase.but(items=phase.items | gone) for phase in (schedule.current, schedule.next))
        asked = next((each for each in self._commands(subscription) if each in ("cancel", "uncancel")), None)
        schedule = schedule.but(current=current, next=later, cancelling=schedule.cancelling or asked == "cancel")
        discount = discount_of(row.discount, row, tx.policy) if row.discount else None
        if not subscription.status.overdue:
            set_status(tx, subscription, Status.TRIALING if schedule.trial else Status.ACTIVE)
        noticed = notice_time(schedule, tx.policy) < tx.now
        change_schedule(tx, subscription, schedule.but(noticed=noticed, discount=discount and old.discount))
        if schedule.trial and schedule.period != old.period:
            schedule_trial(tx, subscription, schedule.period)
        if discount and discount != old.discount:
            give_discount(tx, subscription, discount)
        self.account.has_had_trial |= bool(row.trial_end)
        set_metadata(tx, subscription, row.subscription_metadata)
        clear_pending_lines(tx.session, subscription)
        add_pending_lines(tx.session, subscription, pending_lines_of(row, tx.policy))
        take_up_usage(tx, subscription, row)

    def _follow_debt(self, subscription: Subscription, row: ImportedSubscription) -> None:
        tx, known = self.tx, self._debt_of(row.subscription)
        theirs = tuple(each.id for each in self.conversion.debts.get(row.subscription, ()))
        terms = f"{row.amount_due} {row.status} {row.due_at}"
        if known and (known.stands_for, known.terms) == (theirs, terms):
            return
        if known and set(theirs) & set(known.stands_for) and tx.row(Invoice, known.serial).status != "open":
            raise Inexpressible("An overdue invoice was settled here, and is open at Stripe. Settle it there too.")
        self._drop_debt(row.subscription)
        set_status(tx, subscription, Status(row.status))
        if theirs:
            # Stripe's invoices may change while the copy is held, so one period can have several of ours.
            named = select(func.count()).where(Invoice.subscription_serial == subscription.serial)
            debt = Debt(DebtKind.RENEWAL, subscription.id, f"stripe/{tx.session.exec(named).one() + 1}")
            carried = CarriedDebt(
                serial=take_up_dunning(tx, subscription, row, debt).serial, stands_for=theirs, terms=terms
            )
            self.cutover.debts = self.cutover.debts | {row.subscription: carried.model_dump(mode="json")}

    def _debt_of(self, subscription: str) -> CarriedDebt | None:
        stored = self.cutover.debts.get(subscription)
        return CarriedDebt.model_validate(stored) if stored else None

    def _drop_debt(self, subscription: str) -> None:
        if (known := self._debt_of(subscription)) is None:
            return
        self.cutover.debts = {name: each for name, each in self.cutover.debts.items() if name != subscription}
        if (invoice := self.tx.row(Invoice, known.serial)).status == "open":
            if invoice.round:
                raise Inexpressible("A payment of its overdue invoice is waiting here. Settle that invoice here too.")
            mark_void(self.tx, invoice, "cancelled", quietly=True)
            invoice.dunned = False

    def _follow_balance(self) -> None:
        """By the difference, so that an adjustment that was made here stays."""
        rows, account = self.conversion.rows, self.account
        theirs = Money.parse((rows and rows[0].credit_balance) or "0", account.currency).minor
        imported = select(BalanceEntry.minor).where(BalanceEntry.account == account.id, BalanceEntry.cause == IMPORT)
        move_balance(self.tx, account, theirs - sum(self.tx.session.exec(imported)), "import", None)

    def _follow_methods(self) -> None:
        """A card that Stripe no longer charges is forgotten here, and stays attached there."""
        tx, account = self.tx, self.account
        theirs = {row.method.id: row.method for row in self.conversion.rows if row.method}
        added = EventRow.account == account.id, EventRow.cause == IMPORT, EventRow.type == EventType.METHOD_ADDED.value
        imported = {each.details["method"] for each in tx.session.exec(select(EventRow).where(*added))}
        for method in methods_of(tx.session, account):
            if given := theirs.get(method.id):
                method.label, method.expires = given.label, given.expires
            elif method.id in imported:
                method.state = "gone"
                account.primary_method = None if account.primary_method == method.serial else account.primary_method
                tx.emit(EventType.METHOD_REMOVED, account.id, method=method.id)
                tx.touch(account)
        stored = {method.id: method for method in methods_of(tx.session, account)}
        for name, given in theirs.items():
            stored[name] = stored.get(name) or named_method(tx, account, given)
        for method in sorted(stored.values(), key=lambda each: each.id not in theirs):
            keep(tx, account, method, primary=False)  # The first becomes the primary, if there is none.
