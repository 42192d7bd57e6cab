"""The words that other billing systems have for cycles and statuses."""

import re
from functools import lru_cache

from adapters.files.cells import read_text
from adapters.files.grid import Cell
from adapters.files.headers import plain
from adapters.files.remedies import CHOOSE, Remediable, map_flag
from duebook.fields import Cycle
from rules.cycles import CYCLES

ENDED, NON_RENEWING = "ended", "non_renewing"
STATUSES = {
    **dict.fromkeys(["active", "live"], "active"),
    **dict.fromkeys(["trialing", "trialling", "trial", "intrial", "ontrial"], "trialing"),
    **dict.fromkeys(["grace", "pastdue", "overdue"], "grace"),
    "suspended": "suspended",
    "paused": "paused",
    **dict.fromkeys(["nonrenewing", "pendingcancel", "pendingcancellation", "cancelling", "canceling"], NON_RENEWING),
    **dict.fromkeys(["ended", "cancelled", "canceled", "expired", "terminated", "deleted", "churned"], ENDED),
    **dict.fromkeys(["permanentlysuspended", "incompleteexpired"], ENDED),
}
"""By their plain spelling."""
UNCLEAR_STATUSES = {"unpaid", "incomplete", "future", "pending", "inactive", "onhold", "closed", "failed"}
"""Systems differ on whether these are billed, so the user maps them."""

_MONTHS = {
    **dict.fromkeys(["month", "months", "monthly", "mo", "m"], 1),
    **dict.fromkeys(["quarter", "quarters", "quarterly"], 3),
    **dict.fromkeys(["semiannual", "semiannually", "halfyearly", "halfyear"], 6),
    **dict.fromkeys(["year", "years", "yearly", "yr", "y", "annual", "annually"], 12),
}
_LENGTH = re.compile(rf"(?:every|per|p)?([0-9]{{1,3}})?({'|'.join(_MONTHS)})")


@lru_cache(maxsize=1024)
def months_in(text: str) -> int | None:
    """For `monthly`, `Every 2 years` or `P3M`."""
    found = _LENGTH.fullmatch(re.sub(r"[\s_()/-]+", "", text.casefold()).removesuffix("."))
    return int(found[1] or 1) * _MONTHS[found[2]] if found else None


def cycle_lasting(months: int) -> Cycle:
    for cycle, length in CYCLES.items():
        if length.months == months:
            return cycle
    raise ValueError(f"a cycle has 1, 3, 6 or 12 months, and this has {months}")


def read_cycle(cell: Cell) -> Cycle:
    if (months := months_in(text := read_text(cell))) is not None:
        return cycle_lasting(months)
    *shorter, longest = CYCLES
    expected = f"expected {', '.join(shorter)} or {longest}"
    has_no_equal = re.search(r"(?i)week|day|daily|\d", text)
    raise ValueError(expected if has_no_equal else Remediable(expected, map_flag(text[:200], CHOOSE)))


def read_status(cell: Cell) -> str:
    if status := STATUSES.get(plain(text := read_text(cell))):
        return status
    expected = f"expected trialing, active, {NON_RENEWING}, grace, suspended, paused or {ENDED}"
    raise ValueError(Remediable(expected, map_flag(text[:200], CHOOSE)))
