"""API keys, and the console's sessions. Only a hash of each secret is stored."""

from datetime import datetime

from sqlmodel import Field, Session, SQLModel, select

from models.columns import instant, word
from rules.roles import Role


class ApiKey(SQLModel, table=True):
    """A revoked key keeps its row, so that its name never comes to stand for someone else."""

    __tablename__ = "api_keys"

    name: str = Field(primary_key=True)
    role: Role = word()
    digest: str = Field(unique=True)
    created_at: datetime = instant()
    revoked_at: datetime | None = instant(None)


class ConsoleSession(SQLModel, table=True):
    __tablename__ = "console_sessions"

    digest: str = Field(primary_key=True)
    key: str
    """The digest of the key that signed in. The session ends when that key stops working."""
    expires_at: datetime = instant()


def is_key_name(session: Session, name: str) -> bool:
    return session.exec(select(ApiKey.name).where(ApiKey.name == name)).first() is not None
