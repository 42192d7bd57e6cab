"""The Stripe SDK over our HTTP client, with its errors reduced to codes."""

import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlsplit

import stripe

from adapters.gateways.base import Outcome
from adapters.gateways.http import Failure, HttpClient, Json
from adapters.gateways.settings import StripeSettings

_ID = re.compile(r"/(pi|pm|re|cs|card|src|cus|sub|si|in|ii|price|mtr)_[^/]*")


class Declined(Failure):
    """A 402. Its `error` may hold card details, so it stays out of the message."""

    def __init__(self, error: Json) -> None:
        super().__init__(Outcome.FAULT, error.get("code") or "card_error", 402)
        self.error = error


class _Transport(stripe.HTTPClient):
    name = "httpx"

    def __init__(self, http_client: HttpClient) -> None:
        super().__init__()
        self._http = http_client

    def request(
        self, method: str, url: str, headers: Mapping[str, str] | None, post_data: Any = None, **_: Any
    ) -> tuple[str, int, Mapping[str, str]]:
        endpoint = method + _ID.sub("/ID", urlsplit(url).path)
        response = self._http.send(method, url, endpoint, headers=headers, content=post_data)
        return response.text, response.status_code, response.headers


def connect(settings: StripeSettings, http_client: HttpClient) -> stripe.StripeClient:
    stripe.enable_telemetry = False
    return stripe.StripeClient(
        settings.api_key.get_secret_value(),
        base_addresses={"api": settings.base_url},
        # A retry is a step of the workflow, where it is durable and can be seen.
        max_network_retries=0,
        http_client=_Transport(http_client),
    )


def ask(request: Callable[..., stripe.StripeObject], *arguments: Any, key: str | None = None) -> Json:
    try:
        return request(*arguments, options={"idempotency_key": key} if key else {}).to_dict()
    except stripe.StripeError as error:
        raise _failure(error) from None


def _failure(error: stripe.StripeError) -> Failure:
    status = error.http_status
    body: Json = error.error.to_dict() if error.error else {}
    if status == 402 and body:
        return Declined(body)
    # An idempotency error means that the key was used before, so money may have moved then.
    refused = status in (400, 401, 403, 404) and body and body.get("type") != "idempotency_error"
    refused = refused and not isinstance(error, stripe.RateLimitError)
    named = {401: "invalid_api_key", 403: "permission_denied", 429: "rate_limit"}.get(status or 0)
    # Some refusals, such as a refund of more than is left, name only the parameter.
    parameter = f"invalid_{body['param']}" if str(body.get("param") or "").isidentifier() else None
    code = body.get("code") or named or parameter or body.get("type") or f"http_{status}"
    return Failure(Outcome.FAULT if refused else Outcome.UNKNOWN, code, status)
