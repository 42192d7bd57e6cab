import pytest

from adapters.mail.transport import Undelivered
from backoffice.explain.sentences import SENTENCES, sentence
from backoffice.explain.story import explain
from cli import narration
from duebook.errors import Refused
from duebook.events import Event, EventType
from tests.story import card

SAMPLES = {
    **dict.fromkeys(("amount", "total", "tax", "price", "due", "balance", "previous"), "12.00"),
    **dict.fromkeys(("suspends_at", "warns_at", "ends_at", "pay_at", "cancel_at"), "2027-02-10T10:00:00Z"),
    **dict.fromkeys(("period_start", "period_end", "effective_at", "trial_end", "due_at"), "2027-02-10T10:00:00Z"),
    **dict.fromkeys(("to", "invoices", "fields", "notices"), ("one", "two")),
    **{"currency": "USD", "periods": 3, "quantity": "2", "totals": {"EUR": "0.80"}, "next_seats": {"meetings": 2}},
}


def event(kind, /, **details):
    return Event(id="e", position=1, at="2027-01-10T10:00:00Z", type=kind, cause="x", account="acme", **details)


@pytest.mark.parametrize("kind", list(EventType))
def test_every_event_has_its_sentence_and_its_line_in_the_feed(kind):
    happened = event(kind.value, subscription="acme", **{name: SAMPLES.get(name, "{x}.") for name in kind.fields})
    told, (line, _) = sentence(happened), narration.sentence(happened.payload())
    assert told.endswith(".")
    assert "unknown" not in told
    assert kind in SENTENCES or told.startswith(kind.meaning)
    assert not line.startswith(kind.value)
    assert "unknown" not in line


@pytest.mark.parametrize(
    ("happened", "line", "told"),
    [
        (
            event("payment.reversed", invoice="INV-1", amount="-10.00", currency="USD"),
            "$10.00 of invoice INV-1 came back: a dispute was won",
            "$10.00 of INV-1 came back to the seller: a dispute was won.",
        ),
        (
            event("method.updated", method="visa", blocked=True),
            "Method visa cancelled by its gateway",
            "Its gateway cancelled visa, so it is skipped until it is stored again.",
        ),
        (
            event("invoice.scheduled", invoice="INV-1"),
            "Invoice INV-1 will no longer be paid automatically",
            "Auto pay stopped for INV-1, which now waits for the customer.",
        ),
        (
            event("billing.held", restored=True),
            "Billing held: the books are older than the workflows",
            "All billing was held, for the books were found to be older than what the workflows had seen.",
        ),
    ],
)
def test_the_feed_and_explain_agree_where_a_field_changes_the_meaning(happened, line, told):
    assert (narration.sentence(happened.payload())[0], sentence(happened)) == (line, told)


def test_an_event_of_a_later_release_is_still_told():
    happened = event("coupon.used", code="{0}")
    assert sentence(happened) == "The feed has an event coupon.used. Its code: {0}."
    assert narration.sentence(happened.payload()) == ("coupon.used code={0}", "")


def texts(entries):
    return [entry.text for entry in entries]


async def test_it_tells_why_a_customer_was_charged_this_and_suspended(tell, monkeypatch):
    story = await tell({"tax": {"rates": [{"country": "US", "state": "TX", "rate": "8.25%"}]}})
    await story.subscribe(on="2027-01-10", address={"country": "US", "state": "TX"})
    await story.at("2027-01-25")
    await story.do("set_seats", seats={"meetings": 5}, by="ada@acme.test")
    await story.do("add_method", method=card("amex", "declined"))
    story.steer("stolen")
    await story.at("2027-02-14")
    await story.do("extend_grace", days=2, reason="Card in the post", actor="sam")

    def down(*_, **__):
        raise Undelivered(permanent=False, code="unreachable")

    monkeypatch.setattr(story.resources.transport, "send", down)
    await story.at("2027-02-20")

    told = explain(story.resources, "acme")
    assert told.summary == [
        "Subscription acme of account acme is suspended, with 5 × meetings, monthly.",
        "It owes $78.36 on INV-000002. Its payment first failed on 10 Feb 2027: "
        "visa was declined once (stolen_card) and amex was declined 4 times (insufficient_funds).",
        "Unless it is paid, the suspension will be permanent on 26 Feb 2027, 00:00 UTC.",
    ]
    assert {
        "The advance notice of $78.36 was mailed to ada@acme.test.",
        "visa was skipped: it was declined for good, and has not been stored again.",
        "The seller (sam) asked to extend the grace, with the reason “Card in the post”.",
    } <= set(texts(told.story))
    assert told.mail[0].startswith("The suspension notice of 19 Feb 2027, 00:00 UTC waits after")
    assert [(step.at.day, step.type) for step in told.next] == [(23, "final_warning"), (26, "suspend_permanently")]
    assert (told.shortened, explain(story.resources, "acme", "account", most=3).shortened) == (False, True)

    await story.do("record_payment", invoice="INV-000002", reason="Bank transfer")
    await story.do("refund", invoice="INV-000002", amount="10.00")
    await story.do("record_reversal", invoice="INV-000001", amount="10.00", reason="Chargeback")
    told = explain(story.resources, "CN-000001")
    assert told.summary[5:] == [
        "  Scheduled meetings seat, monthly (10 Feb 2027 – 10 Mar 2027): 5 × $12.00 = $60.00",
        "  Scheduled meetings seat, added (25 Jan 2027 – 10 Feb 2027): 2 × 12.00 × 16 days ÷ 31 days = $12.39",
        "  Tax for US-TX: 8.25% of $72.39 = $5.97",
        "  Total: $72.39 + $5.97 = $78.36",
        "It was paid on 20 Feb 2027, by hand.",
        "$10.00 of it was refunded.",
    ]
    assert texts(told.story)[0] == "ada@acme.test asked to change the seats."
    assert "Subscription acme is active again." in texts(told.story)
    assert not [text for text in texts(told.story) if "Chargeback" in text or "INV-000001" in text]
    assert told.attention[0].startswith("On this account, money went back at the gateway")
    with pytest.raises(Refused, match="There is no invoice or credit note acme"):
        explain(story.resources, "acme", "invoice")
