"""Reads and checks a whole import file. Rows wait in a temporary database, so memory does not grow with the file."""

import pickle
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from adapters.files.dates import DateOrder, Dates
from adapters.files.decoding import UNNAMED, Encoding
from adapters.files.grid import Cell
from adapters.files.numbers import DecimalMark, Numbers
from adapters.files.remedies import Remediable
from adapters.files.tables import Table, open_table
from backoffice.importing import columns
from backoffice.importing.assembly import OF_ACCOUNT, Assembler, account_from
from backoffice.importing.endings import ended_by
from backoffice.importing.layout import Layout
from backoffice.importing.mapping import Renames, on_one_line
from backoffice.importing.merging import ReadRow
from backoffice.importing.resemblance import LIKELY_NAMES, Sample
from backoffice.importing.values import Fault, ImportedSubscription
from duebook.errors import BadInput, Unavailable
from duebook.fields import MAX_PRODUCTS
from rules.policy import Policy

MAX_ROWS = 1_000_000
MAX_FLAGS = 100
"""In the command line that would settle a file's faults."""
_FIVE_DIGITS = ("US", "DE", "FR", "ES", "IT", "FI", "MX")
"""Countries whose postal codes have five digits, and may begin with a zero."""

Progress = Callable[[str, int], None]
"""Takes a stage, such as "reading" or "writing", and how many rows it has passed."""

# Each pickle is written and read by this process alone, in a file that has no name.
_TABLES = """
CREATE TABLE cells (line INTEGER PRIMARY KEY, cells BLOB);
CREATE TABLE rows (line INTEGER PRIMARY KEY, subscription TEXT, account TEXT, cells BLOB, ended TEXT, live BOOL);
CREATE INDEX by_subscription ON rows (subscription, line);
CREATE INDEX by_account ON rows (account, line);
CREATE TABLE accounts (account TEXT PRIMARY KEY, fields BLOB);
CREATE TABLE subscriptions (line INTEGER PRIMARY KEY, account TEXT, fields BLOB);
CREATE INDEX of_account ON subscriptions (account, line);
CREATE TABLE faults (line INTEGER, position INTEGER, heading TEXT, message TEXT, flags TEXT, UNIQUE (line, position));
"""


@dataclass(frozen=True)
class ImportOptions:
    """The flags that the faults' messages name."""

    dates: DateOrder | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    allow_past: bool = False
    maps: Sequence[str] = ()
    """Each as `OLD=NEW`."""
    ignored: Sequence[str] = ()
    skip_ended: bool = False
    encoding: Encoding = UNNAMED


@contextmanager
def read_import(
    source: Path | str,
    policy: Policy,
    *,
    now: datetime,
    options: ImportOptions,
    progress: Progress = lambda stage, rows: None,
    imported: Callable[[str], bool] = lambda subscription: False,
) -> Iterator["ImportFile"]:
    """The checked file, or standard input for `-`. BadInput is for a file that cannot be read as a table at all."""
    renames = Renames.parse(options.maps, policy)
    known = columns.COLUMNS.with_names([*LIKELY_NAMES, *renames.headings])
    with closing(sqlite3.connect("", check_same_thread=False)) as store:
        try:
            with open_table(source, known, sheet=options.sheet, encoding=options.encoding) as table:
                file = ImportFile(table, store, policy, now, progress)
                file.check(options, renames, imported)
        except sqlite3.OperationalError as error:
            raise Unavailable(f"The file cannot be checked, for its temporary copy failed: {error}.") from None
        yield file


