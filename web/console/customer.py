"""A customer's pages: how it stands and why, its timeline, invoices, usage, mails and seats."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from fastapi import APIRouter
from starlette.responses import Response

from backoffice.explain import feed, outlook, story, summaries
from backoffice.reports import known_subscription
from backoffice.reports.customer import (
    account_ids,
    customers,
    invoices_of,
    mails_of,
    owed_by,
    seats_of,
    subscription_ids,
)
from backoffice.reports.details import of_accounts, of_subscriptions
from backoffice.reports.overview import subscriptions_of
from backoffice.reports.search import checked
from billing.subscriptions.status import oldest_unpaid
from billing.transaction import InvariantViolation, Transaction, reading
from duebook.addresses import account_workflow, subscription_workflow
from duebook.errors import Code, Refused
from models.accounts import Account, contacts_of
from models.columns import UnreadableValue
from models.subscriptions import account_of, seats_assigned
from web.console.request import Reader, StaffRequest
from web.portal.usage import usage_card

router = APIRouter()
SUBSCRIPTIONS_A_PAGE = 5
ROWS_A_PAGE = 25
EVENTS_A_PAGE = 60
LATEST = 5
"""How many invoices, and how many managed accounts, the first page shows."""


@contextmanager
def reading_customer(staff: StaffRequest, name: str) -> Iterator[tuple[Transaction, Account]]:
    with reading(staff.resources) as tx:
        if (account := tx.enter(name.removeprefix("~"))) is None:
            raise Refused(Code.NOT_FOUND, "There is no account with that id.")
        yield tx, account


def customer_page(staff: StaffRequest, tx: Transaction, account: Account, part: str, /, **context: Any) -> Response:
    head = {"account": account, "contacts": contacts_of(tx.session, account.id), "now": tx.now}
    return staff.render(f"customer/{part or 'summary'}", part=part, held=bool(tx.holds(account)), **head, **context)


def chosen_subscription(staff: StaffRequest, tx: Transaction, account: Account) -> str | None:
    if (name := staff.values.get("subscription") or None) and account_of(tx.session, name) != account.id:
        raise Refused(Code.NOT_FOUND, f"Account {account.id} has no such subscription.")
    return name


@router.get("/customers/{name}")
def summary(staff: Reader, name: str) -> Response:
    with reading_customer(staff, name) as (tx, account):
        only, skip = chosen_subscription(staff, tx, account), (staff.page_number - 1) * SUBSCRIPTIONS_A_PAGE
        ids = [only] if only else subscription_ids(tx, account.id, skip=skip, limit=SUBSCRIPTIONS_A_PAGE + 1)
        managed = account_ids(tx, managed_by=account.id, limit=LATEST + 1)
        return customer_page(
            staff,
            tx,
            account,
            "",
            details=of_accounts(tx, [account])[0],
            attention=[*outlook.problems(tx, account, lambda _: True), *summaries.about_missing_country(tx, account)],
            cards=[_card(staff, tx, each) for each in ids[:SUBSCRIPTIONS_A_PAGE]],
            only=only,
            more=len(ids) > SUBSCRIPTIONS_A_PAGE,
            owed=owed_by(tx, account),
            invoices=invoices_of(tx, account.id, limit=LATEST),
            managed=list(customers(tx, managed[:LATEST]).values()),
            manages_more=len(managed) > LATEST,
            workflow=_workflow(staff, account_workflow(account.id)),
        )


def _card(staff: StaffRequest, tx: Transaction, name: str) -> dict[str, Any]:
    """A subscription that cannot be read names its fault, and hides nothing else of its account."""
    card: dict[str, Any] = {"id": name, "workflow": _workflow(staff, subscription_workflow(name)), "fault": None}
    try:
        subscription = known_subscription(tx, name)
        held = {product: item for product, item in subscription.schedule.current.items.items() if item.quantity}
        return card | {
            "state": of_subscriptions(tx, [subscription])[0],
            "ended_at": subscription.ended_at,
            "phase": subscription.schedule.current,
            "items": [(item, seats_assigned(tx.session, subscription.serial, each)[0]) for each, item in held.items()],
            # Its first sentence says what the card's heading does.
            "why": list(summaries.about_subscription(tx, subscription))[1:],
            "unpaid": oldest_unpaid(tx, subscription) if subscription.status.overdue else None,
            "ahead": story.entries_ahead(outlook.steps_ahead(tx, [subscription_workflow(name)], lambda _: True)),
        }
    except (UnreadableValue, InvariantViolation) as error:
        return card | {"fault": str(error)}


def _workflow(staff: StaffRequest, workflow: str) -> tuple[str, str | None]:
    """Its id, and its page in Temporal's Web UI if that is known."""
    web_ui = staff.resources.settings.web_ui_url
    return workflow, web_ui and f"{web_ui.rstrip('/')}/workflows/{quote(workflow, safe='')}"


