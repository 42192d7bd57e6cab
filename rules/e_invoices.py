"""Which documents EN 16931 can express, and their lines and tax in its terms. `BR-…` names one of its rules."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Literal

from duebook.money import DECIMALS, Money
from rules.documents import CARRIED_DEBT, InvoiceContent, Line, PricedLines, Tax
from rules.tax_ids import VAT_PREFIXES, compact_tax_id

OBSTACLES = {
    "fee_invoice": "a fee invoice has no single currency or total",
    "imported_debt": "it collects a debt that another system invoiced",
    "no_lines": "it has no lines",
    "no_seller_id": "it was ordered before seller.country and seller.tax_id were set",
    "no_buyer_country": "the buyer has no country",
    "several_taxes": "it has several taxes, and the standard allows one for each line",
    "currency": "its currency has three decimals, or is not on the standard's list",
    "tax_rounding": "its tax is further from its rate than the standard allows",
    "failed": "its XML could not be built",
}
"""Why a document is an ordinary PDF although e-invoices were on, by the code that it stores."""
_WITHDRAWN_CURRENCIES = ("ANG", "BGN")

Category = Literal["S", "Z", "E", "AE", "O"]
"""Standard rate, zero rate, exempt, reverse charge, and outside the scope of VAT."""


def obstacle(content: InvoiceContent) -> str | None:
    """The first key of `OBSTACLES` that applies."""
    bill = content.bill
    if content.kind == "fees":
        return "fee_invoice"
    applies = {
        "no_lines": not bill.lines,
        "imported_debt": bill.tax == Tax() and all(line.kind == CARRIED_DEBT for line in bill.lines),
        "no_seller_id": not (content.seller.country and content.seller.tax_id),
        "no_buyer_country": not content.buyer.country,
        "several_taxes": len(bill.taxes) > 1,
        "currency": DECIMALS[bill.currency] > 2 or bill.currency in _WITHDRAWN_CURRENCIES,
        "tax_rounding": not _tax_follows_rate(bill),
    }
    return next((code for code, found in applies.items() if found), None)


def _tax_follows_rate(bill: PricedLines) -> bool:
    """BR-S-09 allows less than one whole unit, which a part refund in yen can reach."""
    tax, rate = bill.tax_amount.amount, bill.tax.rate
    if rate < Decimal("0.005"):  # BR-CO-17 takes such a rate for zero.
        return tax < Decimal("0.5")
    return abs(tax - bill.net.amount * rate) < Decimal("0.995")


def category(tax: Tax) -> Category:
    if tax.reverse_charge:
        return "AE"
    if tax.exemption:
        return "E"
    return "S" if tax.rate else "Z" if tax.place else "O"


def vat_id(tax_id: str | None, country: str | None) -> str | None:
    """The tax id in its compact form, if it has its country's prefix as BR-CO-09 requires of a VAT id."""
    compact = compact_tax_id(tax_id or "")
    return compact if country in VAT_PREFIXES and compact.startswith(VAT_PREFIXES[country]) else None


@dataclass(frozen=True)
class NetLine:
    """A line without its tax. Its `net` is `quantity` × `price` ÷ `per`, rounded."""

    line: Line
    net: Money
    quantity: Decimal
    """It carries the sign, since BR-27 forbids a negative price."""
    price: Decimal
    per: Decimal | None = None
    """Set where no price of one unit gives the sum, as with tiers and prorations. `price` is then for them all."""


def net_lines(bill: PricedLines) -> Iterator[NetLine]:
    """They add up to the bill's net sum exactly."""
    for line, net in zip(bill.lines, _net_amounts(bill), strict=True):
        count = abs(Decimal(line.quantity)) or Decimal(1 if net else 0)
        quantity, whole = -count if net.minor < 0 else count, abs(net.amount)
        unit = Money.parse("1", bill.currency)
        for price in abs(line.unit_price.amount), Money(abs(net.minor) // (int(count) or 1), bill.currency).amount:
            if unit.times(Fraction(quantity) * Fraction(price)) == net:
                yield NetLine(line, net, quantity, price)
                break
        else:
            yield NetLine(line, net, quantity, whole, per=count)


def _net_amounts(bill: PricedLines) -> list[Money]:
    amounts = [line.amount for line in bill.lines]
    if not bill.inclusive:
        return amounts
    # Rounding the running sum keeps each line within a cent, however many there are.
    share = 1 / (1 + Fraction(bill.tax.rate))
    running = [gross.times(share) for gross in accumulate(amounts, initial=Money(0, bill.currency))]
    nets = [after - before for before, after in pairwise(running)]
    # The invoice rounded its tax and not its net sum, and perhaps to a gateway's coarser step.
    nets[amounts.index(max(amounts))] += bill.net - running[-1]
    return nets
