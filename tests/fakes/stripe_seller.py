"""What a seller and the passing of time do to a Stripe Billing account."""

from tests.fakes import stripe_invoicing as invoicing
from tests.fakes.stripe_billing import subscription_of

DAY = 86_400
_UNUSED = """schedule pause_collection pending_update pending_invoice_item_interval billing_thresholds transfer_data
    application_fee_percent on_behalf_of managed_payments default_payment_method default_source days_until_due cancel_at
    cancellation_details ended_at trial_start trial_end"""


def tax_rate(name, percentage, country, state=None, inclusive=False):
    return {"display_name": name, "percentage": percentage, "country": country, "state": state, "inclusive": inclusive}


def _parent(subscription):
    return subscription and {
        "type": "subscription_details",
        "subscription_details": {"subscription": subscription["id"]},
    }


def _amounts(given):
    """A sum, or tiers as triples of `up_to`, a unit's sum and a flat sum."""
    if not isinstance(given, list):
        return {"unit_amount_decimal": str(given), "tiers": None}
    names = ("up_to", "unit_amount_decimal", "flat_amount_decimal")
    tiers = [dict(zip(names, (last, *(it and str(it) for it in sums)), strict=True)) for last, *sums in given]
    return {"unit_amount_decimal": None, "tiers": tiers}


