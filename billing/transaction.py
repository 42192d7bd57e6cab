"""One change to the books: its lock, its time, its events and its numbers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Any, Self, TypeVar

from sqlalchemy import bindparam
from sqlalchemy.orm import class_mapper
from sqlmodel import Session, SQLModel, select
from sqlmodel.sql.expression import SelectOfScalar

from billing.resources import Resources
from duebook.addresses import account_workflow, subscription_workflow
from duebook.errors import DuebookError
from duebook.events import Event, EventType
from duebook.fields import rfc3339
from duebook.money import Money
from models import clock
from models.accounts import Account, account_and_manager
from models.columns import new_id
from models.committing import Unnumbered, commit_with_events
from models.feed import EventRow, append_events, count
from models.invoices import CreditNote, Invoice
from models.payloads import FeedCursor
from models.payments import Origin, Round
from models.prefetch import Prefetch
from models.search import Findable, Source, add_terms, remove_terms
from models.subscriptions import Subscription
from models.timing import Clock, Hold, Wakeup, holds_in_force
from rules.documents import SubCentPrice
from rules.policy import Series

Row = TypeVar("Row", bound=SQLModel)


class InvariantViolation(DuebookError):
    """An invariant does not hold. The workflow that met it stops and asks for a person."""


def real_now() -> datetime:
    """The database's time on PostgreSQL. Never ask the host for the time of anything that is billed."""
    return clock.now().replace(microsecond=0)


class Transaction:
    """A database transaction that locks the accounts it reads, and numbers its events and documents at the end."""

    def __init__(self, resources: Resources, session: Session, workflow: str, origin: Origin) -> None:
        self.resources = resources
        self.policy = resources.policy
        self.session = session
        self.workflow = workflow
        self.origin = origin
        self.accounts: dict[str, Account] = {}
        """The accounts that are locked."""
        self.touched: dict[str, str] = {}
        """Other workflows whose steps or state may have changed, each with its account."""
        self.unsettled: list[Round] = []
        """Rounds that may end without a gateway. `settle_rounds` ends them."""
        self.before_finish: dict[str, Callable[[], None]] = {}
        """Work that needs the transaction's final state. It runs once for each key."""
        self.events: list[dict[str, Any]] = []
        self.clock = resources.rehearsal
        self.prefetch: Prefetch | None = None
        self.committed = False
        self._locking = True
        self._now: datetime | None = None
        self._holds: dict[str | None, list[Hold]] = {}
        self._rows: list[SQLModel] = []
        self._unnumbered: list[Invoice | CreditNote] = []
        self._findable: set[Findable] = set()

    @property
    def now(self) -> datetime:
        """Read once, after the lock is taken, so that an account's events never go back in time."""
        if self._now is None:
            self._now = self.row(Clock, self.clock).now if self.clock else real_now()
        return self._now

    @property
    def waker(self) -> str | None:
        """Who will wake the workflows that this touches. A rehearsal ticks each in turn, so that it repeats exactly."""
        return None if self.resources.rehearsal else self.workflow

    @property
    def is_recovering(self) -> bool:
        """Its workflow has the commands of an interrupted run to execute, before any step."""
        wakeup = self.find(Wakeup, self.workflow)
        return wakeup is not None and wakeup.interrupted

    def without_locks(self) -> Self:
        """For work that only reads accounts, and must never hold up their money."""
        self._locking = False
        return self

    def use_clock(self, clock: str | None) -> None:
        if clock != self.clock:
            self.clock, self._now = clock, None

    def enter(self, account_id: str) -> Account | None:
        """Lock the account that this transaction is about, and take its clock."""
        account = self.find_account(account_id)
        if account:
            self.use_clock(account.clock)
        return account

    def find_account(self, account_id: str) -> Account | None:
        if account_id not in self.accounts:
            found = account_and_manager(self.session, account_id, lock=self._locking)
            self.accounts |= {account.id: account for account in found}
        return self.accounts.get(account_id)

    def account(self, account_id: str) -> Account:
        if (account := self.find_account(account_id)) is None:
            raise InvariantViolation(f"Account {account_id} is missing from the books.")
        return account

    def find(self, table: type[Row], key: Any) -> Row | None:
        values = key if isinstance(key, tuple) else (key,)
        row = self.session.identity_map.get(self.session.identity_key(table, values))
        if row is None:
            # Only a new row of this table could change the answer; for anything else the writes can wait, and merge.
            flushing = {"autoflush": any(isinstance(new, table) for new in self.session.new)}
            keys = {f"key{n}": value for n, value in enumerate(values)}
            row = self.session.exec(_by_key(table), params=keys, execution_options=flushing).first()
        return None if row is None else self.keep(row)

    def keep(self, row: Row) -> Row:
        """The session forgets a row that nothing refers to, and would read it again."""
        self._rows.append(row)
        return row

    def kept(self, table: type[Row]) -> list[Row]:
        """The rows of this table that have been read or added so far."""
        return list({id(row): row for row in self._rows if isinstance(row, table)}.values())

    def use_prefetch(self, prefetch: Prefetch) -> None:
        self.prefetch = prefetch
        self._rows += [prefetch.subscription, *prefetch.rows]
        if not prefetch.held:
            self._holds[prefetch.subscription.account] = []

    def row(self, table: type[Row], key: Any) -> Row:
        if key is None or (row := self.find(table, key)) is None:
            raise InvariantViolation(f"{table.__name__} {key} is missing from the books.")
        return row

    def add(self, row: Row) -> Row:
        self.session.add(row)
        return self.keep(row)

    def holds(self, account: Account | None) -> list[Hold]:
        name = account.id if account else None
        if name not in self._holds:
            self._holds[name] = holds_in_force(self.session, name)
        return self._holds[name]

    def holds_changed(self) -> None:
        self._holds.clear()

    def touch(self, row: Account | Subscription | Round) -> None:
        """Mark the workflow that owns this row, so that it is woken to read the books again."""
        if isinstance(row, Account):
            self.touched[account_workflow(row.id)] = row.id
        else:
            workflow = row.owner if isinstance(row, Round) else subscription_workflow(row.id)
            self.touched[workflow] = row.account

    @contextmanager
    def acting_for(self, origin: Origin) -> Iterator[None]:
        before, self.origin = self.origin, origin
        try:
            yield
        finally:
            self.origin = before

    def emit(self, kind: EventType, account: str | None, subscription: str | None = None, /, **details: Any) -> None:
        """An invoice or credit note among the details stands for its number, which it may not have yet."""
        if self.committed:
            raise InvariantViolation(f"{kind} came after the commit.")
        if unlisted := details.keys() - kind.fields:
            raise InvariantViolation(f"{kind} has no field {min(unlisted)}.")
        event = {"id": new_id("evt"), "at": self.now, "type": kind.value, "details": details}
        event |= {"cause": self.origin.cause, "by": self.origin.by, "actor": self.origin.actor}
        self.events.append(event | {"account": account, "subscription": subscription})

    def events_so_far(self) -> list[Event]:
        """Without positions, and without those that name a document which is yet to be numbered."""
        new = {id(document) for document in self._unnumbered}
        known = (each for each in self.events if new.isdisjoint(map(id, each["details"].values())))
        return [EventRow(position=0, **each | {"details": as_json(each["details"])}).event for each in known]

    def find_by(self, account: str, source: Source, text: str | None, *, in_place_of: str | None = None) -> None:
        """Let a search find the account by this text."""
        if in_place_of:
            self._findable.discard(Findable(account, source, in_place_of))
            remove_terms(self.session, Findable(account, source, in_place_of))
        if text:
            self._findable.add(Findable(account, source, text))

    def number(self, document: Invoice | CreditNote) -> None:
        self._unnumbered.append(self.add(document))

    def finish(self) -> FeedCursor | None:
        """Number the documents and the events. Counters are shared by all accounts, so they are taken last."""
        self._write_rows()
        self._number_documents()
        events, self.events = self.events, []
        return append_events(self.session, _as_stored(events)) if events else None

    def commit(self) -> FeedCursor | None:
        """Finish and commit. Nothing may be written after this, since the locks are gone."""
        cursor = self.finish() if self.resources.db.embedded else self._finish_at_the_server()
        self.session.commit()
        self.committed = True
        return cursor

    def _finish_at_the_server(self) -> FeedCursor | None:
        self._write_rows()
        if not self.events or len(self._unnumbered) > 1:
            self._number_documents()
        new = next((Unnumbered(each, self._series(type(each))) for each in self._unnumbered), None)
        events, self.events, self._unnumbered = self.events, [], []
        return commit_with_events(self.session, _as_stored(events, new), new) if events else None

    def _write_rows(self) -> None:
        waiting, self.before_finish = self.before_finish, {}
        for work in waiting.values():
            work()
        self.session.flush()
        if self._findable:
            add_terms(self.session.connection(), self._findable)
            self._findable.clear()
        self._unnumbered = [each for each in self._unnumbered if each.number is None]

    def _series(self, table: type[Invoice | CreditNote]) -> Series:
        return self.policy.numbering.invoices if table is Invoice else self.policy.numbering.credit_notes

    def _number_documents(self) -> None:
        for table in (Invoice, CreditNote):
            if documents := [each for each in self._unnumbered if isinstance(each, table)]:
                series = self._series(table)
                taken = count(self.session, str(table.__tablename__), len(documents), at_least=series.first)
                for document, sequence in zip(documents, taken, strict=True):
                    document.sequence, document.number = sequence, series.number(sequence)
        self.session.flush()
        self._unnumbered = []


