"""Each gateway's settings. They are apart from the gateways, whose libraries load only when they are used."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, ValidationError
from pydantic_settings import SettingsConfigDict

from adapters.settings import EnvironmentSettings
from duebook.errors import BadInput


def _check_base_url(url: str) -> str:
    parts = urlsplit(url.strip())
    local = parts.scheme == "http" and parts.hostname in ("127.0.0.1", "::1", "localhost")
    if not (local or (parts.scheme == "https" and parts.hostname)) or parts.port == 0:
        raise ValueError("expected an https URL, or an http one on loopback")
    return url.strip().rstrip("/")


def _check_secret(secret: SecretStr) -> SecretStr:
    # A secret that was mounted from a file often ends in a newline.
    text = secret.get_secret_value().strip()
    if not re.fullmatch(r"[!-~]+", text):
        raise ValueError("expected ASCII with no spaces")
    return SecretStr(text)


BaseUrl = Annotated[str, AfterValidator(_check_base_url)]
Secret = Annotated[SecretStr, AfterValidator(_check_secret)]


class GatewaySettings(EnvironmentSettings):
    """Subclass it with an `env_prefix`."""

    model_config = SettingsConfigDict(env_ignore_empty=True, frozen=True)

    @classmethod
    def read(cls) -> Self:
        try:
            return cls()
        except ValidationError as error:
            raise cls._complaint(error) from None

    @classmethod
    def if_configured(cls) -> Self | None:
        """None if none of its variables is set. Half a configuration is a `BadInput`."""
        try:
            settings = cls()
        except ValidationError as error:
            if all(fault["type"] == "missing" and not fault["input"] for fault in error.errors()):
                return None
            raise cls._complaint(error) from None
        return settings if settings.model_fields_set else None

    @classmethod
    def _complaint(cls, error: ValidationError) -> BadInput:
        # Pydantic's own message would quote the values, which are secrets.
        prefix = cls.model_config.get("env_prefix", "")
        faults = (
            f"{prefix}{'_'.join(map(str, fault['loc']))}".upper()
            + (" is not set" if fault["type"] == "missing" else f": {fault['msg'].removeprefix('Value error, ')}")
            for fault in error.errors()
        )
        return BadInput(f"A gateway's settings are incomplete or wrong: {'; '.join(faults)}.")


class StripeSettings(GatewaySettings, env_prefix="DUEBOOK_STRIPE_"):
    api_key: Secret = Field(description="Stripe's secret or restricted key.")
    webhook_secret: Secret | None = Field(
        None, description="The endpoint's signing secret, or several separated by commas. Without it, no webhooks."
    )
    base_url: BaseUrl = Field("https://api.stripe.com", description="Where Stripe's API is.")
    rate: int = Field(20, ge=1, le=1000, description="The most requests a second to one endpoint, from one process.")


class PayPalSettings(GatewaySettings, env_prefix="DUEBOOK_PAYPAL_"):
    client_id: Secret = Field(description="The client id of the PayPal app.")
    client_secret: Secret = Field(description="The secret of the PayPal app.")
    webhook_id: str | None = Field(None, description="The id of the app's webhook. Without it, no webhooks.")
    base_url: BaseUrl = Field(
        "https://api-m.paypal.com", description="Where PayPal's API is. For tests, https://api-m.sandbox.paypal.com."
    )
    rate: int = Field(10, ge=1, le=1000, description="The most requests a second from one process.")
