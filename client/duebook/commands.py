"""Every command. One class serves Temporal, the client, the command line, HTTP and scenario files."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, Field, StrictBool, StrictInt, Tag, ValidationError, model_validator

from duebook.errors import Code, Refused
from duebook.fields import (
    MAX_CREDITS,
    Address,
    Amount,
    Currency,
    Cycle,
    Email,
    Fields,
    Group,
    Id,
    Instant,
    LongText,
    Method,
    Seats,
    SignedAmount,
    SmsStatus,
    Text,
    Token,
    WebAddress,
    describe,
)

Target = Literal["account", "subscription"]
IdOrMethod = Annotated[
    Annotated[Id, Tag("[id]")] | Annotated[Method, Tag("[new]")],
    Discriminator(lambda value: "[id]" if isinstance(value, str) else "[new]"),
]

COMMANDS: dict[str, type["Command"]] = {}
"""Each command by its name."""


class Command(Fields):
    do: ClassVar[str]
    targets: ClassVar[tuple[Target, ...]]
    seller_only: ClassVar[bool] = False
    seller_only_fields: ClassVar[tuple[str, ...]] = ()

    key: Token | None = None
    """A repeat with the same key gives the first result and does nothing, for ever."""
    by: Email | None = None
    """The administrator who acts. Without it the seller acts."""
    actor: Text | None = None
    """Which of the seller's people or services acts."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "do" in vars(cls):
            COMMANDS[cls.do] = cls

    @property
    def target(self) -> tuple[Target, str] | None:
        """What the command is sent to. None for a hold or release of all accounts."""
        return next(((kind, name) for kind in self.targets if (name := getattr(self, kind))), None)

    def payload(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)


class ToAccount(Command):
    targets = ("account",)
    account: Id
    """The account's id."""


class ToSubscription(Command):
    targets = ("subscription",)
    subscription: Id
    """The subscription's id."""


class Control(Command):
    seller_only = True
    reason: LongText
    """Why. It is kept with who acted."""


class Purchase(Command):
    at_most: Amount | None = None
    """The total that the customer was shown. If more than this would be charged now, the command is refused."""
    return_url: WebAddress | None = None
    """Says that the customer is there for 3-D Secure, and where their bank sends them afterwards."""


class OpenAccount(ToAccount):
    """Open an account, with its first contact as administrator."""

    do = "open_account"
    email: Email
    """The first contact."""
    name: Text | None = None
    """The business name on invoices."""
    currency: Currency | None = None
    """The account's one currency; USD if left out."""
    address: Address | None = None
    method: Method | None = None
    """A first payment method."""
    clock: Id | None = None
    """A test clock for the account to live on."""


class UpdateAccount(ToAccount):
    """Change an account's details and choices. What is left out stays."""

    do = "update_account"
    seller_only_fields = ("tax_certificate", "managed_by")
    name: Text | None = None
    """The business name on invoices."""
    address: Address | None = None
    """Replaces the whole address."""
    buyer_details: Text | None = None
    """Free text on invoices, such as a VAT or order number."""
    tax_certificate: Text | None = None
    """Exempts the account from tax."""
    auto_pay: StrictBool | None = None
    """Pay for completed services automatically."""
    consolidate: StrictBool | None = None
    """Pay them in one charge a month."""
    managed_by: Id | None = None
    """The account whose monthly charge pays for this one's services."""
    clear: tuple[Literal["name", "address", "buyer_details", "tax_certificate", "managed_by"], ...] = ()
    """Fields to empty."""

    @model_validator(mode="after")
    def _set_or_cleared(self) -> Self:
        for name in self.clear:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} cannot be both set and cleared")
        return self


class SetContact(ToAccount):
    """Add a contact, or change one. What is left out stays."""

    do = "set_contact"
    email: Email
    """The contact's address."""
    admin: StrictBool | None = None
    """Whether the contact may send commands and use the portal."""
    notices: tuple[Group, ...] | None = None
    """The whole list of notice groups."""


class RemoveContact(ToAccount):
    """Remove a contact."""

    do = "remove_contact"
    email: Email
    """The contact's address."""


