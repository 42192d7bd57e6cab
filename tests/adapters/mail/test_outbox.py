"""Mail that a server refuses: what is tried again, what is dropped, who is told, and `resend`."""

from datetime import timedelta

import pytest
from sqlalchemy import text

from backoffice.explain.story import explain
from billing.notices import undelivered
from billing.notices.outbox import send_notices
from tests.servers.smtp import SmtpServer
from tests.story import card, instant

ADA, BO = "ada@acme.test", "bo@acme.test"
GONE, OVER_QUOTA = "550 5.1.1 No such user", "550 5.4.5 Daily sending quota exceeded"
MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


def names(server):
    return [mail["X-Duebook-Notice"] for mail in server.messages]


def attached(mail):
    return [part.get_filename() for part in mail.iter_attachments()]


def test_a_warning_waits_for_the_sellers_mistake_and_asks_for_a_person_after_an_hour(either_books, server):
    books = either_books
    books.subscribe()
    books.advance(instant("2027-01-31"))
    server.refuse_recipients = {ADA: "553 5.7.1 Sender address rejected: not owned by user"}
    books.fail_renewal()
    books.try_again(after=50 * MINUTE)
    assert (books.attention, books.saw("mail.delayed")) == ([], [])
    books.try_again(after=10 * MINUTE)
    books.try_again(after=DAY)
    assert books.saw("mail.delayed", "notice", "code") == [("payment_failed", "recipient_553_5.7.1")]
    assert books.attention == ["notice_undelivered"]
    assert "waits after 4 failed tries (recipient_553_5.7.1)" in books.explanation.mail[0]
    assert "already waits" in books.do("resend", notice="payment_failed").message
    server.refuse_recipients = {}
    books.try_again(after=MINUTE)
    assert names(server) == ["receipt", "advance_billing", "payment_failed"]
    assert (books.attention, books.explanation.mail, books.saw("mail.dropped")) == ([], [], [])


def test_a_mail_is_given_up_after_five_days_and_can_be_sent_again(books, server):
    server.refuse = OVER_QUOTA
    books.subscribe()
    for _ in range(4):
        books.try_again(after=DAY)
    assert books.saw("mail.dropped") == []
    books.try_again(after=DAY)
    assert books.saw("mail.dropped", "notice", "reason", "code") == [("receipt", "expired", "message_550_5.4.5")]
    assert books.explanation.mail == [
        "The receipt of 1 Jan 2027, 00:00 UTC was dropped: every try failed for five days (message_550_5.4.5). "
        "`duebook resend acme` sends it again."
    ]
    assert books.attention == []
    server.refuse = None
    books.advance(instant("2027-01-09"))
    assert books.do("resend").outcome == "done"
    [mail] = server.messages
    words = mail.get_body(["plain"]).get_content()
    assert ("1 Jan 2027" in words, "9 Jan" in words, "Next billing date" in words) == (True, False, False)
    assert (attached(mail), books.explanation.mail) == (["INV-000001.pdf"], [])
    assert books.do("resend").code == "not_found"


def test_a_dropped_warning_asks_for_a_person_until_it_reaches_somebody(either_books, server):
    books = either_books
    books.subscribe()
    books.advance(instant("2027-01-31"))
    server.refuse_recipients = {ADA: GONE}
    books.fail_renewal()
    assert books.saw("mail.dropped", "notice", "reason", "to") == [("payment_failed", "refused", [ADA])]
    assert books.attention == ["notice_undelivered"]
    assert "`duebook resend acme` sends it again" in explain(books.resources, "INV-000002").attention[1]
    books.do("resend")
    assert (books.attention, len(books.explanation.mail)) == (["notice_undelivered"], 1)
    books.do("set_contact", email=BO, notices=["payment_failure"])
    books.do("resend", key="again", reason="A new address")
    books.do("resend", key="again", reason="A new address")
    assert (names(server)[2:], server.recipients[2:]) == (["payment_failed"], [[BO]])
    assert books.saw("notice.payment_failed", "to", "cause") == [([BO], "resend")]
    assert (books.attention, books.explanation.mail) == ([], [])


def test_the_call_ends_with_a_later_warning_or_with_the_debt_but_not_with_an_earlier_warning(books, server):
    books.subscribe()
    server.refuse_recipients = {ADA: GONE}
    books.fail_renewal()
    server.refuse_recipients = {}
    books.advance(instant("2027-02-08"))
    assert (names(server)[-1], books.attention) == ("suspended", [])
    server.refuse_recipients = {ADA: GONE}
    books.advance(instant("2027-02-13"))
    server.refuse_recipients = {}
    books.do("resend", notice="payment_failed")
    assert (names(server)[-1], books.attention) == ("payment_failed", ["notice_undelivered"])
    books.do("add_method", method=card("amex"))
    assert books.attention == []
    assert books.do("resend", notice="final_warning").message == (
        "There is nothing to send: the final_warning notice is no longer true."
    )


