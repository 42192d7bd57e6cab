"""Settings from the environment. What is billed, and when, is in billing.toml instead."""

from pathlib import Path

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

SHORT_SECRET = 20
FEW_CHARACTERS = 6


def is_weak(secret: str) -> bool:
    return len(secret.strip()) < SHORT_SECRET or len(set(secret)) < FEW_CHARACTERS


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="DUEBOOK_", env_ignore_empty=True, frozen=True)

    config: Path | None = Field(
        None, description="A billing.toml with what differs from the defaults. A worker records it for all."
    )
    home: Path = Field(Path(".duebook"), description="The folder for embedded data and mail.")
    database_url: SecretStr | None = Field(None, description="A PostgreSQL URL. Without it, SQLite in the home folder.")
    smtp_url: SecretStr | None = Field(None, description="The mail server. Without it, .eml files in the home folder.")
    templates: Path | None = Field(None, description="A folder of templates that replace ours of the same name.")
    temporal_program: Path | None = Field(None, description="The `temporal` program, for the embedded server.")
    api_keys: SecretStr | None = Field(None, description="Bearer keys of the HTTP API, separated by commas.")
    link_secret: SecretStr | None = Field(None, description="Signs links into the portal.")
    public_url: str | None = Field(None, description="Where customers reach `duebook serve`.")
    web_ui_url: str | None = Field(
        None, pattern="^https?://", description="The namespace's page in Temporal's Web UI, for the console's links."
    )
    threads: int = Field(16, ge=1, le=500, description="How many activities a worker runs at once.")
    sweep_seconds: int = Field(60, ge=1, le=3600, description="How often the Schedule looks for what is late.")
    log_level: str = Field("info", pattern="(?i)^(debug|info|warning|error)$", description="The least level logged.")

    @property
    def books_url(self) -> str:
        return self.database_url.get_secret_value() if self.database_url else f"sqlite:///{self.home / 'books.db'}"
