"""The results of commands and queries. They appear in workflow histories, so they hold only ids, sums and instants."""

from typing import Annotated, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, GetPydanticSchema, WithJsonSchema

from duebook.enums import OpenEnum
from duebook.fields import Cycle, Instant

Access = Literal["full", "limited", "billing_only"]
_OPEN = GetPydanticSchema(
    lambda known, schema_of: schema_of(Annotated[str, WithJsonSchema({"enum": [*get_args(known)], "type": "string"})])
)
"""For a `Literal` that a later release may add to: it accepts any text, and its JSON Schema lists the known values."""


class Status(OpenEnum):
    PENDING = "pending"
    """The first purchase is undecided."""
    TRIALING = "trialing"
    ACTIVE = "active"
    GRACE = "grace"
    SUSPENDED = "suspended"
    PERMANENTLY_SUSPENDED = "permanently_suspended"
    PAUSED = "paused"
    CANCELLED = "cancelled"

    @property
    def overdue(self) -> bool:
        return self in (Status.GRACE, Status.SUSPENDED)

    @property
    def ended(self) -> bool:
        return self in (Status.CANCELLED, Status.PERMANENTLY_SUSPENDED)

    @property
    def in_good_standing(self) -> bool:
        """It is in a trial or a period, and not overdue."""
        return self in (Status.TRIALING, Status.ACTIVE)

    @property
    def running(self) -> bool:
        """Whether it is in a trial or a period, with usable seats."""
        return self.in_good_standing or self.overdue

    @property
    def access(self) -> Access:
        if self.in_good_standing or self is Status.GRACE:
            return "full"
        return "billing_only" if self in (Status.SUSPENDED, Status.PERMANENTLY_SUSPENDED) else "limited"


class Reading(BaseModel):
    # Later releases add fields, so unknown ones are ignored.
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True, defer_build=True)


class Upcoming(Reading):
    """One entry of a forecast. While overdue, a forecast supposes that every round fails."""

    step: str
    at: Instant
    label: str
    amount: str | None = None
    currency: str | None = None
    waits_for: Annotated[Literal["payment", "release"], _OPEN] | None = None
    """If this is set, the step is delayed past `at` until the payment or the release."""
    usage_as_of: Instant | None = None
    """From a workflow's query: its sums have the usage that was stored by then. The books give a current forecast."""


class MethodOutcome(Reading):
    """The result of trying one method for one debt."""

    method: str
    outcome: str
    """Of its last attempt: `paid`, `declined`, `undecided`, `abandoned` or `blocked`. With no attempt, `skipped`."""
    reason: str | None = None
    """Of a decline: `soft`, `hard` or `authentication_required`."""
    gateway_code: str | None = None
    attempts: int = 0
    at: Instant | None = None
    skipped: str | None = None
    """Why rounds now skip it: `hard_decline` or `attempt_cap`."""


class MailReport(Reading):
    notice: str
    status: str
    """`waiting`, `sent` or `dropped`."""
    at: Instant
    reason: str | None = None
    """Why it is late, or was dropped."""


class PaymentReport(Reading):
    """How an invoice that was not paid at the first attempt stands, or a subscription's undecided purchase."""

    invoice: str | None = None
    status: str
    """`open`, `paid` or `void`."""
    amount: str
    currency: str
    failed_at: Instant | None = None
    """When its first round failed."""
    due: str | None = None
    """What is left to pay, while it is open and that differs from `amount`."""
    due_at: Instant | None = None
    """Its due date, on payment terms."""
    past_due: str | None = None
    """The sum left on all of the subscription's invoices that are past their due dates."""
    methods: tuple[MethodOutcome, ...] = ()
    mails: tuple[MailReport, ...] = ()
    next: Upcoming | None = None
    """What happens next, while it is open."""


class DiscountState(Reading):
    """What comes off the invoices of the periods ahead."""

    coupon: str | None = None
    percent: str | None = None
    """Such as `20%`."""
    amount: str | None = None
    periods: int | None = None
    """How many it has left. Without this, it lasts for ever."""


class SubscriptionState(Reading):
    subscription: str
    account: str
    status: Status
    access: Annotated[Access, _OPEN]
    cycle: Annotated[Cycle, _OPEN]
    next_cycle: Annotated[Cycle, _OPEN]
    seats: dict[str, int]
    """Usable now."""
    next_seats: dict[str, int]
    """From the next billing date."""
    plan: str | None = None
    next_plan: str | None = None
    """From the next billing date."""
    trial_end: Instant | None = None
    """While it is in a trial."""
    discount: DiscountState | None = None
    period_start: Instant | None = None
    period_end: Instant | None = None
    cancel_at: Instant | None = None
    overdue_since: Instant | None = None
    amount_due: str
    currency: str
    untaxed: bool | None = None
    """True if tax rates are configured, but its account has no country and so pays no tax."""
    payment: PaymentReport | None = None
    """A read or a query gives it; a command's answer and a list do not."""


