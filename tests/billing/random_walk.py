"""A random but repeatable walk through every command, gateway behaviour, wait and outage."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from random import Random

from sqlmodel import col, select

from billing.usage.recording import record_batch
from duebook.errors import Refused
from models.accounts import Method
from models.invoices import Invoice
from models.payloads import Refusal
from models.payments import Attempt
from rules.policy import overlay
from runtime.clocks import steer_method
from tests.billing.price_page import PRICE_PAGE, WHY

ACCOUNTS = ("ash", "birch")
SUBSCRIPTIONS = {"ash": "ash", "ash-2": "ash", "birch": "birch"}
METHODS = ("visa", "amex")
PLANS = ("free", "basic", "twin", "pro", "team", "max")
USAGE_PRICES = {"calls": {"USD": "1.00"}, "users": {"USD": {"included": 2, "each": "0.30"}}}
METERS = {
    "meters": {"calls": {"name": "Calls"}, "users": {"name": "Users", "count": "unique"}},
    "plans": {name: {"usage": USAGE_PRICES} for name in PLANS},
}
"""A call costs the same on every plan, so what is billed for calls can be checked without Duebook's months."""
POLICIES = {"dunning": {"policies": {"patient": {"remind_after": ["3d", "9d"], "at_the_end": "keep_open"}}}}
RATES = [
    {"country": "DE", "rate": "19%"},
    {"country": "DE", "rate": "21%", "from": "2027-03-15"},
    {"country": "CA", "taxes": [{"name": "GST", "rate": "5%"}, {"name": "QST", "rate": "9.975%"}]},
]
BUYERS = [
    *({"address": {"country": country}, "clear": ["tax_id"]} for country in ("DE", "DE", "CA", "CA", "US")),
    {"address": {"country": "FR"}, "tax_id": "FR40303265045"},
]
COUPONS = tuple(PRICE_PAGE["coupons"])
BEHAVIOURS = ("ok", "ok", "ok", "declined", "declined", "declined", "stolen", "lost_reply", "pending", "down")
WAITS = [timedelta(minutes=minutes) for minutes in (2, 7, 200, 900, 1440, 4000, 11_000, 30_000, 45_000)]
ZONES = ("America/New_York", "Europe/London", "Australia/Lord_Howe", "America/Santiago", "Asia/Kathmandu")


def seller_for(seed):
    return overlay(PRICE_PAGE, METERS | POLICIES) | {
        "seller": {"timezone": ZONES[seed % len(ZONES)], "country": "DE", "tax_id": "DE136695976"},
        "tax": {"rates": RATES, "inclusive": ["USD"] if seed % 3 == 1 else [], "reverse_charge": True},
        "numbering": {"void_with_credit_note": seed % 2 == 0},
        "autopay": {"card_on_file_optional": True, "consolidate": {"enabled": True, "time": "02:30"}},
    }


