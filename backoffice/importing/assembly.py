"""Puts rows together as accounts and subscriptions, and checks what one cell cannot show."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from hashlib import sha256
from typing import Any

from adapters.files.numbers import Sum
from backoffice.importing.columns import PRICE_COLUMNS, as_clause
from duebook.errors import Refused
from duebook.fields import Address, rfc3339
from duebook.money import Money
from rules.calendar import months_until
from rules.policy import Policy
from rules.pricing import chargeable, seat_prices
from rules.tax import checked_address

OF_ADDRESS = ("street", "city", "state", "postal_code", "country")
OF_ACCOUNT = ("email", "name", "currency", "buyer_details", "tax_certificate", "credits", *OF_ADDRESS)
OF_METHOD = ("token", "gateway", "customer", "expires", "method_kind", "method_label")
OF_SUBSCRIPTION = (
    *("account", "cycle", "next_billing", "anchor", "method", *OF_METHOD),
    *("status", "overdue_since", "amount_due", "grace_until", "cancel_at_period_end", "next_cycle"),
)

Report = Callable[[int, str, str], None]
"""Takes a fault's line, column and message."""
ReadRow = tuple[int, dict[str, Any]]
"""A line and its values. An empty cell has no entry, and one that was reported as unreadable has None."""


@dataclass
class MergedRows:
    """What several rows say of one thing. A row may leave out what another says, but not contradict it."""

    line: int
    report: Report
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def add(self, row: ReadRow, columns: Iterable[str], *, of: str) -> None:
        line, values = row
        for column in columns:
            if column not in values:
                continue
            known, value = self.values.get(column), values[column]
            if known is None:
                self.values[column], self.lines[column] = value, line
            elif value is not None and _compared(column, known) != _compared(column, value):
                self.report(line, column, f"differs from line {self.lines[column]}, which is of the same {of}")

    def fault(self, column: str, message: str) -> None:
        self.report(self.lines.get(column, self.line), column, message)

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.values:
                self.report(self.line, column, "this cell is empty, and a value is required")


def _compared(column: str, value: Any) -> Any:
    return value.amount if isinstance(value, Sum) else value.lower() if column == "email" else value


def account_from(rows: Iterable[ReadRow], policy: Policy, report: Report) -> dict[str, Any]:
    """The account's fields of ImportedSubscription, from every row that names the account."""
    merged = None
    methods: dict[str, MergedRows] = {}
    for row in rows:
        merged = merged or MergedRows(row[0], report)
        merged.add(row, OF_ACCOUNT, of="account")
        if method := row[1].get("method"):
            methods.setdefault(method, MergedRows(row[0], report)).add(row, OF_METHOD, of="method")
    assert merged, "an account is known only by its rows"
    merged.require("email")
    account = {"currency": "USD", **merged.values}
    if parts := {column: account.pop(column) for column in OF_ADDRESS if column in account}:
        try:
            account["address"] = checked_address(Address(**parts), policy.tax)
        except Refused as refusal:
            merged.fault("state", as_clause(refusal).removeprefix("address.state: "))
    return account


