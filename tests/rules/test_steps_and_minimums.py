"""No sum is worked out that a configured gateway refuses."""

from datetime import timedelta
from decimal import Decimal
from itertools import accumulate, pairwise
from random import Random

import pytest

from adapters.policy_file import load_policy
from duebook.money import Money
from rules.billing_schedule import BillingSchedule, Change
from rules.documents import Tax
from rules.fees import fee_on
from rules.invoice_total import InvoiceFacts
from rules.limits import NO_LIMITS, Limits
from rules.period_lines import period_lines, prorations
from rules.phases import Item, Phase
from rules.price_forms import PerUnit
from rules.renewal import closing, renewal
from rules.sms_credits import credits_line
from rules.tax import tax_refunded
from tests.story import instant

WHOLE = Limits.declared({"HUF": "1"}, {})
CARDS = Limits.declared({"KWD": "0.01"}, {"HUF": "175", "USD": "0.50"})
BOTH = Limits.combined([WHOLE, CARDS])
POLICY = load_policy(changes={"credits": {"bulk_price": {"HUF": "0.1234", "KWD": "0.0251"}}}).within(BOTH)


def huf(amount):
    return Money.parse(amount, "HUF")


def test_the_coarsest_step_and_the_highest_minimum_hold():
    assert [str(POLICY.minimum(each)) for each in ("HUF", "USD", "KWD", "SEK")] == ["175.00", "0.50", "0.010", "0.01"]
    odd = Limits.combined([Limits.declared({"CHF": "0.05"}, {}), Limits.declared({"CHF": "0.02"}, {"CHF": "0.51"})])
    assert (str(odd.step("CHF")), str(odd.minimum(Money(50, "CHF")))) == ("0.10", "0.60")


@pytest.mark.parametrize("steps", [{"HUF": "0"}, {"HUF": "0.001"}, {"huf": "1"}, {"HUF": "one"}])
def test_a_declaration_that_makes_no_sense_names_its_currency(steps):
    with pytest.raises(ValueError, match=next(iter(steps))):
        Limits.declared(steps, {})


def test_a_sum_is_rounded_once():
    # 1% of 49.50 is 0.495. Rounded to the fillér first, it would become a whole forint.
    assert [fee_on(huf(amount), POLICY.fees, BOTH) for amount in ("49.50", "50")] == [huf("0"), huf("1")]


@pytest.mark.parametrize("seed", range(4))
def test_every_bill_is_one_that_each_gateway_takes(seed):
    random = Random(seed)
    for _ in range(60):
        currency = random.choice(["HUF", "KWD"])
        price = Money(random.randrange(10 ** random.randint(1, 7)), currency)
        tax = Tax(rate=Decimal(random.randrange(3000)) / 10_000)
        facts = InvoiceFacts(currency, (tax,), BOTH, POLICY.minimum(currency), Money(0, currency))
        held = Item(name="Seat", prices={"monthly": PerUnit(each=price)}, quantity=random.randint(1, 9))
        first = Phase(cycle="monthly", items={"seat": held})
        schedule, pending = BillingSchedule.before_start(currency, instant("2027-01-10"), first).renewed(), ()
        for _ in range(3):
            more = Change(seats={"seat": held.but(quantity=schedule.current.quantities["seat"] + random.randint(0, 3))})
            at = schedule.period.start + timedelta(seconds=random.randrange(27 * 86_400))
            # Some prorations are from before the gateways were configured.
            pending += prorations(schedule, more, at=at, limits=random.choice([BOTH, NO_LIMITS]))
            schedule = schedule.change(more)
            last = closing(schedule, pending, facts)
            due = [line.amount for line in period_lines(schedule.renewed(), NO_LIMITS) + pending]
            bill, pending = renewal(schedule, pending, facts)
            schedule = schedule.renewed()
            for each in filter(None, (bill, last)):
                assert all(BOTH.fits(line.amount) for line in each.lines) and BOTH.fits(each.tax_amount)
                assert not each.total or each.total >= POLICY.minimum(currency)
            kept = bill.subtotal + Money.total((BOTH.rounded(line.amount) for line in pending), currency)
            assert kept == Money.total(map(BOTH.rounded, due), currency)
            if bill.total:
                _check_credit_notes(random, bill)
        assert BOTH.fits(credits_line(random.randint(2000, 99_999), currency, POLICY).amount)


def _check_credit_notes(random, bill):
    step = BOTH.step(bill.currency).minor
    refunded = [0, *sorted(step * random.randrange(bill.total.minor // step) for _ in range(3)), bill.total.minor]
    sums = {"total": bill.total, "tax": bill.tax_amount, "limits": BOTH}
    shares = [b - a for a, b in pairwise(tax_refunded(Money(minor, bill.currency), **sums) for minor in refunded)]
    assert all(BOTH.fits(share) and share.minor >= 0 for share in shares)
    assert list(accumulate(shares))[-1] == bill.tax_amount
