"""Payment terms, dunning policies, credits and reissued invoices."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.add_column("accounts", sa.Column("net_days", sa.Integer()))
    for name in ("accounts.po_number", "accounts.dunning", "invoices.replaced_by", "balance_entries.attempt"):
        table, column = name.split(".")
        op.add_column(table, sa.Column(column, sa.String()))
    for column in ("credited", "credited_to_due", "paid_apart"):
        op.add_column("invoices", sa.Column(column, sa.BigInteger(), nullable=False, server_default="0"))
    op.add_column("invoices", sa.Column("collection", sa.String(), nullable=False, server_default="automatic"))
    op.add_column("credit_notes", sa.Column("cause", sa.String(), nullable=False, server_default="refund"))
    on_terms = sa.text("status = 'open' AND collection IN ('terms', 'past_due')")
    op.create_index(
        "ix_invoices_on_terms", "invoices", ["account", "due_at"], sqlite_where=on_terms, postgresql_where=on_terms
    )
