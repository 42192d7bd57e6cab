"""Commands to a subscription."""

from typing import Self

from pydantic import Field, StrictBool, model_validator

from duebook.commands.base import IdOrMethod, OnlyMethod, Purchase, SetsTerms, ToSubscription
from duebook.fields import MAX_PRODUCTS, Address, Currency, Cycle, Email, Id, Instant, Metadata, SeatCount, Seats, Text
from duebook.prices import ListedPrice


class Subscribe(SetsTerms, Purchase, ToSubscription):
    """Buy a subscription, start its trial, or take over one that is paid up. It opens the account if that is new."""

    do = "subscribe"
    seller_only_fields = (
        "paid_until",
        "anchor",
        "first_renewal",
        "trial_until",
        "prices",
        "net_days",
        "dunning",
        "tax_certificate",
    )
    account: Id
    """The account's id."""
    plan: Id | None = None
    """A plan of the catalogue."""
    seats: dict[Id, SeatCount] = Field(default_factory=dict, max_length=MAX_PRODUCTS)
    """How many of each product. Without a plan it needs at least one."""
    cycle: Cycle = "monthly"
    """How often it is billed."""
    method: OnlyMethod = None
    coupon: Text | None = None
    """A coupon's code, in any letter case."""
    trial: StrictBool = True
    """Start the plan's trial, if it has one and the account has never had one."""
    trial_until: Instant | None = None
    """Gives a trial up to this future instant, in any case."""
    first_renewal: Instant | None = None
    """Buys only the time until this instant, which is less than one cycle ahead. Billing dates count from it."""
    prices: dict[Id, ListedPrice] | None = Field(None, max_length=MAX_PRODUCTS)
    """Its own prices for this cycle, by product."""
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
    tax_certificate: Text | None = None
    """Exempts a new account from tax."""
    clock: Id | None = None
    """For a new account, a test clock to follow in place of real time."""
    metadata: Metadata | None = None
    """Your own ids for the subscription, by name."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not (self.plan or any(self.seats.values())):
            raise ValueError("seats: expected at least one seat, or a plan")
        if sum(at is not None for at in (self.paid_until, self.first_renewal, self.trial_until)) > 1:
            raise ValueError("expected only one of paid_until, first_renewal and trial_until")
        if self.anchor and not self.paid_until:
            raise ValueError("anchor needs paid_until")
        return self


class UpdateSubscription(ToSubscription):
    """Change a subscription's metadata, even after it has ended."""

    do = "update_subscription"
    asks_to = "change the metadata"
    seller_only = True
    metadata: Metadata
    """Your own ids, by name. Other names keep their values, and an empty value removes its name."""


class SetSeats(Purchase, ToSubscription):
    """Set the number of seats for each product named. Other products do not change."""

    do = "set_seats"
    asks_to = "change the seats"
    seats: Seats
    """How many of each product."""
    method: IdOrMethod | None = None
    """If the change is a purchase, the only method to try."""


class ChangePlan(Purchase, ToSubscription):
    """Change the plan. An upgrade is bought at once, and a downgrade waits for the next billing date."""

    do = "change_plan"
    asks_to = "change the plan"
    plan: Id | None = None
    """The new plan. Naming the current one takes a scheduled change back."""
    take_back: StrictBool = False
    """Take a scheduled change back, in place of naming a plan."""
    method: IdOrMethod | None = None
    """If the change is a purchase, the only method to try."""

    @model_validator(mode="after")
    def _plan_or_back(self) -> Self:
        if (self.plan is not None) == self.take_back:
            raise ValueError("name either a plan or take_back = true")
        return self


class ApplyCoupon(ToSubscription):
    """Use a coupon, from the next period on. It replaces any discount."""

    do = "apply_coupon"
    asks_to = "apply a coupon"
    coupon: Text
    """Its code, in any letter case."""


class ChangeCycle(ToSubscription):
    """Switch to another cycle at the next billing date."""

    do = "change_cycle"
    asks_to = "change the cycle"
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
    asks_to = "assign a seat"


class UnassignSeat(OnSeat):
    """Remove a user from a seat."""

    do = "unassign_seat"
    asks_to = "take a seat back"


class Cancel(ToSubscription):
    """Cancel at the period's end, or at once when overdue or paused."""

    do = "cancel"
    seller_only_fields = ("now",)
    now: StrictBool = False
    """End it at once, with no credit. Usage and prorations go on a closing invoice."""


class Uncancel(ToSubscription):
    """Undo a cancellation before the period ends."""

    do = "uncancel"
    asks_to = "take the cancellation back"


class RefundRenewal(ToSubscription):
    """Refund a recent renewal and cancel at once."""

    do = "refund_renewal"
    topic = "Payments"
    asks_to = "refund the last renewal and cancel"
    needs_current_books = True
    seller_only = True
