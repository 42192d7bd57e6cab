"""The search at two sizes, as ratios in one run: `python -m benchmarks.search [--size N] [--postgres]`."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory

from pydantic import SecretStr
from sqlalchemy import Connection, text

from adapters.logs import configure_logging
from adapters.settings import Settings
from backoffice.reports.search import find
from billing.commands.handlers import carry_out
from billing.resources import Resources
from billing.transaction import writing
from duebook.commands import parse_command
from models.search import Findable, add_terms
from models.tables import metadata
from tests.servers.postgres import PostgresServer

SMALL, MONTHS, TARGET, TRIES, BATCH = 1_000, 12, 3, 200, 2_000
_FIRST = ("Ærø", "Birch", "Cedar", "Müller", "North", "Ромашка", "Summit", "Vale")
SEARCHES: dict[str, Callable[[int], str]] = {
    "An email": lambda n: f"ADA@FIRM{n}.TEST",
    "A whole name": lambda n: name_of(n).upper(),
    "A common word": lambda n: "MÜLL",
    "A subscription's id": lambda n: f"SUB-{n}-MAIN",
    "An invoice's number": lambda n: f"inv-{1_000_000 + n * MONTHS}",
    "A gateway's reference": lambda n: f"PI_{n * MONTHS}",
}


def name_of(n: int) -> str:
    return f"{_FIRST[n % len(_FIRST)]} Works {n} Ltd"


def fill(resources: Resources, size: int) -> None:
    """Copies of one customer, each with a year of paid invoices. Those have no content, which a search never reads."""
    first = {"account": "first", "reason": "Benchmark"}
    for do, fields in (
        (
            "subscribe",
            {
                "subscription": "first",
                "email": "a@first.test",
                "seats": {"meetings": 1},
                "paid_until": "2999-01-01T00:00:00Z",
            },
        ),
        ("complete_service", {"id": "first", "service": "visit"}),
        ("record_payment", {"invoice": "INV-000001", "reference": "first"}),
    ):
        with writing(resources, "benchmark", do) as tx:
            carry_out(tx, parse_command(do, first | fields), tx.enter("first"))
    account, buyer = "'cus-' || n", f"'cus-' || (n / {MONTHS})"
    invoice = {"serial": "'i' || n", "debt": "'d' || n", "account": buyer, "payer": buyer, "content": "''"}
    invoice |= {"number": "'INV-' || (1000000 + n)", "sequence": "1000000 + n"}
    attempt = {"id": "'a' || n", "account": buyer, "reference": "'pi_' || n", "folded_reference": "'pi_' || n"}
    for start in range(0, size, BATCH):
        customers = range(start, min(start + BATCH, size))
        payments = range(customers.start * MONTHS, customers.stop * MONTHS)
        with resources.db.write() as session:
            books = session.connection()
            copy_model(books, "accounts", customers, {"id": account})
            copy_model(
                books,
                "subscriptions",
                customers,
                {"serial": "'s' || n", "id": "'sub-' || n || '-main'", "account": account},
            )
            copy_model(books, "invoices", payments, invoice)
            copy_model(books, "attempts", payments, attempt)
            copy_model(books, "allocations", payments, {"invoice": "'i' || n", "attempt": "'a' || n", "account": buyer})
            add_terms(books, (each for n in customers for each in _texts(n)))
    if not resources.db.embedded:
        with resources.db.write() as session:
            session.connection().execute(text("ANALYZE"))  # As autovacuum soon would.


def _texts(n: int) -> list[Findable]:
    return [
        Findable(f"cus-{n}", "account", f"cus-{n}"),
        Findable(f"cus-{n}", "name", name_of(n)),
        Findable(f"cus-{n}", "email", f"ada@firm{n}.test"),
        Findable(f"cus-{n}", "subscription", f"sub-{n}-main"),
    ]


def copy_model(books: Connection, table: str, numbers: range, changes: dict[str, str], of: str = "first") -> None:
    names = [column.name for column in metadata.tables[table].columns]
    count = f"WITH RECURSIVE c(n) AS (SELECT {numbers[0]} UNION ALL SELECT n + 1 FROM c WHERE n < {numbers[-1]})"
    model = f"(SELECT * FROM {table} WHERE {'id' if table == 'accounts' else 'account'} = '{of}' LIMIT 1) model"
    values = ", ".join(changes.get(name, f'"{name}"') for name in names)
    columns = ", ".join(f'"{name}"' for name in names)
    books.execute(text(f"INSERT INTO {table} ({columns}) {count} SELECT {values} FROM {model}, c"))


def compare(name: str, books: dict[int, Resources]) -> float:
    pick, times = Random(0).randrange, {size: list[float]() for size in books}
    for _ in range(TRIES):
        for size, resources in books.items():
            wanted, start = SEARCHES[name](pick(size)), time.perf_counter()
            if not find(resources, wanted):
                raise SystemExit(f"{wanted} was not found.")
            times[size].append(time.perf_counter() - start)
    few, many = (median(each) * 1000 for each in times.values())
    print(f"{name:<23}{few:6.2f} ms {many:6.2f} ms {many / few:6.2f} times", flush=True)
    return many / few


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--postgres", action="store_true")
    options = parser.parse_args()
    if options.size <= SMALL:
        parser.error(f"--size: expected more than {SMALL:,}")
    configure_logging("warning")
    with ExitStack() as stack:
        folder, books = Path(stack.enter_context(TemporaryDirectory())), {}
        postgres = stack.enter_context(PostgresServer()) if options.postgres else None
        for size in (SMALL, options.size):
            url = SecretStr(postgres.new_books()) if postgres else None
            books[size] = stack.enter_context(Resources(Settings(home=folder / str(size), database_url=url)))
            fill(books[size], size)
        print(f"Median of {TRIES} with {SMALL:,} and {options.size:,} subscriptions, each with {MONTHS} invoices.")
        return int(max(compare(name, books) for name in SEARCHES) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
