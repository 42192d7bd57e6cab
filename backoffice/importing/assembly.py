"""Puts rows together as accounts and subscriptions, and checks what one cell cannot show."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import sha256
from typing import Any

from adapters.files.numbers import Sum
from adapters.files.remedies import Remediable
from backoffice.importing.columns import DISCOUNT_COLUMNS, END_COLUMNS, PRICE_COLUMNS, as_clause, cycle_priced_in
from backoffice.importing.endings import ends_with_period
from backoffice.importing.merging import MergedRows, ReadRow, Report
from backoffice.importing.restating import restate
from backoffice.importing.terms import Lines, check_billable, check_nothing_waits, discounts_from, status_of, terms_of
from backoffice.importing.values import OWN_FIELD
from duebook.errors import Refused
from duebook.fields import Address, Cycle, rfc3339
from rules.calendar import months_until
from rules.policy import Policy
from rules.tax import checked_address
from rules.tax_ids import checked_tax_id

REMEMBERED_TERMS = 10_000
OF_ADDRESS = ("street", "city", "state", "postal_code", "country")
OF_ACCOUNT = (
    *("email", "name", "currency", "buyer_details", "tax_certificate", "credits", "credit_balance", "had_trial"),
    *("net_days", "po_number", "dunning", "tax_id", "account_metadata", *OF_ADDRESS),
)
OF_METHOD = ("token", "gateway", "customer", "expires", "method_kind", "method_label")
OF_SUBSCRIPTION = (
    *("account", "cycle", "next_billing", "anchor", "method", *OF_METHOD),
    *("status", "overdue_since", "due_at", "amount_due", "grace_until", "cancel_at_period_end", "next_cycle"),
    *("plan", "next_plan", "trial_start", "trial_end", "pending_charges", "subscription_metadata", *DISCOUNT_COLUMNS),
    *("auto_renew", *END_COLUMNS),
)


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
    account["credit_balance"] = merged.sum_in("credit_balance", account["currency"])
    if parts := {column: account.pop(column) for column in OF_ADDRESS if column in account}:
        try:
            account["address"] = checked_address(Address(**parts), policy.tax)
        except Refused as refusal:
            merged.fault("state", as_clause(refusal).removeprefix("address.state: "))
    if "tax_id" in account:
        try:
            account["tax_id"] = checked_tax_id(account["tax_id"], parts.get("country"))
        except Refused as refusal:
            merged.fault("tax_id", as_clause(refusal).removeprefix("tax_id: "))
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
    _billable: set[int] = field(default_factory=set)

    def subscription_from(self, rows: Sequence[ReadRow], account: dict[str, Any]) -> dict[str, Any]:
        """The fields of ImportedSubscription. They are valid if nothing was reported."""
        merged, currency = MergedRows(rows[0][0], self.report), account.get("currency")
        for row in rows:
            restate(MergedRows(row[0], self.report, row[1]), currency)
            merged.add(row, OF_SUBSCRIPTION, of="subscription")
        status = status_of(merged, self.now)
        merged.require("account", "cycle", "next_billing")
        cancelling = ends_with_period(merged, self.now)
        products, lines = self._products(rows, merged, currency, status)
        plain = ("account", "cycle", "next_cycle", "next_billing", "plan", "next_plan", "trial_start", "trial_end")
        fields = {
            "line": merged.line,
            "subscription": rows[0][1].get("subscription"),
            **{name: merged.values.get(name) for name in plain},
            **account,
            **products,
            **self._dunning(merged, currency, status, on_terms=bool(account.get("net_days"))),
            **discounts_from(merged, currency),
            "pending_charges": merged.sum_in("pending_charges", currency) or None,
            "subscription_metadata": merged.values.get("subscription_metadata"),
            "anchor": self._anchor(merged),
            "method": _method(merged.values),
            "cancel_at_period_end": cancelling,
        }
        self._check_not_past(merged, fields)
        readable = all(value is not None for value in merged.values.values())  # A bad plan would be taken for none.
        terms = terms_of(fields)
        unchecked = readable and terms not in self._billable
        if unchecked and check_billable(fields, merged, lines, self.policy) and len(self._billable) < REMEMBERED_TERMS:
            self._billable.add(terms)
        return fields

    def _products(
        self, rows: Sequence[ReadRow], merged: MergedRows, currency: str | None, status: str | None
    ) -> tuple[dict[str, Any], Lines]:
        found: dict[str, Any] = {"seats": {}, "prices": {}, "users": {}}
        lines: Lines = {}
        for line, values in rows:
            row, product = MergedRows(line, self.report, values), values.get("product")
            of_plan = "plan" in merged.values and "product" not in values
            if of_plan:
                for column in filter(values.get, ("seats", "next_seats", "users", "proration")):
                    row.fault("product", f"this cell is empty, and the row's {column} must be of a product")
            else:
                row.require("product", "seats")
                self._check_seats(line, values, paused=status == "paused")
            if not (product or of_plan):
                continue
            if lines.setdefault(product, line) != line:
                what = "this product" if product else "its plan, with no product"
                row.fault("product", f"line {lines[product]} already gives this subscription {what}")
            if status == "trialing":
                check_nothing_waits(row)
            prices, own = self._prices(row, currency, merged.values.get("cycle")), values.get("own_prices")
            if of_plan:
                found["base_fee"] = {"by_column": prices, "own": own} if prices or own is not None else None
                continue
            found["seats"][product] = values.get("seats")
            given = {f"{column}s": prices.pop(column, None) for column in OWN_FIELD} | {
                "users": values.get("users") or None,
                "next_seats": values.get("next_seats"),
                "prorations": row.sum_in("proration", currency),
                "more_prices": {"by_column": prices, "own": own} if prices or own is not None else None,
            }
            for name, value in given.items():
                if value is not None:
                    found.setdefault(name, {})[product] = value
        if status != "paused" and "plan" not in merged.values and all(values.get("seats") == 0 for _, values in rows):
            message = "a subscription needs a plan or at least one seat, unless its status is paused"
            self.report(rows[0][0], "seats", message)
        return found, lines

    def _prices(self, row: MergedRows, currency: str | None, cycle: Cycle | None) -> dict[str, Any]:
        """By column. Two columns may be about one cycle, as `price` and `monthly_price` can be, if they agree."""
        prices: dict[str, Any] = {}
        first: dict[tuple[bool, Cycle], str] = {}
        for column in filter(row.values.get, PRICE_COLUMNS):
            cell = row.values[column]
            price = row.sum_in(column, currency, charged_under=self.policy) if isinstance(cell, Sum) else cell
            if price is None or cycle is None:
                continue
            prices[column], priced = price, cycle_priced_in(column, cycle)
            if prices[other := first.setdefault((column.startswith("next_"), priced), column)] != price:
                row.fault(column, f"differs from {other}, which is also the {priced} price")
        return prices

    def _check_seats(self, line: int, values: dict[str, Any], *, paused: bool) -> None:
        if (count := values.get("seats")) is None:
            return
        if len(holders := values.get("users") or ()) > count:
            self.report(line, "users", f"{len(holders)} users are more than the seats, which are {count}")
        if (product := values.get("product")) and self.policy.products[product].add_on:
            if count > 1:
                self.report(line, "seats", f"{product} is an add-on, so its number is 0 or 1")
            if holders:
                self.report(line, "users", f"{product} is an add-on for the whole account, and is never assigned")
        if (values.get("next_seats") or 0) > count:
            self.report(line, "next_seats", "only a removal can wait for the next billing date: add these to the seats")
        if paused and count:
            self.report(line, "seats", "a paused subscription has no seats, and resumes when some are bought: write 0")
        if paused and values.get("proration") and values["proration"].amount:
            self.report(line, "proration", "a paused subscription has no next invoice for this to join")

    def _dunning(
        self, merged: MergedRows, currency: str | None, status: str | None, *, on_terms: bool
    ) -> dict[str, Any]:
        values = merged.values
        began = "due_at" if "due_at" in values else "overdue_since"
        since, until = values.get(began), values.get("grace_until")
        due = merged.sum_in("amount_due", currency, charged_under=self.policy)
        given = {began: since, "amount_due": due or None, "grace_until": until}
        if status in ("trialing", "active", "paused"):
            for column in (column for column, value in given.items() if value):
                merged.fault(column, "this is for a subscription whose status is grace or suspended")
        elif status:
            if began not in values:
                day = "its invoice was due" if on_terms else "its payment failed"
                merged.fault(began, f"a status of {status} needs the day that {day}")
            elif since and since > self.now:
                merged.fault(began, f"{rfc3339(since)} is in the future")
            elif since and values.get("overdue_since") not in (None, since):
                merged.fault("overdue_since", "on payment terms dunning counts from due_at: write that, or nothing")
            if due == 0:
                merged.fault("amount_due", "an overdue subscription owes more than zero")
            if since and until and until < since:
                merged.fault("grace_until", f"grace cannot end before {began}")
        dates = {"overdue_since": since, "due_at": since if on_terms or began == "due_at" else None}
        return {"status": status, **given, **dates}

    def _check_not_past(self, merged: MergedRows, fields: dict[str, Any]) -> None:
        status, next_billing, since = fields["status"], fields["next_billing"], fields["overdue_since"]
        if self.allow_past or not next_billing or next_billing > self.now or self.imported(fields["subscription"]):
            return
        if status in ("trialing", "active") or (status == "grace" and fields["due_at"]):  # Terms keep billing.
            past = f"{rfc3339(next_billing)} is already past: correct it, or pass --allow-past to bill it at once"
            column = "trial_end" if status == "trialing" and "trial_end" in merged.lines else "next_billing"
            merged.fault(column, Remediable(past, "--allow-past"))
        elif status in ("grace", "suspended") and since and next_billing <= since:
            # Many systems keep the date of the failed renewal here, and that period would be billed twice.
            unpaid = "for an overdue row this is the end of the unpaid period, so it should come after overdue_since"
            past = f"{unpaid}: correct it, or pass --allow-past to bill it as well"
            merged.fault("next_billing", Remediable(past, "--allow-past"))

    def _anchor(self, merged: MergedRows) -> datetime | None:
        anchor, next_billing = merged.values.get("anchor"), merged.values.get("next_billing")
        if anchor and next_billing and months_until(anchor, next_billing) is None:
            apart = f"{rfc3339(next_billing)} is not a whole number of months after {rfc3339(anchor)}"
            merged.fault("anchor", f"next_billing must be one of the anchor's billing dates, and {apart}")
        return anchor or next_billing


def _method(values: dict[str, Any]) -> dict[str, Any] | None:
    if not (token := values.get("token")):
        return None
    kind = values.get("method_kind") or ("paypal" if values.get("gateway") == "paypal" else "card")
    name = values.get("method") or f"{kind}-{sha256(token.encode()).hexdigest()[:8]}"
    return {column.removeprefix("method_"): values.get(column) for column in OF_METHOD} | {"id": name, "kind": kind}
