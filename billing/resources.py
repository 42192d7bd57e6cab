"""The database, policy, gateways, printer and mail transport, opened once for a process."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING

from sqlalchemy.exc import IntegrityError
from sqlmodel import Session

from adapters.gateways.base import Gateway
from adapters.gateways.registry import open_gateways, sandbox_url
from adapters.gateways.sandbox import Sandbox
from adapters.policy_file import PolicyFile, load_policy, recorded_policy
from adapters.settings import Settings
from adapters.templates.brand import LogoFile
from duebook.errors import BadInput, Code, Refused
from models.accounts import SANDBOX
from models.database import Database
from models.invoices import StoredLayout
from models.policies import IN_FORCE, PolicyRecord, record_in_force
from models.schema import make_ready
from rules.limits import Limits
from rules.policy import Policy

if TYPE_CHECKING:
    from adapters.mail.compose import Composer
    from adapters.mail.transport import Transport
    from adapters.pdf.layout import Layout
    from adapters.pdf.printer import Printer

POLICY_SECONDS = 1
"""How long a reader may go on with a policy that has been replaced. A write always uses the one in force."""


class ActivePolicy:
    """One version of the policy, with the document layout and the mail composer that are built from it."""

    def __init__(self, record: PolicyRecord | None, own: PolicyFile | Policy, templates: Path | None) -> None:
        """A file applies only until the books have recorded a policy. A `Policy` applies whatever they have."""
        self.record = record
        self.serial = record.serial if record else None
        self.live = bool(record and record.live)
        self.gateways = record.gateways if record else {}
        self._templates = templates
        self.logo: Path | LogoFile | None
        if isinstance(own, PolicyFile) and record and record.toml is not None:
            policy = recorded_policy(record.toml)
            self.logo = LogoFile(Path(str(policy.seller.logo)), record.logo) if record.logo else None
        else:
            policy = own.policy if isinstance(own, PolicyFile) else own
            self.logo = Path(policy.seller.logo) if policy.seller.logo else None
        self.policy = policy.within(Limits.combined([policy.limits, *self.gateways.values()]))

    @cached_property
    def layout(self) -> "Layout":
        from adapters.pdf.layout import load_layout

        return load_layout(self._templates, logo=self.logo, colour=self.policy.seller.colour)

    @cached_property
    def composer(self) -> "Composer":
        from adapters.mail.compose import Composer

        return Composer(self._templates, logo=self.logo, colour=self.policy.seller.colour)


class Resources(AbstractContextManager["Resources"]):
    """Everything that billing needs from outside. All but the database opens on first use, for a quick start."""

    def __init__(self, settings: Settings, policy: Policy | None = None, *, rehearsal: str | None = None) -> None:
        """Without a `policy`, it follows the one that the books record.

        In a `rehearsal` the books are throwaway, and everything lives on the test clock of that id.
        """
        self.settings = settings
        self.own_policy = policy or (load_policy if rehearsal else PolicyFile)(settings.config)
        self.rehearsal = rehearsal
        self.db = Database(settings.books_url, connections=settings.threads, durable=rehearsal is None)
        make_ready(self.db)
        self.has_overdue_attributes = False
        """Whether Temporal's namespace has the optional search attributes. A worker finds that out as it starts."""
        self._keeps_layouts = False
        self._loading = Lock()
        self.active = self._load_policy()
        self.follow_policy()

    @property
    def policy(self) -> Policy:
        return self.active.policy

    @policy.setter
    def policy(self, policy: Policy) -> None:
        self.own_policy = policy
        self.active = self._load_policy()

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A transaction under the policy in force. If that has changed, it is loaded first, with no lock held."""
        while True:
            with self.db.write(ask=IN_FORCE) as session:
                if session.info["answer"] == self.active.serial:
                    yield session
                    return
            self.follow_policy()

    @contextmanager
    def read(self) -> Iterator[Session]:
        if time.monotonic() - self._followed_at > POLICY_SECONDS:
            self.follow_policy()
        with self.db.read() as session:
            yield session

    def follow_policy(self) -> None:
        """Load the policy in force, if it has changed. This reads the database's clock too."""
        if self.db.ask(IN_FORCE) != self.active.serial:
            with self._loading:
                if self.db.ask(IN_FORCE) != self.active.serial:
                    self.active = self._load_policy()
        self._followed_at = time.monotonic()

    def _load_policy(self) -> ActivePolicy:
        with self.db.read() as session:
            active = ActivePolicy(record_in_force(session), self.own_policy, self.settings.templates)
        if self._keeps_layouts:
            self._store(active.layout)
        return active

    @cached_property
    def _configured(self) -> dict[str, Gateway]:
        return {SANDBOX: Sandbox(sandbox_url(self.settings))} if self.rehearsal else open_gateways(self.settings)

    @property
    def gateways(self) -> dict[str, Gateway]:
        """The gateways that this process can call. Live books never use the sandbox."""
        return {} if self.active.live and SANDBOX in self._configured else self._configured

    @property
    def gateway_names(self) -> list[str]:
        """The gateways that a payment method may name, including those known only from the books."""
        return list(dict.fromkeys([*self.gateways, *self.active.gateways]))

    @property
    def missing_gateways(self) -> str | None:
        """An error message, if this process lacks a gateway that the books use."""
        if missing := [name for name in self.active.gateways if name not in self.gateways]:
            retire = ", or retire one that you have left with `duebook policy retire NAME`" if self.gateways else ""
            return f"These books are live, and use {' and '.join(missing)}; set the variables of each here{retire}."
        return None if self.gateways else "These books are live; set your gateway's variables here."

    def require_gateways(self) -> None:
        if missing := self.missing_gateways:
            raise BadInput(missing)

    @property
    def sandbox(self) -> Sandbox:
        if not isinstance(gateway := self.gateways.get(SANDBOX), Sandbox):
            raise Refused(Code.INVALID, "The sandbox and test clocks are off once a live gateway is configured.")
        return gateway

    @property
    def live(self) -> bool:
        """Whether real money can move."""
        return SANDBOX not in self.gateways

    @property
    def layout(self) -> "Layout":
        """The layout for new invoices and credit notes."""
        return self.active.layout

    @cached_property
    def printer(self) -> "Printer":
        from adapters.pdf.printer import Printer

        return Printer()

    @property
    def composer(self) -> "Composer":
        return self.active.composer

    @cached_property
    def transport(self) -> "Transport":
        from adapters.mail.smtp import open_transport

        url = self.settings.smtp_url
        return open_transport(url.get_secret_value() if url else None, self.settings.home / "mail")

    def prepare_to_bill(self) -> None:
        """Open all that a worker needs, so that a wrong setting stops it at the start and not at the first mail."""
        self.require_gateways()
        for part in ("printer", "composer", "transport"):
            getattr(self, part)
        # A worker records its own billing.toml only after this.
        own = self.own_policy
        self.check_templates_fit(own.policy if isinstance(own, PolicyFile) and own.path else self.policy)
        self.keep_layout()

    def check_templates_fit(self, policy: Policy) -> None:
        if self.settings.templates:
            self.layout.check_fits(policy, self.settings.templates)
            self.composer.check_fits(policy)

    def keep_layout(self) -> None:
        """Store the layout, and from now on that of each new policy, before any document is issued in it."""
        with self._loading:
            self._keeps_layouts = True
            self._store(self.layout)

    def _store(self, layout: "Layout") -> None:
        # Another worker may store the same layout first.
        with suppress(IntegrityError), self.db.write() as session:
            if session.get(StoredLayout, layout.id) is None:
                session.add(StoredLayout(id=layout.id, sources=layout.sources))

    def close(self) -> None:
        opened = vars(self)
        for part in (*opened.get("_configured", {}).values(), opened.get("printer"), opened.get("transport"), self.db):
            if part:
                part.close()

    def __exit__(self, *_: object) -> None:
        self.close()
