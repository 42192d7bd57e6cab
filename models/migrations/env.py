"""Alembic's entry point. `models.schema` hands it a connection."""

from typing import Any, Literal

from alembic import context
from sqlalchemy import TypeDecorator

from models.tables import metadata


def ours(name: str | None, kind: str, _: Any) -> bool:
    """The sandbox gateway may keep its own tables in the same database."""
    return kind != "table" or not str(name).startswith("sandbox_")


def plain_type(kind: str, item: Any, _: Any) -> str | Literal[False]:
    """A migration names database types, so that it does not change when our classes do."""
    return f"sa.{item.impl_instance!r}" if kind == "type" and isinstance(item, TypeDecorator) else False


context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    include_name=ours,
    render_item=plain_type,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
