import pytest

from adapters.files.spreadsheet import write_spreadsheet
from adapters.settings import Settings
from backoffice.exporting import subscriptions
from backoffice.exporting.table import Span, consistent_read
from backoffice.importing import columns, writing
from backoffice.importing.conflicts import read_and_compare
from backoffice.importing.releasing import due_while_held, release_imported
from backoffice.importing.rows import ImportOptions
from backoffice.reports import read_account, read_forecast, read_subscription
from billing.resources import Resources
from duebook.addresses import Workflow
from duebook.errors import BadInput
from runtime.clocks import create_clock
from runtime.rehearsal import CLOCK
from tests.story import card, instant

ADA = {
    **{"subscription": "acme", "account": "acme", "email": "ada@acme.test", "product": "meetings", "seats": 3},
    **{"cycle": "monthly", "next_billing": "2027-01-31", "token": "ok", "method": "visa"},
}
BOB = ADA | {"subscription": "bolt", "account": "bolt", "email": "bob@bolt.test"}
LATE = ADA | {"token": "declined", "amount_due": "38.97"}
TEXAS = {"tax": {"rates": [{"country": "US", "state": "TX", "rate": "8.25%"}]}}


def quiet(stage, count):
    pass


def import_file(resources, path, *, hold=False, progress=quiet):
    with read_and_compare(resources, path, options=ImportOptions(), clock=CLOCK, progress=quiet) as file:
        return writing.write_import(resources, file, clock=CLOCK, hold=hold, actor="sam", progress=progress)


async def test_nobody_is_charged_early_and_the_billing_day_is_kept(story, saved):
    ada = ADA | {"price": "9.50", "users": "ada; cy", "credits": 120}
    import_file(story.resources, saved(ada, BOB | {"cancel_at_period_end": "yes"}))
    await story.at("2027-01-30T23:59:59")
    assert (story.captured, read_account(story.resources, "acme").credits) == ([], 120)
    assert story.saw("seat.assigned", "user", "actor") == [("2027-01-01", "ada", "sam"), ("2027-01-01", "cy", "sam")]
    await story.at("2027-03-01")
    await story.do("change_cycle", cycle="annual")
    await story.at("2027-03-31")
    # 9.50 is not the catalogue's price, and the annual one keeps its discount: 3 × 9.50 × 12 × 90%.
    assert [(day, paid) for day, _, paid in story.captured] == [
        ("2027-01-31", "28.50"),
        ("2027-02-28", "28.50"),
        ("2027-03-31", "307.80"),
    ]
    assert read_subscription(story.resources, "bolt").status == "cancelled"


async def test_an_overdue_row_takes_up_its_dunning_where_it_stood(story, saved):
    import_file(story.resources, saved(LATE | {"overdue_since": "2026-12-30", "next_billing": "2027-01-30"}))
    await story.at("2027-01-14")
    assert story.saw("invoice.issued", "total", "tax") == [("2027-01-01", "38.97", "0.00")]
    assert story.saw("payment.failed") == ["2027-01-02", "2027-01-06", "2027-01-13"]
    assert story.notices == [
        ("2027-01-06", "suspended"),
        ("2027-01-10", "final_warning"),
        ("2027-01-13", "permanently_suspended"),
    ]


@pytest.mark.parametrize(
    ("status", "told_at_once"), [("suspended", []), ("grace", ["suspended", "final_warning"])], ids=["told", "untold"]
)
async def test_a_row_past_every_deadline_still_gets_the_final_warnings_term(story, saved, status, told_at_once):
    import_file(
        story.resources, saved(LATE | {"status": status, "overdue_since": "2026-12-05", "next_billing": "2027-01-05"})
    )
    await story.at("2027-01-05")
    assert story.notices == [*(("2027-01-01", name) for name in told_at_once), ("2027-01-04", "permanently_suspended")]
    assert story.saw("payment.failed") == ["2027-01-04"]


async def test_a_held_import_waits_for_its_release_and_then_recovers(story, saved):
    late = LATE | {"token": "ok", "overdue_since": "2026-12-30", "next_billing": "2027-01-30"}
    import_file(story.resources, saved(late, BOB | {"next_billing": "2027-01-05"}), hold=True)
    await story.open_account(account="other")
    await story.do("hold", account="other", reason="A dispute")
    await story.at("2027-01-11")
    assert (story.captured, story.notices, list(due_while_held(story.resources, CLOCK))) == ([], [], ["bolt"])
    assert release_imported(story.resources, clock=CLOCK, actor=None, progress=quiet) == 2
    await story.at("2027-01-12")
    assert story.captured == [("2027-01-11", "visa", "36.00"), ("2027-01-12", "visa", "38.97")]
    assert read_account(story.resources, "other").held


async def test_a_second_run_finishes_the_first_even_after_a_renewal(story, saved, monkeypatch):
    def interrupt(stage, count):
        raise KeyboardInterrupt

    monkeypatch.setattr(writing, "BATCH", 1)
    first = ADA | {"next_billing": "2027-01-03", "credits": 10}
    path = saved(first, ADA | {"subscription": "acme-2", "seats": 1}, BOB)
    with pytest.raises(KeyboardInterrupt):
        import_file(story.resources, path, progress=interrupt)
    await story.at("2027-01-04")
    await story.do("adjust_credits", credits=-4, reason="Sent by hand")
    assert import_file(story.resources, path) == writing.ImportTotals(accounts=1, subscriptions=2, already_there=1)
    assert import_file(story.resources, path) == writing.ImportTotals(already_there=3)
    await story.at("2027-02-01")
    assert [paid for _, _, paid in story.captured] == ["36.00", "12.00", "36.00"]
    assert (read_account(story.resources, "acme").credits, len(story.saw("method.added"))) == (6, 2)


