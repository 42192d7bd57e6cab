import pytest
from sqlalchemy import event

from backoffice.reports.search import find
from duebook.errors import Refused
from rules.search import term_of, terms_of
from tests.story import card


def found(story, text, **options):
    return [(hit.kind, hit.account, hit.matched, hit.text) for hit in find(story.resources, text, **options)]


@pytest.mark.parametrize(
    ("stored", "typed", "matches"),
    [
        ("Müller & Söhne", "MÜLLER & s", True),
        ("Müller & Söhne", "sohne", True),
        ("Große Straße", "GROSSE  STRASSE", True),
        ("ΟΔΟΣ ΑΕ", "οδός", True),
        ("ООО «Ромашка»", "РОМАШ", True),
        ("Işık İnşaat", "IŞIK inşaat", True),
        ("株式会社山田商事", "山田", True),
        ("ada.king@acme.test", "@ACME.test", True),
        ("cus_8841", "8841", True),
        ("Canada Dry", "ada", False),
        ("Acme", "%", False),
        ("Acme", "a_me", False),
    ],
)
def test_text_is_found_from_the_start_of_any_word(stored, typed, matches):
    assert any(term.startswith(term_of(typed)) for term, _ in terms_of(stored)) is matches


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
async def test_a_customer_is_found_by_all_that_they_may_quote(tell, engine, request):
    url = request.getfixturevalue("postgres").new_books() if engine == "postgres" else None
    story = await tell(config={"numbering": {"invoices": {"prefix": "Inv/2027"}}}, database_url=url)
    await story.subscribe(subscription="Team-Blue", name="Ærø Café", method=card(customer="cus_Q7x"))
    await story.open_account(account="blue", email="bo@birch.test")
    await story.do("refund", invoice="Inv/2027000001", amount="1.00")
    await story.do("complete_service", id="s1", service="visit", amount="50.00")
    await story.do("record_payment", invoice="Inv/2027000002", reference="Überweisung 7", reason="Paid by bank")

    assert found(story, "ADA@acme.test") == [("account", "acme", "email", "ada@acme.test")]
    assert found(story, "æRØ caf") == found(story, "CAFE") == [("account", "acme", "name", "Ærø Café")]
    assert found(story, "CUS_q7X") == [("account", "acme", "customer", "cus_Q7x")]
    assert found(story, "acme") == [("account", "acme", "account", "acme")]
    exact, partial = ("account", "blue", "account", "blue"), ("subscription", "acme", "subscription", "Team-Blue")
    assert (found(story, "Blue"), found(story, "Blue", limit=1)) == ([exact, partial], [exact])
    assert found(story, " INV/2027000001 ") == [("invoice", "acme", "number", "Inv/2027000001")]
    assert found(story, "XYZ/2027000001") == found(story, "  ") == []

    charge, refund = (story.events(kind)[0]["reference"] for kind in ("gateway.captured", "gateway.refunded"))
    for text, kind in (("cn-000001", "credit_note"), ("1", "credit_note"), (charge, "payment"), (refund, "payment")):
        (hit,) = find(story.resources, text.upper())
        assert (hit.kind, hit.subscription, hit.invoice, hit.name) == (kind, "Team-Blue", "Inv/2027000001", "Ærø Café")
    assert [hit.invoice for hit in find(story.resources, "ÜBERWEISUNG 7")] == ["Inv/2027000002"]


async def test_the_search_follows_changes(story):
    await story.open_account(name="Old Mill")
    await story.do("update_account", name="New Mill")
    await story.do("set_contact", email="Bob@mill.test", admin=True, notices=["payment_failure"])
    await story.do("remove_contact", email="ada@acme.test")
    declined = {"subscription": "never", "seats": {"meetings": 1}, "method": card("bad", "declined")}
    assert await story.refused("subscribe", **declined) == "payment_declined"
    assert found(story, "old") == found(story, "ada") == found(story, "never") == []
    assert found(story, "mill") == [("account", "acme", "name", "New Mill")]
    assert found(story, "bob") == [("account", "acme", "email", "Bob@mill.test")]


async def test_an_account_with_many_contacts_hides_no_other(story):
    await story.open_account()
    for n in range(9):
        await story.do("set_contact", email=f"sales{n}@acme.test")
    await story.open_account(account="birch", email="salesz@birch.test")
    assert [hit.account for hit in find(story.resources, "sales", limit=2)] == ["acme", "birch"]


async def test_no_search_reads_a_whole_table(story):
    await story.subscribe()
    engine, plans = story.resources.db.engine, []

    @event.listens_for(engine, "before_cursor_execute")
    def explain(_connection, cursor, statement, parameters, *_):
        if statement.startswith("SELECT"):
            plans.extend(row[3] for row in cursor.execute(f"EXPLAIN QUERY PLAN {statement}", parameters))

    for text in ("a", "INV-000001", story.events("payment.succeeded")[0]["reference"]):
        assert find(story.resources, text)
    assert plans and [step for step in plans if step.startswith("SCAN")] == []


@pytest.mark.parametrize("text", ["a" * 256, "a\0", "\udc80"])
def test_text_that_cannot_be_in_the_books_is_refused(billing, text):
    with pytest.raises(Refused, match="at most 255 characters"):
        find(billing.resources, text)