def test_mail_neither_hides_nor_clears_another_call_for_a_person(books, server):
    books.subscribe()
    books.do("record_reversal", invoice="INV-000001", amount="5", reason="Chargeback")
    server.refuse_recipients = {ADA: GONE}
    books.fail_renewal()
    assert books.saw("attention.needed", "reason") == [("reversal",), ("notice_undelivered",)]
    assert "has not had the notice of the failed payment" in books.explanation.attention[1]
    server.refuse_recipients = {}
    books.do("resend")
    assert (names(server)[-1], books.attention) == ("payment_failed", ["reversal"])


def test_each_recipient_gets_a_mail_once_and_the_feed_names_only_those_who_did(either_books, server):
    books = either_books
    books.subscribe()
    for email in BO, "cy@acme.test":
        books.do("set_contact", email=email, notices=["payment"])
    server.refuse_recipients = {BO: "552 5.2.2 Mailbox full", "cy@acme.test": GONE}
    books.do("buy_credits", credits=100)
    books.resources.transport.close()
    del books.resources.transport  # As if another worker tried next.
    server.refuse_recipients = {}
    books.try_again(after=MINUTE)
    assert server.recipients[1:] == [[ADA], [BO]]
    assert server.messages[1]["Message-ID"] == server.messages[2]["Message-ID"]
    assert books.saw("notice.receipt", "to")[1:] == [([ADA],), ([BO],)]
    assert books.saw("mail.dropped", "reason", "code", "to") == [("refused", "recipient_550_5.1.1", ["cy@acme.test"])]


@pytest.mark.attachments
def test_a_mail_that_is_too_large_goes_without_its_pdf_or_else_is_dropped(open_books, tmp_path):
    with SmtpServer(data_size_limit=14_000) as small, SmtpServer(data_size_limit=500) as tiny:
        books, other = open_books(smtp_url=small.url), open_books(smtp_url=tiny.url, home=tmp_path / "other")
        books.subscribe(), other.subscribe()
    [mail] = small.messages
    assert (attached(mail), "Attached" in mail.get_body(["plain"]).get_content()) == ([], False)
    assert books.saw("mail.without_pdf", "notice", "reason") == [("receipt", "too_large")]
    assert other.saw("mail.dropped", "reason", "code") == [("too_large", "sender_552")]


def test_resend_picks_the_latest_that_fits_and_says_why_it_cannot(either_books, server):
    books = either_books
    books.subscribe()
    books.do("buy_credits", credits=100)
    books.do("resend", notice="receipt")
    books.do("resend", invoice="INV-000001")
    assert [attached(mail) for mail in server.messages[2:]] == [["INV-000002.pdf"], ["INV-000001.pdf"]]
    assert len({mail["Message-ID"] for mail in server.messages}) == 4
    books.send("open_account", account="bolt", email=BO)
    assert books.send("resend", account="bolt", invoice="INV-000001").code == "not_found"
    assert books.do("resend", notice="refund", invoice="INV-000001").message == (
        "Account acme has had no refund notice about INV-000001."
    )
    assert books.do("resend", notice="reciept").code == "invalid"
    assert books.do("resend", notice="receipt", by=ADA).code == "seller_only"
    books.do("set_contact", email=ADA, notices=["payment_failure"])
    assert "no contact gets the receipt notice" in books.do("resend", notice="receipt").message
    assert len(server.messages) == 4


def test_one_resend_takes_only_so_many_and_warnings_first(books, server, monkeypatch):
    monkeypatch.setattr(undelivered, "MOST_RESENT", 1)
    server.refuse_recipients = {ADA: GONE}
    books.subscribe()
    books.fail_renewal()
    server.refuse_recipients = {}
    books.do("resend")
    assert names(server) == ["payment_failed"]
    books.do("resend")
    assert names(server) == ["payment_failed", "receipt"]


def test_a_damaged_notice_stops_no_other_and_is_sent_once_it_is_mended(books, server):
    server.refuse = OVER_QUOTA
    books.subscribe()
    books.do("buy_credits", credits=100)
    with books.resources.db.write() as session:
        first = session.exec(text("SELECT id, facts FROM notices ORDER BY id")).first()._asdict()
        session.exec(text("UPDATE notices SET try_at = queued_at, facts = iif(id = :id, '{', facts)"), params=first)
    server.refuse = None
    send_notices(books.resources, None)
    assert [attached(mail) for mail in server.messages] == [["INV-000002.pdf"]]
    assert (books.saw("mail.dropped", "reason"), books.attention) == ([("unreadable",)], ["notice_unreadable"])
    with books.resources.db.write() as session:
        session.exec(text("UPDATE notices SET facts = :facts WHERE id = :id"), params=first)
    books.do("resend")
    assert attached(server.messages[1]) == ["INV-000001.pdf"]


def test_damage_elsewhere_in_the_account_does_not_repeat_a_mail(books, server):
    books.subscribe()
    books.advance(instant("2027-01-31"))
    server.refuse = OVER_QUOTA
    books.fail_renewal()
    books.try_again(after=HOUR)
    with books.resources.db.write() as session:
        session.exec(text("UPDATE wakeups SET next_at = 'oops' WHERE workflow = 'account/acme'"))
    server.refuse = None
    books.try_again(after=MINUTE)
    assert books.saw("notice.payment_failed", "to") == [([ADA],)]
