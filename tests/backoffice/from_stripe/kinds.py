"""A Stripe account with every kind of customer. Each kind is a method, which adds one customer."""

from random import Random

from tests.fakes.stripe_seller import DAY, Seller, tax_rate

VAT, SALES_TAX = tax_rate("VAT", 19.0, "DE"), tax_rate("Sales tax", 8.25, "US", "TX")
UK_VAT = tax_rate("VAT", 20.0, "GB", inclusive=True)
BERLIN = {"line1": "Torstraße 1", "line2": "Hof 2", "city": "Berlin", "postal_code": "10119", "country": "DE"}
AUSTIN = {"line1": "1 Main St", "city": "Austin", "state": "TX", "postal_code": "73301", "country": "US"}
SELLER = {"seller": {"country": "DE", "tax_id": "DE136695976"}, "tax": {"reverse_charge": True}}
"""What the seller adds to the proposed billing.toml."""
KINDS = {}
"""For each, None if it moves, or else words of the reason why it does not."""


def kind(left_for=None):
    def register(method):
        KINDS[method.__name__] = left_for
        return method

    return register


class Shop(Seller):
    """Without a `seed`, a subscription has 3 seats and began 40 days ago."""

    def __init__(self, stripe, seed=None):
        super().__init__(stripe)
        self.random = Random(seed) if seed is not None else None
        self.calls, self.projects = self.meter("api_calls"), self.meter("projects", "last")
        self.seat = self.price("Seat", usd=1200, eur=1100, gbp=999, jpy=1500, kwd=3700, isk=160_000)
        self.old_seat = self.price("Seat", usd=900, active=False)
        self.yearly, self.quarterly = self.price("Seat", "1 year", usd=12_000), self.price("Seat", "3 month", usd=3300)
        self.pro = self.price("Pro", usd=4900, eur=4500)
        tiers = {
            "usd": [(2, 1000, 500), (10, "812.5", None), (None, 600, 200)],
            "eur": [(5, 900, None), (None, 500, None)],
        }
        self.graduated = self.price("Editor", mode="graduated", **tiers)
        self.volume = self.price("Viewer", mode="volume", usd=[(2, 500, None), (20, 400, 1000), (None, None, 9900)])
        self.packs = self.price("Storage", per=5, usd=4000)
        self.per_call = self.price(
            "API", meter=self.calls, mode="graduated", usd=[(1000, 0, None), (None, "0.2", None)]
        )
        self.per_project = self.price("Projects", meter=self.projects, usd=250)
        self.launch, self.partner = self.coupon("LAUNCH", 20.0, months=3), self.coupon("PARTNER", 12.5)
        self.sorry = self.coupon("SORRY", once=True, usd=1000, eur=900)
        self.promotion_code("SPRING", self.launch, max_redemptions=100, times_redeemed=40)

    def add(self, name, number=None):
        """Gives the customer's id."""
        self.name = name if number is None else f"{name}_{number}"
        getattr(self, name)()
        return f"cus_{self.name}"

    def buyer(self, method="card", **more):
        return self.customer(self.name, method, **more)

    def seats(self, price=None):
        return price or self.seat, self.random.randint(2, 40) if self.random else 3

    def usual(self, *items, customer=None, **more):
        days = self.random.uniform(33, 56) if self.random else 40
        return self.subscribe(customer or self.buyer(), *items or [self.seats()], **{"days_ago": days} | more)

    def buyer_of(self, subscription):
        return self.objects[subscription["customer"]]

    @kind()
    def plain(self):
        self.usual(customer=self.buyer(metadata={"crm": "8841"}), metadata={"team": "blue"})

    @kind()
    def old_price(self):
        self.usual(self.seats(self.old_seat), self.pro)

    @kind()
    def annual(self):
        self.usual(self.seats(self.yearly), days_ago=340)

    @kind()
    def every_quarter(self):
        self.usual(self.seats(self.quarterly), days_ago=70, discounts=[self.discount(self.launch, 10)])

    @kind()
    def tiers(self):
        self.usual(self.seats(self.graduated), self.seats(self.volume), self.seats(self.packs))

    @kind()
    def euro_tiers(self):
        self.usual(
            self.seats(self.graduated), customer=self.buyer(address=BERLIN), currency="eur", default_tax_rates=[VAT]
        )

    @kind()
    def yen(self):
        self.usual(currency="jpy")

    @kind()
    def dinars(self):
        self.usual(currency="kwd")

    @kind()
    def kronur(self):
        self.stripe.move_balance(self.buyer_of(self.usual(currency="isk")), -50_000, "adjustment")

    @kind()
    def trial(self):
        self.usual(days_ago=4, trial_days=14, discounts=[self.discount(self.launch, 4)])

    @kind()
    def after_trial(self):
        self.usual(days_ago=50, trial_days=14)

    @kind()
    def coupon_once(self):
        self.usual(discounts=[self.discount(self.sorry)])

    @kind()
    def customers_coupon(self):
        self.usual(customer=self.buyer(discount=self.discount(self.partner, 100)))

    @kind()
    def items_coupon(self):
        self.item(self.usual())["discounts"] = [self.discount(self.partner, 100)]

    @kind()
    def cancelling(self):
        self.cancel_at_period_end(self.usual())

    @kind()
    def in_credit(self):
        self.stripe.move_balance(self.buyer_of(self.usual()), -500, "adjustment")

    @kind()
    def in_debit(self):
        self.stripe.move_balance(self.buyer_of(self.usual()), 30, "invoice_too_small")

    @kind()
    def upgraded(self):
        subscription = self.usual()
        self.set_quantity(subscription, self.item(subscription)["quantity"] + 2)
        self.charge_later(self.buyer_of(subscription), 2500)

    @kind()
    def downgraded(self):
        subscription = self.usual()
        self.set_quantity(subscription, self.item(subscription)["quantity"] - 1)

    @kind()
    def upgraded_with_discount(self):
        subscription = self.usual(discounts=[self.discount(self.partner, 100)])
        self.set_quantity(subscription, self.item(subscription)["quantity"] + 2)

    @kind()
    def metered(self):
        self.use(self.buyer_of(self.usual(self.pro, self.per_call)), self.calls, 1500 * self.seats()[1])

    @kind()
    def only_metered(self):
        customer = self.buyer_of(self.usual(self.per_project))
        self.use(customer, self.projects, self.seats()[1])

    @kind()
    def sales_tax(self):
        items = self.seats(), self.pro, self.seats(self.graduated)
        self.usual(*items, customer=self.buyer(address=AUSTIN), default_tax_rates=[SALES_TAX])

    @kind()
    def tax_included(self):
        self.usual(customer=self.buyer(address={"country": "GB"}), currency="gbp", default_tax_rates=[UK_VAT])

    @kind()
    def reverse_charge(self):
        customer = self.buyer(address={"country": "FR"}, tax_id="FR40303265045", tax_exempt="reverse")
        self.usual(customer=customer, currency="eur", default_tax_rates=[tax_rate("TVA", 20.0, "FR")])

    @kind()
    def exempt(self):
        self.usual(customer=self.buyer(address=AUSTIN, tax_exempt="exempt"), default_tax_rates=[SALES_TAX])

    @kind()
    def stripe_tax(self):
        self.usual(customer=self.buyer(address={"country": "US", "state": "NY"}), automatic_tax={"enabled": True})

    @kind()
    def on_terms(self):
        customer = self.buyer("us_bank_account")
        customer["invoice_settings"]["custom_fields"] = [{"name": "PO number", "value": "PO-4471"}]
        self.invoice(customer, 3600, self.usual(customer=customer, terms=30))

    @kind()
    def late_on_terms(self):
        subscription = self.usual(customer=self.buyer(None), terms=30)
        self.overdue(subscription, 3600, periods_ago=1)
        self.overdue(subscription, 3600)

    @kind()
    def past_due(self):
        subscription = self.usual(days_ago=33)
        self.stripe.move_balance(self.buyer_of(subscription), -1000, "adjustment")
        self.overdue(subscription, 3600)

    @kind()
    def unpaid(self):
        self.overdue(self.usual(), 3600, status="unpaid")

    @kind()
    def old_card(self):
        customer = self.buyer(None)
        customer["default_source"] = self.method(customer, "old_card")
        self.usual(customer=customer)

    @kind()
    def own_card(self):
        customer = self.buyer("sepa_debit")
        self.usual(customer=customer, default_payment_method=self.method(customer))

    @kind()
    def everything(self):
        """Each kind of write that a cut-over makes."""
        customer = self.buyer()
        late, other = self.usual(customer=customer, days_ago=33), self.usual(self.pro, self.per_call, customer=customer)
        self.stripe.move_balance(customer, -1000, "adjustment")
        self.overdue(late, 3600)
        self.invoice(customer, 9900)
        self.stripe.move_balance(customer, -700, "credit_note")
        self.set_quantity(late, self.item(late)["quantity"] + 1)
        self.charge_later(customer, 2500, other)
        self.use(customer, self.calls, 4000)

    @kind("ends within 24 h")
    def renews_soon(self):
        subscription = self.usual(days_ago=360)
        item = self.item(subscription)
        subscription["billing_cycle_anchor"] = item["current_period_end"] = self.stripe.now + DAY // 2

    @kind("payment is undecided")
    def undecided(self):
        self.overdue(self.usual(days_ago=33), 3600, payment="processing")

    @kind("first payment is not complete")
    def incomplete(self):
        self.usual(days_ago=0.1, status="incomplete")

    @kind("subscription schedule")
    def scheduled(self):
        customer = self.buyer()
        self.usual(customer=customer)
        self.usual(self.pro, customer=customer, schedule="sub_sched_1")

    @kind("scheduled to start")
    def starts_later(self):
        self.stripe.add("sub_sched_", "subscription_schedule", customer=self.buyer()["id"], status="not_started")

    @kind("collection is paused")
    def collection_paused(self):
        self.usual(pause_collection={"behavior": "void", "resumes_at": None})

    @kind("different periods")
    def mixed_periods(self):
        self.usual(self.pro, self.seats(self.yearly))

    @kind("SEPA")
    def sepa(self):
        self.usual(customer=self.buyer("sepa_debit"))

    @kind("ACH")
    def ach(self):
        self.usual(customer=self.buyer("us_bank_account"))

    @kind("Link")
    def link(self):
        self.usual(customer=self.buyer("link"))

    @kind("several discounts")
    def stacked_coupons(self):
        self.usual(discounts=[self.discount(self.partner), self.discount(self.sorry)])
