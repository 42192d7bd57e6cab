"""All that activities touch, opened once for a process."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sqlalchemy.exc import IntegrityError

from activities.config import load_policy
from activities.gateways.base import Gateway
from activities.gateways.registry import open_gateways, sandbox_url
from activities.gateways.sandbox import Sandbox
from activities.settings import Settings
from duebook.errors import Code, Refused
from models.accounts import SANDBOX
from models.database import Database
from models.invoices import StoredLayout
from models.schema import make_ready
from rules.policy import Policy

if TYPE_CHECKING:
    from activities.mail.compose import Composer
    from activities.mail.transport import Transport
    from activities.paper.layout import Layout
    from activities.paper.printer import Printer


class World:
    """The books are opened and checked at once, and the rest when first used, so that reading commands start fast."""

    def __init__(self, settings: Settings, policy: Policy | None = None, *, rehearsal: str | None = None) -> None:
        """In a `rehearsal` the books are throwaway, and everything lives on the test clock of that id."""
        self.settings = settings
        self.policy = policy or load_policy(settings.config)
        self.rehearsal = rehearsal
        self.db = Database(settings.books_url, connections=settings.threads, durable=rehearsal is None)
        make_ready(self.db)

    @cached_property
    def gateways(self) -> dict[str, Gateway]:
        return {SANDBOX: Sandbox(sandbox_url(self.settings))} if self.rehearsal else open_gateways(self.settings)

    @property
    def sandbox(self) -> Sandbox:
        if not isinstance(gateway := self.gateways.get(SANDBOX), Sandbox):
            raise Refused(Code.INVALID, "The sandbox and test clocks are off once a live gateway is configured.")
        return gateway

    @property
    def live(self) -> bool:
        """Whether real money can move."""
        return SANDBOX not in self.gateways

    @cached_property
    def layout(self) -> "Layout":
        """What new documents are issued in."""
        from activities.paper.layout import load_layout

        return load_layout(self.settings.templates, logo=self._logo, colour=self.policy.seller.colour)

    @cached_property
    def printer(self) -> "Printer":
        from activities.paper.printer import Printer

        return Printer()

    @cached_property
    def composer(self) -> "Composer":
        from activities.mail.compose import Composer

        return Composer(self.settings.templates, logo=self._logo, colour=self.policy.seller.colour)

    @cached_property
    def transport(self) -> "Transport":
        from activities.mail.opening import open_transport

        url = self.settings.smtp_url
        return open_transport(url.get_secret_value() if url else None, self.settings.home / "mail")

    @property
    def _logo(self) -> Path | None:
        return Path(self.policy.seller.logo) if self.policy.seller.logo else None

    def prepare_to_bill(self) -> None:
        """Open all that a worker needs, so that a wrong setting stops it at the start and not at the first mail."""
        for part in ("gateways", "printer", "composer", "transport"):
            getattr(self, part)
        self.keep_layout()

    def keep_layout(self) -> None:
        try:
            with self.db.write() as session:
                if session.get(StoredLayout, self.layout.id) is None:
                    session.add(StoredLayout(id=self.layout.id, sources=self.layout.sources))
        except IntegrityError:
            pass  # Another worker stored the same layout first.

    def close(self) -> None:
        opened = vars(self)
        for part in (*opened.get("gateways", {}).values(), opened.get("printer"), opened.get("transport"), self.db):
            if part:
                part.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
