"""The console's templates and assets, which are laid over the portal's."""

from functools import lru_cache
from hashlib import sha256
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Request
from jinja2 import ChoiceLoader, PackageLoader
from starlette.responses import HTMLResponse, Response

from billing.resources import ActivePolicy
from web.console.words import FILTERS
from web.portal.theme import FOR_A_YEAR, Theme, root_of

router = APIRouter()
TABS = {"": "Overview", "search": "Customers", "dunning": "Dunning", "reports": "Reports"}
"""The navigation, by path. A template names its own with `{% set tab = "search" %}`."""


@lru_cache(maxsize=2)
def _theme_of(active: ActivePolicy) -> Theme:
    theme = Theme(active)
    theme.jinja.loader = ChoiceLoader([PackageLoader("web.console"), PackageLoader("web.portal")])
    ours = sorted((files("web.console") / "assets").iterdir(), key=lambda file: file.name)
    for name, kind in (("console.css", "text/css"), ("console.js", "text/javascript")):
        parts = (file.read_bytes() for file in ours if file.name.endswith(name.removeprefix("console")))
        theme.assets[name] = (b"\n".join(parts), kind)
    version = sha256(b"".join(data for data, _ in theme.assets.values())).hexdigest()[:12]
    theme.jinja.globals |= {"asset_version": version, "area": "console", "portal": None, "tabs": TABS}
    theme.jinja.filters |= FILTERS
    return theme


def _theme(request: Request) -> Theme:
    return _theme_of(request.app.state.services.resources.active)


def path_to(request: Request, page: str, /, **query: Any) -> str:
    asked = urlencode({name: value for name, value in query.items() if value})
    return f"{root_of(request)}/console/{page}{'?' if asked else ''}{asked}"


def html(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    page = _theme(request).jinja.get_template(f"{template}.html")
    return HTMLResponse(page.render({"root": root_of(request), "staff": None} | context), status)


@router.get("/assets/{name}")
async def asset(request: Request, name: str) -> Response:
    if (found := _theme(request).assets.get(name)) is None:
        raise HTTPException(404)
    return Response(found[0], media_type=found[1], headers=FOR_A_YEAR)
