import pytest

from backoffice.exporting import subscriptions
from backoffice.exporting.table import Span, consistent_read
from backoffice.importing import columns
from backoffice.importing.rows import ImportOptions, read_import
from backoffice.reconcile.invariants import broken_invariants
from tests.backoffice.import_export.test_export import table
from tests.backoffice.import_export.test_import import import_file
from tests.story import instant

CONFIG = {
    "dunning": {
        "policies": {"patient": {"suspend_after": "20d", "permanent_after": "40d", "remind_after": ["1d", "9d"]}}
    }
}
ROW = {
    **{"subscription": "acme", "account": "acme", "email": "ada@acme.test", "product": "meetings", "seats": 3},
    **{"cycle": "monthly", "next_billing": "2027-01-10", "token": "ok"},
}
ON_TERMS = ROW | {"net_days": "Net 30", "po_number": "PO-7", "amount_due": "20.00"}


def exported(story):
    return table(story.resources, columns.HEADER, subscriptions.subscriptions, Span())


@pytest.mark.parametrize("column", ["due_at", "overdue_since"])
async def test_an_overdue_row_on_terms_is_reminded_and_never_charged(story, saved, column):
    import_file(story.resources, saved(ON_TERMS | {column: "2026-12-22"}))
    await story.at("2027-01-25")
    assert story.notices == [("2027-01-10", "invoice"), ("2027-01-12", "invoice_overdue"), ("2027-01-21", "suspended")]
    assert (story.captured, list(broken_invariants(story.resources, None))) == ([], [])


async def test_an_overdue_row_follows_its_accounts_policy(tell, saved):
    story = await tell(CONFIG)
    import_file(story.resources, saved(ROW | {"dunning": "Patient", "overdue_since": "2026-12-28", "token": ""}))
    await story.at("2027-01-20")
    assert story.notices == [("2027-01-06", "payment_reminder"), ("2027-01-17", "suspended")]


async def test_terms_go_through_an_export_which_counts_the_other_open_invoices(tell, saved):
    story = await tell(CONFIG)
    await story.subscribe(on="2027-01-10", net_days=10, po_number="007", dunning="patient")
    await story.do("record_payment", invoice="INV-000001", amount="6.00", reason="Transfer")
    await story.at("2027-02-11")
    (row,) = exported(story)
    assert (row["net_days"], row["due_at"], str(row["amount_due"])) == (10, instant("2027-01-20"), "30.00")
    with consistent_read(story.resources) as tx:
        assert list(subscriptions.not_exported(tx, Span()).values()) == [1]

    copy = row | {"subscription": "copy", "account": "copy"}
    import_file(story.resources, saved(copy))
    assert exported(story)[1] == copy


@pytest.mark.parametrize(
    ("cells", "column", "message"),
    [
        ({"net_days": "181"}, "net_days", "180"),
        ({"dunning": "lenient"}, "dunning", "no such dunning policy"),
        ({"due_at": "2027-01-02"}, "due_at", "in the future"),
        ({"due_at": "2026-12-02", "status": "active"}, "due_at", "grace or suspended"),
        ({"due_at": "2026-12-02", "overdue_since": "2026-12-03"}, "overdue_since", "counts from due_at"),
        ({"due_at": "2026-12-02", "next_billing": "2026-12-20"}, "next_billing", "already past"),
    ],
)
async def test_bad_terms_are_named(story, saved, cells, column, message):
    with read_import(
        saved(ROW | cells), story.resources.policy, now=instant("2027-01-01"), options=ImportOptions()
    ) as file:
        (fault,) = file.faults()
    assert (fault.column, message in fault.message) == (column, True)
