"""When an account was erased, and how far that has come."""

import sqlalchemy as sa
from alembic import op

revision = "0022"
down_revision = "0021"


def upgrade() -> None:
    op.add_column("accounts", sa.Column("erased_at", sa.DateTime(timezone=True), nullable=True))
    op.add_column("accounts", sa.Column("erasure", sa.Text(), nullable=True))
