"""What all commands share, and reading one from JSON."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Discriminator, Field, Tag, ValidationError

from duebook.errors import Code, Refused
from duebook.fields import Amount, Email, Fields, Id, LongText, Method, NetDays, Text, Token, WebAddress, describe

Target = Literal["account", "subscription"]
TOPICS = ("Subscriptions", "Accounts", "Payments", "Usage", "Controls")
IdOrMethod = Annotated[
    Annotated[Id, Tag("[id]")] | Annotated[Method, Tag("[new]")],
    Discriminator(lambda value: "[id]" if isinstance(value, str) else "[new]"),
]
OnlyMethod = Annotated[IdOrMethod | None, Field(description="The only method to try: a stored one's id, or a new one.")]

COMMANDS: dict[str, type["Command"]] = {}
"""Each command by its name."""


class Command(Fields):
    """A subclass that sets `do` declares a command. Its flags, routes, signal, update and docs are made from it."""

    do: ClassVar[str]
    """Its name, which is also the name of its handler in the server's `billing` package."""
    targets: ClassVar[tuple[Target, ...]]
    """The fields that can name the workflow that it is sent to."""
    topic: ClassVar[str]
    """Its heading in `duebook --help`: one of `TOPICS`."""
    asks_to: ClassVar[str | None] = None
    """Completes "The seller asked to …" in `duebook explain`. Without it, the command's name does."""
    seller_only: ClassVar[bool] = False
    seller_only_fields: ClassVar[tuple[str, ...]] = ()
    high_volume: ClassVar[bool] = False
    """It has an `id`, runs in a `Record` workflow of its own, and leaves no `command.accepted` without a reason."""
    affects_subscriptions: ClassVar[bool] = False
    """It goes to an account, but `duebook explain` may show it for that account's subscriptions too."""
    needs_current_books: ClassVar[bool] = False
    """It is refused until a restored backup has caught up, because it could reuse a number or move money twice."""

    key: Token | None = None
    """A repeat with the same key returns the first result and does nothing. Keys never expire."""
    by: Email | None = None
    """The administrator who acts. Without it the seller acts."""
    actor: Text | None = None
    """Which of the seller's people or services acts."""
    reason: LongText | None = None
    """The reason, which is recorded with its sender."""
    expect: dict[LongText, str] | None = Field(None, max_length=20)
    """Values that the sender saw, by name. If one has changed, the command is refused as `stale`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "do" in vars(cls):
            COMMANDS[cls.do] = cls

    @property
    def target(self) -> tuple[Target, str] | None:
        """What the command is sent to. None for a hold or release of all accounts."""
        return next(((kind, name) for kind in self.targets if (name := getattr(self, kind))), None)

    def sets(self, field: str) -> bool:
        """Whether it gives the field a value other than its default, or clears it."""
        return getattr(self, field) != type(self).model_fields[field].default or field in getattr(self, "clear", ())

    def payload(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)


class ToAccount(Command):
    targets = ("account",)
    topic = "Accounts"
    account: Id
    """The account's id."""


class ToSubscription(Command):
    targets = ("subscription",)
    topic = "Subscriptions"
    subscription: Id
    """The subscription's id."""


class OnInvoice(ToAccount):
    invoice: Token
    """The invoice's number."""


class Control(Command):
    topic = "Controls"
    seller_only = True
    reason: LongText
    """The reason, which is recorded with its sender."""


class ChangesPrimary(Command):
    overdue_at_most: Amount | None = None
    """The sum of other failed payments that the customer was shown. If more would be tried, the command is refused."""


class Purchase(ChangesPrimary):
    at_most: Amount | None = None
    """The total that the customer was shown. If more than this would be charged now, the command is refused."""
    return_url: WebAddress | None = None
    """Where the bank returns the customer after 3-D Secure. Set it only while the customer is present."""


class SetsTerms(Command):
    tax_id: Text | None = None
    """The account's VAT or other tax id. In the EU and the UK it is checked against the address's country."""
    net_days: NetDays | None = None
    """The account pays by invoice, within so many days."""
    po_number: Text | None = None
    """The account's purchase order, which its invoices show."""
    dunning: Id | None = None
    """The account's dunning policy: one of `dunning.policies` in billing.toml."""


def parse_command(name: object, payload: object, target: Mapping[str, object] | None = None) -> Command:
    """Read a command from plain JSON, or refuse it as `invalid`. `target` is where it was sent, if that is known."""
    if not isinstance(name, str) or name not in COMMANDS:
        raise Refused(Code.INVALID, f"{_shown(name)} is not a command.")
    if payload is not None and not isinstance(payload, Mapping):
        raise Refused(Code.INVALID, f"{name}: expected one JSON object.")
    fields = {field: value for field, value in (payload or {}).items() if value is not None}
    if fields.pop("do", name) != name:
        raise Refused(Code.INVALID, f"{name}: `do` names another command.")
    for field, value in (target or {}).items():
        if field not in COMMANDS[name].model_fields:
            raise Refused(Code.INVALID, f"{name} is sent to its {COMMANDS[name].targets[0]}.")
        if fields.setdefault(field, value) != value:
            raise Refused(Code.INVALID, f"{name}: {field} is not the one that it was sent to.")
    try:
        return COMMANDS[name].model_validate(fields)
    except ValidationError as error:
        about = next(map(str, error.errors()[0]["loc"]), None)
        raise Refused(Code.INVALID, f"{name}: {describe(error)}.", about=about) from None


def _shown(name: object) -> str:
    return f"`{name}`" if isinstance(name, str) and name.isidentifier() and len(name) <= 64 else "That"
