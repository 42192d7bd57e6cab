"""Selling plans and raising their prices, through the command."""

from pathlib import Path

PLANS = """
[plans.free]
name = "Free"
monthly = { USD = "0.00" }

[plans.pro]
name = "Pro"
monthly = { USD = "49.00", EUR = "45.00" }
trial = "14d"
features = ["api"]
seats.meetings.monthly = { USD = { included = 3, each = "10.00" } }
"""


async def test_a_price_rise_is_rehearsed_and_then_announced_once(duebook):
    Path("billing.toml").write_text(PLANS, encoding="utf-8")
    Path("rise.toml").write_text(PLANS.replace("49.00", "59.00").replace("45.00", "50.00"), encoding="utf-8")
    await duebook("policy use billing.toml --reason Launch")
    trial = await duebook.subscribe("acme", "--plan pro --seats meetings=5 --clock t")
    assert {"Subscription acme · trialing", "Plan pro, monthly", "Trial ends 24 Jan 2027, 10:00 UTC"} <= set(
        trial.words
    )
    await duebook.subscribe("bolt", "--plan pro --no-trial --cycle quarterly --currency EUR --clock t")
    await duebook.subscribe("cask", "--plan pro --no-trial --clock t")
    assert await duebook.json("access acme", "plan", "features", "seats") == [("pro", ["api"], {"meetings": 5})]
    downgrade = await duebook("change-plan cask --plan free --preview")
    assert downgrade.words[-2] == "Plan free would start on 10 Feb 2027. Plan pro would stay until then."
    await duebook("cancel cask")
    priced = await duebook("""set-price acme --product meetings --price '{ each = "5", per = 10 }' --reason Deal""")
    assert priced.words[1].endswith("price of meetings seats is 5.00 for every 10 (USD).")
    await duebook("set-discount acme --percent 25% --periods 2 --reason Deal")
    listed = "acme acme trialing pro 5 × meetings for 5.00 monthly 25% off the next 2 periods 24 Jan 2027"
    assert (await duebook("list")).words[1] == listed

    assert (await duebook("reprice --all --preview --proposed rise.toml")).words == [
        "Subscription Account Plan Cycle Now Then Change From",
        "acme acme pro monthly $54.00 $64.00 +$10.00 24 Feb 2027",
        "bolt bolt pro quarterly €135.00 €150.00 +€15.00 10 Apr 2027",
        "cask cask pro monthly $49.00 $59.00 +$10.00 10 Feb 2027 cancelling, so not in the total",
        "",
        "Total change, before discount and added tax",
        "Currency Subscriptions A year now A year then Change a year Change a month",
        "EUR 1 €540.00 €600.00 +€60.00 +€5.00",
        "USD 1 $648.00 $768.00 +$120.00 +$10.00",
        "Would reprice 3 subscriptions, with a notice to 3.",
        "This is a preview: nothing was changed.",
    ]
    assert "goes with --preview" in (await duebook("reprice --all --proposed rise.toml --reason Rise", 2)).err
    assert "no plan `gold`" in (await duebook("reprice --all --plan gold --preview", 2)).err

    await duebook("policy use rise.toml --reason Rise")
    await duebook("reprice cask --reason Rise")
    with_seats = await duebook.json("reprice --all --product meetings --reason Rise", "subscription", "repriced")
    assert with_seats == [("acme", None), (None, 1)]
    assert (await duebook("reprice --all --reason Rise")).words[-1] == "Repriced 1 subscription, with a notice to 1."
    assert (await duebook("reprice --all --reason Rise")).words == ["No subscription has a price to change."]
    announced = await duebook.json("events --type subscription.repriced", "subscription", "amount")
    assert announced == [("cask", "59.00"), ("acme", "64.00"), ("bolt", "150.00")]
