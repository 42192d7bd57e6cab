"""Reading a Stripe Billing account, and the few writes that stop it billing a customer."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from datetime import datetime, timedelta
from typing import Any, TypeVar

from pydantic import ValidationError

from adapters.gateways.base import Outcome
from adapters.gateways.http import Failure, HttpClient, Json
from adapters.gateways.settings import StripeSettings
from adapters.gateways.stripe.api import ask, connect
from adapters.gateways.stripe.billing_objects import (
    ENDED,
    MOVED,
    BalanceTransaction,
    Coupon,
    CustomerBilling,
    Preview,
    Price,
    PromotionCode,
)
from duebook.errors import BadInput, Unavailable
from duebook.fields import describe
from rules.value import Value

TIMEOUT = timedelta(seconds=80)
WAITS: tuple[float, ...] = (0.5, 1, 2, 4, 8, 16, 30)
"""The seconds before each further try, after a 429, a 5xx or a lost reply."""
_Read = TypeVar("_Read", bound=Value)
_Request = Callable[..., Any]

# Stripe expands at most 4 levels, so prices and coupons take requests of their own.
_OF_CUSTOMER = ["tax_ids", "default_source", "cash_balance", "invoice_credit_balance"]
_OF_CUSTOMER += ["invoice_settings.default_payment_method"]
_OF_SUBSCRIPTION = ["default_payment_method", "default_source", *(f"customer.{name}" for name in _OF_CUSTOMER)]
_OF_PRICE = ["product", "tiers", "currency_options"]
_OF_COUPON = ["applies_to", "currency_options"]
_UNDECIDED = ("processing", "requires_capture", "succeeded")
"""Of a payment whose invoice is still open. Voiding an invoice cancels a payment in any other state."""


class StripeRefusal(Unavailable):
    """Stripe did nothing, because of the object's state or a wrong id."""

    def __init__(self, code: str) -> None:
        super().__init__(f"Stripe refused a request ({code}).")
        self.stripe_code = code


