"""Settings from the environment. What is billed, and when, is in billing.toml instead."""

import re
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, InitSettingsSource, PydanticBaseSettingsSource, SettingsConfigDict

from duebook.keyring import Keyring
from duebook.secret_files import secret_in_file

SHORT_SECRET = 20
FEW_CHARACTERS = 6


def is_weak(secret: str) -> bool:
    return len(secret.strip()) < SHORT_SECRET or len(set(secret)) < FEW_CHARACTERS


def _is_secret(annotation: Any) -> bool:
    return annotation is SecretStr or any(map(_is_secret, get_args(annotation)))


class EnvironmentSettings(BaseSettings):
    """Each field comes from its variable. A `SecretStr` may instead come from the file that NAME_FILE names."""

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        fields, prefix = cls.model_fields, cls.model_config.get("env_prefix", "")
        # A seller's own gateway may already have a setting such as `key_file`.
        secrets = (name for name in fields if _is_secret(fields[name].annotation) and f"{name}_file" not in fields)
        in_files = {name: secret for name in secrets if (secret := secret_in_file(f"{prefix}{name}".upper()))}
        return init_settings, env_settings, InitSettingsSource(cls, in_files), dotenv_settings, file_secret_settings


class Settings(EnvironmentSettings):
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
    payload_keys: SecretStr | None = Field(
        None, description="Keys of 64 hex digits, separated by commas. The first seals commands and webhook secrets."
    )
    web_ui_url: str | None = Field(
        None, description="The namespace's page in Temporal's Web UI, for the console's links and the codec server."
    )
    threads: int = Field(16, ge=1, le=500, description="How many activities a worker runs at once.")
    sweep_seconds: int = Field(60, ge=1, le=3600, description="How often the Schedule looks for what is late.")
    log_level: str = Field("info", pattern="(?i)^(debug|info|warning|error)$", description="The least level logged.")

    @field_validator("web_ui_url")
    @classmethod
    def _check_web_ui_url(cls, url: str | None) -> str | None:
        if url and not re.fullmatch(r"https?://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:]+\])(:[0-9]+)?(/.*)?", url):
            raise ValueError("expected one URL, such as https://temporal.example.com/namespaces/default")
        return url

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self.keyring  # noqa: B018 (it raises `BadInput`)
        return self

    @property
    def keyring(self) -> Keyring:
        return Keyring(self.payload_keys.get_secret_value() if self.payload_keys else "")

    @property
    def books_url(self) -> str:
        return self.database_url.get_secret_value() if self.database_url else f"sqlite:///{self.home / 'books.db'}"
