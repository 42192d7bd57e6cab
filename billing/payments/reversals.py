"""Money that went back at a gateway. The seller and the gateway may both report it, and it counts once.

The seller gives no id, so the two are paired by their sum, among the reversals of one payment.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from billing.attention import request_attention
from billing.transaction import Transaction
from duebook.errors import Code, Refused
from duebook.events import EventType
from duebook.money import Money
from models.columns import new_id
from models.invoices import Invoice, Reversal, invoices_paid_by, last_payment, one_sided_reversals
from models.payments import Attempt
from rules.invoice_total import LARGEST_TOTAL


def enter_by_seller(tx: Transaction, invoice: Invoice, amount: Money) -> None:
    reported = _unpaired(tx, _invoices_paid_by(tx, tx.row(Attempt, last_payment(tx.session, invoice))), by_seller=False)
    reported.sort(key=lambda each: each.invoice != invoice.serial)
    # The seller may enter the invoice's total for a chargeback that took more.
    is_total = amount.minor == invoice.total
    whole = [each for each in reported if is_total and each.invoice == invoice.serial and each.amount > amount.minor]
    if same := _of_the_sum(reported, amount.minor) or whole[:1]:
        _pair(same)
    elif invoice.reversed + amount.minor < 0:
        most = Money(invoice.reversed, invoice.currency).with_code
        raise Refused(Code.INVALID, f"amount: only {most} of {invoice.number} went back, so no more can be won.")
    elif invoice.reversed + amount.minor > LARGEST_TOTAL:
        most = Money(LARGEST_TOTAL, invoice.currency).with_code
        raise Refused(Code.INVALID, f"amount: an invoice's reversals may come to at most {most}.")
    else:
        _reverse(tx, invoice, amount.minor, by_seller=True)


def take_from_gateway(tx: Transaction, charge: Attempt, amount: Money) -> dict[str, int]:
    """Gives what it took from each invoice, by serial."""
    invoices = _invoices_paid_by(tx, charge) if amount.currency == charge.currency else []
    if not invoices:
        # A fee has no invoice to carry it, nor has a sum in another currency.
        tx.emit(EventType.PAYMENT_REVERSED, charge.account, amount=amount, currency=amount.currency)
        request_attention(tx, tx.account(charge.account), "reversal")
        return {}
    entered = pair_with_entries(tx, charge, amount)
    shares = _share_out(invoices, amount.minor - sum(entered.values()))
    for serial, minor in shares.items():
        _reverse(tx, tx.row(Invoice, serial), minor, by_seller=False)
    return dict(Counter(entered) + Counter(shares))


def pair_with_entries(tx: Transaction, charge: Attempt, amount: Money) -> dict[str, int]:
    """What the seller has already entered of a reversal that the gateway now reports, by invoice."""
    if amount.currency != charge.currency:
        return {}
    entries = _unpaired(tx, _invoices_paid_by(tx, charge), by_seller=True)
    same = _of_the_sum(entries, amount.minor)
    if not same and amount.minor >= charge.minor:
        # It takes the whole payment, and the seller may have entered some of its invoices at their totals.
        same = list({e.invoice: e for e in entries if e.amount == tx.row(Invoice, e.invoice).total}.values())
    return _pair(same)


def give_back(tx: Transaction, charge: Attempt, shares: Mapping[str, int]) -> None:
    """Undo what the gateway took, since the dispute was won or the refund failed."""
    invoices = _invoices_paid_by(tx, charge)
    entries = _unpaired(tx, invoices, by_seller=True)
    if _pair(_of_the_sum(entries, -sum(shares.values()))):
        return
    for invoice in invoices:
        owed = shares.get(invoice.serial, 0)
        for entry in entries:  # The seller may have entered a part of the win.
            if entry.invoice == invoice.serial and 0 < -entry.amount <= owed:
                owed += _pair([entry])[invoice.serial]
        if (back := min(owed, invoice.reversed)) > 0:
            _reverse(tx, invoice, -back, by_seller=False)


def _reverse(tx: Transaction, invoice: Invoice, minor: int, *, by_seller: bool) -> None:
    invoice.reversed += minor
    about = {"invoice": invoice.serial, "account": invoice.account, "currency": invoice.currency}
    tx.add(Reversal(id=new_id("rev"), amount=minor, at=tx.now, by_seller=by_seller, by_gateway=not by_seller, **about))
    sums = {"amount": Money(minor, invoice.currency), "currency": invoice.currency}
    tx.emit(EventType.PAYMENT_REVERSED, invoice.account, invoice.subscription, invoice=invoice, **sums)
    if minor > 0:
        request_attention(tx, tx.account(invoice.account), "reversal")


def _unpaired(tx: Transaction, invoices: Sequence[Invoice], *, by_seller: bool) -> list[Reversal]:
    """Those that only one side has reported, oldest first."""
    remaining: list[Reversal] = []
    for row in one_sided_reversals(tx.session, invoices, by_seller=by_seller):
        # An entry that the seller took back may have been a mistake, and must not stand for a real reversal.
        opposite = (each for each in remaining if (each.invoice, each.amount) == (row.invoice, -row.amount))
        if by_seller and (cancelled := next(opposite, None)):
            remaining.remove(cancelled)
        else:
            remaining.append(row)
    return remaining


def _of_the_sum(rows: list[Reversal], minor: int) -> list[Reversal]:
    """The first of this sum, or else all of them if they add up to it."""
    first = [each for each in rows if each.amount == minor][:1]
    return first or (rows if sum(each.amount for each in rows) == minor else [])


def _pair(rows: Sequence[Reversal]) -> dict[str, int]:
    sums = Counter[str]()
    for row in rows:
        row.by_seller = row.by_gateway = True
        sums[row.invoice] += row.amount
    return dict(sums)


def _invoices_paid_by(tx: Transaction, charge: Attempt) -> list[Invoice]:
    """Oldest first, with their accounts locked."""
    paid = invoices_paid_by(tx.session, charge.id)
    for account in sorted(account for _, account, _ in paid):
        tx.account(account)
    return [tx.row(Invoice, serial) for serial, _, _ in paid]


def _share_out(invoices: Sequence[Invoice], minor: int) -> dict[str, int]:
    """Oldest first, from what was not refunded. Then from the rest, since a bank may take back a whole payment."""
    shares = Counter[str]()
    ceilings = [(invoice, invoice.refundable_to_method.minor) for invoice in invoices]
    ceilings += [(invoice, invoice.paid - invoice.paid_apart - invoice.reversed) for invoice in invoices]
    # At a new exchange rate it may take even more than was paid.
    for invoice, most in [*ceilings, (invoices[-1], minor)]:
        shares[invoice.serial] += max(min(minor - shares.total(), most - shares[invoice.serial]), 0)
    return dict(+shares)
