"""What an import file says, once it is understood."""

from typing import Any, Literal, NamedTuple

from duebook.fields import (
    Address,
    Amount,
    Currency,
    Cycle,
    Email,
    Fields,
    Id,
    Instant,
    Metadata,
    Method,
    NetDays,
    Percent,
    Periods,
    SeatCount,
    SignedAmount,
    Text,
    UsageQuantity,
)
from duebook.prices import ListedPrice

ImportedStatus = Literal["trialing", "active", "grace", "suspended", "paused"]
OWN_FIELD = ("price", "other_price", "next_price", "next_other_price")
"""These columns each have a field by product, named in the plural. Fingerprints of earlier imports depend on that."""


class ImportedDiscount(Fields):
    """With neither a percentage nor an amount, it has its coupon's terms."""

    coupon: Id | None = None
    percent: Percent | None = None
    amount: Amount | None = None
    periods: Periods | None = None
    """How many it has left, from the next invoice on."""
    plans: tuple[Id, ...] | None = None
    cycles: tuple[Cycle, ...] | None = None


class GivenPrices(Fields):
    """What a row says of the prices of a product or of the plan."""

    by_column: dict[str, ListedPrice]
    own: tuple[Cycle, ...] | None = None
    """The cycles that `reprice` leaves alone, where the row lists them."""


class ImportedUsage(Fields):
    """A meter that a subscription pays for. No column of a file holds this."""

    price: ListedPrice
    so_far: UsageQuantity
    """What the old system has counted in this month, and will not invoice."""


class ImportedSubscription(Fields):
    """A subscription from all of its rows. The account's fields are the same in each subscription of one account."""

    line: int
    """Its first row."""
    subscription: Id
    account: Id
    email: Email
    name: Text | None = None
    currency: Currency
    address: Address | None = None
    buyer_details: Text | None = None
    tax_id: Text | None = None
    tax_certificate: Text | None = None
    credits: int | None = None
    """The account's SMS credits."""
    credit_balance: SignedAmount | None = None
    """The account's money. Below zero, its next invoice collects it."""
    had_trial: bool | None = None
    net_days: NetDays | None = None
    po_number: Text | None = None
    dunning: Id | None = None
    account_metadata: Metadata | None = None
    subscription_metadata: Metadata | None = None
    method: Method | None = None
    """Where the file gives it no id, the id comes from its token, so a second run gives the same one."""
    cycle: Cycle
    plan: Id | None = None
    base_fee: GivenPrices | None = None
    seats: dict[Id, SeatCount]
    prices: dict[Id, ListedPrice]
    """A seat's for one cycle, for the products that name one. The others take the catalogue's."""
    users: dict[Id, tuple[Text, ...]]
    """Who holds each product's seats."""
    next_billing: Instant
    """When overdue, the end of the unpaid period."""
    anchor: Instant
    """`next_billing` is one of its billing dates."""
    status: ImportedStatus
    trial_start: Instant | None = None
    trial_end: Instant | None = None
    """In a trial it is `next_billing`. Otherwise that trial is over."""
    discount: ImportedDiscount | None = None
    period_discount: ImportedDiscount | None = None
    """What reduced the current period, if that is not `discount`."""
    overdue_since: Instant | None = None
    """Always there when overdue."""
    due_at: Instant | None = None
    """When overdue on payment terms, the same as `overdue_since`."""
    amount_due: Amount | None = None
    """Above zero, and only when overdue. The file may leave it out even then."""
    grace_until: Instant | None = None
    """When overdue, its suspension, if that is not where the policy puts it."""
    cancel_at_period_end: bool
    next_cycle: Cycle | None = None
    next_plan: Id | None = None
    next_seats: dict[Id, int] | None = None
    """For the products that will have fewer from `next_billing`."""
    other_prices: dict[Id, ListedPrice] | None = None
    """For the cycle that it is not on."""
    next_prices: dict[Id, ListedPrice] | None = None
    next_other_prices: dict[Id, ListedPrice] | None = None
    more_prices: dict[Id, GivenPrices] | None = None
    """From the columns that have no field of their own."""
    prorations: dict[Id, Amount] | None = None
    """Before tax, what added seats still cost. It joins the next invoice."""
    pending_charges: Amount | None = None
    """The same for what is not about a product, such as a set-up fee."""
    usage: dict[Id, ImportedUsage] | None = None
    """By meter. Where it is given, these are all the meters that cost anything."""

    def prices_of(self, product: str) -> GivenPrices:
        more = (self.more_prices or {}).get(product)
        fields = {column: getattr(self, f"{column}s") or {} for column in OWN_FIELD}
        given = {column: prices[product] for column, prices in fields.items() if product in prices}
        return GivenPrices(by_column=given | (more.by_column if more else {}), own=more.own if more else None)

    @property
    def overdue(self) -> bool:
        return self.status in ("grace", "suspended")

    def payload(self) -> dict[str, Any]:
        """What it says, wherever in the file that stood."""
        return self.model_dump(mode="json", exclude_none=True, exclude={"line"})


class Fault(NamedTuple):
    line: int
    column: str | None
    """As the file's header spells it. None where the line as a whole is at fault."""
    message: str
    """It quotes no name, address or token."""

    def __str__(self) -> str:
        return f"line {self.line}{f', column {self.column}' if self.column else ''}: {self.message}."
