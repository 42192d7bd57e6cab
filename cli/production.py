"""`duebook worker` and `duebook serve`. Each loads only what it runs."""

import asyncio
import gc
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from decimal import Decimal
from typing import Annotated

import structlog
import typer

from adapters.logs import configure_logging
from adapters.settings import SHORT_SECRET, Settings, is_weak
from cli.connections import open_resources, open_settings, run
from cli.output import note
from duebook.errors import BadInput
from duebook.money import Money
from rules.catalog import CyclePrices
from rules.policy import Policy

PORT = 8000


def worker(
    port: Annotated[
        int | None, typer.Option(min=1, max=65_535, help="Serve /metrics, /healthz and /readyz on this port.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address that --port listens on.")] = "127.0.0.1",
) -> None:
    """Run the workflows and activities until stopped. Any number may run at once.

    TEMPORAL_ADDRESS and Temporal's other standard variables say where Temporal is.
    """
    with suppress(KeyboardInterrupt):
        run(_work(open_settings(), host, port))


async def _work(settings: Settings, host: str, port: int | None) -> None:
    from billing.resources import Resources
    from duebook.client import connect_temporal
    from runtime.core_logs import relay_core_logs
    from runtime.workers import working

    configure_logging(settings.log_level)
    relay_core_logs()
    log = structlog.get_logger("worker")
    async with AsyncExitStack() as stack:
        resources = stack.enter_context(Resources(settings))
        resources.require_gateways()
        temporal = await connect_temporal()
        await stack.enter_async_context(working(temporal, resources))
        warn_of_low_prices(resources.policy)
        warn_of_weak_link_secret(settings)
        if port:
            from runtime.probes import answering_probes

            await stack.enter_async_context(answering_probes(resources, temporal, host, port))
        where = {"temporal": temporal.service_client.config.target_host, "namespace": temporal.namespace}
        where["books"] = resources.db.place
        policy = resources.active.record.id if resources.active.record else None
        log.info("worker started", **where, gateways=sorted(resources.gateways), policy=policy)
        # What is loaded by now is never freed, so spare the collector from scanning it.
        gc.freeze()
        # Only a full collection frees a workflow that has left the cache. Rarer ones let 100 MB of those pile up.
        gc.set_threshold(20_000, 1, 1)
        try:
            await asyncio.Future()
        finally:
            log.info("worker stopping; running activities may finish")


def warn_of_weak_link_secret(settings: Settings) -> None:
    if settings.link_secret and is_weak(settings.link_secret.get_secret_value()):
        structlog.get_logger("settings").warning(
            "DUEBOOK_LINK_SECRET is short or repetitive, and whoever guesses it can open any account's portal; "
            "set one such as `openssl rand -hex 32` prints"
        )


def warn_of_low_prices(policy: Policy) -> None:
    """A purchase at such a price is refused. That is no reason to stop all other billing."""
    priced: dict[str, CyclePrices] = {f"products.{name}": product for name, product in policy.products.items()}
    for name, plan in policy.plans.items():
        priced |= {f"plans.{name}": plan} | {f"plans.{name}.seats.{of}": each for of, each in plan.seats.items()}
    lists: dict[str, Mapping[str, object]] = {
        f"{key}.{cycle}": prices for key, listed in priced.items() for cycle, prices in listed.by_cycle.items()
    }
    lists |= {f"services.{name}.price": service.price for name, service in policy.services.items()}
    lists |= {f"credits.packages.{size}": prices for size, prices in policy.credits.packages.items()}
    for key, prices in lists.items():
        for currency, amount in prices.items():
            if not isinstance(amount, Decimal):
                continue  # A table's sums may be under the minimum.
            price, minimum = Money.parse(amount, currency), policy.minimum(currency)
            if price and price < minimum:
                about = {"key": key, "price": price.with_code, "minimum": minimum.with_code}
                structlog.get_logger("worker").warning("a price in billing.toml is under the minimum charge", **about)


def serve(
    host: Annotated[str, typer.Option(help="Where to listen. 0.0.0.0 is every interface.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = PORT,
) -> None:
    """Serve the HTTP API, the gateways' webhooks, the portal and the console."""
    from backoffice.keys import configured_keys, list_keys
    from runtime.core_logs import relay_core_logs
    from web.app import serving

    async def serve_until_stopped() -> None:
        relay_core_logs()
        async with serving(resources, host=host, port=port) as url:
            print(f"Serving on {url}", flush=True)
            await asyncio.Event().wait()

    settings = open_settings()
    keys = configured_keys(settings)
    if any(len(key) < SHORT_SECRET for key in keys):
        note(f"A key in DUEBOOK_API_KEYS has under {SHORT_SECRET} characters, and could be guessed.")
    with open_resources(settings, create=True) as resources, suppress(KeyboardInterrupt):
        if not keys and all(key.revoked_at for key in list_keys(resources)):
            raise BadInput("There is no API key: run `duebook keys create NAME --role admin`, or set DUEBOOK_API_KEYS.")
        configure_logging(settings.log_level)
        warn_of_weak_link_secret(settings)
        # A missing gateway does not stop the server, since the seller's product depends on it for access checks.
        if missing := resources.missing_gateways:
            note(f"{missing} Until then, this server takes neither that gateway's webhooks nor its new methods.")
        run(serve_until_stopped())
