"""What changes at Stripe, or here, between the import and the cut-over."""

from datetime import timedelta

from sqlmodel import select

from models.accounts import Contact, Method
from tests.backoffice.from_stripe.kinds import BERLIN
from tests.story import instant


def test_the_import_takes_terms_tax_ids_trials_and_discounts_and_repeats_nothing(shop, begin):
    for kind in (
        "on_terms",
        "reverse_charge",
        "trial",
        "every_quarter",
        "unpaid",
        "late_on_terms",
        "metered",
        "old_card",
    ):
        shop.add(kind)
    move = begin()
    terms, trial = move.account("cus_on_terms"), move.subscription("sub_trial").schedule
    assert (terms.net_days, terms.po_number, move.account("cus_reverse_charge").tax_id) == (
        30,
        "PO-4471",
        "FR40303265045",
    )
    # Three months from 6 January reach the invoices of 20 January, February and March, but only one of a quarter.
    assert (trial.trial, trial.period.end, trial.discount.periods) == (True, instant("2027-01-20"), 3)
    assert move.subscription("sub_every_quarter").schedule.discount.periods == 1
    assert (move.statuses("cus_unpaid"), move.statuses("cus_late_on_terms")) == (["suspended"], ["grace"])
    assert [each[1] for each in move.invoices("cus_late_on_terms")] == ["36.00"]  # The other is not yet due.
    assert move.rows(select(Method.label).where(Method.account == "cus_old_card")) == ["Visa 1881"]
    events = move.events("*")
    assert (move.hold(), move.events("*"), len(move.held)) == (move.findings, events, 8)


def test_the_cutover_takes_what_stripe_has_by_then(shop, begin):
    customer = shop.customer("acme")
    trial = shop.subscribe(customer, (shop.seat, 3), shop.pro, shop.per_call, days_ago=10, trial_days=14)
    ending = shop.subscribe(customer, shop.per_project, days_ago=3)
    shop.use(customer, shop.projects, 9)
    overdue = shop.overdue(ending, 1000)
    shop.stripe.move_balance(customer, -300, "adjustment")
    move, old_card = begin(), customer["invoice_settings"]["default_payment_method"]
    move.do("assign_seat", "sub_acme", product="prod_pro", user="kim")

    move.bill_until(instant("2027-01-20"))
    shop.run_billing()
    shop.stripe.end(ending)
    del trial["items"][1]
    shop.item(trial)["quantity"], trial["discounts"] = 5, [shop.discount(shop.partner)]
    shop.use(customer, shop.calls, 3000)
    shop.subscribe(customer, shop.yearly, days_ago=1)
    customer.update(email="new@acme.test", name="Acme GmbH", address=BERLIN)
    customer["invoice_settings"]["default_payment_method"] = new_card = shop.method(customer)
    preview = shop.stripe.next_invoice(trial)[0]["total"]

    assert move.cut_over()["cus_acme"].subscriptions == 2
    statuses = [move.subscription(name).status for name in ("sub_acme", "sub_acme_2", "sub_acme_3")]
    assert (statuses, overdue["status"]) == (["active", "cancelled", "active"], "open")
    assert [(each["product"], each["user"]) for each in move.events("seat.unassigned")] == [("prod_pro", "kim")]
    assert (move.account("cus_acme").name, move.rows(select(Contact.email))) == ("Acme GmbH", ["new@acme.test"])
    move.bill_until(instant("2027-02-15"))
    assert (preview, [each[1:] for each in move.invoices("cus_acme")]) == (5600, [("10.00", "void"), ("56.00", "paid")])
    assert [(each["amount"], each["payment_method"]) for each in shop.stripe.captured] == [(5600, new_card)]
    assert (shop.objects[old_card]["customer"], move.differences()) == ("cus_acme", [])


def test_a_debt_that_has_grown_is_taken_over_once(shop, begin):
    customer = shop.add("past_due")
    move = begin()
    shop.invoice(shop.objects[customer], 500, shop.objects["sub_past_due"])
    move.cut_over()
    move.bill_until(instant("2027-02-10"))
    assert [each[1:] for each in move.invoices(customer)] == [("26.00", "void"), ("31.00", "paid"), ("36.00", "paid")]
    assert ([each["status"] for each in shop.stripe.all("invoice")], move.differences()) == (["void", "void"], [])


def test_a_cancellation_a_credit_and_a_payment_that_were_entered_here_outlast_the_update(shop, begin):
    plain, late = shop.add("plain"), shop.add("late_on_terms")
    move = begin()
    move.do("cancel", "sub_plain")
    move.do("adjust_balance", plain, amount="5", reason="Referral")
    move.do("set_seats", "sub_plain", seats={"prod_seat": 1})
    move.do("record_payment", late, invoice="INV-000001", reason="Transfer")
    shop.item(shop.objects["sub_plain"])["quantity"] = 4
    outcomes = move.cut_over()
    schedule = move.subscription("sub_plain").schedule
    assert (schedule.cancelling, schedule.next.quantities, move.account(plain).balance) == (True, {"prod_seat": 4}, 500)
    assert "changed here while held" in outcomes[plain].findings[0].reason
    assert (move.invoices(late), move.statuses(late)[-1]) == ([("INV-000001", "36.00", "paid")], "active")


def test_customers_that_have_left_or_arrived_or_were_already_here_are_each_told_apart(shop, begin):
    left, moved = shop.add("in_credit"), shop.add("plain")
    move = begin()
    shop.stripe.end(shop.objects["sub_in_credit"])
    arrived, own = shop.add("yen"), shop.add("annual")
    move.do("open_account", own, email="ada@acme.test")
    filed = shop.add("trial")
    card = shop.objects[filed]["invoice_settings"]["default_payment_method"]
    move.do(
        "open_account", "from_a_file", email="bob@acme.test", method={"id": "visa", "gateway": "stripe", "token": card}
    )
    states = {name: each.state for name, each in move.cut_over().items()}
    assert states == {left: "ended", moved: "moved", arrived: "moved", own: "stays", filed: "stays"}
    assert (move.account(left).balance, shop.objects[left]["balance"], move.held) == (0, -500, set())
    shop.subscribe(shop.objects[moved], shop.pro)
    assert "has a new subscription" in move.cut_over()[moved].findings[0].reason


def test_a_customer_that_was_left_for_later_moves_after_its_renewal(shop, begin):
    customer = shop.add("renews_soon")
    move = begin()
    assert move.cut_over()[customer].state == "later"
    move.bill_until(move.time.now() + timedelta(days=1))
    shop.run_billing()
    assert move.cut_over()[customer].state == "moved"
    move.bill_until(instant("2027-02-11"))
    starts = [int(instant(each).timestamp()) for each in ("2027-01-10T12:00", "2027-02-10T12:00")]
    assert move.periods_billed(shop.stripe) == {("sub_renews_soon", start): 1 for start in starts}
