"""Puts rows together as accounts and subscriptions, and checks what one cell cannot show."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from hashlib import sha256
from typing import Any

from activities.files.numbers import Sum
from activities.importing.columns import as_clause
from duebook.errors import Refused
from duebook.fields import Address, rfc3339
from duebook.money import Money
from rules.calendar import months_until
from rules.policy import Policy
from rules.pricing import chargeable, seat_prices
from rules.tax import checked_address

OF_ADDRESS = ("street", "city", "state", "postal_code", "country")
OF_ACCOUNT = ("email", "name", "currency", "buyer_details", "tax_certificate", "credits", *OF_ADDRESS)
OF_METHOD = ("token", "gateway", "customer", "expires")
OF_SUBSCRIPTION = (
    *("account", "cycle", "next_billing", "anchor", "method", *OF_METHOD),
    *("status", "overdue_since", "amount_due", "cancel_at_period_end"),
)

Report = Callable[[int, str, str], None]
"""Takes a fault's line, column and message."""
ReadRow = tuple[int, dict[str, Any]]
"""A line and its values. An empty cell has no entry, and one that was reported as unreadable has None."""


@dataclass
class Facts:
    """What several rows say of one thing. A row may leave out what another says, but not contradict it."""

    line: int
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def add(self, row: ReadRow, columns: Iterable[str], report: Report, *, of: str) -> None:
        line, values = row
        for column in columns:
            if column not in values:
                continue
            known, value = self.values.get(column), values[column]
            if known is None:
                self.values[column], self.lines[column] = value, line
            elif value is not None and _compared(column, known) != _compared(column, value):
                report(line, column, f"differs from line {self.lines[column]}, which is of the same {of}")

    def fault(self, report: Report, column: str, message: str) -> None:
        report(self.lines.get(column, self.line), column, message)

    def require(self, report: Report, *columns: str) -> None:
        for column in columns:
            if column not in self.values:
                report(self.line, column, "this cell is empty, and a value is required")


def _compared(column: str, value: Any) -> Any:
    return value.amount if isinstance(value, Sum) else value.lower() if column == "email" else value


def account_from(rows: Iterable[ReadRow], policy: Policy, report: Report) -> dict[str, Any]:
    """The account's fields of ImportedSubscription, from every row that names the account."""
    facts = None
    methods: dict[str, Facts] = {}
    for row in rows:
        facts = facts or Facts(row[0])
        facts.add(row, OF_ACCOUNT, report, of="account")
        if method := row[1].get("method"):
            methods.setdefault(method, Facts(row[0])).add(row, OF_METHOD, report, of="method")
    assert facts, "an account is known only by its rows"
    facts.require(report, "email")
    account = {"currency": "USD", **facts.values}
    if parts := {column: account.pop(column) for column in OF_ADDRESS if column in account}:
        try:
            account["address"] = checked_address(Address(**parts), policy.tax)
        except Refused as refusal:
            facts.fault(report, "state", as_clause(refusal).removeprefix("address.state: "))
    return account


