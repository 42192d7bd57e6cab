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


def test_reconcile_accepts_corrections_and_finds_each_fault_in_them(open_harness):
    harness, found = open_harness(config=CONFIG), []
    three_months(harness, lambda: found.extend(harness.differences()))
    assert found == []
    assert [event["account"] for event in harness.events("invoice.kept_open")] == ["kept"]
    backup = harness.backup()
    for statement, kinds in TAMPERING.items():
        harness.tamper(statement)
        assert {kind for kind, _ in harness.differences()} == kinds, statement
        harness.restore(backup)
