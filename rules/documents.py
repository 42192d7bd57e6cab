"""What an invoice or a credit note says. It is stored whole when issued, and never changes."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Final, Literal, Self

from pydantic import Field, computed_field, model_validator

from duebook.money import Money
from rules.value import Value

InvoiceKind = Literal["purchase", "renewal", "usage", "closing", "service", "fees"]
LineKind = Literal[
    "plan", "seats", "proration", "usage", "charge", "discount", "credits", "service", "fee", "refund", "balance"
]
EInvoiceFormat = Literal["factur-x"]
CARRIED_DEBT: Final = "balance"
"""The kind of line for a debt that was imported, or moved from an earlier invoice."""


class SubCentPrice(Value):
    """A unit price that is finer than its currency's smallest unit, such as 0.002 USD. It is never a sum to pay."""

    amount: Decimal
    currency: str

    def __str__(self) -> str:
        return f"{self.amount:f}"


UnitPrice = Money | SubCentPrice
Quantity = int | Decimal


class Line(Value):
    """One line of an invoice or a credit note."""

    kind: LineKind
    description: str
    product: str | None = None
    plan: str | None = Field(None, exclude_if=lambda plan: not plan)
    meter: str | None = Field(None, exclude_if=lambda meter: not meter)
    quantity: Quantity
    unit_price: UnitPrice
    """For a proration, the price of a whole period. With tiers, that of the last unit. For a fee, the fee on one."""
    amount: Money
    period_start: datetime | None = None
    period_end: datetime | None = None
    working: str | None = None
    """The arithmetic, where it is more than quantity × unit price: `2 × 12.00 × 15 days ÷ 30 days`."""

    @classmethod
    def carried_debt(cls, description: str, amount: Money, product: str | None = None) -> Self:
        return cls(
            kind=CARRIED_DEBT, description=description, product=product, quantity=1, unit_price=amount, amount=amount
        )

    @property
    def plain_working(self) -> str:
        return f"{self.quantity} × {self.unit_price}"


class Tax(Value):
    """A tax that applies to a buyer, or the buyer's exemption."""

    rate: Decimal = Decimal(0)
    """A share: 0.0825 is 8.25%."""
    place: str | None = None
    """Whose rate it is: `US-TX` or `DE`."""
    exemption: str | None = None
    """The buyer's certificate."""
    name: str | None = None
    reverse_charge: bool = Field(False, exclude_if=lambda reverse: not reverse)
    """The buyer, whose country is `place`, accounts for the tax."""

    def charged(self, amount: Money) -> "ChargedTax":
        return ChargedTax.model_validate(dict(self) | {"amount": amount})


class ChargedTax(Tax):
    """A tax with its sum on one invoice."""

    amount: Money


class Seller(Value):
    name: str
    address: str
    email: str
    tax_id: str | None = None
    country: str | None = None
    bank_details: str | None = None


class Buyer(Value):
    account: str
    name: str | None = None
    street: str | None = None
    city: str | None = None
    state: str | None = None
    postal_code: str | None = None
    country: str | None = None
    details: str | None = None
    tax_id: str | None = None
    po_number: str | None = None


class PricedLines(Value):
    """Lines and their taxes. A fee invoice has lines in several currencies, so only `totals` has meaning there."""

    currency: str
    lines: tuple[Line, ...]
    taxes: tuple[ChargedTax, ...] = Field(min_length=1, exclude_if=lambda taxes: len(taxes) == 1)
    """Where no tax applies, there is one with a rate of zero. A single tax is stored as `tax` and `tax_amount`."""
    inclusive: bool = Field(False, exclude_if=lambda inclusive: not inclusive)
    """The lines include the taxes."""
    period_start: datetime | None = None
    period_end: datetime | None = None
    from_balance: Money | None = Field(None, exclude_if=lambda paid: not paid)
    """What the account's balance pays. Below zero, it is what the invoice collects for earlier ones."""
    carried: Money | None = Field(None, exclude_if=lambda rest: not rest)
    """The part of that which was too small to charge, and which the account's next invoice collects."""
    settled_before: Money | None = Field(None, exclude_if=lambda paid: not paid)
    """For an invoice that replaces another, the part of the total that had been paid on that."""

    @model_validator(mode="before")
    @classmethod
    def _single_tax(cls, stored: Any) -> Any:
        return stored if "taxes" in stored else stored | {"taxes": [stored["tax"] | {"amount": stored["tax_amount"]}]}

    @computed_field  # type: ignore[prop-decorator]
    @property
    def tax(self) -> Tax:
        """All the taxes as one rate."""
        first, *others = self.taxes
        rate, name = sum((tax.rate for tax in others), first.rate), None if others else first.name
        return Tax(
            rate=rate, name=name, place=first.place, exemption=first.exemption, reverse_charge=first.reverse_charge
        )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def tax_amount(self) -> Money:
        return Money.total((tax.amount for tax in self.taxes), self.currency)

    @property
    def subtotal(self) -> Money:
        return Money.total((line.amount for line in self.lines), self.currency)

    @property
    def total(self) -> Money:
        return self.subtotal if self.inclusive else self.subtotal + self.tax_amount

    @property
    def net(self) -> Money:
        """The total without its taxes."""
        return self.total - self.tax_amount

    @property
    def is_imported_debt(self) -> bool:
        """Another system invoiced this sum, with whatever tax it had."""
        return not self.tax.place and bool(self.lines) and all(line.kind == CARRIED_DEBT for line in self.lines)

    @property
    def due(self) -> Money:
        """What is left to pay when it is issued."""
        return self.total - Money.total(filter(None, (self.from_balance, self.settled_before)), self.currency)

    @property
    def paid_by_balance(self) -> Money | None:
        """What the account had to its credit, and spent here."""
        return self._held if self._held.minor > 0 else None

    @property
    def brought_forward(self) -> Money | None:
        """What earlier invoices carried to this one."""
        return self._held.times(-1) if self._held.minor < 0 else None

    @property
    def _held(self) -> Money:
        nothing = Money(0, self.currency)
        return (self.from_balance or nothing) - (self.carried or nothing)

    @property
    def totals(self) -> dict[str, Money]:
        """The sum of the lines in each currency."""
        sums: dict[str, Money] = {}
        for line in self.lines:
            currency = line.amount.currency
            sums[currency] = sums.get(currency, Money(0, currency)) + line.amount
        return sums


class InvoiceContent(Value):
    """All of a document but its number and date, which a purchase gets only when it is paid."""

    kind: InvoiceKind | Literal["credit_note"]
    seller: Seller
    buyer: Buyer
    bill: PricedLines
    """A credit note's sums are positive."""
    subscription: str | None = None
    credits_invoice: str | None = None
    """For a credit note, the number of its invoice."""
    net_days: int | None = None
    due_at: datetime | None = None
    """Both are set only on payment terms, and the date only once it is issued."""
    replaces: str | None = None
    """The number of the invoice that it corrects."""
    taxed_at: datetime | None = None
    """For such a correction, the date of the first invoice."""
    e_invoice: EInvoiceFormat | None = Field(None, exclude_if=lambda chosen: not chosen)
    """The format of the XML that its PDF carries."""
    no_e_invoice: str | None = Field(None, exclude_if=lambda code: not code)
    """Why it has none although e-invoices were on: a key of `rules.e_invoices.OBSTACLES`."""
    preceding_issued_at: datetime | None = Field(None, exclude_if=lambda at: not at)
    """The date of the invoice that it credits or replaces."""


class Document(InvoiceContent):
    """An invoice or a credit note as it was issued."""

    number: str
    issued_at: datetime
