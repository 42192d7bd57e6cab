"""Reading Stripe, and all that is listed instead of being dropped."""

import json
from functools import reduce

import pytest
import stripe as sdk

from adapters.gateways.stripe import billing_objects
from adapters.policy_file import load_policy
from backoffice.importing.stripe.conversion import convert
from duebook.errors import Unavailable
from tests.backoffice.from_stripe.kinds import AUSTIN, SALES_TAX, UK_VAT, VAT
from tests.fakes.stripe import rate_limited
from tests.fakes.stripe_seller import DAY
from tests.story import instant

SPEC = {
    **{name: name for name in ("Product", "Price", "Coupon", "PromotionCode", "Discount", "TaxRate", "Customer")},
    **{name: name for name in ("Subscription", "Invoice", "InvoiceItem", "TaxId")},
    **{"Item": "SubscriptionItem", "Preview": "Invoice", "BalanceTransaction": "CustomerBalanceTransaction"},
    **{"Meter": "billing.Meter", "Recurring": "Price.Recurring", "Tier": "Price.Tier", "Card": "PaymentMethod.Card"},
    **{"Package": "Price.TransformQuantity", "Amounts": "Price.CurrencyOptions", "Method": "PaymentMethod"},
}
CATALOG = {
    "products": {name: {"name": name, "monthly": {"USD": "12.00"}} for name in ("prod_seat", "prod_editor", "odd")},
    "plans": {name: {"name": name, "monthly": {"USD": "49.00"}} for name in ("prod_pro", "prod_api")},
    "meters": {"api_calls": {"name": "Calls"}},
    "tax": {"rates": [{"country": "US", "state": "TX", "rate": "8.25%"}, {"country": "GB", "rate": "20%"}]},
}


def converted(api, stripe):
    policy, now = load_policy(changes=CATALOG), stripe.clock.now()
    return {each.customer.id: convert(each, policy, {"prod_odd": "odd"}, now) for each in api.customers(now)}


def test_every_field_that_is_read_is_in_stripes_spec():
    unknown = set()
    for ours, theirs in SPEC.items():
        spec = reduce(getattr, theirs.split("."), sdk).__annotations__
        unknown |= {f"{ours}.{name}" for name in getattr(billing_objects, ours).model_fields if name not in spec}
    assert unknown == {"Item.used", "Invoice.undecided"}


def test_pages_and_429s_lose_nothing(shop, stripe, api):
    prices = [shop.price(f"Part {number}", usd=100) for number in range(12)]
    shop.subscribe(shop.customer("many"), *prices)
    for number in range(5):
        shop.add("upgraded", number)
    stripe.page_size, stripe.limit_every = 2, 3
    found = {each.customer.id: each for each in api.customers(stripe.clock.now())}
    assert (len(found.pop("cus_many").subscriptions[0].items), stripe.limited > 10) == (12, True)
    assert [len(each.pending_items) for each in found.values()] == [3] * 5


def test_retries_end(stripe, api):
    with stripe.failing("GET", rate_limited()), pytest.raises(Unavailable, match=r"in 3 tries \(rate_limit\)"):
        api.prices()
    assert len(stripe.requests) == 3


def test_the_method_is_found_in_stripes_order(shop, stripe, api):
    customer = shop.customer("acme")
    subscription = shop.subscribe(customer, shop.seat)
    places = [(subscription, "default_payment_method"), (subscription, "default_source")]
    places += [(customer["invoice_settings"], "default_payment_method"), (customer, "default_source")]
    for owner, name in places:
        owner[name] = shop.method(customer, "old_card" if "source" in name else "card")
    for owner, name in places:
        assert converted(api, stripe)["cus_acme"].rows[0].method.token == owner.pop(name)
        owner[name] = None


def test_the_31st_stays_the_billing_day_even_if_stripes_anchor_lies_ahead(shop, stripe, api):
    stripe.clock.at = instant("2027-02-10")
    subscription = shop.subscribe(shop.customer("acme"), shop.seat, days_ago=10)
    subscription["billing_cycle_anchor"] = int(instant("2027-03-31").timestamp())
    (row,) = converted(api, stripe)["cus_acme"].rows
    assert (row.next_billing, row.anchor.day) == (instant("2027-02-28"), 31)


