"""What the requests of the portal and of the console have in common."""

import re

from fastapi import Request
from starlette.datastructures import QueryParams

from billing.resources import Resources
from web.services import Services

MAX_PAGE = 1_000


class PageRequest:
    request: Request
    values: QueryParams

    @property
    def services(self) -> Services:
        return self.request.app.state.services  # type: ignore[no-any-return]

    @property
    def resources(self) -> Resources:
        return self.services.resources

    @property
    def page_number(self) -> int:
        asked = self.values.get("page", "")
        return min(int(asked), MAX_PAGE) if re.fullmatch("[1-9][0-9]{0,8}", asked) else 1
