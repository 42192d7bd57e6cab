"""The renewal of 1 June 2027 fails."""

from datetime import timedelta
from random import Random

import pytest

from adapters.policy_file import load_policy
from adapters.settings import Settings
from backoffice.reports import read_forecast
from billing.resources import Resources
from duebook.addresses import Workflow
from tests import in_process
from tests.billing.price_page import WHY
from tests.story import card, instant

DUNNING = {
    "remind_after": ["3d", "5d", "7d", "9d"],
    "policies": {"patient": {"suspend_after": "20d", "permanent_after": "25d", "at_the_end": "keep_open"}},
}


async def overdue(tell, **fields):
    story = await tell({"dunning": DUNNING}, start="2027-05-01")
    await story.subscribe(**fields)
    story.steer("declined")
    await story.at("2027-06-01")
    return story


async def test_reminders_give_way_to_other_notices_and_dunning_keeps_its_policy(tell):
    story = await overdue(tell)
    assert await story.refused("update_account", dunning="lenient") == "invalid"
    await story.do("update_account", dunning="patient")
    await story.at("2027-06-30")
    assert story.saw("notice.payment_reminder") == ["2027-06-04", "2027-06-06", "2027-06-10"]
    assert (story.saw("notice.suspended"), story.saw("invoice.voided")) == (["2027-06-08"], ["2027-06-15"])


async def test_a_round_that_pays_leaves_out_the_reminder_of_its_instant(tell):
    story = await overdue(tell)
    await story.at("2027-06-03")
    story.steer("ok")
    await story.at("2027-06-12")
    assert story.notices[3:] == [("2027-06-04", "receipt")]


async def test_missed_reminders_become_one_and_held_ones_move(tell):
    story = await overdue(tell, dunning="patient")
    await story.outage("2027-06-07")
    await story.do("hold", **WHY)
    await story.at("2027-06-17")
    await story.do("release", **WHY)
    await story.at("2027-06-30")
    assert story.saw("notice.payment_reminder") == ["2027-06-07", "2027-06-18", "2027-06-20"]


async def test_an_invoice_that_is_kept_open_is_paid_only_on_request_and_revives_nothing(tell):
    story = await overdue(tell, dunning="patient")
    await story.at("2027-06-30")
    assert await story.refused("pay_invoice", invoice="INV-000002") == "payment_declined"
    await story.do("add_method", method=card("amex"), primary=True)
    await story.do("make_primary", method="amex")
    await story.do("reissue_invoice", invoice="INV-000002", **WHY)
    await story.at("2027-07-05")
    await story.do("pay_invoice", invoice="INV-000003")
    assert story.captured[1:] == [("2027-07-05", "amex", "36.00")]
    assert story.statuses[2:] == [("2027-06-21", "suspended"), ("2027-06-26", "permanently_suspended")]


async def test_a_failed_renewal_is_kept_open_when_an_older_invoice_on_terms_ends_the_subscription(tell):
    story = await tell({"dunning": DUNNING}, start="2027-05-01")
    await story.subscribe(net_days=10, dunning="patient", method=card(token="declined"))
    await story.do("update_account", clear=["net_days"])
    await story.at("2027-07-11")
    await story.do("add_method", method=card("amex"))
    assert story.statuses[-1] == ("2027-07-10", "permanently_suspended")
    assert (story.saw("invoice.voided"), story.captured) == ([], [])


def deadlines(random):
    suspend, rest = random.randrange(1, 40), random.randrange(30)
    return {
        "remind_after": [f"{day}d" for day in random.sample(range(1, 50), 4)] + [f"{suspend}d"],
        "suspend_after": f"{suspend}d",
        "permanent_after": f"{suspend + rest}d",
        "final_warning_before": f"{random.randint(1, suspend + rest)}d",
    }


@pytest.mark.parametrize("seed", range(6))
def test_the_steps_of_an_overdue_forecast_are_what_then_happens(seed, tmp_path, monkeypatch):
    random, taken, run_step = Random(seed), [], in_process.run_step
    policy = load_policy(changes={"dunning": deadlines(random) | {"terms": deadlines(random)}})
    with Resources(Settings(home=tmp_path), policy, rehearsal="forecast") as resources:
        billing, acme = in_process.InProcess(resources, instant("2027-05-01")), {"subscription": "acme"}
        bought = {"net_days": random.choice([30, 31])} if seed % 2 else {"paid_until": "2027-06-01T00:00:00Z"}
        billing.send("subscribe", account="acme", email="ada@acme.test", seats={"live": 1}, **acme, **bought)
        billing.advance(instant("2027-06-01") + timedelta(days=random.randrange(3)))
        billing.send("extend_grace", days=random.randint(1, 9), **acme, **WHY)
        billing.send(random.choice(["cancel", "uncancel", "uncancel"]) if seed % 2 else "uncancel", **acme)
        shown = [each for each in read_forecast(resources, Workflow("subscription", "acme")) if not each.waits_for]

        def noting(resources, params):
            if params.workflow == "subscription/acme":
                taken.append((params.step.kind, params.step.at))
            return run_step(resources, params)

        monkeypatch.setattr(in_process, "run_step", noting)
        billing.advance(shown[-1].at)
    # A deadline runs twice if it has a last round.
    assert [(each.step, each.at) for each in shown] == list(dict.fromkeys(taken))[: len(shown)]
