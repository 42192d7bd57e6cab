import pytest
from playwright.async_api import expect
from pypdf import PdfReader

from tests.web.portal.site import BUSINESS


@pytest.fixture
def tell(tell_on_temporal):
    return tell_on_temporal


async def test_finding_a_suspended_customer_extending_their_grace_and_refunding(desk, page):
    story, main = desk.story, page.locator("main")
    await story.subscribe(on="2027-01-10", **BUSINESS)
    story.steer("declined")
    await story.at("2027-02-18")

    await page.goto(f"{desk.url}search")
    await page.get_by_label("Your key").fill(desk.key("admin", "maria"))
    await page.keyboard.press("Enter")
    await page.get_by_role("searchbox").fill("Ada@Acme.test")
    await page.keyboard.press("Enter")
    await expect(main).to_contain_text("Suspended")
    await expect(main).to_contain_text("visa was declined 4 times (insufficient_funds)")

    await page.get_by_role("link", name="Extend the grace").click()
    await page.get_by_label("Days").fill("5")
    await page.get_by_label("Reason").fill("Transfer promised")
    await page.keyboard.press("Enter")
    await expect(main).to_contain_text("suspension on 22 Feb 2027")
    await page.get_by_role("button", name="Confirm").dblclick()
    await expect(main).to_contain_text("Extend the grace: done.")
    await expect(main).to_contain_text("it will be suspended on 22 Feb 2027")

    await page.go_back()
    await expect(page.get_by_label("Days")).to_be_empty()
    await page.go_forward()

    await page.get_by_role("link", name="INV-000001", exact=True).click()
    await page.get_by_role("link", name="Refund", exact=True).click()
    await page.get_by_label("Amount").fill("12")
    await page.get_by_label("Reason").fill("One seat too many")
    await page.get_by_role("button", name="Preview").click()
    story.steer("ok")
    await page.get_by_role("button", name="Confirm, and refund $12.00").click()
    await expect(main).to_contain_text("The seller (maria) asked to refund an invoice, with the reason “One seat too")
    async with page.expect_download() as download:
        await page.get_by_role("link", name="CN-000001").click()
    assert "$12.00" in PdfReader(await (await download.value).path()).pages[0].extract_text()

    assert story.refunded == [("2027-02-18", "visa", "12.00")]
    assert story.saw("command.*", "command", "actor")[1:] == [
        ("2027-02-18", "extend_grace", "maria"),
        ("2027-02-18", "refund", "maria"),
    ]
