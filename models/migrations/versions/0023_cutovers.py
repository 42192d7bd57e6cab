"""The progress of each customer that moves from Stripe Billing."""

import sqlalchemy as sa
from alembic import op

revision = "0023"
down_revision = "0022"


def upgrade() -> None:
    account = sa.ForeignKey("accounts.id", deferrable=True, initially="DEFERRED")
    op.create_table(
        "cutovers",
        sa.Column("account", sa.String(), account, primary_key=True),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("debts", sa.Text(), nullable=False),
        sa.Column("checkpoint", sa.Text(), nullable=True),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
    )
