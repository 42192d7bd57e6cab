"""PayPal's transaction report: the only way to find an order without its id."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime, timedelta

from activities.gateways.base import Movement, Outcome
from activities.gateways.paypal import objects
from activities.gateways.paypal.api import Api
from activities.gateways.wire import Failure

LAG = timedelta(hours=3)
KEPT_FOR = timedelta(days=3 * 365 - 1)
_WIDEST = timedelta(days=31)
_SECOND = timedelta(seconds=1)
_MOVED = ("S", "V")
"""Completed; and completed, then reversed."""


class Report:
    """One reading of it. `each` wraps the request for each page."""

    def __init__(self, api: Api, each: Callable[[], AbstractContextManager[None]] = nullcontext) -> None:
        self._api = api
        self._each = each
        self._complete_until: datetime | None = None
        """What came later may be missing from the pages that were read."""

    def rows(self, start: datetime, end: datetime) -> Iterator[tuple[Movement, bool]]:
        """Each charge and refund, and whether its money moved."""
        seen = set()
        width = _WIDEST
        while start < end:
            stop, page, pages = min(start + width, end), 1, 1
            while page <= pages:
                with self._each():
                    found = self._page(start, stop, page)
                if found is None:
                    width = (stop - start) / 2
                    break
                rows, pages = found
                page += 1
                for movement, moved in rows:
                    # Both ends of a range count, so a row on the border comes twice.
                    if (movement.reference, moved) not in seen:
                        seen.add((movement.reference, moved))
                        yield movement, moved
            else:
                start = stop

    def require_complete(self, until: datetime) -> None:
        """A report that is later than PayPal promises cannot show that nothing else happened."""
        if self._complete_until is None or self._complete_until < until:
            raise Failure(Outcome.UNKNOWN, "report_behind")

    def _page(self, start: datetime, end: datetime, page: int) -> tuple[list[tuple[Movement, bool]], int] | None:
        """Its rows and the number of pages, or None if the range holds more than PayPal will list."""
        query = {"start_date": _instant(start), "end_date": _instant(end), "page_size": 500, "page": page}
        try:
            answer = self._api.ask(
                "GET", "/v1/reporting/transactions", params=query | {"balance_affecting_records_only": "N"}
            )
        except Failure as failure:
            if failure.code == "RESULTSET_TOO_LARGE" and end - start > _SECOND:
                return None
            if failure.status != 404:
                raise
            # PayPal answers so for a range that starts after its last refresh.
            if self._complete_until and start >= self._complete_until:
                return [], 0
            raise Failure(Outcome.UNKNOWN, "report_behind") from None
        refreshed = datetime.fromisoformat(answer["last_refreshed_datetime"])
        self._complete_until = min(self._complete_until or refreshed, refreshed)
        rows = (detail["transaction_info"] for detail in answer["transaction_details"])
        found = [(it, row["transaction_status"] in _MOVED) for row in rows if (it := objects.movement(row))]
        return found, answer["total_pages"]


def _instant(moment: datetime) -> str:
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