@dataclass(frozen=True)
class Assembler:
    """Builds one subscription from its rows, and reports each fault in them."""

    policy: Policy
    now: datetime
    allow_past: bool
    report: Report
    imported: Callable[[str], bool]
    """Whether an earlier run took this subscription over. Its date may have passed since."""

    def subscription_from(self, rows: Sequence[ReadRow], account: dict[str, Any]) -> dict[str, Any]:
        """The fields of ImportedSubscription. They are valid if nothing was reported."""
        merged = MergedRows(rows[0][0], self.report)
        for row in rows:
            merged.add(row, OF_SUBSCRIPTION, of="subscription")
        merged.require("account", "cycle", "next_billing")
        dunning = self._dunning(merged, account.get("currency"))
        fields = {
            "line": merged.line,
            "subscription": rows[0][1].get("subscription"),
            **{name: merged.values.get(name) for name in ("account", "cycle", "next_cycle", "next_billing")},
            **account,
            **self._products(rows, account.get("currency"), paused=dunning["status"] == "paused"),
            **dunning,
            "anchor": self._anchor(merged),
            "method": _method(merged.values),
            "cancel_at_period_end": merged.values.get("cancel_at_period_end", False),
        }
        self._check_not_past(merged, fields)
        if dunning["status"] in ("grace", "suspended") and "amount_due" not in merged.values:
            paid_for = (fields["prices"].get(product) != 0 and seats for product, seats in fields["seats"].items())
            if fields["seats"] and all(each in (False, 0) for each in paid_for):
                merged.fault("amount_due", "its seats are free, so say here what it owes")
        return fields

    def _products(self, rows: Sequence[ReadRow], currency: str | None, *, paused: bool) -> dict[str, Any]:
        found: dict[str, dict[str, Any]] = {"seats": {}, "prices": {}, "users": {}}
        lines: dict[str, int] = {}
        for line, values in rows:
            MergedRows(line, self.report, values).require("product", "seats")
            self._check_seats(line, values, paused=paused)
            if not (product := values.get("product")):
                continue
            if lines.setdefault(product, line) != line:
                self.report(line, "product", f"line {lines[product]} already gives this subscription this product")
            found["seats"][product] = values.get("seats")
            given = {"users": values.get("users") or None, "next_seats": values.get("next_seats")}
            if currency:
                given |= {f"{name}s": self._sum(line, name, values, currency) for name in (*PRICE_COLUMNS, "proration")}
            for name, value in given.items():
                if value is not None:
                    found.setdefault(name, {})[product] = value
        if not paused and all(values.get("seats") == 0 for _, values in rows):
            self.report(rows[0][0], "seats", "a subscription needs at least one seat, unless its status is paused")
        return found

    def _check_seats(self, line: int, values: dict[str, Any], *, paused: bool) -> None:
        if (count := values.get("seats")) is None:
            return
        if len(holders := values.get("users") or ()) > count:
            self.report(line, "users", f"{len(holders)} users are more than the seats, which are {count}")
        if (values.get("next_seats") or 0) > count:
            self.report(line, "next_seats", "only a removal can wait for the next billing date: add these to the seats")
        if paused and count:
            self.report(line, "seats", "a paused subscription has no seats, and resumes when some are bought: write 0")
        if paused and values.get("proration") and values["proration"].amount:
            self.report(line, "proration", "a paused subscription has no next invoice for this to join")

    def _sum(self, line: int, column: str, values: dict[str, Any], currency: str) -> Decimal | None:
        try:
            if column == "price" and column not in values:
                if not seat_prices(values["product"], currency, self.policy):
                    raise ValueError(f"the product has no monthly price in {currency}: give one in this column")
            elif values.get(column) is not None:
                money = _money(values[column], currency)
                what = "the sum" if column == "amount_due" else "the price"
                return (money if column == "proration" else chargeable(money, self.policy, what=what)).amount
        except Refused as refusal:
            self.report(line, column, as_clause(refusal) + ("" if column in values else ": give one in this column"))
        except ValueError as error:
            self.report(line, column, str(error))
        return None

    def _dunning(self, merged: MergedRows, currency: str | None) -> dict[str, Any]:
        values = merged.values
        status = values.get("status", "grace" if "overdue_since" in values else "active")
        since, until, due = values.get("overdue_since"), values.get("grace_until"), None
        if currency:
            due = self._sum(merged.lines.get("amount_due", merged.line), "amount_due", values, currency)
        given = {"overdue_since": since, "amount_due": due or None, "grace_until": until}
        if status in ("active", "paused"):
            for column in (column for column, value in given.items() if value):
                merged.fault(column, "this is for a subscription whose status is grace or suspended")
        elif status:
            if "overdue_since" not in values:
                merged.fault("overdue_since", f"a status of {status} needs the day that its payment failed")
            elif since and since > self.now:
                merged.fault("overdue_since", f"{rfc3339(since)} is in the future")
            if due == 0:
                merged.fault("amount_due", "an overdue subscription owes more than zero")
            if since and until and until < since:
                merged.fault("grace_until", "grace cannot end before overdue_since")
        return {"status": status, **given}

    def _check_not_past(self, merged: MergedRows, fields: dict[str, Any]) -> None:
        status, next_billing, since = fields["status"], fields["next_billing"], fields["overdue_since"]
        if self.allow_past or not next_billing or next_billing > self.now or self.imported(fields["subscription"]):
            return
        if status == "active":
            past = f"{rfc3339(next_billing)} is already past: correct it, or pass --allow-past to bill it at once"
            merged.fault("next_billing", past)
        elif status in ("grace", "suspended") and since and next_billing <= since:
            # Many systems keep the date of the failed renewal here, and that period would be billed twice.
            unpaid = "for an overdue row this is the end of the unpaid period, so it should come after overdue_since"
            merged.fault("next_billing", f"{unpaid}: correct it, or pass --allow-past to bill it as well")

    def _anchor(self, merged: MergedRows) -> datetime | None:
        anchor, next_billing = merged.values.get("anchor"), merged.values.get("next_billing")
        if anchor and next_billing and months_until(anchor, next_billing) is None:
            apart = f"{rfc3339(next_billing)} is not a whole number of months after {rfc3339(anchor)}"
            merged.fault("anchor", f"next_billing must be one of the anchor's billing dates, and {apart}")
        return anchor or next_billing


def _money(written: Sum, currency: str) -> Money:
    if not written.fits(currency):
        raise ValueError(f"the sum is marked {' '.join(written.signs)}, and the account's currency is {currency}")
    return Money.parse(written.amount, currency)


def _method(values: dict[str, Any]) -> dict[str, Any] | None:
    if not (token := values.get("token")):
        return None
    kind = values.get("method_kind") or ("paypal" if values.get("gateway") == "paypal" else "card")
    name = values.get("method") or f"{kind}-{sha256(token.encode()).hexdigest()[:8]}"
    return {column.removeprefix("method_"): values.get(column) for column in OF_METHOD} | {"id": name, "kind": kind}
