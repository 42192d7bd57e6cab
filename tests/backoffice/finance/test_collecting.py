"""The `dunning` and `receivables` reports. Three seats of meetings cost 36.00 a month."""

from tests.backoffice.finance.reading import figures
from tests.billing.price_page import WHY
from tests.story import card


async def test_each_outcome_of_a_failure_counts_in_its_own_month(story):
    await story.at("2027-01-28")
    for seats, name in enumerate(("backup", "retry", "customer", "lost", "cardless"), 1):
        await story.subscribe(account=name, subscription=name, seats={"meetings": seats})
        story.steer("declined", account=name)
    await story.do("add_method", account="backup", method=card("amex"), primary=False)
    await story.do("remove_method", account="cardless", method="visa")
    await story.at("2027-02-28T12:00")
    story.steer("ok", account="retry")
    await story.at("2027-03-02")
    await story.do("payment_updated", subscription="customer", method=card("amex"))
    await story.do("cancel", subscription="lost", now=True)
    await story.at("2027-03-08")
    assert figures(story, "dunning") == [
        "2027-01",
        "2027-02 failed=180.00 backup=12.00 open=168.00",
        "2027-03 opening=168.00 retry=24.00 customer=36.00 lost=48.00 open=60.00",
    ]


async def test_a_part_payment_a_reissue_and_a_credit_divide_one_failure(story):
    await story.subscribe(on="2027-01-10")
    story.steer("declined")
    await story.at("2027-02-11")
    await story.do("record_payment", invoice="INV-000002", amount="10.00", **WHY)
    await story.do("reissue_invoice", invoice="INV-000002", **WHY)
    await story.at("2027-02-13")
    await story.do("credit_invoice", invoice="INV-000003", amount="6.00", **WHY)
    assert figures(story, "dunning")[1:] == ["2027-02 failed=36.00 customer=10.00 lost=6.00 open=20.00"]
    assert figures(story, "receivables", last="2027-02-10") == ["current=36.00 total=36.00"]
    assert figures(story, "receivables", last="2027-02-11") == ["days_1_30=26.00 total=26.00"]
    assert figures(story, "receivables") == ["days_1_30=20.00 total=20.00"]


async def test_an_open_invoice_ages_from_its_due_date(story):
    await story.open_account(net_days=30)
    await story.do("buy_credits", credits=100)
    ((_, _, price),) = story.invoices
    await story.at("2027-05-03")
    await story.do("record_payment", invoice="INV-000001", **WHY)
    ages = {"01-31": "current", "02-01": "days_1_30", "03-02": "days_1_30", "03-03": "days_31_60"}
    for day, age in (ages | {"05-01": "days_61_90", "05-02": "days_over_90"}).items():
        assert figures(story, "receivables", last=f"2027-{day}", by="account") == [f"acme {age}={price} total={price}"]
    assert figures(story, "receivables") == []
    assert figures(story, "dunning", first="2027-05-01") == ["2027-05"]
