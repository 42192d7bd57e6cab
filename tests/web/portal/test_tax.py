"""Tax as customers and the seller read it: in the portal, on documents, in mails and in `explain`."""

from billing.commands.preview import quote
from cli.views import print_quote, print_state
from tests.backoffice.explain.test_price_page import mailed, printed
from tests.backoffice.explain.test_usage import told
from tests.web.portal.test_plans import says

QUEBEC = [{"name": "GST", "rate": "5%"}, {"name": "QST", "rate": "9.975%"}]
RATES = [
    {"country": "FR", "name": "TVA", "rate": "20%"},
    {"country": "ES", "name": "IVA", "rate": "21%"},
    {"country": "ES", "postal_codes": ["35*"], "rate": "0%"},
    {"country": "CA", "taxes": QUEBEC},
]
EUROPE = {"seller": {"country": "DE", "tax_id": "DE136695976"}, "tax": {"rates": RATES, "reverse_charge": True}}
INCLUSIVE = {"tax": {"rates": RATES, "inclusive": ["USD"]}}
LYON = {"street": "1 Rue Neuve", "city": "Lyon", "country": "FR"}
FRENCH_ID, FIRST = "FR40303265045", "INV-000001"


async def test_the_summary_follows_the_address_and_the_id_and_the_invoice_agrees(open_site):
    site = await open_site(EUROPE | {"numbering": {"void_with_credit_note": True}})
    story = site.story
    await story.open_account(on="2027-01-10", name="Acme", address=LYON, net_days=30)
    order = await (await site.open(site.link())).get("checkout?seats.meetings=3")
    says(order, "TVA, 20% $7.20", "Tax ID (optional)", "If you have a VAT number")
    says(await order.submit(step="summary", country="CA"), "GST, 5% $1.80 QST, 9.975% $3.59", "$41.39")
    says(await order.submit(step="summary", country="ES", postal_code="28001"), "IVA, 21% $7.56")
    assert "IVA" not in (await order.submit(step="summary", country="ES", postal_code="35001")).text
    says(await order.submit(step="buy", country="ES"), "Enter the postal code.")
    wrong = await order.submit(step="buy", tax_id="FR41303265045")
    says(wrong, "Tax ID (optional) That is not a valid tax ID", "TVA, 20% $7.20")
    right = await wrong.submit(step="update", tax_id="fr 40 303 265 045")
    says(right, "VAT, reverse charge", "Order for $36.00")
    done = await right.submit(step="buy")
    says(done, "We have invoiced $36.00")

    await story.do("void_invoice", invoice=FIRST, reason="Ordered by mistake")
    page = await done.get("transactions")
    says(page, "Credit note Cancels INV-000001. No money was paid back.")
    documents = [printed(story, FIRST), printed(story, "CN-000001"), *mailed(story, "credit_note")]
    for text in (*documents, told(story, "CN-000001")):
        assert all(part in text for part in ("reverse charge", FRENCH_ID, "DE136695976"))
        assert "refund" not in text.lower()
        assert "balance" not in text

    moved = {"country": "BE"}
    says(await page.submit("details", **moved), "Nothing was saved.", "not a valid tax ID for this country")
    says(await page.submit("details", **moved, tax_id="BE 0403.019.261"), "Saved.")
    assert (await done.get("transactions")).fields("details")["tax_id"] == "BE0403019261"


async def test_inclusive_prices_are_said_to_include_each_tax(open_site, capsys):
    site = await open_site(INCLUSIVE)
    story = site.story
    await story.subscribe(on="2027-01-10", address={"country": "CA"})
    order = await (await site.open(site.link())).get("checkout?seats.meetings=3")
    says(order, "Includes GST, 5%: $1.57", "Includes QST, 9.975%: $3.12", "Prices include any tax.")
    assert "Tax ID" not in order.text
    taxes = "Includes GST, 5% (CA) $1.57 Includes QST, 9.975% (CA) $3.12"
    assert f"Total (USD) $36.00 {taxes} Total without tax $31.31" in printed(story, FIRST)
    assert f"Total (USD) $36.00 {taxes}" in mailed(story, "receipt")[0].replace(":", "")
    assert "It includes GST for CA: $36.00 × 5% ÷ 114.975% = $1.57" in told(story, FIRST)
    print_quote(quote(story.document(FIRST).bill))
    assert f"Total $36.00 {taxes}" in " ".join(capsys.readouterr().out.split())


async def test_the_seller_is_told_of_an_account_with_no_country(tell, capsys):
    story = await tell(EUROPE)
    for answer in (await story.open_account(on="2027-01-10"), await story.subscribe(method=None)):
        print_state(answer.state)
        assert "none, as the account has no country" in capsys.readouterr().out
    assert "The account has no country, so it pays no tax." in told(story, "acme")
    assert "INV-000001 has no tax, because the account has no country." in told(story, "acme")
    assert (await story.do("update_account", address={"country": "CA"})).state.untaxed is None
    assert "Total: $36.00 + $1.80 + $3.59 = $41.39" in told(story, "acme")