class StripeBilling(AbstractContextManager["StripeBilling"]):
    def __init__(self, settings: StripeSettings) -> None:
        self._http = HttpClient("Stripe", settings.rate, TIMEOUT)
        self._api = connect(settings, self._http).v1
        self._prices: dict[str, Json] = {}
        self._meters: dict[str, Json] = {}

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def prices(self) -> list[Price]:
        """Those that are for sale."""
        listed = self._list(self._api.prices.list, {"active": True}, _OF_PRICE)
        return [_read(Price, self._price(each["id"], each)) for each in listed]

    def coupons(self) -> list[Coupon]:
        return [_read(Coupon, each) for each in self._list(self._api.coupons.list, {}, _OF_COUPON)]

    def promotion_codes(self) -> list[PromotionCode]:
        return [_read(PromotionCode, each) for each in self._list(self._api.promotion_codes.list, {"active": True})]

    def subscribers(self) -> set[str]:
        """The ids of the customers that have a subscription, or are scheduled to."""
        live = (each for each in self._list(self._api.subscriptions.list, {}) if each["status"] not in ENDED)
        scheduled = self._list(self._api.subscription_schedules.list, {"scheduled": True})
        return {each["customer"] for found in (live, scheduled) for each in found}

    def customers(self, now: datetime) -> Iterator[CustomerBilling]:
        """Every subscriber, by id. This reads each kind of object for the whole account at once."""
        found = self._unbilled({}, now)
        for each in self._list(self._api.subscriptions.list, {}, _OF_SUBSCRIPTION):
            if each["status"] not in ENDED:
                found[each["customer"]["id"]]["subscriptions"].append(each)
        for customer, parts in sorted(found.items()):
            if parts["subscriptions"] or parts["future_schedules"]:
                yield self._customer(customer, parts, now)

    def customer(
        self, customer: str, now: datetime, *, invoices: Collection[str] = (), items: Collection[str] = ()
    ) -> CustomerBilling:
        """With the subscriptions that a cut-over has cancelled, and what has become of these invoices and items.

        The subscriptions are read last, so whatever a cancellation has removed is never missing without it.
        """
        parts = self._unbilled({"customer": customer}, now)[customer]
        for name in sorted(set(invoices) - {each["id"] for each in parts["invoices"]}):
            parts["invoices"] += filter(None, [self._find(self._api.invoices.retrieve, name)])
        for name in sorted(set(items) - {each["id"] for each in parts["pending_items"]}):
            parts["deleted_items"] += [] if self._find(self._api.invoice_items.retrieve, name) else [name]
        for each in self._list(self._api.subscriptions.list, {"customer": customer, "status": "all"}, _OF_SUBSCRIPTION):
            if each["status"] not in ENDED or (each.get("cancellation_details") or {}).get("comment") == MOVED:
                parts["subscriptions"].append(each)
        return self._customer(customer, parts, now)

    def balance_transactions(self, customer: str, since: datetime) -> list[BalanceTransaction]:
        """The newest first."""
        recent = {"created": {"gte": int(since.timestamp())}}
        listed = self._list(self._api.customers.balance_transactions.list, recent, of=(customer,))
        return [_read(BalanceTransaction, each) for each in listed]

    def preview(self, subscription: str) -> Preview | None:
        """Its next invoice, if it will have one. This is a POST that changes nothing."""
        try:
            return _read(Preview, self._ask(self._api.invoices.create_preview, {"subscription": subscription}))
        except StripeRefusal as refusal:
            if refusal.stripe_code == "invoice_upcoming_none":
                return None
            raise

    def cancel(self, subscription: str) -> None:
        how = {"prorate": False, "invoice_now": False, "cancellation_details": {"comment": MOVED}}
        self._ask(self._api.subscriptions.cancel, subscription, how)

    def void(self, invoice: str) -> None:
        self._ask(self._api.invoices.void_invoice, invoice)

    def resume_collection(self, invoice: str) -> None:
        self._ask(self._api.invoices.update, invoice, {"auto_advance": True})

    def delete_item(self, item: str) -> None:
        self._ask(self._api.invoice_items.delete, item)

    def adjust_balance(self, customer: str, amount: int, currency: str, *, key: str) -> None:
        adjustment = {"amount": amount, "currency": currency, "description": MOVED}
        self._ask(self._api.customers.balance_transactions.create, customer, adjustment, key=key)

    def _unbilled(self, whose: Json, now: datetime) -> dict[str, dict[str, list[Any]]]:
        found: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for each in self._list(self._api.invoice_items.list, whose | {"pending": True}):
            found[each["customer"] or ""]["pending_items"].append(each)
        # In this order, a draft that is finalized meanwhile is not missed.
        statuses = (self._list(self._api.invoices.list, whose | {"status": status}) for status in ("draft", "open"))
        for each in {invoice["id"]: invoice for listed in statuses for invoice in listed}.values():
            found[each["customer"] or ""]["invoices"].append(each)
        for each in self._list(self._api.billing.credit_grants.list, whose):
            if not each.get("voided_at") and (each.get("expires_at") or float("inf")) > now.timestamp():
                found[each["customer"]]["credit_grants"].append(each["id"])
        for each in self._list(self._api.subscription_schedules.list, whose | {"scheduled": True}):
            found[each["customer"]]["future_schedules"].append(each["id"])
        return found

    def _customer(self, name: str, parts: dict[str, list[Any]], now: datetime) -> CustomerBilling:
        if subscriptions := parts["subscriptions"]:
            customer = subscriptions[0]["customer"]
        else:
            customer = self._ask(self._api.customers.retrieve, name, {"expand": _OF_CUSTOMER})
        customer |= self._with_coupons(self._api.customers.retrieve, customer, "discount")
        complete = {
            "customer": customer,
            "subscriptions": [self._subscription(each, now) for each in sorted(subscriptions, key=lambda it: it["id"])],
            "invoices": [each | {"undecided": self._is_undecided(each)} for each in parts["invoices"]],
        }
        return _read(CustomerBilling, parts | complete)

    def _subscription(self, subscription: Json, now: datetime) -> Json:
        items = subscription["items"]["data"]
        if subscription["items"]["has_more"]:
            items = list(self._list(self._api.subscription_items.list, {"subscription": subscription["id"]}))
        for item in items:
            item |= self._with_coupons(self._api.subscription_items.retrieve, item, "discounts")
            item["price"] = self._price(item["price"]["id"])
            if (meter := item["price"]["recurring"].get("meter")) and subscription["status"] != "trialing":
                item["used"] = self._used(meter["id"], subscription["customer"]["id"], item, now)
        discounts = self._with_coupons(self._api.subscriptions.retrieve, subscription, "discounts")
        return subscription | discounts | {"items": sorted(items, key=lambda item: item["id"])}

    def _with_coupons(self, retrieve: _Request, owner: Json, field: str) -> Json:
        """A discount outlives its coupon, whose id may even be used again, so the terms are read through it."""
        if not owner.get(field):
            return {}
        expand = [f"{field}.source.coupon.{name}" for name in _OF_COUPON]
        return {field: self._ask(retrieve, owner["id"], {"expand": expand})[field]}

    def _price(self, name: str, listed: Json | None = None) -> Json:
        if name in self._prices:
            return self._prices[name]
        price = listed or self._ask(self._api.prices.retrieve, name, {"expand": _OF_PRICE})
        if price.get("tiers") and (others := (price.get("currency_options") or {}).keys() - {price["currency"]}):
            expand = [*_OF_PRICE, *(f"currency_options.{currency}.tiers" for currency in sorted(others))]
            price = self._ask(self._api.prices.retrieve, name, {"expand": expand})
        if meter := (price.get("recurring") or {}).get("meter"):
            if meter not in self._meters:
                self._meters[meter] = self._ask(self._api.billing.meters.retrieve, meter)
            price["recurring"]["meter"] = self._meters[meter]
        return self._prices.setdefault(name, price)

    def _used(self, meter: str, customer: str, item: Json, now: datetime) -> str:
        """Stripe sums whole minutes. The one in which the period began may have been billed, and is left out."""
        start, end = (-(-seconds // 60) * 60 for seconds in (item["current_period_start"], int(now.timestamp()) + 1))
        span = {"customer": customer, "start_time": start, "end_time": max(end, start + 60)}
        summaries = self._list(self._api.billing.meters.event_summaries.list, span, of=(meter,))
        return f"{sum(each['aggregated_value'] for each in summaries):.6f}"

    def _is_undecided(self, invoice: Json) -> bool:
        if invoice["status"] != "open":
            return False
        query = {"invoice": invoice["id"], "status": "open"}
        payments = self._list(self._api.invoice_payments.list, query, ["payment.payment_intent"])
        return any((each["payment"].get("payment_intent") or {}).get("status") in _UNDECIDED for each in payments)

    def _find(self, retrieve: _Request, name: str) -> Json | None:
        try:
            return self._ask(retrieve, name)
        except StripeRefusal as refusal:
            if refusal.stripe_code == "resource_missing":
                return None
            raise

    def _list(
        self, request: _Request, query: Json, expand: Collection[str] = (), *, of: tuple[str, ...] = ()
    ) -> Iterator[Json]:
        """The SDK's own paging would not try a page again after a 429."""
        query = query | {"limit": 100, "expand": [f"data.{path}" for path in expand] or None}
        while True:
            page = self._ask(request, *of, query)
            yield from page["data"]
            if not page["has_more"]:
                return
            query["starting_after"] = page["data"][-1]["id"]

    def _ask(self, request: _Request, *arguments: Any, key: str | None = None) -> Json:
        """Every request here is safe to send twice."""
        waits = iter(WAITS)
        while True:
            try:
                with self._http.deadline():
                    return ask(request, *arguments, key=key)
            except Failure as failure:
                if failure.status in (401, 403):
                    what = request.__qualname__.replace("Service", "")
                    raise BadInput(f"Stripe refused DUEBOOK_STRIPE_API_KEY for {what} ({failure.code}).") from None
                if failure.outcome is Outcome.FAULT:
                    raise StripeRefusal(failure.code) from None
                if (wait := next(waits, None)) is None:
                    tries = len(WAITS) + 1
                    raise Unavailable(f"Stripe gave no usable answer in {tries} tries ({failure.code}).") from None
            time.sleep(wait)


def _read(shape: type[_Read], found: Json) -> _Read:
    try:
        return shape.model_validate(found)
    except ValidationError as error:
        name = found.get("id") or found.get("customer", {}).get("id")
        raise Unavailable(f"Stripe's answer about {name} cannot be read: {describe(error)}.") from None
