"""Stripe Billing's API on top of the stateful Stripe. `stripe_seller.py` fills it.

Parameters and expansions are checked against the SDK's types, which Stripe generates from its OpenAPI spec.
"""

from collections import defaultdict

import stripe.params
import stripe.params.billing

from tests.fakes import stripe_invoicing as invoicing
from tests.fakes.stripe import _MINIMUM, FakeStripe, _group, error, rate_limited

LIVE = ("trialing", "active", "past_due", "unpaid", "paused", "incomplete")
_INCLUDABLE = {"tiers", "currency_options", "applies_to", "tax_ids", "cash_balance", "invoice_credit_balance"}
"""These are left out unless they are expanded."""
_ALWAYS_WHOLE = {("subscription_item", "price"), ("customer", "discount")}
_KINDS = {
    "customers": ("customer", "Customer"),
    "prices": ("price", "Price"),
    "coupons": ("coupon", "Coupon"),
    "promotion_codes": ("promotion_code", "PromotionCode"),
    "subscriptions": ("subscription", "Subscription"),
    "subscription_items": ("subscription_item", "SubscriptionItem"),
    "subscription_schedules": ("subscription_schedule", "SubscriptionSchedule"),
    "invoices": ("invoice", "Invoice"),
    "invoiceitems": ("invoiceitem", "InvoiceItem"),
    "invoice_payments": ("invoice_payment", "InvoicePayment"),
    "billing/credit_grants": ("billing.credit_grant", "CreditGrant"),
    "billing/meters": ("billing.meter", "Meter"),
}
_FILTERS = {
    "pending": lambda item, value: (item["invoice"] is None) == (value == "true"),
    "scheduled": lambda item, value: (item["status"] == "not_started") == (value == "true"),
    "active": lambda item, value: item["active"] == (value == "true"),
    "status": lambda item, value: value in ("all", item["status"]),
    "subscription": lambda item, value: item["subscription"] == value,
    "invoice": lambda item, value: item["invoice"] == value,
}
EMBEDDED_ITEMS = 10


