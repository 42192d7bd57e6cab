"""Every row that the books hold about one account, as JSON."""

import json
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any, BinaryIO

from pydantic_core import to_jsonable_python
from sqlalchemy import select

from billing.lookups import named_account
from billing.transaction import Transaction
from models.columns import name_unreadable
from models.personal_data.columns import TABLES
from models.search import SearchTerm
from models.unreadable import report

Rows = Iterator[tuple[str, dict[str, Any]]]
"""Each row, after the name of its table."""


def account_rows(tx: Transaction, account: str) -> Rows:
    """An unknown account is refused at once."""
    return _rows(tx, named_account(tx, account, even_deleted=True).id)


def _rows(tx: Transaction, account: str) -> Rows:
    for held in TABLES:
        if held.owned is None or held.name == SearchTerm.__tablename__:  # The index only repeats other tables.
            continue
        table = held.table
        query = select(table).where(held.owned(table, account)).order_by(*table.primary_key)
        for row in tx.session.connection().execute(query.execution_options(yield_per=500)).mappings():
            if errors := name_unreadable(table.primary_key, row):
                for error in errors:
                    report(error)
            else:
                values = {name: value for name, value in row.items() if value is not None}
                yield held.name, to_jsonable_python(values, exclude_none=True)


def write_json(file: BinaryIO, rows: Rows) -> int:
    """One object, with a list for each table that has rows, and a line for each row. Returns how many there were."""
    count = 0
    file.write(b"{")
    for table, own in groupby(rows, itemgetter(0)):
        file.write(f'{"," if count else ""}\n  "{table}": ['.encode())
        for place, (_, row) in enumerate(own):
            file.write(f"{',' if place else ''}\n    {json.dumps(row, ensure_ascii=False)}".encode())
            count += 1
        file.write(b"\n  ]")
    file.write(b"\n}\n")
    return count
