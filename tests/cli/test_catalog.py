"""`duebook catalog`, with no server and no books."""

from pathlib import Path

import pytest

PRICE_PAGE = """
examples = false

[products.editor]
name = "Editor"
monthly = { USD = { graduated = [{ up_to = 10, each = "12.00" }, { each = "9.00" }] }, EUR = "11.00" }

[products.sso]
name = "Single sign-on"
add_on = true
annual = { USD = "300.00" }

[plans.pro]
name = "Pro"
monthly = { USD = "49.00" }
trial = "14d"
features = ["api"]
seats.editor.monthly = { USD = { included = 3, each = "10.00" } }

[plans.partner]
name = "Partner"
annual = { USD = "100.00" }
public = false

[plans.old]
name = "Old"
monthly = { USD = "5.00" }
for_sale = false

[coupons.LAUNCH]
percent = "20%"
"""
MISTAKES = {
    ('{ each = "9.00" }', '{ up_to = 5, each = "9.00" }, { each = "8.00" }'): (
        "products.editor.monthly.USD.graduated: the tiers are out of order; "
        "expected each up_to to be above the one before"
    ),
    ("seats.editor", "seats.author"): "plans.pro.seats.author: there is no such product",
    ("20%", "120%"): 'coupons.LAUNCH.percent: expected a percentage from "0%" to "100%", such as "8.25%"',
    ("trial =", "trail ="): "plans.pro.trail is not a known field",
}


def write(*changes):
    text = PRICE_PAGE
    for old, new in changes:
        text = text.replace(old, new)
    Path("billing.toml").write_text(text, encoding="utf-8")


async def test_it_lists_what_anyone_may_buy_in_each_cycle_and_currency(shell):
    write()
    listed = await shell("catalog billing.toml --json")
    ((pro,), (editor, sso)) = (listed.records[0][part] for part in ("plans", "products"))
    assert (pro["id"], pro["trial_days"], pro["features"]) == ("pro", 14, ["api"])
    fees = {"monthly": "49.00", "quarterly": "147.00", "semiannual": "294.00", "annual": "529.20"}
    assert pro["base_fee"] == {"USD": fees}
    a_year = {"included": 3, "each": "108.00", "text": "3 included, then 108.00 each"}
    assert pro["seats"]["editor"]["USD"]["annual"] == a_year
    assert editor["prices"]["USD"]["quarterly"]["graduated"] == [{"up_to": 10, "each": "36.00"}, {"each": "27.00"}]
    assert (sso["add_on"], sso["max"], list(sso["prices"]["USD"])) == (True, 1, ["annual"])
    assert "LAUNCH" not in listed.out

    in_euros = (await shell("catalog billing.toml --currency eur")).words
    assert in_euros[:3] == ["Product editor: Editor", "EUR monthly 11.00 each", "quarterly 33.00 each"]
    assert "Plan partner: Partner · given by the seller only" in (await shell("catalog billing.toml --private")).words
    assert not Path("home").exists()


async def test_it_lists_usage_prices_and_finds_a_currency_that_lacks_one(shell):
    priced = 'usage.calls = { USD = { included = 1000, each = "0.002" } }'
    metered = ('trial = "14d"', priced), ("[plans.old]", '[meters.calls]\nname = "Calls"\n[plans.old]')
    write(*metered)
    (listed,) = await shell.json("catalog billing.toml")
    assert listed["meters"] == [{"id": "calls", "name": "Calls", "count": "sum"}]
    price = {"included": 1000, "each": "0.002", "text": "1,000 included, then 0.002 each"}
    assert listed["plans"][0]["usage"] == {"calls": {"USD": price}}
    assert f"calls USD each month {price['text']}" in (await shell("catalog billing.toml")).words
    assert (await shell("catalog --check")).out.endswith("1 meter.\n")
    write(*metered, ('USD = "49.00"', 'USD = "49.00", EUR = "45.00"'))
    fault = "plans.pro.usage.calls: expected a price in EUR too, or the plan cannot be bought in EUR."
    assert (await shell("catalog --check", 2)).words[1:] == [fault]


async def test_a_check_names_every_fault_by_its_key(shell):
    write()
    assert (await shell("catalog --check")).out == "billing.toml has no faults: 3 plans, 2 products, 1 coupon.\n"
    write(*MISTAKES, ('"49.00"', '"0.49"'), ("examples = false", 'services.visit.price = { USD = "0.10" }'))
    too_low = (
        "plans.pro.monthly is 0.49; it must be zero or at least 0.50 USD",
        "services.visit.price is 0.10; it must be zero or at least 0.50 USD",
    )
    (found,) = (await shell("catalog --check --json", 2)).records
    assert found == {"file": "billing.toml", "ok": False, "faults": sorted([*MISTAKES.values(), *too_low])}


@pytest.mark.parametrize("mistake", MISTAKES)
async def test_a_worker_does_not_start_with_a_fault(shell, monkeypatch, mistake):
    write(mistake)
    monkeypatch.setenv("DUEBOOK_CONFIG", "billing.toml")
    assert (await shell("worker", 2)).err == f"billing.toml: {MISTAKES[mistake]}.\n"


@pytest.mark.parametrize(
    "text",
    ["plans = 3\npayments = 1\ncredits = 2", "[plans]\npro = 1\n[coupons.A]\nplans = [[]]", "[plans.a]\nseats = [1]"],
)
async def test_tables_of_the_wrong_shape_are_faults(shell, text):
    Path("billing.toml").write_text(text, encoding="utf-8")
    assert "expected an object" in (await shell("catalog --check", 2)).out
