"""Payment terms, corrections and dunning policies, through the command."""

from pathlib import Path

POLICY = 'dunning.policies.patient = { at_the_end = "keep_open", retry_after = [] }'


async def test_invoices_are_corrected_paid_in_parts_late_and_kept_open(duebook):
    Path("billing.toml").write_text(POLICY, encoding="utf-8")
    await duebook("policy use billing.toml --reason Launch")
    buy = "subscribe acme --email ada@acme.test --seats meetings=10 --clock t --net-days 30 --po-number PO-1"
    assert (await duebook(f"{buy} --preview")).words[1] == "Invoiced now, due on 9 Feb 2027: $120.00"
    await duebook(buy)
    pay = "record-payment acme --invoice INV-000001 --reason Transfer --amount"
    over = (await duebook(f"{pay} 150 --preview")).words
    assert over[1:3] == ["Left to pay on the invoice: $0.00", "Balance afterwards: $30.00"]
    assert (await duebook(f"{pay} 50")).words[0] == "Done. A payment of $50.00 is recorded for invoice INV-000001."

    reissue = "reissue-invoice acme --invoice INV-000001 --reason Address"
    seen = (await duebook(f"{reissue} --preview")).words
    assert {"Credited now: $120.00", "Invoiced now, due on 9 Feb 2027: $120.00, with $70.00 due"} <= set(seen)
    assert "Already paid or credited -$50.00" in seen
    assert (await duebook(reissue)).words[0] == "Done. Invoice INV-000002 replaces INV-000001."
    credit = "credit-invoice acme --invoice INV-000002 --amount 20 --reason Outage"
    assert {"Credited now: $20.00", "Left to pay on the invoice: $50.00"} <= set(
        (await duebook(f"{credit} --preview")).words
    )
    assert (await duebook(credit)).words[0] == "Done. $20.00 of invoice INV-000002 is credited."

    await duebook.subscribe("bolt", "--seats meetings=3 --clock t --dunning patient --paid-until 2027-01-11")
    await duebook("sandbox set bolt visa declined")
    told = await duebook("clock advance t --to 2027-02-11")
    assert "00:00 bolt Invoice INV-000003 stays open, and nothing more is tried" in told.words
    assert await duebook.json("list failed-payments --account bolt", "collection") == [("kept_open",)]
    assert (await duebook("adjust-balance acme --amount 5 --reason Goodwill")).words[0] == "Done. The balance is $5.00."
    assert "holds 5.00 USD" in (await duebook("adjust-balance acme --amount -6 --reason Slip", 1)).err
    late = "INV-000002 10 Jan 2027 acme purchase $120.00 $50.00 9 Feb 2027 past due $20.00 INV-000001"
    assert {"Terms net 30", "Purchase order PO-1", "Balance $5.00", late} <= set((await duebook("show acme")).words)
    assert (await duebook("list invoices --status past-due")).words[1:] == [late]
    failed = (await duebook("list failed-payments --account acme")).words[1:]
    assert failed == ["acme INV-000002 purchase $50.00 past due 9 Feb 2027 none planned"]