class FakeStripeBilling(FakeStripe):
    routes = (
        (r"POST /v1/invoices/create_preview", "_preview"),
        (r"DELETE /v1/subscriptions/(\w+)", "_cancel_subscription"),
        (r"POST /v1/invoices/(\w+)/void", "_void"),
        (r"POST /v1/invoices/(\w+)", "_update_invoice"),
        (r"DELETE /v1/invoiceitems/(\w+)", "_delete_item"),
        (r"POST /v1/customers/(\w+)/balance_transactions", "_adjust_balance"),
        (r"GET /v1/customers/(\w+)/balance_transactions", "_list_balance_transactions"),
        (r"GET /v1/billing/meters/(\w+)/event_summaries", "_summarise"),
        (rf"GET /v1/({'|'.join(_KINDS)})", "_list_billing"),
        (rf"GET /v1/({'|'.join(_KINDS)})/([\w-]+)", "_retrieve_billing"),
        *FakeStripe.routes,
    )

    def __init__(self):
        super().__init__()
        self.limit_every = 0
        """Every so many requests, one gets a 429."""
        self.limited = 0
        self.changes = []
        """Each request that has changed something in Billing."""
        self.usage = defaultdict(list)
        """By meter and customer, each event's time and value."""
        self.billed = []
        """Each period that was invoiced: its subscription, its start and the invoice."""
        self._index = defaultdict(dict)

    @property
    def now(self):
        return int(self.clock.now().timestamp())

    def add(self, prefix, kind, **fields):
        item = self._add(prefix, kind, **fields)
        for owner in {None, item.get("customer"), item.get("invoice") if kind == "invoice_payment" else None}:
            self._index[kind, owner][item["id"]] = item
        return item

    def all(self, kind, owner=None):
        """Oldest first."""
        return [item for name, item in self._index[kind, owner].items() if name in self.objects]

    def route(self, request):
        if self.limit_every and len(self.requests) % self.limit_every == 0:
            self.limited += 1
            raise rate_limited()
        return super().route(request)

    def next_invoice(self, subscription):
        """Its sums, with the pending items and the discounts that it would use. None if there will be none."""
        get, currency = self.objects.get, subscription["currency"]
        customer, items = get(subscription["customer"]), list(map(get, subscription["items"]))
        at = min(item["current_period_end"] for item in items)
        renews = subscription["cancel_at"] != at
        rates = subscription["default_tax_rates"] or self._automatic_rates(subscription, customer)
        pending = [it for it in self.all("invoiceitem", customer["id"]) if it["invoice"] is None]
        pending = [it for it in pending if subscription_of(it) in (None, subscription["id"])]
        lines = [{"product": None, **it, "tax_rates": it["tax_rates"] or rates} for it in pending]
        coupons = []
        for item in items:
            price = get(item["price"])
            meter, quantity = price["recurring"]["meter"], item.get("quantity")
            if meter and subscription["status"] != "trialing":
                quantity = self._total(meter, customer["id"], item["current_period_start"], at)
            elif meter or not renews:
                continue
            line = {"product": price["product"], "discountable": True, "tax_rates": item["tax_rates"] or rates}
            lines.append(line | {"amount": invoicing.cost(price, currency, quantity)})
            coupons += [(discount, lines[-1:]) for discount in item["discounts"]]
        coupons += [(it, lines) for it in subscription["discounts"] or filter(None, [customer["discount"]])]
        discounts = [(get(name), reached) for name, reached in coupons if (get(name)["end"] or at + 1) > at]
        if not lines or subscription["status"] not in LIVE:
            return None
        coupons = [(get(discount["source"]["coupon"]), reached) for discount, reached in discounts]
        sums = invoicing.sums(lines, coupons, customer, currency, _MINIMUM.get(currency, 50))
        return sums | {"currency": currency, "period_end": at}, pending, [discount for discount, _ in discounts]

    def move_balance(self, customer, amount, kind, **more):
        customer["balance"] += amount
        customer["invoice_credit_balance"] = {customer["currency"]: -customer["balance"]}
        fields = {"invoice": None, "description": None, "currency": customer["currency"], **more}
        about = {"customer": customer["id"], "type": kind, "amount": amount, "ending_balance": customer["balance"]}
        return self.add("cbtxn_", "customer_balance_transaction", **about, **fields)

    def _automatic_rates(self, subscription, customer):
        """The seller is registered with Stripe Tax in New York only."""
        taxed = subscription["automatic_tax"]["enabled"] and (customer["address"] or {}).get("state") == "NY"
        return [{"percentage": 8.875, "inclusive": False}] if taxed else []

    def _total(self, meter, customer, start, end):
        values = [value for at, value in sorted(self.usage[meter, customer]) if start <= at < end]
        formula = self.objects[meter]["default_aggregation"]["formula"]
        return {"sum": sum(values), "count": len(values), "last": values[-1] if values else 0}[formula]

    def _shown(self, value, expand, depth=1):
        """As the API gives it. `expand` is a tree of names."""
        if expand and depth > 4:
            raise error(400, message="You cannot expand more than 4 levels of a property.")
        if isinstance(value, list):
            return [self._shown(each, expand, depth) for each in value]
        if not isinstance(value, dict):
            return value
        if expand.keys() - value.keys():
            raise error(400, message=f"This property cannot be expanded ({min(expand.keys() - value.keys())}).")
        kind, shown = value.get("object"), {}
        for name, part in value.items():
            if name in _INCLUDABLE and name not in expand:
                continue
            if (kind, name) == ("subscription", "items"):
                data = [self.objects[each] for each in part[:EMBEDDED_ITEMS]]
                part = {"object": "list", "data": data, "has_more": len(part) > EMBEDDED_ITEMS}
            elif name in expand or (kind, name) in _ALWAYS_WHOLE:
                part = [self._whole(each) for each in part] if isinstance(part, list) else self._whole(part)
            shown[name] = self._shown(part, expand.get(name, {}), depth + 1)
        return shown

    def _whole(self, part):
        return self.objects[part] if isinstance(part, str) else part

    def _answer(self, request, value, params):
        known = getattr(stripe.params, params, None) or getattr(stripe.params.billing, params)
        if unknown := {name.partition("[")[0] for name in request.fields} - known.__annotations__.keys():
            raise error(400, code="parameter_unknown", param=min(unknown))
        expand = {}
        for path in _group(request.fields, "expand").values():
            node = expand
            for name in path.split("."):
                node = node.setdefault(name, {})
        return self._shown(value, expand)

    def _page(self, request, items, params):
        query, items = request.fields, items[::-1]
        if after := query.get("starting_after"):
            # An object that has stopped matching still marks its place.
            order = list(self._index[self._get(after, 400)["object"], None])
            earlier = set(order[: order.index(after)])
            items = [item for item in items if item["id"] in earlier]
        size = min(int(query.get("limit", 10)), self.page_size)
        page = {"object": "list", "url": request.path, "data": items[:size], "has_more": len(items) > size}
        return self._answer(request, page, params)

    def _list_billing(self, request, path):
        (kind, name), query = _KINDS[path], request.fields
        owner = query.get("customer") or query.get("invoice")
        items = self.all(kind, owner and self._get(owner, 400)["id"])
        for field in query.keys() & _FILTERS.keys():
            items = [item for item in items if _FILTERS[field](item, query[field])]
        if kind == "subscription" and "status" not in query:
            items = [item for item in items if item["status"] != "canceled"]
        return self._page(request, [item for item in items if not item.get("deleted")], f"{name}ListParams")

    def _retrieve_billing(self, request, path, name):
        return self._answer(request, self._get(name), f"{_KINDS[path][1]}RetrieveParams")

    def _list_balance_transactions(self, request, customer):
        since = int(request.fields.get("created[gte]", 0))
        items = [it for it in self.all("customer_balance_transaction", customer) if it["created"] >= since]
        return self._page(request, items, "CustomerBalanceTransactionListParams")

    def _summarise(self, request, meter):
        start, end = (int(request.fields[name]) for name in ("start_time", "end_time"))
        if start % 60 or end % 60 or end <= start:
            raise error(400, param="start_time")
        total = float(self._total(meter, request.fields["customer"], start, end))
        summary = {"id": "mtrusg_1", "object": "billing.meter_event_summary", "aggregated_value": total}
        return self._page(request, [summary], "MeterEventSummaryListParams")

    def _preview(self, request):
        if (found := self.next_invoice(self._get(request.fields["subscription"], 400))) is None:
            raise error(404, code="invoice_upcoming_none")
        preview = {"id": "upcoming_in_1", "object": "invoice", **found[0]}
        return self._answer(request, preview, "InvoiceCreatePreviewParams")

    def _changed(self, request, item, params):
        self.changes.append(str(request))
        return self._answer(request, item, params)

    def _cancel_subscription(self, request, name):
        subscription, fields = self._get(name), request.fields
        if subscription["status"] not in LIVE:
            raise error(404, code="resource_missing")
        assert "true" not in (fields.get("prorate", "").lower(), fields.get("invoice_now", "").lower())
        self.end(subscription, fields.get("cancellation_details[comment]"))
        return self._changed(request, subscription, "SubscriptionCancelParams")

    def end(self, subscription, comment=None):
        """At once, with no proration and no final invoice."""
        subscription.update(status="canceled", ended_at=self.now, cancel_at=None, cancel_at_period_end=False)
        subscription.update(discounts=[], cancellation_details={"comment": comment})
        for item in self.all("invoiceitem", subscription["customer"]):
            if item["proration"] and item["invoice"] is None and subscription_of(item) == subscription["id"]:
                del self.objects[item["id"]]
        for invoice in self.all("invoice", subscription["customer"]):
            invoice["auto_advance"] = False

    def _void(self, request, name):
        invoice = self._get(name)
        intents = [self.objects[it["payment"]["payment_intent"]] for it in self.all("invoice_payment", name)]
        if invoice["status"] != "open" or invoice["amount_paid"] or any(it["status"] == "processing" for it in intents):
            raise error(400, message="This invoice cannot be voided.")
        invoice.update(status="void", auto_advance=False)
        if applied := invoice["starting_balance"] - invoice["ending_balance"]:
            self.move_balance(self.objects[invoice["customer"]], applied, "unapplied_from_invoice", invoice=name)
        return self._changed(request, invoice, "InvoiceVoidInvoiceParams")

    def _update_invoice(self, request, name):
        invoice = self._get(name)
        if invoice["status"] not in ("draft", "open"):
            raise error(400, code="invoice_not_editable")
        invoice["auto_advance"] = request.fields["auto_advance"].lower() == "true"
        return self._changed(request, invoice, "InvoiceUpdateParams")

    def _delete_item(self, request, name):
        if self._get(name)["invoice"]:
            raise error(400, code="invoice_not_editable")
        del self.objects[name]
        return self._changed(request, {"id": name, "object": "invoiceitem", "deleted": True}, "InvoiceItemDeleteParams")

    def _adjust_balance(self, request, name):
        customer, fields = self._get(name), request.fields
        assert fields["currency"] == customer["currency"]
        moved = self.move_balance(customer, int(fields["amount"]), "adjustment", description=fields.get("description"))
        return self._changed(request, moved, "CustomerBalanceTransactionCreateParams")


def subscription_of(item):
    """Of an invoice or an invoice item."""
    return item["parent"] and item["parent"]["subscription_details"]["subscription"]