class Seller:
    def __init__(self, stripe):
        self.stripe, self.objects = stripe, stripe.objects

    def product(self, name):
        fields = {"id": f"prod_{name.lower().replace(' ', '_')}", "name": name, "active": True, "default_price": None}
        return self.objects.get(fields["id"]) or self.stripe.add("", "product", **fields)

    def meter(self, name, formula="sum"):
        fields = {"display_name": name.title(), "event_name": name, "default_aggregation": {"formula": formula}}
        return self.stripe.add("mtr_", "billing.meter", **fields)

    def price(self, product, every="1 month", *, mode=None, per=None, meter=None, active=True, **by_currency):
        count, interval = every.split() if every else (None, None)
        recurring = every and {"interval": interval, "interval_count": int(count), "meter": meter and meter["id"]}
        options = {currency: _amounts(given) for currency, given in by_currency.items()}
        currency, product = next(iter(options)), self.product(product)
        price = self.stripe.add(
            "price_",
            "price",
            **options[currency],
            active=active,
            product=product["id"],
            currency=currency,
            currency_options=options,
            billing_scheme="tiered" if mode else "per_unit",
            tiers_mode=mode,
            transform_quantity=per and {"divide_by": abs(per), "round": "up" if per > 0 else "down"},
            recurring=recurring and recurring | {"usage_type": "metered" if meter else "licensed"},
        )
        product["default_price"] = product["default_price"] or price["id"]
        return price

    def coupon(self, name, percent=None, *, months=None, once=False, products=None, **amounts):
        currency = next(iter(amounts), None)
        return self.stripe.add(
            "",
            "coupon",
            id=name,
            percent_off=percent,
            amount_off=amounts.get(currency),
            currency=currency,
            currency_options={each: {"amount_off": off} for each, off in amounts.items()},
            duration="once" if once else "repeating" if months else "forever",
            duration_in_months=months,
            applies_to=products and {"products": products},
            valid=True,
        )

    def promotion_code(self, code, coupon, **more):
        fields = {"active": True, "times_redeemed": 0, "restrictions": {"first_time_transaction": False}, **more}
        promotion = {"type": "coupon", "coupon": coupon["id"]}
        return self.stripe.add("promo_", "promotion_code", code=code, promotion=promotion, **fields)

    def discount(self, coupon, days_ago=0):
        start, months = self.stripe.now - days_ago * DAY, coupon["duration_in_months"]
        end = months and invoicing.date_after(start, {"interval": "month", "interval_count": months}, 1)
        source = {"type": "coupon", "coupon": coupon["id"]}
        return self.stripe.add("di_", "discount", source=source, start=start, end=end)["id"]

    def customer(self, name, method="card", *, tax_id=None, **more):
        """`method` is a kind of payment method, or None."""
        fields = {"email": f"pay@{name}.test".replace("_", "-"), "name": name.title(), "address": None, "metadata": {}}
        fields |= {"currency": None, "balance": 0, "invoice_credit_balance": {}, "tax_exempt": "none"}
        fields |= dict.fromkeys(["cash_balance", "default_source", "discount"])
        fields["tax_ids"] = {"object": "list", "data": [{"value": tax_id}] if tax_id else [], "has_more": False}
        fields["invoice_settings"] = {"default_payment_method": None, "custom_fields": None}
        customer = self.stripe.add("", "customer", id=f"cus_{name}", **fields | more)
        customer["invoice_settings"]["default_payment_method"] = method and self.method(customer, method)
        return customer

    def method(self, customer, kind="card"):
        if kind == "card":
            return self.stripe.card(customer=customer["id"])[0]
        if kind != "old_card":
            return self.stripe.add("pm_", "payment_method", type=kind, customer=customer["id"])["id"]
        facts = {"brand": "Visa", "last4": "1881", "exp_month": 3, "exp_year": 2032}
        card = self.stripe.add("card_", "card", customer=customer["id"], card=facts, **facts)
        self.stripe.behaviours[card["id"]] = "ok"
        return card["id"]

    def subscribe(self, customer, *items, days_ago=40, trial_days=0, currency=None, terms=None, **more):
        """An item is a price, or a price and its quantity. All that it has been invoiced so far is paid."""
        now, items = self.stripe.now, [each if isinstance(each, tuple) else (each, 1) for each in items]
        start = now - int(days_ago * DAY)
        anchor, currency = start + trial_days * DAY, currency or items[0][0]["currency"]
        fields = dict.fromkeys(_UNUSED.split()) | {"discounts": [], "default_tax_rates": [], "metadata": {}}
        fields |= {"status": "trialing" if anchor > now else "active", "cancel_at_period_end": False}
        fields |= {"collection_method": "send_invoice" if terms else "charge_automatically", "days_until_due": terms}
        fields |= {"trial_start": start, "trial_end": anchor} if trial_days else {}
        fields |= {"billing_cycle_anchor": anchor, "currency": currency, "automatic_tax": {"enabled": False}}
        number = len(self.stripe.all("subscription", customer["id"]))
        fields["id"] = customer["id"].replace("cus_", "sub_") + (f"_{number + 1}" if number else "")
        subscription = self.stripe.add("", "subscription", customer=customer["id"], items=[], **fields | more)
        customer["currency"] = customer["currency"] or currency
        for price, quantity in items:
            period = (start, anchor) if anchor > now else invoicing.period_around(anchor, price["recurring"], now)
            item = {"subscription": subscription["id"], "price": price["id"], "discounts": [], "tax_rates": []}
            item |= {"current_period_start": period[0], "current_period_end": period[1]}
            item |= {} if price["recurring"]["meter"] else {"quantity": quantity}
            subscription["items"].append(self.stripe.add("si_", "subscription_item", **item)["id"])
        return subscription

    def item(self, subscription, position=0):
        return self.objects[subscription["items"][position]]

    def cancel_at_period_end(self, subscription):
        subscription.update(cancel_at_period_end=True, cancel_at=self.item(subscription)["current_period_end"])

    def use(self, customer, meter, value):
        self.stripe.usage[meter["id"], customer["id"]].append((self.stripe.now, value))

    def charge_later(self, customer, amount, subscription=None, *, proration=False):
        fields = {"customer": customer["id"], "currency": customer["currency"], "parent": _parent(subscription)}
        fields |= {"amount": amount, "proration": proration, "discountable": not proration}
        return self.stripe.add("ii_", "invoiceitem", invoice=None, discounts=[], tax_rates=[], **fields)

    def set_quantity(self, subscription, quantity):
        """With a credit for the unused time, and a charge for the remaining time."""
        item, customer = self.item(subscription), self.objects[subscription["customer"]]
        start, end = item["current_period_start"], item["current_period_end"]
        for sign, units in ((-1, item["quantity"]), (1, quantity)):
            amount = invoicing.cost(self.objects[item["price"]], subscription["currency"], units)
            self.charge_later(
                customer, sign * (amount * (end - self.stripe.now) // (end - start)), subscription, proration=True
            )
        item["quantity"] = quantity

    def invoice(self, customer, total, subscription=None, *, at=None, payment="requires_payment_method", **more):
        """An open one, which takes what it can from the balance."""
        at, terms = at or self.stripe.now, subscription and subscription["days_until_due"]
        due = max(total + customer["balance"], 0)
        fields = {"customer": customer["id"], "currency": customer["currency"], "parent": _parent(subscription)}
        fields |= {"status": "open", "created": at, "auto_advance": True, "attempted": True, "total": total}
        fields |= {"collection_method": "send_invoice" if terms else "charge_automatically"}
        fields |= {"due_date": terms and at + terms * DAY, "amount_paid": 0, "pre_payment_credit_notes_amount": 0}
        fields |= {"starting_balance": customer["balance"], "ending_balance": total + customer["balance"] - due}
        invoice = self.stripe.add("in_", "invoice", **fields | {"amount_due": due} | more)
        invoice["amount_remaining"] = invoice["amount_due"] - invoice["amount_paid"]
        if moved := invoice["ending_balance"] - invoice["starting_balance"]:
            self.stripe.move_balance(customer, moved, "applied_to_invoice", invoice=invoice["id"])
        intent = self.stripe.add("pi_", "payment_intent", status=payment, customer=None, latest_charge=None)
        paying = {"type": "payment_intent", "payment_intent": intent["id"]}
        self.stripe.add("inpay_", "invoice_payment", invoice=invoice["id"], status="open", payment=paying)
        return invoice

    def overdue(self, subscription, total, *, status="past_due", periods_ago=0, **more):
        """The invoice of its present period, or of an earlier one, was not paid."""
        subscription["status"] = status
        at = self.item(subscription)["current_period_start"] - periods_ago * 30 * DAY
        return self.invoice(self.objects[subscription["customer"]], total, subscription, at=at, **more)

    def set_payment(self, invoice, status):
        (payment,) = self.stripe.all("invoice_payment", invoice["id"])
        self.objects[payment["payment"]["payment_intent"]]["status"] = status

    def pay(self, invoice):
        invoice.update(status="paid", amount_paid=invoice["amount_due"], amount_remaining=0, auto_advance=False)
        self.set_payment(invoice, "canceled")  # The fake's own list of payments is for those that Duebook makes.
        if (subscription := self.objects.get(subscription_of(invoice))) and subscription["status"] == "past_due":
            subscription["status"] = "active"

    def run_billing(self):
        """Invoice each period that has begun by now, and take the money."""
        while due := [it for it in self.stripe.all("subscription") if self._is_due(it)]:
            for subscription in sorted(due, key=lambda it: self.item(it)["current_period_end"]):
                self._renew(subscription)

    def _is_due(self, subscription):
        billed = subscription["status"] in ("trialing", "active", "past_due", "unpaid")
        return billed and self.item(subscription)["current_period_end"] <= self.stripe.now

    def _renew(self, subscription):
        customer, at = self.objects[subscription["customer"]], self.item(subscription)["current_period_end"]
        if found := self.stripe.next_invoice(subscription):
            sums, pending, discounts = found
            settled = {name: sums[name] for name in ("amount_due", "ending_balance")}
            self.pay(invoice := self.invoice(customer, sums["total"], subscription, at=at, **settled))
            self.stripe.billed.append((subscription["id"], at, invoice))
            for item in pending:
                item["invoice"] = invoice["id"]
            used = {it["id"] for it in discounts if self.objects[it["source"]["coupon"]]["duration"] == "once"}
            subscription["discounts"] = [each for each in subscription["discounts"] if each not in used]
            customer["discount"] = None if customer["discount"] in used else customer["discount"]
        if subscription["cancel_at"] == at:
            subscription.update(status="canceled", ended_at=at)
            return
        subscription["status"] = "active" if subscription["status"] == "trialing" else subscription["status"]
        for item in map(self.objects.get, subscription["items"]):
            period = invoicing.period_around(
                subscription["billing_cycle_anchor"], self.objects[item["price"]]["recurring"], at
            )
            item["current_period_start"], item["current_period_end"] = period
