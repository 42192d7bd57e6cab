"""A move from the fake Stripe into real books, and the judge of who has charged what."""

from collections import Counter, defaultdict
from functools import partial
from unittest.mock import patch

import httpx
import tomli_w
from sqlmodel import col, select

from adapters.gateways.settings import StripeSettings
from adapters.gateways.stripe.billing_api import StripeBilling
from adapters.gateways.stripe.objects import to_major
from adapters.policy_file import load_policy
from backoffice.importing.stripe.catalog import Proposal
from backoffice.importing.stripe.conversion import convert
from backoffice.importing.stripe.cutover import CutoverRun
from backoffice.importing.stripe.moving import customers_to_move, cut_over, import_held
from backoffice.importing.writing import importing
from billing.invoices.controls import record_payment
from billing.scheduling import steps
from duebook.commands import RecordPayment
from duebook.money import Money
from models.accounts import Account
from models.invoices import Invoice
from models.payloads import ActivityInput
from models.subscriptions import Subscription
from models.timing import Hold, Wakeup
from rules.policy import overlay
from tests.backoffice.from_stripe.kinds import SELLER
from tests.fakes.provider import Request
from tests.recovery.harness import RecoveryHarness


def connect(stripe):
    """Without a socket, which would take more time than all else. The command's own tests use one."""

    def serve(sent):
        answer = stripe.serve(Request(sent.method, sent.url.path, sent.url.query.decode(), sent.headers, sent.content))
        if answer is None:
            raise httpx.ReadError("The fake hung up.")
        return httpx.Response(answer.status, headers=answer.headers, content=answer.encoded())

    with patch("httpx.Client", partial(httpx.Client, transport=httpx.MockTransport(serve))):
        return StripeBilling(StripeSettings(api_key=stripe.api_key, base_url=stripe.url, rate=1000))


def proposed_toml(api, now):
    subscriptions = [each for customer in api.customers(now) for each in customer.subscriptions]
    proposal = Proposal(load_policy(), {})
    proposal.add_prices([*api.prices(), *(item.price for each in subscriptions for item in each.items)])
    proposal.add_taxes(subscriptions)
    return tomli_w.dumps(overlay(proposal.finished(), SELLER))


class Move(RecoveryHarness):
    def __init__(self, resources, time, api):
        super().__init__(resources, time)
        self.api = api
        self.cutover = CutoverRun(resources, api, {})

    def hold(self):
        """The findings."""
        now = self.time.now()
        conversions = [convert(each, self.resources.policy, {}, now) for each in self.api.customers(now)]
        return [finding for each in import_held(self.resources, conversions, None) for finding in each.findings]

    def cut_over(self):
        found = cut_over(self.cutover, customers_to_move(self.resources, self.api, ()))
        return {each.customer: each for each in found}

    def subscription(self, name):
        return self.rows(select(Subscription).where(Subscription.id == name))[0]

    def account(self, name):
        return self.rows(select(Account).where(Account.id == name))[0]

    @property
    def held(self):
        return set(self.rows(select(Hold.scope).where(col(Hold.ended_at).is_(None))))

    def bill_until(self, end):
        """Both clocks move. Customers on terms pay each invoice at once."""
        earliest = select(Wakeup).where(col(Wakeup.next_at) <= end).order_by(Wakeup.next_at).limit(1)
        self._pay_by_transfer()
        while due := self.rows(earliest):
            self.time.at, workflow = max(self.time.now(), due[0].next_at), due[0].workflow
            self._take_what_is_due(workflow, steps.load(self.resources, ActivityInput(workflow=workflow)))
            self._pay_by_transfer(Invoice.account == due[0].account)
        self.time.at = end

    def _pay_by_transfer(self, *only):
        for invoice in self.rows(
            select(Invoice).where(Invoice.status == "open", Invoice.collection != "automatic", *only)
        ):
            if invoice.account not in self.held:
                with importing(self.resources, None) as tx:
                    record_payment(
                        tx, RecordPayment(account=invoice.account, invoice=invoice.number, reason="Transfer")
                    )

    def periods_billed(self, stripe):
        """By either system, as pairs of a subscription and a period's start."""
        invoices = self.rows(select(Invoice).where(Invoice.status != "void"))
        ours = ((each.subscription, each.content.bill.period_start) for each in invoices)
        return periods_at(stripe) + Counter((name, int(start.timestamp())) for name, start in ours if start)

    def asked_for(self, stripe):
        """By customer, all that either system has asked it to pay or has yet to, less its credit."""
        sums = asked_for_at(stripe)
        for each in self.rows(select(Invoice).where(Invoice.status != "void", col(Invoice.account).not_in(self.held))):
            sums[each.account] += Money(each.total - each.from_balance, each.currency).amount
        for each in self.rows(select(Account).where(col(Account.id).not_in(self.held))):
            sums[each.id] -= Money(each.balance, each.currency).amount
        return sums


def periods_at(stripe):
    return Counter((subscription, start) for subscription, start, _ in stripe.billed)


def asked_for_at(stripe):
    sums = defaultdict(int)
    for customer in stripe.all("customer"):
        invoiced = sum(each["amount_due"] for each in stripe.all("invoice", customer["id"]) if each["status"] != "void")
        pending = sum(each["amount"] for each in stripe.all("invoiceitem", customer["id"]) if not each["invoice"])
        sums[customer["id"]] = to_major(invoiced + pending + customer["balance"], customer["currency"] or "usd")
    return sums