async def test_conflicts_with_the_books_are_reported_with_the_files_own_faults(story, saved):
    await story.subscribe(name="Acme Ltd")
    import_file(story.resources, saved(BOB))
    before = len(story.events())
    path = saved(
        ADA,
        BOB | {"seats": 4, "currency": "EUR", "price": 10},
        ADA | {"subscription": "acme-2", "name": "Acme Inc", "method": "amex", "gateway": "stripe"},
        BOB | {"subscription": "bolt-2", "price": 10, "token": "ok", "method": "mc"},
        BOB | {"subscription": "cork", "account": "cork", "cycle": "weekly"},
        BOB | {"subscription": "dune", "account": "dune", "overdue_since": "2026-12-20", "next_billing": "2026-12-20"},
        BOB | {"subscription": "good", "account": "good"},
    )
    with read_and_compare(story.resources, path, options=ImportOptions(), clock=CLOCK, progress=quiet) as file:
        assert [(fault.line, fault.column) for fault in file.faults()] == [
            *[(2, "subscription"), (2, "name"), (3, "subscription"), (3, "currency"), (4, "name"), (4, "gateway")],
            *[(5, "currency"), (6, "cycle"), (7, "next_billing")],
        ]
    with pytest.raises(BadInput, match="The file has 9 faults"):
        import_file(story.resources, path)
    assert len(story.events()) == before


async def test_exported_subscriptions_import_again_with_the_same_next_bills(tell, tmp_path):
    story = await tell(TEXAS)
    texan = {"address": {"country": "US", "state": "TX"}, "name": "=Acme, Ltd", "method": card(label="Visa 4242")}
    await story.subscribe(on="2027-01-31", seats={"meetings": 3, "live": 2}, **texan)
    for name in ("paused", "late", "gone"):
        await story.subscribe(subscription=name, account=name)
    await story.do("set_seats", subscription="paused", seats={"meetings": 0})
    await story.do("cancel", subscription="gone")
    story.steer("declined", account="late")
    await story.at("2027-03-02")
    await story.do("extend_grace", subscription="late", days=5, reason="A new card is in the post")
    await story.do("set_seats", seats={"meetings": 5, "live": 1})
    await story.do("assign_seat", product="live", user="Lovelace, Ada")
    await story.do("change_cycle", cycle="annual")
    await story.do("set_price", product="meetings", cycle="annual", price="100", reason="Agreed")
    await story.do("add_method", method=card("amex"))

    def ahead(resources):
        """An export does not carry the attempts and mails of an open invoice, which `payment` reports."""
        return [
            (
                read_subscription(resources, name).model_copy(update={"payment": None}),
                read_forecast(resources, Workflow("subscription", name)),
            )
            for name in ("acme", "paused", "late")
        ]

    with consistent_read(story.resources) as tx:
        rows = list(subscriptions.subscriptions(tx, Span()))
        assert subscriptions.not_exported(tx, Span()) == {
            "ended subscriptions (--ended lists them)": 1,
            "accounts with no live subscription": 1,
            "secondary payment methods": 1,
        }
    for kind in ("csv", "xlsx"):
        with (tmp_path / kind).open("wb") as file:
            write_spreadsheet(file, kind, columns.HEADER, rows)
        with Resources(Settings(home=tmp_path / f"empty-{kind}"), story.resources.policy, rehearsal=CLOCK) as empty:
            create_clock(empty, CLOCK, instant("2027-03-02"))
            import_file(empty, tmp_path / kind)
            assert ahead(empty) == ahead(story.resources)
            # (5 × 100.00 + 216.00 + 2 × 12.00 × 29 days ÷ 31 days) × 1.0825
            assert ahead(empty)[0][1][1].amount == "799.37"
            with consistent_read(empty) as tx:
                assert list(subscriptions.subscriptions(tx, Span())) == rows


async def test_a_row_for_an_account_that_exists_may_repeat_its_credits_and_not_change_them(story, saved):
    await story.do("open_account", email="ada@acme.test")
    await story.do("adjust_credits", credits=120, reason="Bought from the old system")
    credits = read_account(story.resources, "acme").credits
    with pytest.raises(BadInput, match="column credits: account acme exists with another value"):
        import_file(story.resources, saved(ADA | {"credits": credits + 1}))
    assert import_file(story.resources, saved(ADA | {"credits": credits})).subscriptions == 1


async def test_a_renewal_too_large_for_an_invoice_is_not_added_to_an_account(story, saved):
    await story.do("open_account", email="ada@acme.test")
    with pytest.raises(BadInput, match="line 2, column price: an invoice may come to at most"):
        import_file(story.resources, saved(ADA | {"seats": 1_000_000, "price": 10_000_001}))
    assert import_file(story.resources, saved(ADA | {"seats": 1_000_000, "price": 10_000_000})).subscriptions == 1
