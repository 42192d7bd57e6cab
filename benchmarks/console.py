"""The console on PostgreSQL: search and a customer's pages at two sizes, and the figures of the large books."""

import asyncio
import time
from contextlib import AsyncExitStack, suppress
from statistics import median

import httpx
import psutil
from sqlalchemy import make_url

from backoffice.console_sessions import begin_session
from backoffice.finance.registry import REPORTS
from backoffice.keys import create_key
from benchmarks.console_books import CROWD, MONTHS, bill_the_models, fill, settings_for
from benchmarks.rig import PATIENCE, Rig
from benchmarks.search import SEARCHES, compare
from benchmarks.verdicts import judge, report_load
from billing.resources import Resources
from web.console import create_console
from web.console.request import SESSION_COOKIE
from web.services import Services

SMALL, TRIES, TARGET = 1_000, 9, 3
PAGES = {
    "The search page": "search?q=ada@firm7",
    "Summary": "customers/{account}",
    "Timeline": "customers/{account}/timeline",
    "Invoices": "customers/{account}/invoices",
    "Seats": "customers/{account}/seats",
    "Mails": "customers/{account}/mails",
    "Its first invoice": "invoices/{invoice}",
    "A refund's form": "actions/refund?account={account}",
}
FIRST_INVOICE = {"acme": "INV-000001", "giant": "INV-000002"}
FIGURES = {"The next 7 days": "charges", "Overview": "", "Dunning": "dunning"}
FIGURES |= {f"The {name} report": f"reports/{name}" for name in REPORTS} | {"A closing balance": "close"}


async def console(rig: Rig, size: int) -> list[bool]:
    models, began = rig.postgres.new_books(), time.monotonic()
    bill_the_models(settings_for(models, rig.folder))
    async with AsyncExitStack() as stack:
        books, staff = {}, []
        for each in (SMALL, size):
            url = rig.postgres.new_database(make_url(models).database)
            books[each] = stack.enter_context(Resources(settings_for(url, rig.folder)))
            fill(books[each], each)
            staff.append(await stack.enter_async_context(_signed_in(books[each])))
        print(f"Filling took {time.monotonic() - began:.0f} s. Each subscription has {MONTHS} invoices.")
        print(f"Medians with {SMALL:,} and {size:,} subscriptions; last, a customer with {CROWD:,} more of each thing.")
        searches = [compare(name, books) for name in SEARCHES]
        pages = [await _compare_page(name, *staff) for name in PAGES]
        for name, page in FIGURES.items():
            await _time_figures(name, page, staff[1])
    report_load()
    return [
        judge(f"The worst search, with {size:,} to {SMALL:,}", max(searches), most=TARGET),
        judge("The worst of a customer's pages", max(pages), most=TARGET),
    ]


def _signed_in(resources: Resources) -> httpx.AsyncClient:
    cookies = {SESSION_COOKIE: begin_session(resources, create_key(resources, "bench", "admin"))}
    transport = httpx.ASGITransport(create_console(Services(resources)))
    return httpx.AsyncClient(transport=transport, base_url="http://console", cookies=cookies)


async def _compare_page(name: str, small: httpx.AsyncClient, large: httpx.AsyncClient) -> float:
    """In turns, so that a busy moment weighs on all alike."""
    turns = [(small, "acme", list[float]()), (large, "acme", []), (large, "giant", [])]
    for _ in range(TRIES):
        for http, account, times in turns:
            began = time.perf_counter()
            (await http.get(PAGES[name].format(account=account, invoice=FIRST_INVOICE[account]))).raise_for_status()
            times.append(time.perf_counter() - began)
    few, many, giant = (median(times) * 1000 for _, _, times in turns)
    print(f"{name:<23}{few:6.1f} ms {many:6.1f} ms {many / few:5.2f} times {giant:7.1f} ms", flush=True)
    return many / few


async def _time_figures(name: str, page: str, http: httpx.AsyncClient) -> None:
    """A page answers at once, and is asked again as its script would until its figures are in."""
    began, before = time.perf_counter(), _cpu()
    answer = (await http.get(page)).raise_for_status()
    first = time.perf_counter() - began
    async with asyncio.timeout(PATIENCE):
        while "data-pending" in answer.text:
            await asyncio.sleep(1)
            answer = (await http.get(page)).raise_for_status()
    if "may be missing" in answer.text or "$" not in answer.text:
        raise SystemExit(f"{name} is incomplete.")
    whole, ours, theirs = time.perf_counter() - began, *(now - then for now, then in zip(_cpu(), before, strict=True))
    print(
        f"{name:<23}answers in {first:4.1f} s, whole in {whole:5.1f} s; CPU {ours:.2f} s, database's {theirs:.2f} s",
        flush=True,
    )


def _cpu() -> tuple[float, float]:
    """Seconds so far, of this process and of PostgreSQL with its parallel workers that have ended."""
    database = 0.0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            database += sum(process.cpu_times()[:4]) if process.name().startswith("postgres") else 0
    return time.process_time(), database