class ImportFile:
    """A file's subscriptions and faults, worked out in passes over a temporary database."""

    def __init__(
        self, table: Table, store: sqlite3.Connection, policy: Policy, now: datetime, progress: Progress
    ) -> None:
        self.name, self.policy, self.now = table.name, policy, now
        self.header_line = table.header.line
        self.warnings: list[str] = []
        """Sentences on what was left out or looks wrong, and is no fault."""
        self.skipped = 0
        """Rows that have ended."""
        self._table, self._store, self._progress = table, store, progress
        store.executescript(_TABLES)

    def faults(self) -> Iterator[Fault]:
        """All of them, in the file's order, and one for a cell."""
        return map(Fault._make, self._store.execute("SELECT line, heading, message FROM faults ORDER BY 1, position"))

    def faults_with_flags(self) -> Iterator[tuple[Fault, str | None]]:
        """Each with the flags that would settle it, if any would."""
        stored = self._store.execute("SELECT line, heading, message, flags FROM faults ORDER BY 1, position")
        return ((Fault(*fault), flags) for *fault, flags in stored)

    def flags_needed(self) -> list[str]:
        """In the file's order, and up to `MAX_FLAGS`."""
        first = "SELECT flags FROM faults WHERE flags NOT NULL GROUP BY 1 ORDER BY min(line), min(position) LIMIT ?"
        needed = [flags for (flags,) in self._store.execute(first, (MAX_FLAGS,))]
        return needed and [*needed, *self._layout.optional_flags]

    def subscriptions(self) -> Iterator[ImportedSubscription]:
        """In the order of their first rows, as often as asked. A file with a fault gives none: that is BadInput."""
        self.refuse_if_faulty()
        stored = self._store.execute("SELECT fields FROM subscriptions ORDER BY line")
        return (ImportedSubscription.model_validate(pickle.loads(fields)) for (fields,) in stored)

    def by_account(self) -> Iterator[ImportedSubscription]:
        """An account's subscriptions together, even from a faulty file, except those too faulty to understand."""
        for (fields,) in self._store.execute("SELECT fields FROM subscriptions ORDER BY account, line"):
            try:
                yield ImportedSubscription.model_validate(pickle.loads(fields))
            except ValidationError:
                if not self._store.execute("SELECT 1 FROM faults LIMIT 1").fetchone():
                    raise

    def refuse_if_faulty(self) -> None:
        if count := self.count("faults"):
            more = f" The file has {count:,} faults." if count > 1 else ""
            raise BadInput(f"{self.name}, {next(self.faults())}{more}")

    def report(self, line: int, column: str | None, message: str) -> None:
        """Add a fault, such as one that only the books can show."""
        if column in self._layout.lacking:
            return
        if column in self._layout.positions and column:
            self._add_fault(line, self._layout.positions[column], self._layout.heading_of(column), message)
        else:
            self._add_fault(line, -1, column, message)

    def _add_fault(self, line: int, position: int, heading: str | None, message: str) -> None:
        fault = line, position, heading, str(message), message.flags if isinstance(message, Remediable) else None
        self._store.execute("INSERT OR IGNORE INTO faults VALUES (?, ?, ?, ?, ?)", fault)

    def check(self, options: ImportOptions, renames: Renames, imported: Callable[[str], bool]) -> None:
        policy, now = self.policy, self.now
        self._layout = Layout(self._take_rows(), renames, options.ignored, policy)
        for position, (heading, message) in enumerate(self._layout.faults):
            self._add_fault(self.header_line, position, heading, message)
        if left_out := self._layout.left_out:
            self.warnings.append(f"These columns are not known, and are left out: {', '.join(left_out)}.")
        dates, numbers = Dates(options.dates, renames.zones), Numbers(options.decimal)
        self._observe(dates, numbers)
        self._read_cells(columns.cell_readers(policy, dates, numbers), now)
        if not self.count("rows") and not self.count("faults"):
            raise BadInput(f"{self.name} has a header and no rows.")
        self._set_ended_aside(skip=options.skip_ended)
        self._group_accounts(policy)
        self._group_subscriptions(Assembler(policy, now, options.allow_past, self.report, imported))
        if not self.count("subscriptions") and not self.count("faults"):
            raise BadInput(f"Every row of {self.name} has ended, so there is nothing to import.")

    def _take_rows(self) -> list[Sample]:
        """What a column is can depend on its cells, so no row is read before the last has been seen."""
        samples = [Sample(on_one_line(heading)) for heading in self._table.header.headings]
        for taken, row in enumerate(self._counted("reading", self._table.rows)):
            if taken == MAX_ROWS or row.sheet:
                raise BadInput(f"{self.name} is too long: an import takes {MAX_ROWS:,} rows, on one sheet. Split it.")
            if row.fault:
                self._add_fault(row.line, -1, None, row.fault)
                continue
            samples += (Sample() for _ in row.cells[len(samples) :])
            for sample, cell in zip(samples, row.cells, strict=False):
                sample.add(cell)
            try:
                self._store.execute("INSERT INTO cells VALUES (?, ?)", (row.line, pickle.dumps(row.cells)))
            except (sqlite3.IntegrityError, OverflowError):
                raise BadInput(f"{self.name} is damaged: its rows are misnumbered. Save it again.") from None
        for number, sample in enumerate(samples, 1):
            sample.heading = sample.heading or (f"column {number}" if sample.texts else "")
        return samples

    def _observe(self, dates: Dates, numbers: Numbers) -> None:
        """The last row may be the one to settle the order of dates, or the decimal mark."""
        observers = dict.fromkeys(columns.DATE_COLUMNS, dates.observe)
        observers |= dict.fromkeys(columns.NUMBER_COLUMNS, numbers.observe)
        places = [(at, observers[column]) for column, at in self._layout.positions.items() if column in observers]
        for (stored,) in self._store.execute("SELECT cells FROM cells"):
            cells = pickle.loads(stored)
            for at, observe in places:
                if at < len(cells) and cells[at]:
                    observe(cells[at])

    def _read_cells(self, readers: Mapping[str, Callable[[Cell], Any]], now: datetime) -> None:
        short_codes = 0
        tells_it_is_live = "status" if "status" in self._layout.positions else "next_billing"
        for line, stored in self._counted("checking", self._store.execute("SELECT * FROM cells")):
            values: dict[str, Any] = self._layout.cells_of(pickle.loads(stored))
            if not values or columns.is_totals_or_fence(values):
                continue
            for column, cell in values.items():
                try:
                    values[column] = readers[column](cell)
                except ValueError as error:
                    values[column] = None
                    self.report(line, column, error.args[0] if isinstance(error.args[0], str) else str(error))
            self._layout.mark_currencies(values)
            if "subscription" not in values:
                self.report(line, "subscription", "this cell is empty, and a value is required")
            if values.get("country") in _FIVE_DIGITS and re.fullmatch("[0-9]{3,4}", values.get("postal_code") or ""):
                short_codes += 1
                if short_codes == 1:
                    lost = "is too short for its country; a spreadsheet may have dropped a zero there and in other rows"
                    self.warnings.append(f"The postal code in line {line} {lost}.")
            ids, ended = (values.get("subscription"), values.get("account")), ended_by(values, now)
            row = line, *ids, pickle.dumps(values), ended, not ended and tells_it_is_live in values
            self._store.execute("INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?)", row)

    def _set_ended_aside(self, *, skip: bool) -> None:
        """A further row that says nothing of itself ends with its subscription. What else is wrong with one is moot."""
        self._store.execute(
            """UPDATE rows SET ended = (SELECT max(ended) FROM rows AS other WHERE subscription = rows.subscription)
            WHERE ended IS NULL AND subscription IN (SELECT subscription FROM rows WHERE ended NOT NULL)
            AND NOT EXISTS (SELECT 1 FROM rows AS other WHERE subscription = rows.subscription AND live)"""
        )
        self._store.execute("DELETE FROM faults WHERE line IN (SELECT line FROM rows WHERE ended NOT NULL)")
        for line, name, column in self._store.execute(
            "SELECT line, subscription, ended FROM rows WHERE ended NOT NULL"
        ):
            self.skipped += 1
            if not skip:
                ended = f"{name or 'this'} has ended, and only live subscriptions are taken over: pass --skip-ended"
                self.report(line, column, Remediable(ended, "--skip-ended"))

    def _group_accounts(self, policy: Policy) -> None:
        # A subscription's further rows may leave the account out.
        self._store.execute(
            """UPDATE rows SET account = (
                SELECT account FROM rows AS other INDEXED BY by_subscription
                WHERE other.subscription = rows.subscription AND account IS NOT NULL ORDER BY line LIMIT 1
            ) WHERE account IS NULL"""
        )
        stored = self._store.execute(
            """SELECT account, line, cells, ended FROM rows
            WHERE account IN (SELECT account FROM rows WHERE ended IS NULL) ORDER BY account, ended NOT NULL, line"""
        )
        for account, rows in groupby(stored, itemgetter(0)):
            fields = account_from(_of_account(rows), policy, self.report)
            self._store.execute("INSERT INTO accounts VALUES (?, ?)", (account, pickle.dumps(fields)))

    def _group_subscriptions(self, assembler: Assembler) -> None:
        stored = self._store.execute(
            """SELECT subscription, line, cells, fields FROM rows LEFT JOIN accounts USING (account)
            WHERE subscription NOT NULL AND ended IS NULL ORDER BY 1, 2"""
        )
        for _, group in groupby(self._counted("grouping", stored), itemgetter(0)):
            rows = list(islice(group, MAX_PRODUCTS + 1))
            for _, line, _, _ in chain(rows[MAX_PRODUCTS:], group):
                self.report(line, "subscription", f"a subscription may have {MAX_PRODUCTS} rows, one for each product")
            account = pickle.loads(rows[0][3]) if rows[0][3] else {}
            fields = assembler.subscription_from([(line, pickle.loads(cells)) for _, line, cells, _ in rows], account)
            row = fields["line"], fields["account"], pickle.dumps(fields)
            self._store.execute("INSERT INTO subscriptions VALUES (?, ?, ?)", row)

    def _counted(self, stage: str, rows: Iterable[Any]) -> Iterator[Any]:
        passed = 0
        for passed, row in enumerate(rows, start=1):
            if passed % 1000 == 0:
                self._progress(stage, passed)
            yield row
        self._progress(stage, passed)

    def count(self, table: Literal["rows", "faults", "subscriptions", "accounts"]) -> int:
        return int(self._store.execute(f"SELECT count(*) FROM {table}").fetchone()[0])


def _of_account(rows: Iterable[tuple[str, int, bytes, str | None]]) -> Iterator[ReadRow]:
    """The live rows, which come first, and then whatever only an ended row says of the account."""
    given: set[str] = set()
    for _, line, stored, ended in rows:
        values = pickle.loads(stored)
        if ended:
            values = {name: values[name] for name in OF_ACCOUNT if name not in given and values.get(name) is not None}
        given.update(values)
        yield line, values
