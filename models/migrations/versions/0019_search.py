"""The indexes of the search, filled from what the books hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from alembic import op

from rules.search import fold_reference, terms_of

revision = "0019"
down_revision = "0018"

_TEXTS = {
    "account": "SELECT id, id FROM accounts",
    "name": "SELECT id, name FROM accounts WHERE name IS NOT NULL",
    "email": "SELECT account, email FROM contacts",
    "subscription": "SELECT DISTINCT account, id FROM subscriptions",
    "customer": "SELECT DISTINCT account, customer FROM methods WHERE customer IS NOT NULL",
}


def upgrade() -> None:
    terms = op.create_table(
        "search_terms",
        sa.Column("term", sa.LargeBinary(), primary_key=True),
        sa.Column("partial", sa.Boolean(), primary_key=True),
        sa.Column("account", sa.String(), primary_key=True),
        sa.Column("source", sa.String(), primary_key=True),
        sa.Column("text", sa.String(), primary_key=True),
        sqlite_with_rowid=False,
    )
    for source, query in _TEXTS.items():
        for batch in _batches(query):
            rows = [
                {"term": term, "partial": partial, "account": account, "source": source, "text": text}
                for account, text in batch
                for term, partial in terms_of(text)
            ]
            if rows:
                op.get_bind().execute(terms.insert(), rows)
    _fold_references()
    _index_where("ix_attempts_folded_reference", "attempts", "folded_reference", "id")
    _index_where("ix_invoices_sequence", "invoices", "sequence")
    op.create_index("ix_credit_notes_sequence", "credit_notes", ["sequence"])


def _fold_references() -> None:
    """One statement folds the gateways' own, which are plain ASCII. Those that people typed may need more."""
    op.add_column("attempts", sa.Column("folded_reference", sa.String()))
    in_ascii = 'reference COLLATE "C"' if op.get_bind().dialect.name == "postgresql" else "reference"
    op.execute(f"UPDATE attempts SET folded_reference = lower({in_ascii}) WHERE reference IS NOT NULL")
    correct = sa.text("UPDATE attempts SET folded_reference = :folded WHERE id = :id")
    for batch in _batches("SELECT id, reference, folded_reference FROM attempts WHERE reference IS NOT NULL"):
        for name, reference, folded in batch:
            if fold_reference(reference) != folded:
                op.get_bind().execute(correct, {"id": name, "folded": fold_reference(reference)})


def _batches(query: str) -> Iterator[Sequence[Any]]:
    with op.get_bind().execute(sa.text(query), execution_options={"stream_results": True}) as rows:
        yield from rows.partitions(2_000)


def _index_where(name: str, table: str, *columns: str) -> None:
    known = sa.text(f"{columns[0]} IS NOT NULL")
    op.create_index(name, table, list(columns), sqlite_where=known, postgresql_where=known)