class AddMethod(ToAccount):
    """Store a payment method, and try every failed payment again. A known id is replaced."""

    do = "add_method"
    method: Method
    primary: StrictBool = False
    """Make it the primary."""


class MakePrimary(ToAccount):
    """Make a stored method the primary, and try every failed payment again."""

    do = "make_primary"
    method: Id
    """The method's id."""


class RemoveMethod(ToAccount):
    """Remove a method and detach it at its gateway."""

    do = "remove_method"
    method: Id
    """The method's id."""


class BuyCredits(Purchase, ToAccount):
    """Buy SMS credits: a package, or any number in bulk."""

    do = "buy_credits"
    credits: StrictInt = Field(ge=1, le=MAX_CREDITS)
    """How many."""
    method: IdOrMethod | None = None
    """The only method to try: a stored one's id, or a new one."""


class Record(ToAccount):
    """A high-volume command. Each runs in a short workflow of its own."""

    seller_only = True
    id: Token
    """Your own id for it. A repeat never counts twice."""


class RecordSms(Record):
    """Log a message and take its credits. Recording an id again only updates its status."""

    do = "record_sms"
    characters: StrictInt = Field(ge=1, le=1_000_000)
    """The message's length."""
    status: SmsStatus = "sent"
    """`sent` and `delivered` cost credits."""
    segments: StrictInt | None = Field(None, ge=1, le=10_000)
    """The cost in credits, where the sender knows better than the length."""
    user: Text | None = None
    """Who sent it. They must be entitled to a product."""
    to: Text | None = None
    """The phone number."""
    recipient: Text | None = None
    """Who it went to."""
    page: Text | None = None
    """The booking page."""
    template: Text | None = None
    """The message's template."""


class RecordCollection(Record):
    """Record money that the account collected from its own customer, and charge the fee on it."""

    do = "record_collection"
    item: Text
    """What was sold."""
    amount: Amount
    """What was collected."""
    currency: Currency | None = None
    """The account's, if left out."""
    kind: Literal["booking", "reschedule"] = "booking"
    """What it was collected for."""


class CompleteService(ToAccount):
    """Invoice a completed service. A repeated id does nothing."""

    do = "complete_service"
    seller_only = True
    id: Token
    """Your own id for this piece of work."""
    service: Id
    """A service of the catalogue."""
    amount: Amount | None = None
    """The price before tax; the catalogue's, if left out."""


class OnInvoice(ToAccount):
    invoice: Token
    """The invoice's number."""


class PayInvoice(Purchase, OnInvoice):
    """Pay an open invoice now."""

    do = "pay_invoice"
    method: IdOrMethod | None = None
    """The only method to try: a stored one's id, or a new one."""
    save: StrictBool = True
    """Keep a new method. False counts only where the seller allows it."""
    together: StrictBool = False
    """Pay, in the same charge, the other open invoices of the consolidated charge that it failed in."""


class Refund(OnInvoice):
    """Return part or all of a paid invoice, with a credit note."""

    do = "refund"
    seller_only = True
    amount: Amount | None = None
    """With tax; all that is left, if left out."""


class PaymentUpdated(Command):
    """Try failed payments again: a subscription's own, or all of an account's."""

    do = "payment_updated"
    targets = ("subscription", "account")
    subscription: Id | None = None
    """The subscription's id."""
    account: Id | None = None
    """The account's id, in place of a subscription."""
    method: IdOrMethod | None = None
    """A method to store as the primary first."""

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.subscription is None) == (self.account is None):
            raise ValueError("name either a subscription or an account")
        return self


class DeleteAccount(ToAccount):
    """Invoice the month's fees, cancel every subscription at once and remove the methods. Invoices are kept."""

    do = "delete_account"


class RecordPayment(Control, OnInvoice):
    """Pay an open invoice by the method `offline`, such as a bank transfer."""

    do = "record_payment"
    reference: Text | None = None
    """The transfer's own reference."""


class VoidInvoice(Control, OnInvoice):
    """Forgive an open invoice."""

    do = "void_invoice"


class RecordReversal(Control, OnInvoice):
    """Record money that went back at the gateway: a chargeback, or a refund made there."""

    do = "record_reversal"
    amount: SignedAmount
    """What went back. Negative for a dispute won."""


