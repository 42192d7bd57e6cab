from backoffice.exporting import balance_entries, invoices, tax, transactions
from backoffice.exporting.table import Span
from tests.backoffice.import_export.test_export import MONTHS, closing, table
from tests.recovery.companies import CONFIG, three_months

TAMPERING = {
    "UPDATE allocations SET minor = 999 WHERE account = 'parts' AND minor = 1000": {"payment"},
    "UPDATE attempts SET minor = 5001 WHERE minor = 5000": {"payment"},
    "UPDATE balance_entries SET attempt = 'none' WHERE cause = 'overpayment'": {"payment"},
    "UPDATE invoices SET credited = 1 WHERE account = 'kept'": {"credit", "balance"},
    "UPDATE invoices SET credited_to_due = 0 WHERE account = 'parts'": {"payment", "balance"},
    "UPDATE credit_notes SET cause = 'refund' WHERE account = 'over'": {"credit", "refund"},
    "UPDATE invoices SET replaced_by = 'none' WHERE status = 'reissued'": {"credit"},
    "UPDATE balance_entries SET minor = 1 WHERE cause = 'void'": {"balance"},
    "DELETE FROM balance_entries WHERE cause = 'adjustment'": {"balance"},
    "DELETE FROM claims WHERE attempt IN (SELECT id FROM attempts WHERE account = 'parts')": {"claim"},
    "DELETE FROM claims WHERE attempt IN (SELECT id FROM attempts WHERE account = 'over')": {"claim"},
    "INSERT INTO claims (debt, attempt) SELECT debt, id FROM attempts WHERE minor = 460": {"claim"},
}


def assert_each_fault_is_found(harness):
    assert [event["account"] for event in harness.events("invoice.kept_open")] == ["kept"]
    backup = harness.backup()
    for statement, kinds in TAMPERING.items():
        harness.tamper(statement)
        assert {kind for kind, _ in harness.differences()} == kinds, statement
        harness.restore(backup)


SIDES = (
    *("owed_at_start", "invoiced", "voided", "credited", "paid", "refunded", "balances_adjusted", "owed_at_end"),
    *("difference", "open_invoices", "balances", "unapplied"),
)
TABLES = {
    "invoices": (invoices.HEADER, invoices.invoices),
    "tax": (tax.HEADER, tax.tax),
    "transactions": (transactions.HEADER, transactions.transactions),
    "entries": (balance_entries.HEADER, balance_entries.balance_entries),
}


def exported(harness, span):
    tables = {name: table(harness.resources, *source, span) for name, source in TABLES.items()}
    return tables | {"balance": closing(harness.resources, span, *SIDES)["USD"]}


def cells(rows, *columns):
    return [" ".join(str(row[column]) for column in columns) for row in rows]


def test_months_with_corrections_reconcile_close_and_stay_closed(open_harness):
    harness, closed = open_harness(config=CONFIG), []

    def close_the_month():
        assert harness.differences() == []
        closed.append(exported(harness, MONTHS[len(closed)]))

    three_months(harness, close_the_month)
    assert [exported(harness, month) for month in MONTHS] == closed
    assert [" ".join(month["balance"]) for month in closed] == [
        "0.00 237.60 0.00 11.00 109.20 0.00 5.00 112.40 0.00 117.40 5.00 0.00",
        "112.40 111.60 28.60 84.70 74.10 0.00 0.00 36.60 0.00 60.60 24.00 0.00",
        "36.60 36.00 0.00 71.20 30.40 24.10 -1.50 -3.40 0.00 30.00 33.40 0.00",
    ]
    january, february, march = closed
    assert cells(january["invoices"][:4], "account", "status", "open", "po_number") == [
        *("parts open 29.60 PO-7", "over open 39.60 PO-7", "void open 18.60 PO-7", "twice open 29.60 PO-7"),
    ]
    assert f"{january['invoices'][0]['due_at']:%F}" == "2027-02-09"
    twice = [row for row in february["invoices"] if row["account"] == "twice"]
    assert cells(twice, "total", "status", "open", "replaces", "taken_over") == [
        *("36.00 open 26.00 INV-000004 10.00", "-39.60 reissued None None None"),
    ]
    notes = [row for row in march["invoices"] if row["kind"] == "credit_note"]
    assert cells(notes, "total", "status") == ["-34.10 refunded", "-1.10 credited", "-36.00 reissued"]
    assert "50.00 INV-000002 10.40" in cells(february["transactions"], "amount", "invoices", "to_balance")
    assert cells(march["entries"], "account", "cause", "amount") == [
        *("parts refund 10.00", "over credit 1.10", "twice invoice -0.20", "over adjustment -1.50"),
    ]
    # 35.00 of `over` and two invoices of `kept` stay taxed. The two reissued invoices count once each.
    assert cells(exported(harness, Span())["tax"], "treatment", "net", "tax") == [
        "exempt 72.00 0.00",
        "taxed 107.00 10.70",
    ]
    assert_each_fault_is_found(harness)
