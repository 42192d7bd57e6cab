"""Issuing invoices. Their sums come from `rules/invoice_total.py`."""

from datetime import datetime, timedelta

from billing.accounts.balance import move_balance
from billing.invoices.e_invoices import with_format
from billing.transaction import Transaction
from duebook.events import EventType
from duebook.fields import as_percent
from duebook.money import Money
from models.accounts import Account
from models.columns import new_id
from models.invoices import Invoice
from models.subscriptions import Subscription
from rules.debts import Debt
from rules.documents import Buyer, ChargedTax, InvoiceContent, InvoiceKind, PricedLines, Seller
from rules.invoice_total import InvoiceFacts
from rules.policy import Policy
from rules.tax import later_taxes, taxes_for


def invoice_facts(tx: Transaction, account: Account, at: datetime | None = None) -> InvoiceFacts:
    """Gather what `total_invoice` needs. This is the only place where an account's taxes are looked up."""
    return InvoiceFacts(
        currency=account.currency,
        taxes=taxes_for(account.taxpayer, tx.policy, at or tx.now),
        later_taxes=later_taxes(account.taxpayer, tx.policy, at or tx.now),
        inclusive=account.currency in tx.policy.tax.inclusive,
        limits=tx.policy.limits,
        minimum_charge=tx.policy.minimum(account.currency),
        balance=Money(account.balance, account.currency),
    )


def seller_of(policy: Policy) -> Seller:
    return Seller.model_validate(policy.seller, from_attributes=True)


def draft(
    tx: Transaction, kind: InvoiceKind, account: Account, bill: PricedLines, subscription: Subscription | None = None
) -> InvoiceContent:
    """Add the seller and the buyer, as they are now."""
    details = {"name": account.name, "details": account.buyer_details, "po_number": account.po_number}
    net_days = account.net_days if kind not in ("service", "fees") and account.net_days and bill.due else None
    return InvoiceContent(
        kind=kind,
        seller=seller_of(tx.policy) if net_days else seller_of(tx.policy).but(bank_details=None),
        buyer=Buyer(account=account.id, tax_id=account.tax_id, **details, **dict(account.address or {})),
        bill=bill,
        subscription=subscription.id if subscription else None,
        net_days=net_days,
    )


def issue(
    tx: Transaction, content: InvoiceContent, *, debt: Debt | str, subscription_serial: str | None = None
) -> Invoice:
    if content.net_days and not content.due_at:
        content = content.but(due_at=tx.now + timedelta(days=content.net_days))
    content = with_format(tx, content)
    assert content.kind != "credit_note"
    bill, account, fees = content.bill, content.buyer.account, content.kind == "fees"
    total, due = (0, 0) if fees else (bill.total.minor, bill.due.minor)
    invoice = Invoice(
        serial=new_id("inv"),
        debt=str(debt),
        kind=content.kind,
        account=account,
        payer=account,
        subscription=content.subscription,
        subscription_serial=subscription_serial,
        status="statement" if fees else "open",
        currency=bill.currency,
        total=total,
        from_balance=bill.from_balance.minor if bill.from_balance else 0,
        due=due,
        tax=bill.tax_amount.minor,
        content=content,
        layout=tx.resources.layout.id,
        issued_at=tx.now,
        due_at=content.due_at or tx.now,
        collection="terms" if content.due_at else "automatic",
    )
    tx.number(invoice)
    sums = {"totals": bill.totals} if fees else {"total": bill.total, "tax": bill.tax_amount, "due": bill.due}
    tx.emit(
        EventType.INVOICE_ISSUED,
        account,
        invoice.subscription,
        invoice=invoice,
        kind=invoice.kind,
        currency=bill.currency,
        lines=[dict(line) | {"currency": line.amount.currency} for line in bill.lines],
        taxes=None if fees else [_named(tax) for tax in bill.taxes if tax.place and not tax.reverse_charge],
        period_start=bill.period_start,
        period_end=bill.period_end,
        due_at=content.due_at,
        replaces=content.replaces,
        e_invoice=content.e_invoice,
        no_e_invoice=content.no_e_invoice,
        **sums,
    )
    if tx.policy.tax.rates and total and not (content.buyer.country or bill.tax.exemption):
        tx.emit(EventType.INVOICE_UNTAXED, account, invoice.subscription, invoice=invoice)
    if invoice.from_balance and not content.replaces:
        move_balance(tx, tx.account(account), -invoice.from_balance, "invoice", invoice)
    return invoice


def _named(tax: ChargedTax) -> dict[str, object]:
    return {"name": tax.name or "Tax", "rate": as_percent(tax.rate), "amount": tax.amount, "place": tax.place}
