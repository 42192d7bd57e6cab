"""Entries for invoices, credit notes and voids, and for the deferred revenue that each month releases."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from heapq import heappop, heappush
from itertools import count

from backoffice.finance.journal.entries import JournalEntry, Posting
from backoffice.finance.sales import Sale
from rules.journal_accounts import JournalAccounts
from rules.recognition import Entry, Step, steps


def invoicing(sales: Iterable[Sale], edges: Sequence[datetime], names: JournalAccounts) -> Iterator[JournalEntry]:
    """In order of time, as the sales are. A correction waits until the sales have reached its date."""
    waiting: list[tuple[datetime, int, JournalEntry]] = []
    released: dict[int, Counter[tuple[str, str]]] = defaultdict(Counter)
    order = count()

    def until(instant: datetime) -> Iterator[JournalEntry]:
        for slot in [slot for slot in released if edges[slot] <= instant]:
            for entry in _releases(edges[slot] - timedelta.resolution, released.pop(slot), names):
                heappush(waiting, (entry.at, next(order), entry))
        while waiting and waiting[0][0] <= instant:
            yield heappop(waiting)[2]

    for sale in sales:
        yield from until(sale.entries[0].at)
        caused: dict[Entry, list[Step]] = {entry: [] for entry in sale.entries if entry.at >= edges[0]}
        for step in steps(sale.parts, sale.entries, edges):
            if step.slot and step.entry:
                caused[step.entry].append(step)
            elif step.slot:
                released[step.slot][sale.currency, step.product] += step.earned
        for entry, own in caused.items():
            postings = list(_postings(entry, own, names))
            posted = JournalEntry(entry.at, entry.kind, sale.currency, postings, sale.account, entry.number)
            heappush(waiting, (entry.at, next(order), posted))
    yield from until(edges[-1])


def _postings(entry: Entry, caused: Sequence[Step], names: JournalAccounts) -> Iterator[Posting]:
    lost = names.bad_debt if entry.kind == "write_off" else None
    yield Posting(names.fees_receivable if entry.kind == "fee_invoice" else names.receivables, entry.net + entry.tax)
    sums = Counter[tuple[str, str]]()
    for step in caused:
        sums[lost or names.of_product(step.product), step.product] += step.earned
        sums[names.deferred_revenue, step.product] += step.invoiced - step.earned
    yield from (Posting(account, -minor, product) for (account, product), minor in sums.items())
    if not caused:  # An imported debt.
        yield Posting(lost or names.opening, -entry.net)
    yield Posting(names.tax, -entry.tax)


def _releases(at: datetime, earned: Counter[tuple[str, str]], names: JournalAccounts) -> Iterator[JournalEntry]:
    postings: dict[str, list[Posting]] = defaultdict(list)
    for (currency, product), minor in sorted(earned.items()):
        postings[currency].append(Posting(names.deferred_revenue, minor, product))
        postings[currency].append(Posting(names.of_product(product), -minor, product))
    return (JournalEntry(at, "earned", currency, own) for currency, own in postings.items())