class RandomWalk:
    def __init__(self, billing, seed):
        self.billing, self.random = billing, Random(seed)
        self.pick = self.random.choice
        self.trail, self.used = [], []

    def begin(self):
        for account in ACCOUNTS:
            self.send("open_account", account=account, email="ada@acme.test", method={"id": "visa", "token": "ok"})
            choices = {"auto_pay": True, "consolidate": self.pick([True, False]), "address": {"country": "DE"}}
            self.send("update_account", account=account, **choices)
            self.send("update_account", account=account, **self.terms())
            offer = self.offer() if account == "birch" else {}
            self.send("subscribe", subscription=account, account=account, seats={"meetings": 2}, **offer)

    def step(self):
        moves = [self.wait, self.steer, self.to_subscription, self.to_account, self.on_invoice, self.control]
        moves += [self.on_price_page, self.use, self.negotiate, self.correct]
        self.random.choices(moves, [6, 3, 5, 5, 4, 2, 4, 3, 3, 4])[0]()

    def send(self, do, **fields):
        self.trail.append((str(self.billing.clock.now), do, fields))
        reply = self.billing.send(do, **fields)
        self.trail.append(reply.code if isinstance(reply, Refusal) else reply.outcome)

    def wait(self):
        to = self.billing.clock.now + self.pick(WAITS)
        # What is undecided is asked about hourly, which would take most of the walk's time.
        if outage := self.random.random() < 0.15 or self.undecided():
            self.billing.clock.jump(to)
        self.trail.append(("outage" if outage else "wait", str(to)))
        while self.billing.clock.now < to and not self.undecided():
            self.billing.advance(min(self.billing.clock.next_at() or to, to))
        self.billing.clock.jump(to)
        self.billing.advance(to)

    def undecided(self):
        return self.billing.rows(select(Attempt).where(Attempt.state == "undecided").order_by(Attempt.id))

    def steer(self):
        how = (self.pick(ACCOUNTS), self.pick(METHODS), self.pick(BEHAVIOURS))
        self.trail.append(("steer", *how))
        with suppress(Refused):
            steer_method(self.billing.resources, *how)

    def method(self):
        return {"id": self.pick(METHODS), "token": self.pick(BEHAVIOURS), "expires": self.pick([None, "2027-04"])}

    def any_method(self):
        return self.pick([None, None, self.pick(METHODS), self.method()])

    def soon(self):
        return (self.billing.clock.now + self.pick(WAITS)).isoformat()

    def offer(self):
        return {"plan": self.pick(PLANS), "coupon": self.pick([None, *COUPONS])}

    def on_price_page(self):
        name, cycle = self.pick(list(SUBSCRIPTIONS)), self.pick(["monthly", "monthly", "quarterly"])
        new = {"account": SUBSCRIPTIONS[name], "cycle": cycle, "method": self.any_method(), **self.offer()}
        off = self.pick([{"percent": "99%"}, {"percent": "100%"}, {"amount": "23.80"}])
        do, fields = self.pick(
            [
                ("subscribe", new),
                *[("subscribe", new | {self.pick(["trial_until", "first_renewal", "paid_until"]): self.soon()})] * 2,
                *[("change_plan", {"plan": self.pick(PLANS), "method": self.any_method()})] * 4,
                *[("apply_coupon", {"coupon": self.pick(COUPONS)})] * 2,
                ("set_discount", {"periods": self.pick([None, 1, 2]), **off, **WHY}),
                ("remove_discount", WHY),
                ("set_trial", {"until": self.pick([self.soon(), "2027-01-01T00:00:00Z"]), **WHY}),
                ("add_charge", {"description": "Set-up", "amount": self.pick(["0.20", "75"]), **WHY}),
                ("reprice", WHY),
            ]
        )
        self.send(do, subscription=name, **fields)

    def use(self):
        """A batch for every subscription, with a repeat, or else a void."""
        if self.used and self.random.random() < 0.25:
            event = self.pick(self.used[-12:])
            self.send("void_usage", subscription=event["subscription"], id=event["id"], **WHY)
            return
        for name in [*SUBSCRIPTIONS] * 3:
            at = self.billing.clock.now + self.pick([timedelta(), timedelta(minutes=4), -self.pick(WAITS)])
            event = {"subscription": name, "id": str(len(self.used)), "used_at": at.isoformat()}
            counted = {"meter": self.pick(["calls", "calls", "users"]), "quantity": self.random.randrange(1, 50)}
            self.used.append(event | counted | {"value": self.pick("uvwx")})
        batch = [*self.used[-9:], self.pick(self.used)]
        self.trail.append((str(self.billing.clock.now), batch, record_batch(self.billing.resources, batch)))

    def to_subscription(self):
        name, product = self.pick(list(SUBSCRIPTIONS)), self.pick(["meetings", "meetings", "live"])
        cycle = self.pick(["monthly", "monthly", "monthly", "annual"])
        new = {"account": SUBSCRIPTIONS[name], "seats": {product: 2}, "cycle": cycle, "method": self.any_method()}
        do, fields = self.pick(
            [
                *[("subscribe", new)] * 3,
                ("subscribe", new | {"paid_until": self.soon()}),
                *[("set_seats", {"seats": {product: self.random.randrange(6)}, "method": self.any_method()})] * 4,
                ("set_seats", {"seats": {"meetings": 0, "live": 0}}),
                ("change_cycle", {"cycle": cycle}),
                ("assign_seat", {"product": product, "user": self.pick("uvw")}),
                ("cancel", {"now": self.pick([True, False, False])}),
                ("uncancel", {}),
                ("refund_renewal", {}),
                ("payment_updated", {"method": self.any_method()}),
                ("extend_grace", {"days": self.pick([1, 5, 40]), "reason": "Asked"}),
                ("set_price", {"product": product, "price": self.pick(["0", "0.50", "7.77"]), "reason": "Agreed"}),
            ]
        )
        self.send(do, subscription=name, key=self.pick([None] * 8 + ["one", "two"]), **fields)

    def to_account(self):
        number, yes = str(self.random.randrange(40)), self.pick([True, True, False])
        collected = {"amount": self.pick(["20", "60", "500"]), "currency": self.pick(["USD", "EUR"])}
        do, fields = self.pick(
            [
                *[("add_method", {"method": self.method(), "primary": yes})] * 2,
                ("make_primary", {"method": self.pick(METHODS)}),
                ("remove_method", {"method": self.pick(METHODS)}),
                ("payment_updated", {}),
                ("buy_credits", {"credits": 100, "method": self.any_method()}),
                ("record_sms", {"id": number, "characters": 3000, "status": "sent" if yes else "failed"}),
                *[("record_collection", {"id": number, "item": "Class", **collected})] * 2,
                *[("complete_service", {"id": number, "service": "visit"})] * 4,
                ("update_account", {"auto_pay": yes}),
                ("update_account", {"consolidate": yes}),
                ("update_account", {"managed_by": self.pick(ACCOUNTS)} if yes else {"clear": ["managed_by"]}),
            ]
        )
        if self.random.random() < 0.015:
            do, fields = "delete_account", {}
        self.send(do, account=self.pick(ACCOUNTS), **fields)

    def terms(self):
        return self.pick([{"net_days": self.pick([1, 10, 30])}, {"clear": ["net_days"], "dunning": "patient"}])

    def negotiate(self):
        do, fields = self.pick(
            [
                *[("adjust_balance", {"amount": self.pick(["0.30", "10", "28.40", "150", "-5"]), **WHY})] * 3,
                *[("update_account", self.terms())] * 2,
                ("update_account", {"clear": ["dunning"]}),
                ("update_account", self.pick(BUYERS)),
            ]
        )
        self.send(do, account=self.pick(ACCOUNTS), **fields)

    def any_invoice(self):
        invoices = self.billing.rows(select(Invoice).order_by(Invoice.number))
        status = self.pick(["open", "open", "paid"])
        return self.pick([each for each in invoices if each.status == status] or invoices)

    def correct(self):
        invoice = self.any_invoice()
        nearly_all = str(max(invoice.amount_due.amount - Decimal("0.20"), Decimal("0.01")))
        amount, do = self.pick(["5", "12.34", "60", nearly_all]), self.pick(["credit", "pay", "pay", "reissue"])
        about = {"account": invoice.account, "invoice": invoice.number, **WHY}
        if do == "reissue":
            self.send("update_account", account=invoice.account, **self.pick(BUYERS))
            self.send("reissue_invoice", **about)
        elif do == "pay" and invoice.status == "open":
            self.send("record_payment", amount=amount, **about)
        else:
            self.send("credit_invoice", amount=self.pick([amount, amount, None]), **about)

    def on_invoice(self):
        invoice = self.any_invoice()
        on_open = [
            *[("pay_invoice", {"method": self.any_method(), "save": self.pick([True, False])})] * 3,
            ("record_payment", {"reason": "Transfer"}),
            ("void_invoice", {"reason": "Goodwill"}),
        ]
        on_paid = [
            *[("refund", {"amount": self.pick([None, "3.33"])})] * 2,
            ("record_reversal", {"amount": self.pick(["5", "-5"]), "reason": "Dispute"}),
        ]
        do, fields = self.pick(on_open if invoice.status == "open" else on_paid)
        account = self.pick([invoice.account, invoice.payer]) if do == "pay_invoice" else invoice.account
        self.send(do, account=account, invoice=invoice.number, **fields)

    def control(self):
        charges = [attempt for attempt in self.undecided() if attempt.kind == "charge"]
        if charges and self.pick([True, False]):
            # Money that arrives after all is looked for during 30 days, so it is decided here and now.
            attempt = self.pick(charges)
            self.send("resolve_payment", account=attempt.account, attempt=attempt.id, outcome="declined", reason="Told")
            self.billing.resources.sandbox.steer(
                [attempt.method_serial], self.pick(["ok", "declined"]), self.billing.clock.now
            )
            return
        target = self.pick([{"all": True}, *({"account": account} for account in ACCOUNTS)])
        self.send(self.pick(["hold", "release", "release", "release"]), reason="Audit", **target)

    def calm_down(self):
        """Release every hold and let every gateway answer, so that nothing has a reason to stay undecided."""
        serials = self.billing.rows(select(col(Method.serial)))
        self.billing.resources.sandbox.steer(serials, "ok", self.billing.clock.now)
        for target in ({"all": True}, *({"account": account} for account in ACCOUNTS)):
            self.send("release", reason="Done", **target)
        self.billing.advance(self.billing.clock.now + timedelta(days=35))