def test_whatever_cannot_be_expressed_keeps_its_whole_customer_at_stripe_with_a_reason(shop, stripe, api):
    reasons = {}

    def case(reason, *items, customer=None, **more):
        buyer = shop.customer(f"c{len(reasons)}", **customer or {})
        reasons[buyer["id"]] = reason
        return buyer, shop.subscribe(buyer, *items or [shop.seat], **more)

    case("every 2 years", shop.price("Odd", "2 year", usd=100))
    case("every week", shop.price("Odd", "1 week", usd=100))
    case("rounds packages down", shop.price("Odd", per=-5, usd=100))
    case("several months together", shop.price("API", "1 year", meter=shop.calls, usd=1))
    case("flat sum for an item with no quantity", shop.seat, (shop.graduated, 0))
    case("two prices for one product", shop.seat, shop.old_seat)
    case("no product or plan prod_storage", shop.packs)
    case("no meter projects", shop.seat, shop.per_project)
    case("one plan, once", (shop.pro, 2))
    case("no seats", (shop.seat, 0))
    case(
        "only some of its items",
        shop.seat,
        shop.pro,
        discounts=[shop.discount(shop.coupon("A", 5, products=["prod_pro"]))],
    )
    case("billing thresholds", billing_thresholds={"amount_gte": 100})
    case("between renewals", pending_invoice_item_interval={"interval": "week"})
    case("Connect", application_fee_percent=5.0)
    case("merchant of record", managed_payments={"enabled": True})
    case("exchange rates", presentment_details={"presentment_currency": "eur"})
    case("another date", cancel_at=stripe.now + 90 * DAY)
    case("It is paused", status="paused")
    case("given up", status="unpaid")
    case("do not count from its trial's end", days_ago=1, trial_days=7, billing_cycle_anchor=stripe.now + 9 * DAY)
    case("refuses its net_days", terms=365)
    case("refuses its tax_id", customer={"address": {"country": "DE"}, "tax_id": "DE1"})
    case("no email", customer={"email": None})
    case("cash balance", customer={"cash_balance": {"available": {"usd": 100}}})
    case("Stripe taxes it at 19%, and billing.toml at 0%", default_tax_rates=[VAT])
    case("Stripe taxes it at 0%, and billing.toml at 8.25%", customer={"address": AUSTIN})
    case("include tax at Stripe", customer={"address": {"country": "GB"}}, default_tax_rates=[UK_VAT])
    shop.item(case("different taxes", shop.seat, shop.pro)[1])["tax_rates"] = [SALES_TAX]
    shop.item(case("trial offer")[1])["current_trial"] = {"trial_offer": "to_1"}
    shop.overdue(case("partly paid")[1], 1200, amount_paid=200)
    shop.subscribe(case("several currencies")[0], shop.seat, currency="eur")
    shop.subscribe(case("different payment terms")[0], shop.pro, terms=30)
    shop.subscribe(buyer := case("different methods")[0], shop.pro, default_payment_method=shop.method(buyer))
    shop.charge_later(case("discount or a rule of its own")[0], 100)["discounts"] = ["di_1"]
    stripe.add("credgr_", "billing.credit_grant", customer=case("credit grant")[0]["id"])
    stripe.objects[case("India")[0]["invoice_settings"]["default_payment_method"]]["card"]["country"] = "IN"
    found = converted(api, stripe)
    said = {name: [each.reason for each in found[name].findings if each.kind == "stays"] for name in reasons}
    assert {
        name: said[name] for name, reason in reasons.items() if len(said[name]) != 1 or reason not in said[name][0]
    } == {}
    assert not any(each.rows for each in found.values())


def test_what_moves_only_nearly_has_a_note(shop, stripe, api):
    flat_first = shop.price("API", meter=shop.calls, mode="graduated", usd=[(100, 0, 2000), (None, 1, None)])
    shop.subscribe(shop.customer("flat"), flat_first)
    shop.subscribe(shop.customer("no_card", None), shop.seat, days_ago=1, trial_days=7)
    shop.subscribe(shop.customer("odd_key", metadata={"CRM id": "1", "crm": "2"}), shop.pro)
    shop.overdue(shop.subscribe(shop.customer("long_overdue"), shop.seat, days_ago=50), 1200)
    found = converted(api, stripe)
    notes = {name: json.dumps([each.reason for each in found[name].findings]) for name in found if found[name].rows}
    expected = {"flat": "no usage", "no_card": "no card", "odd_key": "metadata", "long_overdue": "suspended once"}
    assert [name for name, words in expected.items() if words not in notes[f"cus_{name}"]] == []
    assert (found["cus_odd_key"].rows[0].account_metadata, found["cus_odd_key"].rows[0].plan) == (
        {"crm": "2"},
        "prod_pro",
    )