@contextmanager
def writing(resources: Resources, workflow: str, cause: str) -> Iterator[Transaction]:
    """Committed when the block ends. From outside a workflow, give any name that is no workflow's, such as `import`."""
    with resources.write() as session:
        tx = Transaction(resources, session, workflow, Origin(cause=cause))
        yield tx
        if not tx.committed:
            tx.commit()


@contextmanager
def reading(resources: Resources) -> Iterator[Transaction]:
    """A transaction for reading. It takes no lock and is never committed."""
    with resources.read() as session:
        yield Transaction(resources, session, "reader", Origin(cause="read")).without_locks()


@cache
def _by_key(table: type[SQLModel]) -> SelectOfScalar[Any]:
    key = class_mapper(table).primary_key
    return select(table).where(*(column == bindparam(f"key{n}") for n, column in enumerate(key)))


def _as_stored(events: list[dict[str, Any]], new: Unnumbered | None = None) -> list[dict[str, Any]]:
    return [event | {"details": as_json(event["details"], new)} for event in events]


def as_json(value: Any, new: Unnumbered | None = None) -> Any:
    """An event's details as the feed has them."""
    match value:
        case Invoice() | CreditNote():
            return new.series.prefix + new.stand_in if new and value is new.document else value.number
        case Money() | SubCentPrice() | Decimal():
            return str(value)
        case datetime():
            return rfc3339(value)
        case dict():
            return {name: as_json(item, new) for name, item in value.items() if item is not None}
        case list() | tuple():
            return [as_json(item, new) for item in value]
    return value
