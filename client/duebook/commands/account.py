"""Commands to an account: its details, methods, credits, services, invoices and notices."""

from typing import Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from duebook.commands.base import (
    ChangesPrimary,
    Command,
    IdOrMethod,
    OnInvoice,
    OnlyMethod,
    Purchase,
    SetsTerms,
    ToAccount,
)
from duebook.fields import (
    MAX_CREDITS,
    Address,
    Amount,
    Currency,
    Email,
    Group,
    Id,
    Metadata,
    Method,
    SmsStatus,
    Text,
    Token,
)
from duebook.notices import NoticeName


class OpenAccount(SetsTerms, ToAccount):
    """Open an account, with its first contact as administrator."""

    do = "open_account"
    asks_to = "open the account"
    seller_only_fields = ("net_days", "dunning")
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
    """A test clock that the account follows in place of real time."""
    metadata: Metadata | None = None
    """Your own ids for the account, by name."""


Clearable = Literal[
    "name", "address", "buyer_details", "tax_id", "tax_certificate", "managed_by", "net_days", "po_number", "dunning"
]


class UpdateAccount(SetsTerms, ToAccount):
    """Change an account's details and settings. Omitted fields do not change."""

    do = "update_account"
    asks_to = "change the account"
    affects_subscriptions = True
    seller_only_fields = ("tax_certificate", "managed_by", "net_days", "dunning", "metadata")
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
    """Pay for services in one charge a month."""
    managed_by: Id | None = None
    """The account whose monthly charge pays for this one's services."""
    metadata: Metadata | None = None
    """Your own ids, by name. Other names keep their values, and an empty value removes its name."""
    clear: tuple[Clearable, ...] = ()
    """Fields to empty."""

    @model_validator(mode="after")
    def _set_or_cleared(self) -> Self:
        for name in self.clear:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} cannot be both set and cleared")
        return self


class SetContact(ToAccount):
    """Add a contact, or change one. Omitted fields do not change."""

    do = "set_contact"
    asks_to = "set a contact"
    email: Email
    """The contact's address."""
    admin: StrictBool | None = None
    """Whether the contact may send commands and use the portal."""
    notices: tuple[Group, ...] | None = None
    """The whole list of notice groups."""


class RemoveContact(ToAccount):
    """Remove a contact."""

    do = "remove_contact"
    asks_to = "remove a contact"
    email: Email
    """The contact's address."""


class AddMethod(ChangesPrimary, ToAccount):
    """Store a payment method, and try every failed payment again. A known id is replaced."""

    do = "add_method"
    topic = "Payments"
    asks_to = "add a payment method"
    affects_subscriptions = True
    method: Method
    primary: StrictBool = False
    """Make it the primary."""


class MakePrimary(ChangesPrimary, ToAccount):
    """Make a stored method the primary, and try every failed payment again."""

    do = "make_primary"
    topic = "Payments"
    asks_to = "change the primary method"
    affects_subscriptions = True
    method: Id
    """The method's id."""


class RemoveMethod(ToAccount):
    """Remove a method and detach it at its gateway."""

    do = "remove_method"
    topic = "Payments"
    asks_to = "remove a payment method"
    affects_subscriptions = True
    method: Id
    """The method's id."""


class BuyCredits(Purchase, ToAccount):
    """Buy SMS credits: a package, or any number in bulk."""

    do = "buy_credits"
    topic = "Usage"
    asks_to = "buy SMS credits"
    credits: StrictInt = Field(ge=1, le=MAX_CREDITS)
    """The number of credits."""
    method: OnlyMethod = None


class Record(ToAccount):
    """A high-volume command. Each runs in a short workflow of its own."""

    topic = "Usage"
    seller_only = True
    high_volume = True
    id: Token
    """Your own id for it. A repeated id is counted once."""


class RecordSms(Record):
    """Log a message and take its credits. Recording an id again only updates its status."""

    do = "record_sms"
    asks_to = "record a message"
    characters: StrictInt = Field(ge=1, le=1_000_000)
    """The message's length."""
    status: SmsStatus = "sent"
    """`sent` and `delivered` cost credits."""
    segments: StrictInt | None = Field(None, ge=1, le=10_000)
    """The cost in credits, if it should not be calculated from the length."""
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
    asks_to = "record a collection"
    item: Text
    """What was sold."""
    amount: Amount
    """What was collected."""
    currency: Currency | None = None
    """By default, the account's currency."""
    kind: Literal["booking", "reschedule"] = "booking"
    """What it was collected for."""


class CompleteService(ToAccount):
    """Invoice a completed service. A repeated id does nothing."""

    do = "complete_service"
    topic = "Usage"
    asks_to = "invoice a service"
    needs_current_books = True
    seller_only = True
    id: Token
    """Your own id for this piece of work."""
    service: Id
    """A service of the catalogue."""
    amount: Amount | None = None
    """The price before tax. By default, the catalogue's price."""


class PayInvoice(Purchase, OnInvoice):
    """Pay an open invoice now."""

    do = "pay_invoice"
    topic = "Payments"
    asks_to = "pay an invoice"
    method: OnlyMethod = None
    save: StrictBool = True
    """Store a new method. False has an effect only if the seller allows it."""
    together: StrictBool = False
    """If it failed in a consolidated charge, also pay that charge's other open invoices."""


class Refund(OnInvoice):
    """Refund part or all of a paid invoice, with a credit note."""

    do = "refund"
    topic = "Payments"
    asks_to = "refund an invoice"
    affects_subscriptions = True
    needs_current_books = True
    seller_only = True
    amount: Amount | None = None
    """The sum including tax. By default, all that has not been refunded."""


class PaymentUpdated(Command):
    """Try failed payments again: a subscription's own, or all of an account's."""

    do = "payment_updated"
    topic = "Payments"
    asks_to = "try the failed payments again"
    affects_subscriptions = True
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
    asks_to = "delete the account"
    affects_subscriptions = True
    needs_current_books = True


class Resend(ToAccount):
    """Mail a notice again to the current contacts, if it is still true. By default, mail those that were dropped."""

    do = "resend"
    asks_to = "send a notice again"
    affects_subscriptions = True
    seller_only = True
    notice: NoticeName | None = None
    """Send the latest notice of this name, even if it was delivered."""
    invoice: Token | None = None
    """Send the latest notice about the invoice with this number."""
