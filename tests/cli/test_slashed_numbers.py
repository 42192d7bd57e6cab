"""A series such as FV/2027/ works in every subcommand that takes a number or names a file after one."""

from pathlib import Path

SERIES = '[numbering]\ninvoices = { prefix = "FV/2027/" }\ncredit_notes = { prefix = "KOR/2027/" }'
E_INVOICES = '\n[invoices]\ne_invoice = "factur-x"\n[seller]\ncountry = "PL"\ntax_id = "PL8567346215"'


async def test_each_subcommand_takes_the_number(shell, start_worker, monkeypatch):
    Path("billing.toml").write_text(SERIES + E_INVOICES)
    monkeypatch.setenv("DUEBOOK_CONFIG", "billing.toml")
    await start_worker()
    await shell.subscribe("acme")
    await shell("update_account acme --country PL")
    for visit in "abc":
        await shell(f"complete_service acme --id {visit} --service visit")
    await shell("refund acme --invoice FV/2027/000001 --amount 5")
    await shell("record_reversal acme --invoice FV/2027/000001 --amount 1 --reason Chargeback")
    await shell("pay_invoice acme --invoice FV/2027/000002")
    await shell("record_payment acme --invoice FV/2027/000003 --reason Transfer")
    await shell("void_invoice acme --invoice FV/2027/000004 --reason Goodwill")
    statuses = [await shell.json(f"invoice FV/2027/00000{count}", "status") for count in (2, 3, 4)]
    assert statuses == [[("paid",)], [("paid",)], [("void",)]]
    for number in "FV/2027/000001", "KOR/2027/000001":
        assert number in (await shell(f"explain {number}")).words[0]
        await shell(f"invoice {number} --pdf")
    assert sorted(pdf.name for pdf in Path().glob("*.pdf")) == ["FV_2027_000001.pdf", "KOR_2027_000001.pdf"]
    assert await shell.json("invoice FV/2027/000001", "no_e_invoice") == [("no_buyer_country",)]
    await shell("invoice FV/2027/000002 --xml")
    assert "<ram:ID>FV/2027/000002</ram:ID>" in Path("FV_2027_000002.xml").read_text()
