"""The seller's own ids for accounts and subscriptions."""

import sqlalchemy as sa
from alembic import op

revision = "0020"
down_revision = "0019"


def upgrade() -> None:
    account = sa.ForeignKey("accounts.id", deferrable=True, initially="DEFERRED")
    op.create_table(
        "metadata_entries",
        sa.Column("kind", sa.String(), primary_key=True),
        sa.Column("owner", sa.String(), primary_key=True),
        sa.Column("name", sa.String(), primary_key=True),
        sa.Column("value", sa.String(), nullable=False),
        sa.Column("account", sa.String(), account, nullable=False),
    )
    op.create_index("ix_metadata_entries_value", "metadata_entries", ["kind", "name", "value", "owner"])
