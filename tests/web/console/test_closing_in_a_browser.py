import csv

from openpyxl import load_workbook
from playwright.async_api import expect

from tests.web.portal.conftest import chromium, page  # noqa: F401


async def test_finance_closes_a_month(desk, page, tmp_path):  # noqa: F811
    await desk.story.subscribe(on="2027-01-10")
    await desk.story.do("refund", invoice="INV-000001", amount="6.00", reason="Outage")
    await desk.story.at("2027-03-05")
    await page.goto(desk.url)
    await page.get_by_label("Your key").fill(desk.key("read"))
    await page.get_by_role("button", name="Sign in").click()
    await expect(page.get_by_role("img", name="MRR at each month's end, in USD")).to_be_visible()
    await page.get_by_role("link", name="Reports").click()
    await page.get_by_role("link", name="Close a month").click()
    await expect(page.locator("main")).to_contain_text("Close February 2027")
    await page.get_by_label("Month", exact=True).fill("2027-01")
    await page.get_by_role("button", name="Show").click()
    await expect(page.get_by_role("row", name="Net received at gateways")).to_contain_text("$30.00")
    await expect(page.locator("main")).to_contain_text("Adds up")

    async def download(name):
        async with page.expect_download() as begun:
            await page.get_by_role("link", name=name).click()
        await (file := await begun.value).save_as(path := tmp_path / file.suggested_filename)
        return path

    journal = await download("Journal as CSV")
    assert journal.name == "journal-rehearsal-2027-01.csv"
    rows = list(csv.DictReader(journal.read_text("utf-8-sig").splitlines()))
    assert {row["type"] for row in rows} == {"invoice", "payment", "credit_note", "refund", "earned"}
    assert {row["date"] for row in rows} == {"2027-01-10", "2027-01-31"}
    assert "Assets:Receivables" in (await download("Journal as Beancount")).read_text()
    balance = dict(zip(*load_workbook(await download("Closing balance as XLSX")).active.values, strict=True))
    assert (balance["invoiced"], balance["refunded"], balance["difference"]) == (36, 6, 0)
    await page.get_by_role("link", name="revenue by product").click()
    await expect(page.get_by_role("row", name="January 2027 meetings")).to_contain_text("$30.00")
