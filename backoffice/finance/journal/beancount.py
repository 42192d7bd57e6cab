"""Writes the journal in Beancount's syntax."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from backoffice.finance.journal.entries import JournalEntry
from duebook.errors import BadInput
from duebook.money import Money
from rules.journal_accounts import JournalAccounts

_ROOTS = ("Assets", "Liabilities", "Equity", "Income", "Expenses")
# With `open` directives, two months' files could not be included in one ledger.
_PREAMBLE = 'plugin "beancount.plugins.auto_accounts"\n'


def check_names(names: JournalAccounts) -> None:
    """A spreadsheet takes any name, so only this format checks them."""
    for key, value in names:
        listed = {f"{key}.{each}": name for each, name in value.items()} if isinstance(value, dict) else {key: value}
        for place, name in listed.items():
            root, *parts = name.split(":")
            if root not in _ROOTS or not parts or not all(map(_is_component, parts)):
                raise BadInput(
                    f'journal.{place}: Beancount does not take "{name}". Expected one of {", ".join(_ROOTS)}, and then '
                    'capitalised words without spaces, such as "Assets:Receivables".'
                )


def _is_component(word: str) -> bool:
    kinds = [unicodedata.category(each) for each in word.replace("-", "a")]
    return bool(word) and kinds[0] in ("Lu", "Nd") and all(kind[0] == "L" or kind == "Nd" for kind in kinds)


def write_beancount(file: BinaryIO, entries: Iterable[JournalEntry], caveats: Iterable[object] = ()) -> int:
    """Return how many entries there were. The caveats are read after them, and become comments."""
    file.write(_PREAMBLE.encode())
    written = 0
    for entry in entries:
        file.write("\n".join(["", *_lines(entry), ""]).encode(errors="replace"))
        written += 1
    for caveat in caveats:
        file.write(f"\n; INCOMPLETE: {_one_line(str(caveat))}\n".encode(errors="replace"))
    return written


def _lines(entry: JournalEntry) -> Iterator[str]:
    narration = " ".join(filter(None, (entry.kind.replace("_", " ").capitalize(), entry.document)))
    yield f"{entry.at.date()} * {' '.join(map(_quoted, filter(None, (entry.customer, narration))))}"
    if entry.reference:
        yield f"  reference: {_quoted(entry.reference)}"
    for account, minor, product in entry.postings:
        yield f"  {account:<34}  {Money(minor, entry.currency).with_code:>16}"
        if product:
            yield f"    product: {_quoted(product)}"


def _quoted(text: str) -> str:
    return '"' + _one_line(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)
