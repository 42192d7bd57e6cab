"""What has changed since a page was shown, in the customer's words."""

from collections.abc import Mapping
from textwrap import shorten

from adapters import formats
from billing.commands.expectations import changed_since
from billing.transaction import Transaction
from duebook.money import Money
from models.accounts import Account, methods_of
from models.subscriptions import latest_subscription

GROUPS = {
    "advance_billing": "Upcoming renewals",
    "payment": "Payments",
    "payment_failure": "Failed payments",
    "card_expiry": "Card expiry",
    "fee_invoice": "Fee invoices",
}
MAX_CHARACTERS = 500
"""The message may have to fit in a cookie."""
_LABELS = {
    "name": "The business name",
    "buyer_details": "The text of the buyer details",
    "tax_id": "The tax ID",
    "po_number": "The purchase order",
    "address.street": "The street address",
    "address.city": "The city",
    "address.state": "The state",
    "address.postal_code": "The postal code",
    "address.country": "The country",
}
_SWITCHES = {"auto_pay": "Auto pay", "consolidate": "One charge a month"}
_STATUSES = {"": "has ended", "pending": "now waits for its first payment", "trialing": "is now in a trial"}


def what_changed(tx: Transaction, account: Account, subscription: str | None, seen: Mapping[str, str]) -> str | None:
    changed = changed_since(tx, account, subscription, seen)
    for name, now in changed.items():
        if name.startswith("holder:") and now:
            return f"{now} already holds this seat, so no other was taken."
        if name.startswith("notice:"):
            return "What we wrote to you about has been seen to since, so nothing was changed or charged."
    if changed.get("status") == "":
        changed = {"status": ""}
    elif changed.keys() & {"status", "seats", "plan", "next_plan", "next_cycle", "discount", "cancelling"}:
        changed.pop("next_invoice", None)
    if "plan" in changed and changed["plan"] == changed.get("next_plan"):
        del changed["next_plan"]
    if not changed:
        return None
    changes = " ".join(_sentence(tx, account, subscription, name, seen[name], now) for name, now in changed.items())
    changes = shorten(changes, MAX_CHARACTERS, placeholder=" …")
    return f"That was not done, because the page was out of date. {changes} Please check this page and try again."


def _sentence(tx: Transaction, account: Account, subscription: str | None, name: str, was: str, now: str) -> str:
    kind, _, which = name.partition(":")
    if name in _LABELS:
        shown = formats.country(now) if now and name == "address.country" else now
        return f"{_LABELS[name]} is now {f'“{shown}”' if now else 'empty'}."
    if name in _SWITCHES:
        return f"{_SWITCHES[name]} is now {now or 'off'}."
    if name == "net_days":
        return f"You now pay by invoice, on {now}-day terms." if now else "You no longer pay by invoice."
    if kind == "contact":
        return _contact(which, was.split(), now.split())
    if kind == "methods":
        labels = ", then ".join(method.shown_as for method in methods_of(tx.session, account))
        return f"Your payment methods are now {labels}." if labels else "You now have no payment method."
    if kind == "holder":
        return "That user no longer holds a seat."
    return _plan(tx, account, subscription, name, now)


def _contact(email: str, was: list[str], now: list[str]) -> str:
    if not (was and now):
        return f"{email} is already a contact." if now else f"{email} has been removed."
    parts = [] if was[0] == now[0] else [f"is {'now' if now[0] == 'admin' else 'no longer'} an administrator"]
    for group, label in GROUPS.items():
        if (group in was) != (group in now):
            parts.append(f"{'now' if group in now else 'no longer'} gets “{label}”")
    return f"{email} {', and '.join(parts) or 'has other choices'}."


def _plan(tx: Transaction, account: Account, subscription: str | None, name: str, now: str) -> str:
    found = latest_subscription(tx.session, subscription or "")
    if name == "status" or found is None:
        return f"Your subscription {_STATUSES.get(now, f'is now {now}')}."
    if name == "seats":
        held = (f"{each.quantity:,} × {each.name}" for each in found.schedule.next.items.values() if each.quantity)
        return f"Your seats are now set to {', '.join(held) or 'none'}."
    if name in ("plan", "next_plan"):
        plan = (found.schedule.current if name == "plan" else found.schedule.next).plan
        which = "Your plan" if name == "plan" else "Your plan for the next period"
        return f"{which} is now {plan.name if plan else 'none'}."
    if name == "discount":
        return "Your discount has changed." if now else "You no longer have a discount."
    if name == "next_cycle":
        return f"Your next period is now {now or 'not billed'}."
    if name == "cancelling":
        return "Your subscription has been cancelled." if now else "Your subscription is no longer being cancelled."
    total, end = Money.parse(now.partition(" ")[2] or "0", account.currency), formats.day(found.schedule.period.end)
    added = ["tax"] * (account.currency not in tx.policy.tax.inclusive) + ["usage"] * found.schedule.bills_usage
    before = f" before {' and '.join(added)}" if added else ""
    return f"Your next invoice, on {end}, now comes to {formats.money(total)}{before}."