class ResolvePayment(Control, ToAccount):
    """Say how an undecided attempt ended, when its gateway never will."""

    do = "resolve_payment"
    attempt: Id
    """The attempt's id, from `payment.pending`."""
    outcome: Literal["paid", "declined"]
    """How it ended."""
    reference: Token | None = None
    """The gateway's id for a paid charge. A later refund needs it."""


class AdjustCredits(Control, ToAccount):
    """Add or take SMS credits, with no invoice and no alert."""

    do = "adjust_credits"
    credits: StrictInt = Field(ge=-MAX_CREDITS, le=MAX_CREDITS)
    """How many to add. Negative takes them."""


class OnHolds(Control):
    targets = ("account",)
    account: Id | None = None
    """The account's id."""
    all: StrictBool = False
    """Every account, in place of one."""

    @model_validator(mode="after")
    def _one_or_all(self) -> Self:
        if (self.account is not None) == self.all:
            raise ValueError("name either an account or all = true")
        return self


class Hold(OnHolds):
    """Stop timers, rounds and purchases until `release`."""

    do = "hold"


class Release(OnHolds):
    """End a hold and catch up. It also clears an account's call for attention."""

    do = "release"


class Subscribe(Purchase, ToSubscription):
    """Buy a subscription, or take over one that is paid up. It opens the account if that is new."""

    do = "subscribe"
    seller_only_fields = ("paid_until", "anchor")
    account: Id
    """The account's id."""
    seats: Seats
    """How many of each product."""
    cycle: Cycle = "monthly"
    """How often it is billed."""
    method: IdOrMethod | None = None
    """The only method to try: a stored one's id, or a new one."""
    paid_until: Instant | None = None
    """Takes over a subscription that is paid up to this future instant."""
    anchor: Instant | None = None
    """With `paid_until`: the instant that billing dates count from."""
    email: Email | None = None
    """For a new account, its first contact."""
    name: Text | None = None
    """For a new account, the business name on invoices."""
    currency: Currency | None = None
    """For a new account; USD if left out."""
    address: Address | None = None
    clock: Id | None = None
    """For a new account, a test clock to live on."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not any(self.seats.values()):
            raise ValueError("seats: expected at least one seat")
        if self.anchor and not self.paid_until:
            raise ValueError("anchor needs paid_until")
        return self


class SetSeats(Purchase, ToSubscription):
    """Set the wanted number of seats for each product named. Others stay."""

    do = "set_seats"
    seats: Seats
    """How many of each product."""
    method: IdOrMethod | None = None
    """If the change is a purchase, the only method to try."""


class ChangeCycle(ToSubscription):
    """Switch between monthly and annual at the next billing date."""

    do = "change_cycle"
    cycle: Cycle
    """The cycle from then on."""


class OnSeat(ToSubscription):
    product: Id
    """The seat's product."""
    user: Text
    """Your own id for the user."""


class AssignSeat(OnSeat):
    """Give a user a seat."""

    do = "assign_seat"


class UnassignSeat(OnSeat):
    """Take a user's seat back."""

    do = "unassign_seat"


class Cancel(ToSubscription):
    """Cancel at the period's end, or at once when overdue or paused."""

    do = "cancel"


class Uncancel(ToSubscription):
    """Take a cancellation back before the period ends."""

    do = "uncancel"


class RefundRenewal(ToSubscription):
    """Refund a recent renewal and cancel at once."""

    do = "refund_renewal"
    seller_only = True


class ExtendGrace(Control, ToSubscription):
    """Move an overdue subscription's suspension, final warning and end later."""

    do = "extend_grace"
    days: StrictInt = Field(ge=1, le=3650)
    """By how many days."""


class SetPrice(Control, ToSubscription):
    """Change this subscription's price for a product, from its next renewal."""

    do = "set_price"
    product: Id
    """The product."""
    price: Amount
    """Of one seat for one cycle."""
    cycle: Cycle | None = None
    """Which cycle's price; the current one, if left out."""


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
        raise Refused(Code.INVALID, f"{name}: {describe(error)}.") from None


def _shown(name: object) -> str:
    return f"`{name}`" if isinstance(name, str) and name.isidentifier() and len(name) <= 64 else "That"
