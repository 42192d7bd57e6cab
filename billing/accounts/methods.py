"""Storing, ordering and removing payment methods."""

from billing.accounts.balance import touch_trials
from billing.invoices.autopay import replan
from billing.lookups import named_account, named_subscription
from billing.notices.notify import notify
from billing.payments.rounds import refuse_more_overdue, retry_failed_payments
from billing.transaction import Transaction
from duebook import fields
from duebook.commands import AddMethod, MakePrimary, PaymentUpdated, RemoveMethod
from duebook.errors import Code, Refused
from duebook.events import EventType
from models.accounts import SANDBOX, Account, Method, methods_of, never_stored_method
from models.columns import new_id
from models.invoices import has_failed_payment
from models.payments import Round, rounds_waiting_for_seller
from models.subscriptions import Subscription, needs_a_card
from rules.calendar import card_expires_at
from rules.notices import Facts

MAX_METHODS = 100


def named_method(tx: Transaction, account: Account, given: str | fields.Method) -> Method:
    """A stored method, or a new, provisional one, which `keep` stores."""
    stored = {method.id: method for method in methods_of(tx.session, account)}
    if isinstance(given, str):
        if given not in stored:
            raise Refused(Code.NOT_FOUND, f"Account {account.id} has no method {given}.")
        return stored[given]
    if len(stored.keys() | {given.id}) > MAX_METHODS:
        raise Refused(Code.INVALID, f"An account may have at most {MAX_METHODS} payment methods.", about="methods")
    details = given.model_dump()
    gateway = details["gateway"] = gateway_for(tx, account.clock, given)
    # A card that was declined, and so never stored, is still the same card when it is offered again.
    if method := never_stored_method(tx.session, account.id, id=given.id, gateway=gateway, token=given.token):
        return method.sqlmodel_update(details | {"state": "provisional", "blocked": False})
    return tx.add(Method(serial=new_id("mtd"), account=account.id, state="provisional", **details))


def gateway_for(tx: Transaction, clock: str | None, given: fields.Method) -> str:
    known = ", ".join(tx.resources.gateway_names)
    if given.gateway is None and tx.resources.live:
        raise Refused(Code.INVALID, f"method.gateway is required once a live gateway is configured: {known}.")
    gateway = given.gateway or SANDBOX
    if gateway not in tx.resources.gateway_names:
        raise Refused(Code.INVALID, f"method.gateway: {gateway} is not in use here; expected one of {known}.")
    if clock and gateway != SANDBOX:
        raise Refused(Code.INVALID, "An account on a test clock cannot use a live gateway.")
    return gateway


def keep(tx: Transaction, account: Account, method: Method, *, primary: bool) -> bool:
    """Store a method that is provisional, in place of any with its id. True if it became the primary."""
    if method.state == "provisional":
        stored = methods_of(tx.session, account)
        method.rank = max((other.rank for other in stored), default=0) + 1
        if replaced := next((other for other in stored if other.id == method.id), None):
            method.rank, primary = replaced.rank, primary or replaced.serial == account.primary_method
            retire(tx, account, replaced)
            tx.session.flush()  # The old row gives up the id before the new one takes it.
        method.state = "stored"
        tx.find_by(account.id, "customer", method.customer)
        details = {"gateway": method.gateway, "kind": method.kind, "expires": method.expires}
        tx.emit(EventType.METHOD_ADDED, account.id, method=method.id, **details)
    first = account.primary_method is None
    becomes_primary = method.state == "stored" and method.serial != account.primary_method and (primary or first)
    if becomes_primary:
        _set_primary(tx, account, method)
    return becomes_primary


def retire(tx: Transaction, account: Account, method: Method) -> None:
    """The account's workflow detaches it at its gateway, once no attempt on it is undecided."""
    method.state, method.detach_at = "removed", tx.now
    tx.touch(account)


def _set_primary(tx: Transaction, account: Account, method: Method | None) -> None:
    had_one = account.primary_method is not None
    account.primary_method, account.expiry_noticed_to = method.serial if method else None, tx.now
    tx.touch(account)
    if method:
        tx.emit(EventType.METHOD_PRIMARY, account.id, method=method.id)
    if had_one != (method is not None):
        replan(tx, account)
        touch_trials(tx, account)


def try_again(tx: Transaction, account: Account, only: Subscription | None = None, *, new_method: bool) -> None:
    """Retry failed payments. Under a hold that waits for the release, and happens only if a method was added."""
    if tx.holds(account):
        if not new_method:
            return
        only = None
    retry_failed_payments(tx, account, only)
    for round_ in _resume_blocked_rounds(tx, account):
        round_.passed = ()  # Something has changed, so a card that was declined is tried again too.


def _resume_blocked_rounds(tx: Transaction, account: Account) -> list[Round]:
    waiting = rounds_waiting_for_seller(tx.session, account.id)
    for round_ in waiting:
        round_.due_at = tx.now
        tx.touch(round_)
    return waiting


def store(tx: Transaction, account: Account, given: str | fields.Method, *, primary: bool = False) -> None:
    new = not isinstance(given, str)
    primary = primary or (new and has_failed_payment(tx.session, account.id))
    keep(tx, account, named_method(tx, account, given), primary=primary)


def add_method(tx: Transaction, command: AddMethod) -> None:
    account = named_account(tx, command.account)
    refuse_more_overdue(tx, account, command.overdue_at_most)
    store(tx, account, command.method, primary=command.primary)
    try_again(tx, account, new_method=True)


def make_primary(tx: Transaction, command: MakePrimary) -> None:
    account = named_account(tx, command.account)
    refuse_more_overdue(tx, account, command.overdue_at_most)
    store(tx, account, command.method, primary=True)
    try_again(tx, account, new_method=False)


def payment_updated(tx: Transaction, command: PaymentUpdated) -> None:
    only = named_subscription(tx, command.subscription, even_pending=True) if command.subscription else None
    account = named_account(tx, only.account if only else str(command.account))
    if command.method:
        store(tx, account, command.method, primary=True)
    try_again(tx, account, only, new_method=isinstance(command.method, fields.Method))


def remove_method(tx: Transaction, command: RemoveMethod) -> None:
    account = named_account(tx, command.account)
    _remove(tx, account, [named_method(tx, account, command.method)])


def remove_all_methods(tx: Transaction, account: Account) -> None:
    _remove(tx, account, methods_of(tx.session, account))


def _remove(tx: Transaction, account: Account, methods: list[Method]) -> None:
    for method in methods:
        retire(tx, account, method)
        tx.emit(EventType.METHOD_REMOVED, account.id, method=method.id)
    if any(method.serial == account.primary_method for method in methods):
        _set_primary(tx, account, next(iter(methods_of(tx.session, account)), None))
    _resume_blocked_rounds(tx, account)


def warn_of_expiry(tx: Transaction, account: Account) -> None:
    account.expiry_noticed_to = tx.now
    card = tx.row(Method, account.primary_method)
    if card.expires and needs_a_card(tx.session, account.id):
        notify(tx, "card_expiry", account.id, Facts(method=card.shown_as, expires_at=card_expires_at(card.expires)))
