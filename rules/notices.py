"""Who receives a notice, and the values that its template is given. The notices are declared in `duebook.notices`."""

from datetime import datetime
from itertools import takewhile
from typing import Literal

from duebook.fields import Cycle
from duebook.money import Money
from duebook.notices import NOTICES
from duebook.notices import NoticeName as NoticeName
from rules.cycles import CYCLES
from rules.documents import Document, PricedLines, Quantity, Seller
from rules.value import Value

FAILURE_NOTICES = frozenset(name for name, kind in NOTICES.items() if kind.group == "payment_failure")


def receives(name: NoticeName, *, admin: bool, groups: list[str]) -> bool:
    kind = NOTICES[name]
    return kind.group in groups or (admin and kind.to_administrators)


Problem = Literal["declined", "insufficient_funds", "authentication_required", "expired", "hard_decline", "attempt_cap"]


class MethodFacts(Value):
    """A stored payment method, as a mail describes it."""

    label: str
    kind: str = "card"
    problem: Problem | None = None
    """Why it did not pay, or may not. `hard_decline` does not say whether a card was lost, stolen or suspected."""
    will_be_tried: bool = True
    """The next round does not skip it."""

    @property
    def may_pay(self) -> bool:
        return self.problem not in ("expired", "hard_decline", "attempt_cap")


class PriceChange(Value):
    """A plan's, a product's or a meter's price before and after `reprice`, in words."""

    name: str
    previous: str
    price: str
    meter: str | None = None
    """For a usage price, which is for a month in every cycle."""


class UsageAlert(Value):
    """A month's count that has reached a share of its allowance."""

    meter: str
    name: str
    percent: int
    quantity: Quantity
    included: int
    price: str
    """In words."""


class Facts(Value):
    """What a notice says, beyond its documents. Each notice sets only the facts that it needs."""

    amount: Money | None = None
    """Expected, paid, owed or refunded."""
    method: str | None = None
    """The label of the method that paid, was refunded or expires. `offline` is a payment such as a bank transfer."""
    purchase: bool = False
    """A receipt that confirms an order."""
    upcoming: PricedLines | None = None
    """For `advance_billing` and a trial's notices, the invoice that is expected."""
    may_grow: bool = False
    """Usage that is still to come may be added to that invoice."""
    closing_invoice: str | None = None
    """For `permanently_suspended`, the number of the invoice for the usage that was still owed."""
    previous_amount: Money | None = None
    """For `price_change`, what one period cost before. Like `amount`, it is before discount and tax."""
    price_changes: tuple[PriceChange, ...] = ()
    inclusive: bool = False
    """For `price_change` and `usage_alert`, the prices include tax."""
    cycle: Cycle | None = None
    usage: UsageAlert | None = None
    """For `usage_alert`, whose `bills_at` is the month's end."""
    plan: str | None = None
    """The name of the plan that renews, or that a trial is of."""
    to_balance: Money | None = None
    """The part of a refund, credit or payment that went to the balance. A refund's `amount` is the method's part."""
    still_due: Money | None = None
    """What is left to pay of an invoice that was credited or reissued."""
    due_at: datetime | None = None
    """The due date of an invoice on payment terms."""
    net_days: int | None = None
    """The invoice that lies ahead will be on these terms, so no method will be charged."""
    kept_open: bool = False
    """Permanent suspension leaves the invoice owed."""
    suspended: bool = False
    """For a reminder, access is already gone."""
    other_invoices: tuple[str, ...] = ()
    """The numbers of the subscription's other overdue invoices, or once it has ended, of its other open ones."""
    replaced_by: str | None = None
    """For `reissue`, the number of a later correction."""
    paid_by_hand: bool = False
    """For `refund`, part of the invoice was paid by hand, and a payment method paid the rest."""
    bills_at: datetime | None = None
    """The next billing date; for `invoice`, when it will be charged by itself, if it will."""
    retry_at: datetime | None = None
    suspends_at: datetime | None = None
    ends_at: datetime | None = None
    """When suspension becomes permanent."""
    needs_authentication: bool = False
    """The bank wants the customer to confirm the payment."""
    expires_at: datetime | None = None
    credits: int | None = None
    credits_mark: int | None = None
    """The balance up to which credits count as low."""
    happened_at: datetime | None = None
    """When the reported change took place. A mail that waited, or is sent again, goes out later than that."""
    methods: tuple[MethodFacts, ...] | None = None
    """For a charge that failed or lies ahead, all stored methods in a round's order. None if they do not matter."""
    pending: bool = False
    """A later attempt at the failed payment is undecided."""
    payer: str | None = None
    """For `invoice`, the name of the manager that will be charged."""

    @property
    def due(self) -> Money | None:
        """What is expected to be charged. The account's balance can make that differ from `amount`."""
        return self.upcoming.due if self.upcoming else self.amount

    @property
    def cycle_unit(self) -> str:
        """As in "each quarter"."""
        return CYCLES[self.cycle].unit if self.cycle else "period"

    @property
    def will_be_tried(self) -> bool:
        """The next round has a method to try. An invoice on terms has no rounds."""
        if self.due_at:
            return False
        return self.methods is None or any(method.will_be_tried for method in self.methods)

    @property
    def may_be_tried_later(self) -> bool:
        """Some round may have a method to try: one that has failed too often is skipped only for a time."""
        return self.will_be_tried or any(method.problem == "attempt_cap" for method in self.methods or ())

    @property
    def best_method(self) -> MethodFacts | None:
        """One that needs only confirming, or else the first that may yet pay."""
        possible = (method for method in self.methods or () if method.may_pay)
        return min(possible, key=lambda method: method.problem != "authentication_required", default=None)

    @property
    def obstacles(self) -> tuple[MethodFacts, ...]:
        """The methods that come before the first that may pay."""
        return tuple(takewhile(lambda method: not method.may_pay, self.methods or ()))

    @property
    def remedy(self) -> Literal["wait", "confirm", "pay", "add", "replace"]:
        """What the customer has to do."""
        if self.pending:
            return "wait"
        if self.needs_authentication:
            return "confirm"
        if self.methods is None or self.best_method:
            return "pay"
        return "replace" if self.methods else "add"


class Email(Value):
    """One mail, ready for its template."""

    id: str
    """The same each time that this notice is sent, and so the stem of its Message-ID."""
    name: NoticeName
    at: datetime
    seller: Seller
    to: tuple[str, ...]
    account: str
    account_name: str | None = None
    subscription: str | None = None
    facts: Facts = Facts()
    documents: tuple[Document, ...] = ()
    """The invoices or the credit note that it is about."""
    link: str | None = None
    """Where to pay, replace the card or buy SMS credits."""

    @property
    def invoice_numbers(self) -> list[str]:
        return [document.credits_invoice or document.number for document in self.documents]
