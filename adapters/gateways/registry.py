"""Which gateways this installation has."""

from collections.abc import Collection
from importlib.metadata import EntryPoint, entry_points

from adapters.gateways.base import Gateway
from adapters.gateways.sandbox import Sandbox, SandboxSettings
from adapters.gateways.settings import PayPalSettings, StripeSettings
from adapters.settings import Settings
from duebook.errors import BadInput, DuebookError
from models.accounts import SANDBOX
from rules.limits import Limits

ENTRY_POINTS = "duebook.gateways"
"""Each names a function with no arguments, which gives a `Gateway`, or None when it is not configured."""
_BUILT_IN = (SANDBOX, "stripe", "paypal")


def open_gateways(settings: Settings) -> dict[str, Gateway]:
    """The live gateways that are configured, or else the sandbox. None is contacted yet; the caller closes them."""
    live: dict[str, Gateway] = {}
    if stripe := StripeSettings.if_configured():
        from adapters.gateways.stripe.gateway import Stripe

        live["stripe"] = Stripe(stripe)
    if paypal := PayPalSettings.if_configured():
        from adapters.gateways.paypal.gateway import PayPal

        live["paypal"] = PayPal(paypal)
    taken = set(_BUILT_IN)
    for point in entry_points(group=ENTRY_POINTS):
        if point.name in taken:
            raise BadInput(f"Two gateways are named {point.name}: rename the entry point {point.value}.")
        taken.add(point.name)
        if gateway := _open_plugin(point):
            live[point.name] = gateway
    return live or {SANDBOX: Sandbox(_own_sandbox_url() or sandbox_url(settings))}


def built_in_limits(names: Collection[str | None]) -> Limits:
    """The sums that these gateways take, as far as they are built in. None is opened, so no key is read."""
    from adapters.gateways.paypal import objects as paypal
    from adapters.gateways.stripe import objects as stripe

    tables = {"stripe": (stripe.STEPS, stripe.MINIMUMS), "paypal": (paypal.STEPS, {})}
    return Limits.combined(Limits.declared(*tables[name]) for name in tables if name in names)


def _own_sandbox_url() -> str | None:
    if (url := SandboxSettings.read().url) is None:
        return None
    if not url.get_secret_value().startswith(("sqlite:///", "postgresql://", "postgres://")):
        raise BadInput("DUEBOOK_SANDBOX_URL: expected a URL such as sqlite:///sandbox.db or postgresql://host/sandbox.")
    return url.get_secret_value()


def sandbox_url(settings: Settings) -> str:
    # SQLite has one writer at a time, so the sandbox keeps out of the books' file.
    if settings.books_url.startswith("sqlite"):
        return f"sqlite:///{settings.home / 'sandbox.db'}"
    return settings.books_url


def _open_plugin(point: EntryPoint) -> Gateway | None:
    try:
        gateway = point.load()()
    except DuebookError:
        raise
    except Exception as error:
        # Only the type: another package's message may quote its secret.
        raise BadInput(f"The gateway {point.name} ({point.value}) failed to open: {type(error).__name__}.") from None
    if gateway is not None and not isinstance(gateway, Gateway):
        raise BadInput(f"The entry point {point.name} ({point.value}) must give a Gateway or None.")
    return gateway
