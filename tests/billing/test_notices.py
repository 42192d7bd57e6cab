import asyncio

import pytest
from sqlalchemy import update

from billing.notices.outbox import send_notices
from billing.transaction import real_now
from models.outbox import Notice
from runtime.processes import free_port
from tests.servers.smtp import SmtpServer
from tests.story import card


async def test_only_administrators_act_and_only_the_seller_gives_money_away(story):
    await story.subscribe()
    await story.do("set_contact", email="bo@acme.test", by="ADA@acme.test")
    assert await story.refused("cancel", by="bo@acme.test") == "not_admin"
    assert await story.refused("cancel", by="stranger@else.test") == "not_admin"
    assert await story.refused("cancel", by="") == "invalid"
    for command, fields in [
        ("refund", {"invoice": "INV-000001"}),
        ("refund_renewal", {}),
        ("update_account", {"tax_certificate": "EX-1"}),
        ("update_account", {"clear": ["managed_by"]}),
        ("subscribe", {"subscription": "more", "seats": {"live": 1}, "paid_until": "2030-01-01T00:00:00Z"}),
        ("complete_service", {"id": "a", "service": "visit"}),
        ("record_sms", {"id": "a", "characters": 1}),
        ("set_price", {"product": "meetings", "price": "0", "reason": "Please"}),
        ("hold", {"all": True, "reason": "Please"}),
    ]:
        assert await story.refused(command, by="ada@acme.test", **fields) == "seller_only"
    assert await story.refused("set_contact", email="ada@acme.test", admin=False) == "last_admin"
    await story.do("set_contact", email="bo@acme.test", admin=True)
    assert await story.refused("remove_contact", email="ada@acme.test") == "last_failure_recipient"
    await story.do("cancel", by="bo@acme.test")
    assert story.saw("command.accepted", "command", "by")[-1] == ("2027-01-01", "cancel", "bo@acme.test")


@pytest.mark.attachments
async def test_each_notice_goes_to_its_group_with_its_papers(story):
    await story.open_account(on="2027-08-10")
    await story.do("set_contact", email="bo@acme.test", admin=True)
    await story.do("set_contact", email="cy@acme.test", notices=["payment"])
    await story.do("subscribe", seats={"live": 1}, by="bo@acme.test")
    await story.do("set_contact", email="ada@acme.test", notices=[])
    await story.do("set_contact", email="bo@acme.test", notices=["payment_failure"])
    story.steer("declined")
    await story.at("2027-09-17")
    assert story.saw("notice.*", "type", "to") == [
        ("2027-08-10", "notice.receipt", ["ada@acme.test", "bo@acme.test", "cy@acme.test"]),
        ("2027-09-10", "notice.payment_failed", ["bo@acme.test"]),
        ("2027-09-17", "notice.suspended", ["bo@acme.test"]),
    ]
    attached = [[part.get_filename() for part in mail.iter_attachments()] for mail in story.mails]
    assert attached == [["INV-000001.pdf"], ["INV-000002.pdf"], []]
    assert all(part.get_content().startswith(b"%PDF") for mail in story.mails for part in mail.iter_attachments())


async def test_only_the_primary_card_of_a_running_subscription_warns_of_expiry(story):
    await story.open_account(on="2027-06-01", method=card(expires="2027-06"))
    await story.do("add_method", method=card("amex", expires="2027-07"))
    await story.subscribe(on="2027-06-15", method=None)
    await story.at("2027-07-25")
    await story.do("make_primary", method="amex")
    await story.at("2027-08-15")
    assert story.saw("notice.card_expiry") == ["2027-06-20", "2027-06-30", "2027-07-31"]
    assert story.captured[1:] == [("2027-07-15", "visa", "36.00"), ("2027-08-15", "amex", "36.00")]


async def test_a_dead_mail_server_delays_no_money_and_untrue_notices_are_dropped(tell):
    port = free_port()
    story = await tell(smtp_url=f"smtp://127.0.0.1:{port}")
    await story.subscribe(on="2027-08-10")
    await story.do("buy_credits", credits=100)
    await story.do("record_sms", id="long", characters=1, segments=110)
    await story.do("adjust_credits", credits=500, reason="Sent by our mistake")
    story.steer("declined")
    await story.at("2027-09-18")
    await story.do("add_method", method=card("amex"))
    await story.at("2027-10-04")
    await story.do("set_seats", seats={"meetings": 2})
    assert (story.captured[-1], story.notices) == (("2027-09-18", "amex", "36.00"), [])

    def bring_the_server_back():
        with SmtpServer(port=port) as server:
            with story.resources.db.write() as session:  # Their next tries are a wait in real time away.
                session.exec(update(Notice).values(try_at=real_now()))
            send_notices(story.resources, None)
            return server.messages

    assert len(await asyncio.to_thread(bring_the_server_back)) == 4
    assert [name for _, name in story.notices] == ["receipt", "receipt", "receipt", "advance_billing"]
    assert story.saw("notice.advance_billing", "amount") == [("2027-10-04", "24.00")]
    dropped = [name for _, name in story.saw("mail.dropped", "notice")]
    assert dropped == ["credits_low", "advance_billing", "payment_failed", "suspended"]