@router.get("/customers/{name}/timeline")
def timeline(staff: Reader, name: str) -> Response:
    with reading_customer(staff, name) as (tx, account):
        events, more = feed.of_account(tx, account, EVENTS_A_PAGE, before=staff.position("before"))
        past = list(zip(story.entries_of(tx, events), (each.details.get("invoice") for each in events), strict=True))
        ahead = [] if staff.position("before") else _ahead(tx, account)
        earlier = events[0].position if more else None
        return customer_page(staff, tx, account, "timeline", past=past, ahead=ahead, earlier=earlier)


def _ahead(tx: Transaction, account: Account) -> list[story.Entry]:
    names = subscription_ids(tx, account.id, limit=SUBSCRIPTIONS_A_PAGE)
    workflows = [account_workflow(account.id), *map(subscription_workflow, names)]
    try:
        return story.entries_ahead(outlook.steps_ahead(tx, workflows, lambda _: True))
    except (UnreadableValue, InvariantViolation) as error:
        return [story.Entry(tx.now, str(error), "attention.needed")]


@router.get("/customers/{name}/invoices")
def invoices(staff: Reader, name: str) -> Response:
    only_open, skip = bool(staff.values.get("open")), (staff.page_number - 1) * ROWS_A_PAGE
    with reading_customer(staff, name) as (tx, account):
        rows = invoices_of(tx, account.id, only_open=only_open, skip=skip, limit=ROWS_A_PAGE + 1)
        return customer_page(staff, tx, account, "invoices", only_open=only_open, **_page_of(rows))


@router.get("/customers/{name}/usage")
def usage(staff: Reader, name: str) -> Response:
    skip = (staff.page_number - 1) * SUBSCRIPTIONS_A_PAGE
    with reading_customer(staff, name) as (tx, account):
        found = subscriptions_of(tx, account, skip=skip, limit=SUBSCRIPTIONS_A_PAGE + 1)
        cards = [usage_card(tx, each) for each in found[:SUBSCRIPTIONS_A_PAGE]]
        return customer_page(staff, tx, account, "usage", cards=cards, more=len(found) > SUBSCRIPTIONS_A_PAGE)


@router.get("/customers/{name}/mails")
def mails(staff: Reader, name: str) -> Response:
    with reading_customer(staff, name) as (tx, account):
        rows = mails_of(tx, account.id, before=staff.position("before"), limit=ROWS_A_PAGE + 1)
        unsent = list(outlook.unsent_mail(tx, [account.id], lambda _: True))
        return customer_page(staff, tx, account, "mails", unsent=unsent, **_page_of(rows))


@router.get("/customers/{name}/seats")
def seats(staff: Reader, name: str) -> Response:
    checked(like := staff.values.get("user", "").strip())
    with reading_customer(staff, name) as (tx, account):
        rows = seats_of(tx, account.id, like=like, skip=(staff.page_number - 1) * ROWS_A_PAGE, limit=ROWS_A_PAGE + 1)
        return customer_page(staff, tx, account, "seats", like=like, **_page_of(rows))


def _page_of(rows: list[Any]) -> dict[str, Any]:
    return {"rows": rows[:ROWS_A_PAGE], "more": len(rows) > ROWS_A_PAGE}
