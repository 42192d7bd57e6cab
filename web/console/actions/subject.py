"""What an action is about, and what the books and the catalogue offer for its fields."""

from dataclasses import dataclass
from typing import get_args

from starlette.datastructures import QueryParams

from adapters import formats
from backoffice.reports import known_subscription
from backoffice.reports.customer import invoices_of, undecided_attempts
from billing.accounts.contacts import find_contact
from billing.lookups import named_account
from billing.transaction import Transaction
from duebook import commands
from duebook.commands import Clearable, Command
from duebook.errors import Code, Refused
from duebook.fields import Address
from duebook.money import DECIMALS
from duebook.notices import NOTICES
from models.accounts import Account, contacts_of, methods_of
from models.invoices import Invoice, invoice_numbered
from models.payments import Attempt
from models.subscriptions import Subscription
from rules.roles import Role, sends_as_seller
from web.portal.details import countries
from web.portal.stale import GROUPS

INVOICES_OFFERED = 50
Choices = dict[str, str]
"""Each value with its label."""


@dataclass(frozen=True)
class Subject:
    """A command, with the account, subscription and invoice that its page was opened for."""

    tx: Transaction
    kind: type[Command]
    role: Role
    account: Account | None
    subscription: Subscription | None
    invoice: Invoice | None
    contact: str | None
    """The address of a contact who is being edited."""

    @classmethod
    def named_in(cls, query: QueryParams, tx: Transaction, kind: type[Command], role: Role) -> "Subject":
        name = query.get("subscription") if "subscription" in kind.targets and kind is not commands.Subscribe else None
        subscription = known_subscription(tx, name) if name else None
        owner = subscription.account if subscription else query.get("account")
        account = named_account(tx, owner, even_deleted=True) if owner and kind is not commands.OpenAccount else None
        if not (account or needs_no_customer(kind)) or (needs_a_subscription(kind) and not subscription):
            raise Refused(Code.NOT_FOUND, "Find the customer first, and choose this among its actions.")
        if account:
            tx.use_clock(account.clock)
        invoice = invoice_numbered(tx.session, query.get("invoice", "")) if "invoice" in kind.model_fields else None
        ours = account and invoice and account.id in (invoice.account, invoice.payer)
        contact = account and kind is commands.SetContact and find_contact(tx, account.id, query.get("email", ""))
        return cls(tx, kind, role, account, subscription, invoice if ours else None, contact.email if contact else None)

    @property
    def query(self) -> dict[str, str | None]:
        """What names it in an address."""
        return {
            "account": self.account.id if self.account else None,
            "subscription": self.subscription.id if self.subscription else None,
            "invoice": self.invoice.number if self.invoice else None,
            "email": self.contact,
        }

    @property
    def fixed(self) -> dict[str, object]:
        """The fields that the page's address has given, and that the form therefore leaves out."""
        if self.subscription:
            return {"subscription": self.subscription.id}
        if self.account:
            return {"account": self.account.id} | ({"email": self.contact} if self.contact else {})
        return {"all": True} if issubclass(self.kind, commands.OnHolds) else {}

    @property
    def products(self) -> Choices:
        held = self.subscription.schedule.next.items if self.subscription else {}
        listed = {name: product.name for name, product in self.tx.policy.products.items() if product.for_sale}
        return listed | {name: item.name for name, item in held.items() if item.quantity}

    def choices(self, field: str) -> Choices | None:
        """None where the field is typed."""
        policy = self.tx.policy
        match field:
            case "product":
                return self.products
            case "plan":
                return self._plans()
            case "meter" | "service":
                return {name: each.name for name, each in getattr(policy, f"{field}s").items()}
            case "dunning":
                return {name: name for name in policy.dunning.policies}
            case "notice":
                return {name: kind.title.capitalize().replace("sms", "SMS") for name, kind in NOTICES.items()}
            case "notices":
                return GROUPS
            case "country":
                return dict(countries())
            case "currency":
                return {code: code for code in sorted(DECIMALS)}
        return self._of_account(self.account, field) if self.account else None

    def _plans(self) -> Choices:
        own = self.subscription.schedule.current.plan_id if self.subscription else None
        return {
            name: plan.name + " (the current plan)" * (name == own)
            for name, plan in self.tx.policy.plans.items()
            if name == own or (plan.for_sale and (plan.public or sends_as_seller(self.role, self.kind)))
        }

    def _of_account(self, account: Account, field: str) -> Choices | None:
        match field:
            case "method":
                return {each.id: each.shown_as for each in methods_of(self.tx.session, account)}
            case "email" if self.kind is commands.RemoveContact:
                return {each.email: each.email for each in contacts_of(self.tx.session, account.id)}
            case "attempt":
                return {each.id: _attempt_label(each) for each in undecided_attempts(self.tx, account.id)}
            case "invoice":
                latest = [each.invoice for each in invoices_of(self.tx, account.id, limit=INVOICES_OFFERED)]
                return {str(each.number): _invoice_label(each) for each in ([self.invoice] if self.invoice else latest)}
        return None

    def stored(self, email: str) -> dict[str, object]:
        """The present values of the fields that the command edits in place. `email` names the contact, if any."""
        if self.kind is commands.UpdateAccount and (account := self.account):
            plain = {name: getattr(account, name) for name in (*get_args(Clearable), "auto_pay", "consolidate")}
            return plain | dict(plain.pop("address") or Address())
        if self.kind is commands.SetContact and self.account:
            contact = find_contact(self.tx, self.account.id, self.contact or email)
            return {"admin": bool(contact and contact.admin), "notices": contact.groups if contact else ()}
        if self.kind is commands.SetSeats and self.subscription:
            seats = self.subscription.schedule.next.quantities
            return {f"seats.{product}": seats.get(product, 0) for product in self.products}
        return {}


def needs_no_customer(kind: type[Command]) -> bool:
    return issubclass(kind, commands.OpenAccount | commands.OnHolds)


def needs_a_subscription(kind: type[Command]) -> bool:
    return kind.targets == ("subscription",) and kind is not commands.Subscribe


def _invoice_label(invoice: Invoice) -> str:
    return f"{invoice.number} · {formats.day(invoice.issued_at)} · {formats.money(invoice.amount)} · {invoice.status}"


def _attempt_label(attempt: Attempt) -> str:
    return f"{formats.money(attempt.amount)} · {attempt.kind} · {attempt.method} · {formats.day(attempt.created_at)}"
