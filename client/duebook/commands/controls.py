"""The seller's controls. Each needs a reason."""

from typing import Literal, Self

from pydantic import Field, StrictBool, StrictInt, model_validator

from duebook.commands.base import Control, OnInvoice, ToAccount, ToSubscription
from duebook.fields import MAX_CREDITS, Amount, Cycle, Id, Instant, Percent, Periods, SignedAmount, Text, Token
from duebook.prices import ListedPrice


class RecordPayment(Control, OnInvoice):
    """Pay an open invoice by the method `offline`, such as a bank transfer."""

    do = "record_payment"
    asks_to = "record a payment made by hand"
    affects_subscriptions = True
    needs_current_books = True
    reference: Text | None = None
    """The transfer's own reference."""
    amount: Amount | None = None
    """By default, all that is due. Less leaves the rest open, and more goes to the account's balance."""


class CreditInvoice(Control, OnInvoice):
    """Issue a credit note, and move no money. It lowers what is due, and the rest goes to the account's balance."""

    do = "credit_invoice"
    asks_to = "credit an invoice"
    affects_subscriptions = True
    needs_current_books = True
    amount: Amount | None = None
    """The sum including tax. By default, all that is left of the total."""


class ReissueInvoice(Control, OnInvoice):
    """Replace an invoice with one that has the account's present details. It takes over the payment or the dunning."""

    do = "reissue_invoice"
    asks_to = "reissue an invoice"
    affects_subscriptions = True
    needs_current_books = True


class AdjustBalance(Control, ToAccount):
    """Add to the account's balance of money, or take from it. The balance pays the account's next invoices."""

    do = "adjust_balance"
    asks_to = "adjust the balance"
    affects_subscriptions = True
    amount: SignedAmount
    """The sum to add. A negative one takes from the balance, down to zero."""


class VoidInvoice(Control, OnInvoice):
    """Forgive an open invoice."""

    do = "void_invoice"
    asks_to = "forgive an invoice"
    affects_subscriptions = True


class RecordReversal(Control, OnInvoice):
    """Record a payment that was reversed at the gateway: a chargeback, or a refund made there."""

    do = "record_reversal"
    asks_to = "record a reversal"
    affects_subscriptions = True
    amount: SignedAmount
    """The sum reversed. It is negative for a dispute that the seller won."""


class ResolvePayment(Control, ToAccount):
    """Record the outcome of an undecided attempt that its gateway will never report."""

    do = "resolve_payment"
    asks_to = "settle an undecided payment"
    affects_subscriptions = True
    needs_current_books = True
    attempt: Id
    """The attempt's id, from `payment.pending`."""
    outcome: Literal["paid", "declined"]
    """How it ended."""
    reference: Token | None = None
    """The gateway's id for a paid charge. A later refund needs it."""


class AdjustCredits(Control, ToAccount):
    """Add or remove SMS credits, with no invoice and no alert."""

    do = "adjust_credits"
    asks_to = "adjust the SMS credits"
    credits: StrictInt = Field(ge=-MAX_CREDITS, le=MAX_CREDITS)
    """How many to add. A negative number removes credits."""


class EraseAccount(Control, ToAccount):
    """Erase a deleted account's personal data for good, and delete its closed workflows. Invoices are kept."""

    do = "erase_account"
    asks_to = "erase the account's personal data"
    affects_subscriptions = True
    needs_current_books = True


class OnHolds(Control):
    targets = ("account",)
    affects_subscriptions = True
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
    asks_to = "hold billing"


class Release(OnHolds):
    """End a hold and catch up. It also clears an account's attention flag."""

    do = "release"
    asks_to = "release billing"


class ExtendGrace(Control, ToSubscription):
    """Move an overdue subscription's suspension, final warning and permanent suspension later."""

    do = "extend_grace"
    asks_to = "extend the grace"
    days: StrictInt = Field(ge=1, le=3650)
    """By how many days."""


class SetPrice(Control, ToSubscription):
    """Change this subscription's price for a product, a meter or its plan, from its next renewal."""

    do = "set_price"
    asks_to = "change a price"
    product: Id | None = None
    """The product."""
    plan: Id | None = None
    """The subscription's plan, in place of a product, to change its base fee."""
    meter: Id | None = None
    """A meter, in place of a product. Its price is for a month, in every cycle."""
    price: ListedPrice
    """The price for one cycle: a sum for each unit, or a table as in billing.toml."""
    cycle: Cycle | None = None
    """The cycle whose price changes. By default, the current one."""

    @model_validator(mode="after")
    def _of_one_thing(self) -> Self:
        if sum(name is not None for name in (self.product, self.plan, self.meter)) != 1:
            raise ValueError("name one of product, plan and meter")
        return self


class Reprice(Control, ToSubscription):
    """Move to the catalogue's present prices after the notice period, and tell the customer. Own prices stay."""

    do = "reprice"
    asks_to = "move to the present prices"


class SetTrial(Control, ToSubscription):
    """Move the end of a running trial."""

    do = "set_trial"
    asks_to = "move the trial's end"
    until: Instant
    """The new end. If it has passed, the trial ends now."""


class SetDiscount(Control, ToSubscription):
    """Give a discount without a coupon, from the next period on. It replaces any other."""

    do = "set_discount"
    asks_to = "give a discount"
    percent: Percent | None = None
    """Such as `25%`."""
    amount: Amount | None = None
    """A sum off each period's invoice, in place of a percentage."""
    periods: Periods | None = None
    """For how many periods of the next period's cycle. By default, for ever."""

    @model_validator(mode="after")
    def _percent_or_amount(self) -> Self:
        if (self.percent is None) == (self.amount is None):
            raise ValueError("give either a percent or an amount")
        return self


class RemoveDiscount(Control, ToSubscription):
    """End the subscription's discount."""

    do = "remove_discount"
    asks_to = "end the discount"


class AddCharge(Control, ToSubscription):
    """Put a one-off line, such as a set-up fee, on the subscription's next invoice."""

    do = "add_charge"
    asks_to = "add a charge"
    description: Text
    """The line's text on the invoice."""
    amount: Amount
    """Its sum, before discount and tax."""