class AccountState(Reading):
    account: str
    currency: str
    credits: int
    balance: str | None = None
    """Money that pays its next invoice. Below zero, that invoice collects it."""
    net_days: int | None = None
    """It pays by invoice, within so many days."""
    dunning: str | None = None
    """Its dunning policy, if that is not the default."""
    untaxed: bool | None = None
    """True if tax rates are configured, but it has no country and so pays no tax."""
    primary_method: str | None = None
    methods: tuple[str, ...] = ()
    """In the order that a round tries them."""
    auto_pay: bool = False
    consolidate: bool = False
    managed_by: str | None = None
    clock: str | None = None
    held: bool = False
    deleted: bool = False
    erased: bool | None = None
    """True once its personal data is erased."""


State = SubscriptionState | AccountState


class Answer(Reading):
    outcome: Annotated[Literal["done", "pending"], _OPEN]
    """`pending` while a payment or refund that the command began is undecided."""
    invoice: str | None = None
    state: State | None = None
    """The state of the command's target. A hold or release of all accounts has none."""


class Entitlement(Reading):
    access: Annotated[Access, _OPEN]
    """The highest access among the account's subscriptions."""
    products: tuple[str, ...]
    """What the user is entitled to."""
    plan: str | None = None
    """The plan of the subscription with the highest access. Among equals, of the one that began last."""
    features: tuple[str, ...] = ()
    """The plans' features and the add-ons, of the subscriptions that have full access."""
    seats: dict[str, int] = Field(default_factory=dict)
    """How many seats those subscriptions have, by product, whether assigned or not."""


class QuoteLine(Reading):
    description: str
    product: str | None = None
    meter: str | None = None
    quantity: int | str
    """A decimal string where usage is not a whole number."""
    unit_price: str
    amount: str
    period_start: Instant | None = None
    period_end: Instant | None = None
    working: str | None = None
    """The arithmetic, where it is more than quantity × unit price."""


class QuoteTax(Reading):
    name: str
    rate: str
    """Such as `19%`."""
    amount: str
    place: str | None = None
    """Whose rate it is: `US-TX` or `DE`."""


class Quote(Reading):
    currency: str
    total: str
    tax: str | None = None
    taxes: tuple[QuoteTax, ...] | None = None
    """The parts of `tax`, unless that is zero."""
    inclusive: bool | None = None
    """True if the lines include the tax, and so add up to the total."""
    reverse_charge: bool | None = None
    """True if the buyer accounts for the tax, and is charged none."""
    due: str | None = None
    """What is left to pay, where `settled` or the account's balance makes that differ from the total."""
    settled: str | None = None
    """The part of the total that has been paid or credited already."""
    lines: tuple[QuoteLine, ...] = ()
    at: Instant | None = None
    """When it will be charged, if not now."""
    may_grow: bool | None = None
    """True if usage that is still to come may be added to it."""


class Preview(Reading):
    """What a command would do if its payment went through."""

    charged_now: tuple[Quote, ...] = ()
    """One for each charge. A new card may pay several failed payments."""
    invoiced_now: Quote | None = None
    """A purchase on payment terms, or an invoice that replaces another. Its `at` is the due date."""
    credited_now: Quote | None = None
    """The credit note of `credit_invoice` or `reissue_invoice`."""
    still_due: str | None = None
    """What either of those, or `record_payment`, would leave to pay on the invoice."""
    refunded_now: Quote | None = None
    next_invoice: Quote | None = None
    state: State | None = None


class RefusedEvent(Reading):
    index: int
    """Its place in the batch, from 0."""
    code: str
    message: str


class UsageAnswer(Reading):
    """What became of a batch of usage events."""

    accepted: int = 0
    """How many were stored by this call."""
    repeated: int = 0
    """How many had been stored before."""
    refused: tuple[RefusedEvent, ...] = ()


class MeterUsage(Reading):
    """One meter's count in the present month."""

    meter: str
    name: str
    quantity: str
    included: int
    """The allowance of its present price."""
    cost: str
    """So far, before discount and tax."""
    currency: str
    period_start: Instant
    period_end: Instant
