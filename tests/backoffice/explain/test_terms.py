"""What mails, PDFs, `explain` and the forecast say of payment terms, corrections and dunning policies."""

from datetime import timedelta

from backoffice.reports.charges import coming_charges
from billing.notices.links import admit
from tests.backoffice.explain.test_price_page import mailed, printed
from tests.backoffice.explain.test_usage import told

BANK = {"seller": {"bank_details": "Harbor Bank <b>\nIBAN DE02 1203 0000 0000 2020 51"}}
LINKS = {"link_secret": "s" * 40, "public_url": "https://billing.example.com"}
TRANSFER = "Harbor Bank <b> · IBAN DE02 1203 0000 0000 2020 51"


async def on_terms(tell, **fields):
    story = await tell(BANK, **LINKS)
    await story.subscribe(on="2027-01-10", method=None, net_days=14, po_number="PO-7", **fields)
    return story


def expected(story, days):
    found = coming_charges(story.resources, timedelta(days=days))
    return [(str(day.day), kind, str(amount)) for day in found for kind, amount in day.sums.items()]


def page_of(story, mail):
    return admit(story.resources, mail.partition("?link=")[2].split()[0]).notice.page


async def test_an_invoice_on_terms_is_asked_for_and_never_said_to_be_charged(tell):
    story = await on_terms(tell)
    pdf = printed(story, "INV-000001")
    assert "Due date 24 Jan 2027 Terms Net 14 days Purchase order PO-7" in pdf
    assert "Please pay $36.00 by 24 Jan 2027 , and quote INV-000001. Harbor Bank &lt;b&gt; IBAN DE02" in pdf
    (invoice,) = mailed(story, "invoice")
    assert "Please pay $36.00 by 24 Jan 2027." in invoice
    assert TRANSFER in invoice
    assert expected(story, 50) == [("2027-01-24", "on_terms", "36.00"), ("2027-02-24", "on_terms", "36.00")]
    assert "Due date for 36.00 USD." in told(story, "INV-000001")

    await story.do("record_payment", reason="Agreed", invoice="INV-000001", amount="10.00", reference="T-1")
    await story.do("credit_invoice", reason="Agreed", invoice="INV-000001", amount="6.00")
    assert "That leaves $20.00 to pay, with a due date of 24 Jan 2027." in mailed(story, "credit_note")[0]
    assert "refund" not in (mailed(story, "credit_note")[0] + printed(story, "CN-000001")).lower()
    await story.at("2027-01-25")
    assert "was due on 24 Jan 2027, and we have not received $20.00." in mailed(story, "invoice_overdue")[0]
    assert expected(story, 5) == [("2027-01-25", "past_due", "20.00")]
    assert "It is in grace because INV-000001 is past its due date." in told(story, "acme")
    assert "Reminder of 20.00 USD." in told(story, "acme")

    await story.do("record_payment", reason="Agreed", invoice="INV-000001", amount="25.00")
    assert "That is $5.00 more than was due" in mailed(story, "receipt")[0]
    assert "The rest of the invoice was paid or credited earlier." in mailed(story, "receipt")[0]
    paid = told(story, "INV-000001")
    assert "$10.00 was paid by hand on 10 Jan 2027 (reference T-1)." in paid
    assert "$6.00 was credited on 10 Jan 2027, by CN-000001." in paid
    assert "$5.00 went to the balance on 25 Jan 2027: more was paid than was due." in paid
    await story.at("2027-02-09")
    assert (
        "We expect to invoice $31.00 to acme on 10 Feb 2027, to be paid within 14"
        in mailed(story, "advance_billing")[0]
    )


async def test_dunning_on_terms_promises_no_try_and_forgives_nothing(tell):
    story = await on_terms(tell)
    await story.at("2027-03-26")
    suspended, warning, ended = (
        mailed(story, name)[0] for name in ("suspended", "final_warning", "permanently_suspended")
    )
    for mail in (suspended, warning, ended):
        assert TRANSFER in mail
        assert not any(words in mail for words in ("We try", "collect", "payment method", "voided"))
    assert "INV-000002 is overdue too." in warning
    assert "The invoice is still owed." in ended
    assert "INV-000002 is also to be paid." in ended
    assert page_of(story, ended) == "pay"


async def test_notices_follow_a_reissue(tell):
    story = await on_terms(tell)
    await story.do("record_payment", reason="Agreed", invoice="INV-000001", amount="10.00")
    await story.do("update_account", name="Acme GmbH")
    await story.do("reissue_invoice", reason="Agreed", invoice="INV-000001")
    (mail,) = (each for each in story.mails if each["X-Duebook-Notice"] == "reissue")
    assert [part.get_filename() for part in mail.iter_attachments()] == ["INV-000002.pdf", "CN-000001.pdf"]
    assert page_of(story, mailed(story, "reissue")[0]) == "pay"
    assert "Already settled on INV-000001 -$10.00 Amount due (USD) $26.00" in printed(story, "INV-000002")
    assert "It was replaced on 10 Jan 2027 by INV-000002" in told(story, "INV-000001")
    assert "$26.00 of it is unpaid. It is due on 24 Jan 2027" in told(story, "INV-000002")
    await story.at("2027-01-11")
    await story.do("resend", invoice="INV-000002", notice="invoice")
    assert "Here is invoice INV-000002 for Acme GmbH. Please pay $26.00" in mailed(story, "invoice")[1]
    await story.do("record_payment", reason="Agreed", invoice="INV-000002")
    await story.do("resend", invoice="INV-000001", notice="reissue")
    assert "There is nothing to pay." in mailed(story, "reissue")[1]
    assert "?link=" not in mailed(story, "reissue")[1]


async def test_a_kept_invoice_can_be_paid_and_its_refund_names_the_part_paid_by_hand(tell):
    story = await tell({"dunning": {"remind_after": ["5d", "9d"], "at_the_end": "keep_open"}}, **LINKS)
    await story.subscribe(on="2027-01-10")
    story.steer("declined")
    await story.at("2027-02-20")
    in_grace, suspended = mailed(story, "payment_reminder")
    assert "You keep full access until 17 Feb 2027." in in_grace
    assert "Your subscription is suspended until it is paid." in suspended
    await story.do("record_payment", reason="Agreed", invoice="INV-000002", amount="10.00")
    await story.at("2027-02-25")
    (ended,) = mailed(story, "permanently_suspended")
    assert "Pay $26.00:" in ended
    assert page_of(story, ended) == "pay"
    assert "INV-000002 stays owed" in told(story, "INV-000002")
    story.steer("ok")
    await story.do("pay_invoice", invoice="INV-000002")
    assert "The rest of the invoice was paid or credited earlier." in mailed(story, "receipt")[-1]
    await story.do("refund", invoice="INV-000002")
    assert "The other $10.00 was paid in another way" in mailed(story, "refund")[0]


async def test_a_trial_on_terms_asks_for_no_card(tell):
    story = await tell({"plans": {"pro": {"name": "Pro", "monthly": {"USD": "49.00"}}}})
    await story.do("subscribe", email="ada@acme.test", plan="pro", net_days=30, trial_until="2027-01-20T00:00:00Z")
    await story.at("2027-01-19")
    for (mail,) in (mailed(story, "trial_started"), mailed(story, "trial_ending")):
        assert "The trial of Pro" in mail
        assert "We expect to invoice $49.00 when it ends, to be paid within 30 days" in mail
        assert "method" not in mail
    assert expected(story, 35) == [("2027-02-19", "on_terms", "49.00")]
