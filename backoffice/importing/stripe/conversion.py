"""Turns one Stripe customer into the rows of an import: all of its subscriptions, or none."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal
from operator import attrgetter
from typing import Any

from pydantic import TypeAdapter, ValidationError

from adapters.files.dates import Dates
from adapters.files.numbers import Numbers
from adapters.gateways.stripe.billing_objects import Customer, CustomerBilling, Discount, Invoice, Item, Subscription
from adapters.gateways.stripe.objects import describe_card
from backoffice.importing.assembly import Assembler, account_from
from backoffice.importing.columns import cell_readers
from backoffice.importing.stripe import prices
from backoffice.importing.stripe.discounts import discount_cells, discount_in_force
from backoffice.importing.stripe.findings import Finding, Inexpressible, Kind
from backoffice.importing.stripe.obstacles import method_of, obstacles
from backoffice.importing.stripe.prices import Renamed, sum_of
from backoffice.importing.stripe.taxes import check_same_tax, tax_share
from backoffice.importing.values import ImportedSubscription
from duebook.errors import Refused
from duebook.fields import Metadata, describe, rfc3339
from duebook.money import DECIMALS
from duebook.prices import PriceTable, price_as_json
from rules.calendar import billing_date
from rules.cycles import CYCLES
from rules.policy import Policy

Cells = dict[str, object]
"""A row, by the columns of an import file."""
EXEMPT = "Exempt at Stripe"
_LEAP_CYCLE = 48
_PURCHASE_ORDER = re.compile(r"(p\.? ?o\.?|purchase order)( (no\.?|number|#))?", re.IGNORECASE)
_METADATA: TypeAdapter[dict[str, str]] = TypeAdapter(Metadata)


@dataclass
class Conversion:
    """One customer. It has rows only if nothing keeps it at Stripe."""

    customer: str
    rows: list[ImportedSubscription] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    debts: dict[str, list[Invoice]] = field(default_factory=dict)
    """By subscription, the overdue invoices that are taken over."""
    credits: dict[str, Decimal] = field(default_factory=dict)
    """By subscription, the pending credit that goes to the balance."""

    @property
    def blocked(self) -> bool:
        return any(each.kind != "note" for each in self.findings)

    def add(self, kind: Kind, of: str, reason: str) -> None:
        if (finding := Finding(kind, of, reason, self.customer)) not in self.findings:
            self.findings.append(finding)


def convert(billing: CustomerBilling, policy: Policy, renamed: Renamed, now: datetime) -> Conversion:
    result = Conversion(billing.customer.id)
    for kind, of, reason, _ in obstacles(billing):
        result.add(kind, of, reason)
    converter = _Converter(billing, policy, renamed, now, result)
    for subscription in billing.subscriptions:
        try:
            converter.add(subscription)
        except (Inexpressible, Refused) as why:
            result.add("stays", subscription.id, str(why))
    if not result.blocked and result.rows:
        converter.finish()
    if result.blocked:
        return Conversion(result.customer, findings=[each for each in result.findings if each.kind != "note"])
    return result


class _Converter:
    def __init__(
        self, billing: CustomerBilling, policy: Policy, renamed: Renamed, now: datetime, result: Conversion
    ) -> None:
        self.billing, self.policy, self.renamed, self.now, self.result = billing, policy, renamed, now, result
        self.customer = billing.customer
        self.first = min(billing.subscriptions, key=attrgetter("period_end", "id"), default=None)
        """The subscription that is invoiced next, and so gets what belongs to none of them."""

    def add(self, subscription: Subscription) -> None:
        if subscription.currency.upper() not in DECIMALS:
            raise Inexpressible("Duebook does not know its currency.")
        cycles = {prices.cycle_of_price(item.price) for item in subscription.items}
        item_cells, usage = self._items(subscription)
        discount = discount_in_force(subscription, self._customer_discount(subscription))
        cells = self._account(subscription) | self._dates(subscription) | self._debt(subscription)
        cells |= discount_cells(discount, subscription, CYCLES[min(cycles)].months) if discount else {}
        if self.result.blocked:
            return
        if len(cycles) > 1:
            raise Inexpressible("Its items have different periods, and a subscription here has one.")
        if row := self._row(subscription, [cells | {"cycle": min(cycles)} | each for each in item_cells], usage):
            self.result.rows.append(self._with_pending(row, subscription))
            for reason in self._notes(row, subscription, discount):
                self.result.add("note", subscription.id, reason)

    def finish(self) -> None:
        """What belongs to the account is the same in each row, and as the next invoice would have it."""
        assert self.first
        result, currency = self.result, self.first.currency
        balance = sum(result.credits.values(), sum_of(-self.customer.balance_in(currency), currency))
        lead = next(row for row in result.rows if row.subscription == self.first.id)
        shared = {"credit_balance": balance or None, "po_number": lead.po_number, "buyer_details": lead.buyer_details}
        if any((row.po_number, row.buyer_details) != (lead.po_number, lead.buyer_details) for row in result.rows):
            result.add("note", self.customer.id, "Its subscriptions' custom fields differ. All get those of the next.")
        result.rows = [row.model_copy(update=shared) for row in result.rows]
        taken = {invoice.id for invoices in result.debts.values() for invoice in invoices}
        for invoice in self.billing.invoices:
            if invoice.status == "open" and invoice.id not in taken:
                result.add("note", invoice.id, "This open invoice is not taken over, so Stripe goes on collecting it.")
        if len(self.customer.tax_ids) > 1:
            result.add("note", self.customer.id, "The customer has several tax ids, and keeps only one.")
        if lead.tax_certificate:
            result.add("note", self.customer.id, f"Its invoices name the certificate as `{EXEMPT}` until you set it.")

    def _customer_discount(self, subscription: Subscription) -> Discount | None:
        discount = self.customer.discount
        once = discount and discount.source.coupon and discount.source.coupon.duration == "once"
        plain = (each for each in self.billing.subscriptions if not each.discounts)
        return None if once and subscription is not min(plain, key=attrgetter("period_end"), default=None) else discount

    def _items(self, subscription: Subscription) -> tuple[list[Cells], dict[str, Any]]:
        """A row for each product or plan, and the meters."""
        rows: list[Cells] = []
        usage: dict[str, Any] = {}
        named, plans = set(), []
        for item in subscription.items:
            name = prices.product_id(item.price, self.renamed)
            price = prices.listed_price(item.price, subscription.currency, self.policy)
            meter = self._meter(item)
            if (meter or name, bool(meter)) in named:
                raise Inexpressible("It has two prices for one product or meter, and a subscription here has one.")
            named.add((meter or name, bool(meter)))
            if meter:
                usage[meter] = {"price": price, "so_far": item.used}
                plans += [name] if name in self.policy.plans else []
            elif not item.quantity and prices.bills_for_nothing(item.price, subscription.currency):
                raise Inexpressible("Stripe charges a flat sum for an item with no quantity, and Duebook would not.")
            elif name in self.policy.products:
                rows.append({"product": name, "seats": item.quantity or 0, "price": price})
            elif name not in self.policy.plans:
                raise Inexpressible(f"billing.toml has no product or plan {name}. Add it, or use --map.")
            elif item.quantity != 1 or any("plan" in row for row in rows):
                raise Inexpressible(f"{name} is a plan in billing.toml, and a subscription has one plan, once.")
            else:
                rows.append({"plan": name, "price": price})
        if not any(row.get("seats") or row.get("plan") for row in rows):
            if not plans:
                raise Inexpressible("It has no seats, and none of its products is a plan in billing.toml.")
            rows.append({"plan": plans[0], "price": Decimal(0)})
        return rows, usage

    def _meter(self, item: Item) -> str | None:
        if (meter := item.price.meter) is None:
            return None
        name, count = prices.meter_id(meter, self.renamed), prices.counting(meter)
        if name not in self.policy.meters or self.policy.meters[name].count != count:
            raise Inexpressible(f"billing.toml has no meter {name} that counts by `{count}`. Add it, or use --map.")
        return name

    def _account(self, subscription: Subscription) -> Cells:
        customer, address = self.customer, self.customer.address or {}
        fields = subscription.invoice_settings.custom_fields or customer.invoice_settings.custom_fields
        order = next((each for each in fields if _PURCHASE_ORDER.fullmatch(each.name.strip())), None)
        return {
            "account": customer.id,
            "subscription": subscription.id,
            "email": customer.email,
            "name": customer.name,
            "currency": subscription.currency,
            "street": ", ".join(filter(None, (address.get("line1"), address.get("line2")))),
            **{part: address.get(part) for part in ("city", "state", "postal_code", "country")},
            "tax_id": customer.tax_ids[0].value if customer.tax_ids else None,
            "tax_certificate": EXEMPT if customer.tax_exempt == "exempt" else None,
            "net_days": (subscription.days_until_due or 0) if subscription.on_terms else None,
            "po_number": order and order.value,
            "buyer_details": "; ".join(f"{each.name}: {each.value}" for each in fields if each is not order),
            "account_metadata": self._metadata(customer),
            "subscription_metadata": self._metadata(subscription),
            **_method_cells(subscription, customer),
        }

    def _metadata(self, owner: Customer | Subscription) -> str | None:
        kept: dict[str, str] = {}
        for name, value in owner.metadata.items():
            try:
                kept |= _METADATA.validate_python({name: value})
            except ValidationError:
                self.result.add("note", owner.id, "Some metadata is left out, for characters that Duebook refuses.")
        return json.dumps(kept) if kept else None

    def _dates(self, subscription: Subscription) -> Cells:
        anchor, end, trial = subscription.billing_cycle_anchor, subscription.period_end, subscription.trial_end
        while anchor > end:  # Stripe may put it in a later month that has the day which was asked for.
            anchor = billing_date(anchor, -_LEAP_CYCLE)
        cells: Cells = {"next_billing": end, "anchor": anchor, "status": "active"}
        cells["cancel_at_period_end"] = subscription.cancel_at_period_end or subscription.cancel_at == end
        if subscription.status == "trialing":
            return cells | {"status": "trialing", "trial_start": subscription.trial_start, "trial_end": trial}
        return cells | {"trial_end": trial if trial and trial <= self.now else None}

    def _debt(self, subscription: Subscription) -> Cells:
        """An open invoice of a subscription in good standing stays at Stripe, since here it would suspend that."""
        if subscription.status not in ("past_due", "unpaid"):
            return {}
        own = (each for each in self.billing.invoices if each.subscription == subscription.id and each.status == "open")
        owed = [each for each in own if each.amount_remaining and (each.due_date or each.created) <= self.now]
        if not owed:
            if subscription.status == "unpaid" and not subscription.ended_at:
                raise Inexpressible("It is unpaid with no open invoice, so Stripe has given up on it. Cancel it there.")
            return {}
        if any(each.amount_paid or each.pre_payment_credit_notes_amount for each in owed):
            raise Inexpressible("An overdue invoice is partly paid or credited, so it is not voided. Settle it first.")
        self.result.debts[subscription.id] = sorted(owed, key=attrgetter("id"))
        return {
            "status": "grace" if subscription.status == "past_due" else "suspended",
            "overdue_since": min(each.due_date or each.created for each in owed),
            "amount_due": sum_of(sum(each.amount_remaining for each in owed), subscription.currency),
        }

    def _row(self, subscription: Subscription, rows: list[Cells], usage: dict[str, Any]) -> ImportedSubscription | None:
        """Read and checked as the rows of a file are."""
        faults: dict[str, str] = {}

        def report(_line: int, column: str, message: str) -> None:
            faults.setdefault(column, message)

        readers, read = cell_readers(self.policy, Dates(None), Numbers("point")), []
        for line, cells in enumerate(rows):
            values: dict[str, Any] = {}
            for column, text in ((column, _as_text(value)) for column, value in cells.items()):
                try:
                    values |= {column: readers[column](text)} if text else {}
                except ValueError as error:
                    report(line, column, str(error))
            read.append((line, values))
        if not faults:
            assembler = Assembler(self.policy, self.now, True, report, lambda _: False)
            fields = assembler.subscription_from(read, account_from(read, self.policy, report))
        for column, message in faults.items():
            self.result.add("stays", subscription.id, f"The import refuses its {column}: {message}.")
        try:
            return None if faults else ImportedSubscription.model_validate(fields | {"usage": usage})
        except ValidationError as error:
            raise Inexpressible(f"The import refuses its {describe(error)}.") from None

    def _with_pending(self, row: ImportedSubscription, subscription: Subscription) -> ImportedSubscription:
        live = {each.id for each in self.billing.subscriptions}
        items = [
            each
            for each in self.billing.pending_items
            if each.subscription == subscription.id or (each.subscription not in live and subscription is self.first)
        ]
        share, inclusive = tax_share(row, self.policy, self.now), row.currency in self.policy.tax.inclusive
        if not subscription.automatic_tax.get("enabled"):
            check_same_tax(subscription, items, self.customer, share=share, inclusive=inclusive)
        net = sum_of(sum(each.amount for each in items), row.currency)
        if net < 0:
            gross, cent = -net * (1 if inclusive else 1 + share), Decimal(1).scaleb(-DECIMALS[row.currency])
            self.result.credits[row.subscription] = gross.quantize(cent, ROUND_HALF_UP)
            self.result.add(
                "note", row.subscription, "Its pending items are a credit, which goes to the balance with its tax."
            )
        elif net and row.discount and not all(each.discountable for each in items):
            self.result.add("note", row.subscription, "Its discount also reduces its prorations, as Stripe's does not.")
        if net != round(net, DECIMALS[row.currency]):
            raise Inexpressible("Its pending items have a fraction that its currency lacks. Invoice them at Stripe.")
        return row.model_copy(update={"pending_charges": net if net > 0 else None})

    def _notes(self, row: ImportedSubscription, subscription: Subscription, discount: Discount | None) -> Iterator[str]:
        if subscription.automatic_tax.get("enabled"):
            yield "Stripe Tax works out its tax. Duebook uses the rates in billing.toml, so compare them by --rehearse."
        if any(
            each.price.meter and prices.bills_for_nothing(each.price, subscription.currency)
            for each in subscription.items
        ):
            yield "In a month with no usage Stripe charges its first tier's flat sum, and Duebook charges nothing."
        if discount and (coupon := discount.source.coupon) and coupon.products:
            yield "Its coupon is for certain products. Here it also reduces any that it adds later."
        if row.status == "trialing" and not (row.method or row.net_days):
            yield "Its trial has no card. If it still has none at the end, Duebook cancels it with no invoice."
        if row.net_days and not row.method and method_of(subscription, self.customer):
            yield "It is on payment terms, and its method is not a card. Enter its payments with `record_payment`."
        deadlines = self.policy.dunning.terms if row.due_at else self.policy.dunning.named(None)
        if row.status == "grace" and row.overdue_since and row.overdue_since + deadlines.suspend_after <= self.now:
            yield "It is overdue for longer than your dunning allows, so it is suspended once it has moved."


def _method_cells(subscription: Subscription, customer: Customer) -> Cells:
    method = method_of(subscription, customer)
    if method is None or method.card is None:
        return {}
    label, expires = describe_card(dict(method.card))
    return {"gateway": "stripe", "token": method.id, "customer": customer.id, "method_label": label, "expires": expires}


def _as_text(value: object) -> str:
    match value:
        case None:
            return ""
        case datetime():
            return rfc3339(value)
        case Decimal():
            return f"{value:f}"
        case PriceTable():
            return json.dumps(price_as_json(value))
    return str(value).strip()
