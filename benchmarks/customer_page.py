"""The console's pages of a customer at two sizes, on PostgreSQL: `python -m benchmarks.customer_page [--size N]`."""

import argparse
import asyncio
import sys
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import httpx
from pydantic import SecretStr
from sqlalchemy import text

from adapters.logs import configure_logging
from adapters.settings import Settings
from backoffice.console_sessions import begin_session
from backoffice.keys import create_key
from benchmarks.search import MONTHS, SMALL, TARGET, copy_model, fill
from billing.resources import Resources
from models.feed import last_position
from tests.in_process import InProcessWithMail
from tests.servers.postgres import PostgresServer
from web.console import create_console
from web.console.request import SESSION_COOKIE
from web.services import Services

TRIES, CROWD = 30, 5_000
PAGES = {
    "Search": "search?q=ada@firm7",
    "Summary": "customers/{account}",
    "Timeline": "customers/{account}/timeline",
    "Invoices": "customers/{account}/invoices",
    "Seats": "customers/{account}/seats",
    "Mails": "customers/{account}/mails",
    "Its first invoice": "invoices/{invoice}",
    "A refund's form": "actions/refund?account={account}",
}
FIRST_INVOICE = {"acme": "INV-000002", "giant": "INV-000003"}


def make_books(resources: Resources, size: int) -> None:
    """`acme` and `giant` live through a real year. The rest are copies, whose events all come after theirs."""
    billing = InProcessWithMail(resources, datetime(2027, 1, 4, tzinfo=UTC))
    fill(resources, size)
    for name in FIRST_INVOICE:
        buyer = {"email": f"ada@{name}.test", "method": {"id": "visa", "token": "ok"}}
        billing.send("subscribe", account=name, subscription=name, seats={"meetings": 3}, **buyer)
        billing.send("assign_seat", subscription=name, product="meetings", user="ada")
    billing.advance(datetime(2027, 12, 20, tzinfo=UTC))
    one, monthly = "'cus-' || n", f"'cus-' || (n / {MONTHS})"
    each_month = {"account": monthly, "id": "'x' || n", "subscription": f"'sub-' || (n / {MONTHS}) || '-main'"}
    with resources.db.write() as session:
        books, after = session.connection(), last_position(session)
        books.execute(text("SET LOCAL statement_timeout = 0"))
        for table, rows, changes in (
            ("contacts", size, {"account": one}),
            ("methods", size, {"account": one, "serial": "'m' || n"}),
            ("seats", size, {"account": one, "subscription": "'s' || n"}),
            ("wakeups", size, {"account": one, "workflow": "'subscription/sub-' || n || '-main'"}),
            ("rounds", size * MONTHS, each_month | {"order": "NULL"}),
            ("notices", size * MONTHS, each_month | {"facts": "'{}'"}),
            ("events", size * MONTHS, each_month | {"position": f"{after + CROWD + 1} + n"}),
        ):
            copy_model(books, table, range(rows), changes, of="acme")
        invoice = {"serial": "'g' || n", "debt": "'g' || n", "number": "'G-' || n", "sequence": "100000000 + n"}
        copy_model(
            books, "invoices", range(CROWD), invoice | {"issued_at": "issued_at + n * interval '1h'"}, of="giant"
        )
        copy_model(books, "seats", range(CROWD), {"user": "'user-' || n"}, of="giant")
        copy_model(books, "events", range(CROWD), {"position": f"{after + 1} + n"}, of="giant")
        books.execute(text("ANALYZE"))


async def milliseconds(page: str, turns: list[tuple[httpx.AsyncClient, str]]) -> list[float]:
    """In turns, so that a busy moment weighs on all alike."""
    spent: list[list[float]] = [[] for _ in turns]
    for _ in range(TRIES):
        for (http, account), times in zip(turns, spent, strict=True):
            began = time.perf_counter()
            (await http.get(page.format(account=account, invoice=FIRST_INVOICE[account]))).raise_for_status()
            times.append(time.perf_counter() - began)
    return [median(times) * 1000 for times in spent]


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    if (size := parser.parse_args().size) <= SMALL:
        parser.error(f"--size: expected more than {SMALL:,}")
    configure_logging("warning")
    async with AsyncExitStack() as stack:
        folder, postgres = Path(stack.enter_context(TemporaryDirectory())), stack.enter_context(PostgresServer())
        consoles = []
        for each in (SMALL, size):
            settings = Settings(home=folder / str(each), database_url=SecretStr(postgres.new_books()), smtp_url=None)
            resources = stack.enter_context(Resources(settings, rehearsal="bench"))
            make_books(resources, each)
            cookies = {SESSION_COOKIE: begin_session(resources, create_key(resources, "bench", "admin"))}
            transport = httpx.ASGITransport(create_console(Services(resources)))
            http = httpx.AsyncClient(transport=transport, base_url="http://console", cookies=cookies)
            consoles.append(await stack.enter_async_context(http))
        print(
            f"Median of {TRIES} with {SMALL:,} and {size:,} subscriptions, and their ratio. Then, in the larger books,"
        )
        print(f"a customer with {CROWD:,} more invoices, seats and events.")
        worst = 0.0
        for name, page in PAGES.items():
            few, many, giant = await milliseconds(
                page, [(consoles[0], "acme"), (consoles[1], "acme"), (consoles[1], "giant")]
            )
            print(f"{name:<19}{few:6.1f} ms {many:6.1f} ms {many / few:5.2f} times {giant:7.1f} ms", flush=True)
            worst = max(worst, many / few)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
