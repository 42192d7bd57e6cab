"""Templates, the style sheet and the script, in the seller's colour and with its logo."""

import secrets
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache, partial
from hashlib import sha256
from importlib.resources import files
from math import ceil
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, HTTPException, Request
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.responses import HTMLResponse, RedirectResponse, Response

from adapters import formats
from adapters.templates.brand import ink_on, read_colour, read_logo
from billing.commands.preview import quote
from billing.resources import ActivePolicy
from duebook.money import Money
from duebook.state import Quote
from rules.cycles import CYCLES
from rules.documents import UnitPrice
from rules.price_forms import unit_price
from rules.tax import reverse_charge_reaches
from web.portal import shelf

asset_router = APIRouter()
FOR_A_YEAR = {"Cache-Control": "public, max-age=31536000, immutable"}


class Theme:
    """The templates and assets for one policy's seller."""

    def __init__(self, active: ActivePolicy) -> None:
        seller = active.policy.seller
        colour, ours = read_colour(seller.colour), files("web.portal") / "assets"
        # A colour too pale to carry white text is too pale to be read on white.
        text = colour if ink_on(colour) == "#ffffff" else "#1b2130"
        brand = f":root {{ --brand: {colour}; --on-brand: {ink_on(colour)}; --brand-text: {text}; }}\n"
        self.assets = {
            "portal.css": (brand.encode() + (ours / "portal.css").read_bytes(), "text/css"),
            "portal.js": ((ours / "portal.js").read_bytes(), "text/javascript"),
            "icon": (_ICON.format(colour).encode(), "image/svg+xml"),
        }
        if active.logo:
            logo = read_logo(active.logo)
            self.assets["logo"] = (logo.data, logo.media_type)
        self.jinja = Environment(
            loader=PackageLoader("web.portal"),
            autoescape=True,
            undefined=StrictUndefined,
            finalize=_printable,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self.jinja.filters |= {
            name: getattr(formats, name) for name in ("number", "day", "moment", "period", "percent")
        }
        self.jinja.filters |= {"money": Money.parse, "quoted": quote, "due": due, "days": _days, "minor": Money}
        self.jinja.filters["unit_price"] = lambda text, currency: unit_price(Decimal(text), currency)
        self.jinja.globals |= {"seller": seller, "policy": active.policy, "cycles": CYCLES}
        self.jinja.globals |= {"price_words": shelf.price_words, "new_prices": shelf.new_prices}
        self.jinja.globals["usage_words"] = shelf.usage_words
        for name in ("bounds_of", "bounds_words", "feature_name"):
            self.jinja.globals[name] = partial(getattr(shelf, name), policy=active.policy)
        self.jinja.globals["reverse_charge_reaches"] = partial(reverse_charge_reaches, policy=active.policy)
        asset_version = sha256(b"".join(data for data, _ in self.assets.values())).hexdigest()[:12]
        self.jinja.globals |= {"asset_version": asset_version, "new_key": lambda: secrets.token_hex(12)}


@lru_cache(maxsize=2)
def theme_of(active: ActivePolicy) -> Theme:
    return Theme(active)


def _theme(request: Request) -> Theme:
    return theme_of(request.app.state.services.resources.active)


_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><rect width="16" height="16" rx="4" fill="{}"/></svg>'
)


def _printable(value: object) -> object:
    return "" if value is None else formats.money(value) if isinstance(value, UnitPrice) else value


def due(quoted: Quote) -> Money:
    """What is charged for it, after the account's balance."""
    return Money.parse(quoted.due or quoted.total, quoted.currency)


def _days(span: timedelta) -> str:
    """A day that has begun counts."""
    count = max(ceil(span / timedelta(days=1)), 0)
    return f"{count:,} day{'s' * (count != 1)}"


def public_url(request: Request) -> str:
    return str(request.app.state.services.resources.settings.public_url or "").rstrip("/")


def root_of(request: Request) -> str:
    """The path under which a proxy shows this server."""
    return urlsplit(public_url(request)).path


def html(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    page = _theme(request).jinja.get_template(f"{template}.html")
    return HTMLResponse(page.render({"root": root_of(request), "portal": None} | context), status)


def send_to(request: Request, url: str) -> Response:
    """The CSP keeps a form's redirects on this server, so a gateway is reached by a page that forwards itself."""
    if url.startswith("/"):
        return RedirectResponse(root_of(request) + url, 303)
    if url.startswith(f"{public_url(request)}/"):
        return RedirectResponse(url, 303)
    return html(request, "leaving", url=url)


@asset_router.get("/assets/{name}")
async def asset(request: Request, name: str) -> Response:
    if (found := _theme(request).assets.get(name)) is None:
        raise HTTPException(404)
    return Response(found[0], media_type=found[1], headers=FOR_A_YEAR)
