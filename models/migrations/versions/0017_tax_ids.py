"""Buyers' tax ids. Invoices also gain stored fields that an earlier release would misread, such as `inclusive`."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    op.add_column("accounts", sa.Column("tax_id", sa.String()))
