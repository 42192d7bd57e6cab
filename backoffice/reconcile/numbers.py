"""Moving the counters past every number that a restored backup may have forgotten."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlmodel import col, func, select

from billing.transaction import Transaction, real_now
from duebook.errors import BadInput
from models.accounts import Account
from models.columns import new_id
from models.feed import Counter
from models.invoices import Invoice
from models.restores import RecoveredTransfer, Skipped
from models.subscriptions import Subscription
from models.timing import Hold
from rules.policy import Series

SERIES = ("invoices", "credit_notes")
MARGIN = 1000
"""For what leaves no trace anywhere, such as invoices for services that were not yet paid."""


@dataclass(frozen=True)
class Skip:
    """A range of numbers that will never be given out."""

    series: str
    first: str
    last: str
    guessed: bool


def sequence_of(number: str, series: Series) -> int | None:
    """None for a number of another series."""
    digits = re.fullmatch(f"(?:{re.escape(series.prefix)})?([0-9]{{1,16}})", number.strip())
    return int(digits[1]) if digits else None


def read_last_numbers(tx: Transaction, given: Mapping[str, str | None]) -> dict[str, int]:
    last = {}
    for name, number in given.items():
        series: Series = getattr(tx.policy.numbering, name)
        if number is not None:
            if (sequence := sequence_of(number, series)) is None:
                words = name.replace("_", " ")
                raise BadInput(f"The last of the {words}: expected a number such as {series.number(42)}.")
            last[name] = sequence
    return last


def skip_numbers(tx: Transaction, hold: Hold | None, last: Mapping[str, int]) -> list[Skip]:
    """The margin is added once for each restore. A number that the seller gives takes its place."""
    highest, skips = _highest_at_gateways(tx), []
    if last.get("invoices", highest) < highest:
        known = tx.policy.numbering.invoices.number(highest)
        raise BadInput(f"The last invoice cannot be that one: a gateway was told of {known}.")
    for name in SERIES:
        series: Series = getattr(tx.policy.numbering, name)
        counter = tx.session.exec(select(Counter).where(Counter.name == name).with_for_update()).one()
        used = max(counter.value, series.first - 1)
        upto = max(used, last.get(name, 0), highest if name == "invoices" else 0)
        fresh = hold is not None and not _skipped_under(tx, hold, name)
        if guessed := fresh and name not in last:
            upto = -(-(upto + _margin(tx, name)) // MARGIN) * MARGIN
        if fresh or upto > used:
            under, at = (hold.id, hold.restored_at or real_now()) if hold else ("", real_now())
            tx.add(Skipped(id=new_id("skp"), series=name, first=used + 1, last=upto, hold=under, restored_at=at))
        if upto > used:
            counter.value = upto
            skips.append(Skip(name, series.number(used + 1), series.number(upto), guessed))
    return skips


def _skipped_under(tx: Transaction, hold: Hold, name: str) -> bool:
    same = select(Skipped).where(Skipped.hold == hold.id, Skipped.restored_at == hold.restored_at)
    return tx.session.exec(same.where(Skipped.series == name)).first() is not None


def _highest_at_gateways(tx: Transaction) -> int:
    told = tx.session.exec(select(RecoveredTransfer.invoices).execution_options(yield_per=1000))
    series = tx.policy.numbering.invoices
    return max((sequence_of(number, series) or 0 for numbers in told for number in numbers), default=0)


def _margin(tx: Transaction, name: str) -> int:
    """Gateways are never sent the number of a purchase, a declined or free renewal, a fee invoice or a credit note."""

    def how_many(table: Any, *conditions: Any) -> int:
        return tx.session.exec(select(func.count()).select_from(table).where(*conditions)).one()

    if name == "credit_notes":
        return MARGIN + how_many(RecoveredTransfer, RecoveredTransfer.kind == "refund")
    live = col(Subscription.ended_at).is_(None)
    # On terms, every month since the backup may have had an invoice that no gateway heard of.
    on_terms = col(Subscription.account).in_(select(Account.id).where(col(Account.net_days).is_not(None)))
    newest = tx.session.exec(select(func.max(Invoice.issued_at)).where(Invoice.issued_at <= real_now())).one()
    months = (real_now() - newest).days // 28 if newest else 0
    renewals = how_many(Subscription, live) + months * how_many(Subscription, live, on_terms)
    return MARGIN + how_many(RecoveredTransfer, RecoveredTransfer.kind == "charge") + renewals + how_many(Account)
