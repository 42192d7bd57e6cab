"""The billing.toml that a Stripe account's products, prices, coupons and tax rates suggest."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

from pydantic import ValidationError

from adapters.gateways.stripe.billing_objects import Coupon, Price, PromotionCode, Subscription
from backoffice.importing.stripe.discounts import percent_of
from backoffice.importing.stripe.findings import Finding, Inexpressible
from backoffice.importing.stripe.prices import (
    Renamed,
    counting,
    cycle_of_price,
    is_id,
    listed_price,
    meter_id,
    product_id,
    sum_of,
)
from backoffice.importing.stripe.taxes import rates_of
from duebook.fields import describe
from duebook.money import DECIMALS
from duebook.prices import price_as_json
from rules import catalog
from rules.cycles import CYCLES
from rules.policy import Policy
from rules.tax_policy import TaxRate

Table = dict[str, Any]


class Proposal:
    """`tables` is the file, and `notes` has what it leaves out."""

    def __init__(self, policy: Policy, renamed: Renamed) -> None:
        """`policy` gives the minimum charges."""
        self.tables: Table = defaultdict(dict, examples=False)
        self.notes: list[Finding] = []
        self._policy, self._renamed = policy, renamed

    def add_prices(self, prices: Iterable[Price]) -> None:
        """Where a product has several for one cycle, its default counts, and then the newest that is for sale."""

        def preference(price: Price) -> tuple[bool, bool, datetime, str]:
            return price.active, price.id == price.product.default_price, price.created, price.id

        for price in sorted({each.id: each for each in prices}.values(), key=preference, reverse=True):
            try:
                self._add_price(price)
            except Inexpressible as why:
                self._note(price.id, f"The price is left out. {why}")

    def _add_price(self, price: Price) -> None:
        cycle, name = cycle_of_price(price), product_id(price, self._renamed)
        currencies = (each for each in sorted(price.by_currency) if each.upper() in DECIMALS)
        sums = {each.upper(): price_as_json(listed_price(price, each, self._policy)) for each in currencies}
        new: Table = {"name": _name(price.product.name)}
        new |= {} if price.active and price.product.active else {"for_sale": False}
        if meter := price.meter:
            counted = {"name": _name(meter.display_name), "count": counting(meter)}
            self.tables["meters"][meter_id(meter, self._renamed)] = counted
            # Only a plan can price a meter.
            plan = self.tables["plans"].setdefault(name, new | {"monthly": {}, "usage": {}})
            listed = plan["usage"].setdefault(meter_id(meter, self._renamed), {})
        else:
            listed = self.tables["products"].setdefault(name, new).setdefault(cycle, {})
        if price.active and any(listed.get(currency, each) != each for currency, each in sums.items()):
            self._note(price.id, "The price is left out, since its product has another. Its subscribers keep it.")
        listed |= sums | listed
        if meter:
            everywhere = set.intersection(*map(set, plan["usage"].values()))
            plan["monthly"] = {currency: f"{sum_of(0, currency)}" for currency in sorted(everywhere or sums)}
        if price.recurring and price.recurring.trial_period_days:
            self._note(price.id, "The price has a trial by default. Only a plan can have one, so it is left out.")

    def add_coupons(self, coupons: Sequence[Coupon], codes: Iterable[PromotionCode]) -> None:
        """A promotion code becomes a coupon too, since Duebook's customers type the coupon's own id."""
        valid = {each.id: each for each in coupons if each.valid}
        for code in codes:
            if (coupon := valid.get(code.promotion.coupon or "")) is None:
                continue
            if code.customer or any(code.restrictions.values()):
                self._note(code.id, "The code is left out, since it is only for some customers or sums.")
            else:
                self._add_coupon(code.id, code.code, coupon, code)
        for coupon in valid.values():
            if self._add_coupon(coupon.id, coupon.id, coupon, None):
                self._note(coupon.id, "A customer who knows this coupon's id can use it. Delete it if none should.")

    def _add_coupon(self, of: str, name: str, coupon: Coupon, code: PromotionCode | None) -> bool:
        ends = (coupon.redeem_by, code.expires_at if code else None)
        limited = (each for each in (coupon, code) if each)
        left = (max(each.max_redemptions - each.times_redeemed, 0) for each in limited if each.max_redemptions)
        table = {
            "percent": percent_of(coupon),
            "amount": {each.upper(): f"{sum_of(off, each)}" for each, off in coupon.amounts.items()} or None,
            "periods": 1 if coupon.duration == "once" else coupon.duration_in_months,
            "cycles": list(CYCLES) if coupon.duration == "once" else None,
            "until": min(filter(None, ends), default=None),
            "max_uses": min(left, default=None),
        }
        table = {key: value for key, value in table.items() if value is not None}
        if coupon.products:
            self._note(of, "The coupon is left out, since it is only for some products.")
        elif not is_id(name):
            self._note(of, "The coupon is left out, since a code may have only letters, digits, `_`, `.` and `-`.")
        elif name.lower() in map(str.lower, self.tables["coupons"]):
            self._note(of, "The coupon is left out, since a promotion code has the same name.")
        elif self._is_valid(of, catalog.Coupon, table):
            self.tables["coupons"][name] = table
            return True
        return False

    def add_taxes(self, subscriptions: Iterable[Subscription]) -> None:
        """For each place that Stripe's tax rates name, those that most subscriptions have."""
        found: dict[tuple[str, str], Counter[tuple[tuple[str, str], ...]]] = defaultdict(Counter)
        inclusive = set()
        for subscription in subscriptions:
            rates = rates_of(subscription.items[0], subscription)
            if place := max(((rate.country, rate.state or "") for rate in rates if rate.country), default=None):
                found[place][
                    tuple((_name(rate.display_name), f"{rate.percentage.normalize():f}%") for rate in rates)
                ] += 1
                inclusive |= {subscription.currency.upper() for rate in rates if rate.inclusive}
        for (country, state), uses in sorted(found.items()):
            taxes = [{"name": name, "rate": rate} for name, rate in uses.most_common(1)[0][0]]
            table: Table = {"country": country} | ({"state": state} if state else {})
            table |= taxes[0] if len(taxes) == 1 else {"taxes": taxes}
            if self._is_valid(f"{country} {state}".strip(), TaxRate, table):
                self.tables["tax"].setdefault("rates", []).append(table)
        if inclusive:
            self.tables["tax"]["inclusive"] = sorted(inclusive)

    def finished(self) -> Table:
        self.notes += self._further_cycles()
        return {name: table for name, table in self.tables.items() if table != {}}

    def _further_cycles(self) -> Iterator[Finding]:
        for name, product in self.tables["products"].items():
            if "monthly" in product and "annual" not in product and "for_sale" not in product:
                further = "Duebook also sells a monthly product by the year, less `pricing.annual_discount`."
                yield Finding("note", name, further)

    def _is_valid(self, of: str, shape: type[catalog.Coupon | TaxRate], table: Table) -> bool:
        try:
            shape.model_validate(table)
        except ValidationError as error:
            self._note(of, f"It is left out: {describe(error)}.")
            return False
        return True

    def _note(self, of: str, reason: str) -> None:
        self.notes.append(Finding("note", of, reason))


def _name(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())[:200] or "Unnamed"