@dataclass(frozen=True)
class Assembler:
    policy: Policy
    now: datetime
    allow_past: bool
    report: Report

    def subscription_from(self, rows: Sequence[ReadRow], account: dict[str, Any]) -> dict[str, Any]:
        """The fields of ImportedSubscription. They are valid if nothing was reported."""
        facts = Facts(rows[0][0])
        for row in rows:
            facts.add(row, OF_SUBSCRIPTION, self.report, of="subscription")
        facts.require(self.report, "account", "cycle", "next_billing")
        dunning = self._dunning(facts, account.get("currency"))
        return {
            "line": facts.line,
            "subscription": rows[0][1].get("subscription"),
            **{name: facts.values.get(name) for name in ("account", "cycle", "next_billing")},
            **account,
            **self._products(rows, account.get("currency")),
            **dunning,
            "anchor": self._anchor(facts, paid_up=dunning["status"] == "active"),
            "method": _method(facts.values),
            "cancel_at_period_end": facts.values.get("cancel_at_period_end", False),
        }

    def _products(self, rows: Sequence[ReadRow], currency: str | None) -> dict[str, Any]:
        seats, prices, users = {}, {}, {}
        lines: dict[str, int] = {}
        for line, values in rows:
            Facts(line, values).require(self.report, "product", "seats")
            product, count, holders = values.get("product"), values.get("seats"), values.get("users")
            if holders and count is not None and len(holders) > count:
                self.report(line, "users", f"{len(holders)} users are more than the seats, which are {count}")
            if not product:
                continue
            if lines.setdefault(product, line) != line:
                self.report(line, "product", f"line {lines[product]} already gives this subscription this product")
            seats[product] = count
            if holders:
                users[product] = holders
            if currency and (price := self._price(line, values, currency)) is not None:
                prices[product] = price
        if all(values.get("seats") == 0 for _, values in rows):
            self.report(rows[0][0], "seats", "a subscription needs at least one seat")
        return {"seats": seats, "prices": prices, "users": users}

    def _price(self, line: int, values: dict[str, Any], currency: str) -> Decimal | None:
        try:
            if "price" not in values:
                seat_prices(values["product"], currency, self.policy)
            elif values["price"] is not None:
                return chargeable(_money(values["price"], currency), self.policy, what="the price").amount
        except Refused as refusal:
            self.report(line, "price", as_clause(refusal) + ("" if "price" in values else ": give one in this column"))
        except ValueError as error:
            self.report(line, "price", str(error))
        return None

    def _dunning(self, facts: Facts, currency: str | None) -> dict[str, Any]:
        values = facts.values
        status = values.get("status", "grace" if "overdue_since" in values else "active")
        since, due = values.get("overdue_since"), None
        if currency and values.get("amount_due") is not None:
            try:
                due = _money(values["amount_due"], currency).amount
            except ValueError as error:
                facts.fault(self.report, "amount_due", str(error))
        if status == "active":
            for column in (column for column, value in (("overdue_since", since), ("amount_due", due)) if value):
                facts.fault(self.report, column, "this is for a subscription whose status is grace or suspended")
        elif status:
            if "overdue_since" not in values:
                facts.fault(self.report, "overdue_since", f"a status of {status} needs the day that its payment failed")
            elif since and since > self.now:
                facts.fault(self.report, "overdue_since", f"{rfc3339(since)} is in the future")
            if due == 0:
                facts.fault(self.report, "amount_due", "an overdue subscription owes more than zero")
        return {"status": status, "overdue_since": since, "amount_due": due or None}

    def _anchor(self, facts: Facts, *, paid_up: bool) -> datetime | None:
        anchor, next_billing = facts.values.get("anchor"), facts.values.get("next_billing")
        if next_billing and paid_up and next_billing <= self.now and not self.allow_past:
            past = f"{rfc3339(next_billing)} is already past: correct it, or pass --allow-past to bill it at once"
            facts.fault(self.report, "next_billing", past)
        if anchor and next_billing and months_until(anchor, next_billing) is None:
            apart = f"{rfc3339(next_billing)} is not a whole number of months after {rfc3339(anchor)}"
            facts.fault(self.report, "anchor", f"next_billing must be one of the anchor's billing dates, and {apart}")
        return anchor or next_billing


def _money(written: Sum, currency: str) -> Money:
    if not written.fits(currency):
        raise ValueError(f"the sum is marked {' '.join(written.signs)}, and the account's currency is {currency}")
    return Money.parse(written.amount, currency)


def _method(values: dict[str, Any]) -> dict[str, Any] | None:
    if not (token := values.get("token")):
        return None
    kind = "paypal" if values.get("gateway") == "paypal" else "card"
    name = values.get("method") or f"{kind}-{sha256(token.encode()).hexdigest()[:8]}"
    return {"id": name, "kind": kind, **{column: values.get(column) for column in OF_METHOD}}
