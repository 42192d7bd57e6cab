import re

from sqlalchemy import text

from tests.billing.metered import METERED, use
from tests.web.console.desk import Desk, confirm, send_form
from tests.web.portal.site import BUSINESS

HOSTILE = '<b id="x">`Ærø` & {{ 1 }}</b>'


def link_to(page, label):
    found = re.search(rf'href="/console/([^"]*)"[^>]*>{label}<', page.response.text)
    return found and found[1].replace("&amp;", "&")


async def test_one_box_finds_a_customer_and_an_exact_match_goes_straight_there(desk):
    await desk.story.subscribe(**BUSINESS)
    await desk.story.subscribe(account="acorn", subscription="oak", email="ann@acorn.test")
    await desk.story.open_account(account="..", email="dot@dots.test")
    staff, reference = await desk.sign_in("read"), desk.story.events("payment.succeeded")[1]["reference"]
    for asked, place in {
        "ADA@acme.test": "customers/acme",
        "oak": "customers/acorn?subscription=oak",
        "inv-000001": "invoices/INV-000001",
        reference: "invoices/INV-000002",
        "dot@dots.test": "customers/~..",
    }.items():
        page = await staff.open(f"search?q={asked}")
        assert (page.status, str(page.response.url)) == (200, desk.url + place)
    assert (
        "Acme Inc acme · ada@acme.test Active A acorn ann@acorn.test Active" in (await staff.open("search?q=ac")).text
    )
    assert "Nothing matches" in (await staff.open("search?q=zed")).text
    assert (await staff.open("search?q=a%00")).status == 422
    assert (await staff.open("customers/acme?subscription=oak")).status == 404


async def test_long_lists_are_paged_with_nothing_lost(desk, monkeypatch):
    for name in ("customer.ROWS_A_PAGE", "customer.SUBSCRIPTIONS_A_PAGE", "search.SHOWN"):
        monkeypatch.setattr(f"web.console.{name}", 2)
    monkeypatch.setattr("web.console.customer.EVENTS_A_PAGE", 15)
    for n in "123":
        await desk.story.subscribe(subscription=f"s{n}", **{"email": None, "method": None} if n > "1" else {})
        await desk.story.do("assign_seat", subscription="s1", product="meetings", user=f"u{n}")
        await desk.story.open_account(account=f"z{n}")
    staff = await desk.sign_in("read")
    for first, onward, pattern in (
        ("search", "Next", r"z(\d) ada"),
        ("customers/acme", "More subscriptions", r"s(\d) · monthly"),
        ("customers/acme/invoices", "Older", r"INV-0+(\d)"),
        ("customers/acme/mails", "Older", r"INV-0+(\d)"),
        ("customers/acme/timeline", "Older", r"INV-0+(\d) was issued"),
        ("customers/acme/seats", "Next", r"u(\d) "),
    ):
        pages = [await staff.open(first)]
        while place := link_to(pages[-1], onward):
            pages.append(await staff.open(place))
        assert len(pages) > 1
        assert sorted(n for page in pages for n in re.findall(pattern, page.text)) == ["1", "2", "3"], first
    assert re.findall(r"u\d ", (await staff.open("customers/acme/seats?user=U2")).text) == ["u2 "]


async def test_a_link_to_pay_pays_and_a_mail_is_sent_again(desk):
    await desk.story.subscribe(on="2027-01-10")
    desk.story.steer("declined")
    await desk.story.at("2027-02-11")
    staff = await desk.sign_in("support")
    mails = await staff.open("customers/acme/mails")
    assert "Notice of the failed payment To ada@acme.test Sent INV-000002" in mails.text
    await confirm(await send_form(await staff.open(link_to(mails, "Send again")), reason="It went to spam"))
    assert [name for _, name in desk.story.notices].count("payment_failed") == 2

    shown = await staff.open(link_to(await staff.open("customers/acme"), "Link to pay"))
    paying = await desk.site.open(re.search(r'id="link" value="([^"]*)"', shown.response.text)[1])
    assert (await paying.get("methods")).status == 403
    desk.story.steer("ok")
    await paying.submit("pay", method="stored:visa")
    assert desk.story.captured[-1] == ("2027-02-11", "visa", "36.00")
    assert "is paid, not open" in (await staff.open("customers/acme/link?invoice=INV-000002")).text


async def test_without_a_mail_the_link_to_pay_is_an_administrators_and_says_so(desk):
    await desk.story.subscribe(net_days=30)
    with desk.resources.db.write() as session:
        session.connection().execute(text("DELETE FROM notices"))
    shown = await (await desk.sign_in("support")).open("customers/acme/link?invoice=INV-000001")
    assert "signed in to the whole portal as ada@acme.test" in shown.text
    url = re.search(r'id="link" value="([^"]*)"', shown.response.text)[1].replace("&amp;", "&")
    assert "INV-000001" in (await desk.site.open(url)).text


async def test_usage_slashed_numbers_and_a_customers_own_text(open_site):
    desk = Desk(await open_site(METERED | {"numbering": {"invoices": {"prefix": "2027/"}}}))
    await desk.story.subscribe(on="2027-01-10", plan="small", name=HOSTILE, metadata={"crm": HOSTILE})
    await desk.story.do("assign_seat", product="meetings", user=HOSTILE)
    await desk.story.do("hold", reason=HOSTILE)
    await use(desk.story, 150, on="2027-01-12")
    staff = await desk.sign_in()
    assert "150 so far, 100 included" in (await staff.open("customers/acme/usage")).text
    places = ["search", "invoices/2027/000001", "actions/update_account?account=acme"]
    for place in (*places, "customers/acme", "customers/acme/seats", "customers/acme/timeline"):
        page = await staff.open(place)
        assert (HOSTILE in page.text, '<b id="x">' in page.response.text) == (True, False), place
    assert f"“{HOSTILE}”" in (await staff.open("customers/acme")).text


async def test_a_subscription_that_cannot_be_read_hides_nothing_else(desk):
    await desk.story.subscribe()
    await desk.story.subscribe(subscription="other", email=None, method=None)
    with desk.resources.db.write() as session:
        session.connection().execute(text("UPDATE subscriptions SET schedule = '{}' WHERE id = 'acme'"))
    staff = await desk.sign_in()
    page = await staff.open("customers/acme")
    assert all(part in page.text for part in ("cannot be read", "other · monthly", "INV-000001"))
    assert "INV-000002 was issued" in (await staff.open("customers/acme/timeline")).text
    assert "Billing was held" in (await staff.preview("hold?account=acme")).text
