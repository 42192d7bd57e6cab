"""The lists of actions, and the three steps of one. Only the confirmation changes anything."""

import json
from asyncio import to_thread
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fastapi import APIRouter, HTTPException
from starlette.responses import Response

from backoffice.authorising import authorised
from backoffice.reports import all_billing_is_held
from backoffice.reports.customer import subscription_ids
from billing.commands.results import key_is_taken
from billing.transaction import reading
from duebook.commands import COMMANDS, TOPICS, Command, OpenAccount, parse_command
from duebook.errors import BadInput, Code, Refused
from duebook.state import Answer
from web.console.actions.form import Form
from web.console.actions.review import review
from web.console.actions.subject import Subject, needs_a_subscription, needs_no_customer
from web.console.customer import chosen_subscription, customer_page, reading_customer
from web.console.errors import Denied
from web.console.request import STALE_FORM, Reader, StaffRequest
from web.problems import STATUS_OF

router = APIRouter()
SUBSCRIPTIONS_OFFERED = 12
_CHANGED = (
    "Nothing was done: this customer has changed since you began, or the same action has been taken for it since. "
    "Check its timeline. This preview is of how things stand now."
)


@router.get("/actions")
def without_a_customer(staff: Reader) -> Response:
    return staff.render(
        "actions", topics=_by_topic(staff, needs_no_customer), held=all_billing_is_held(staff.resources)
    )


@router.get("/customers/{name}/actions")
def of_a_customer(staff: Reader, name: str) -> Response:
    with reading_customer(staff, name) as (tx, account):
        offered = list(subscription_ids(tx, account.id, limit=SUBSCRIPTIONS_OFFERED))
        chosen = chosen_subscription(staff, tx, account) or next(iter(offered), None)
        topics = _by_topic(
            staff, lambda kind: kind is not OpenAccount and bool(chosen or not needs_a_subscription(kind))
        )
        offered += [chosen] if chosen and chosen not in offered else []
        return customer_page(staff, tx, account, "actions", topics=topics, offered=offered, chosen=chosen)


def _by_topic(staff: StaffRequest, fits: Callable[[type[Command]], bool]) -> dict[str, list[tuple[str, bool]]]:
    """Each command's name, and whether it needs a subscription."""
    allowed = [kind for do, kind in COMMANDS.items() if staff.may_send(do) and fits(kind)]
    topics = {topic: [(k.do, needs_a_subscription(k)) for k in allowed if k.topic == topic] for topic in TOPICS}
    return {topic: found for topic, found in topics.items() if found}


def _allowed(staff: StaffRequest, do: str) -> type[Command]:
    if do not in COMMANDS:
        raise HTTPException(404)
    if not staff.may_send(do):
        raise Denied(f"A key with the role {staff.caller.role} may not do this.")
    return COMMANDS[do]


@contextmanager
def _subject(staff: StaffRequest, do: str) -> Iterator[Subject]:
    kind = _allowed(staff, do)
    with reading(staff.resources) as tx:
        yield Subject.named_in(staff.request.query_params, tx, kind, staff.caller.role)


@router.get("/actions/{do}")
def open_form(staff: Reader, do: str) -> Response:
    with _subject(staff, do) as subject:
        return _page(staff, "action", Form.opened(subject, staff.values))


@router.post("/actions/{do}")
async def take_step(staff: Reader, do: str) -> Response:
    _allowed(staff, do)
    if staff.values.get("form.step") == "confirm":
        return await _confirm(staff, do)
    return await to_thread(_edit_or_preview, staff, do)


def _edit_or_preview(staff: StaffRequest, do: str) -> Response:
    with _subject(staff, do) as subject:
        form = Form.posted(subject, staff.values)
        return _page(staff, "action", form) if staff.values.get("form.step") == "edit" else _preview(staff, form)


def _preview(staff: StaffRequest, form: Form, changed: bool = False) -> Response:
    try:
        command = form.command()
        if key_is_taken(form.subject.tx, command):
            return _page(staff, "sent_already", form, 409)
        shown = review(staff, form, command)
    except BadInput as error:
        return _page(staff, "action", form, 422, problem=str(error), faults=form.faults_in(str(error)))
    except Refused as refused:
        if refused.code is Code.STALE and not changed:
            return _preview(staff, form.caught_up(), changed=True)
        return _with_refusal(staff, form, refused, changed)
    return _page(staff, "preview", form, 409 if changed else 200, review=shown, problem=_CHANGED if changed else None)


def _with_refusal(staff: StaffRequest, form: Form, refused: Refused, changed: bool = False) -> Response:
    problem = f"This customer has changed since you began. {refused.message}" if changed else refused.message
    faults = form.faults_in(refused.message, refused.about)
    return _page(staff, "action", form, STATUS_OF.get(refused.code, 409), problem=problem, faults=faults)


async def _confirm(staff: StaffRequest, do: str) -> Response:
    """It sends the very command that was previewed, so a repeat is known by its key whatever has happened since."""
    try:
        command = parse_command(do, json.loads(staff.values.get("form.command", "")))
    except (ValueError, RecursionError, Refused):
        raise Denied(STALE_FORM) from None
    if command.by or not (command.key and command.reason and command.expect):
        raise Denied(STALE_FORM)
    command = await to_thread(authorised, staff.resources, staff.caller, command)
    try:
        answer = await (await staff.services.client()).send(command)
    except Refused as refused:
        return await to_thread(_after_refusal, staff, do, refused)
    return staff.redirect(_where_it_shows(staff, command, answer), note=f"{answer.outcome}.{do}")


def _after_refusal(staff: StaffRequest, do: str, refused: Refused) -> Response:
    with _subject(staff, do) as subject:
        form = Form.posted(subject, staff.values)
        if refused.code is Code.KEY_CONFLICT:
            return _page(staff, "sent_already", form, 409)
        if refused.code is Code.STALE:
            return _preview(staff, form.caught_up(), changed=True)
        return _with_refusal(staff, form.with_new_key(), refused)  # A decline has used the key up.


def _where_it_shows(staff: StaffRequest, command: Command, answer: Answer) -> str:
    if answer.state is None:
        return staff.path("actions")
    if command.do == "resend":
        return staff.customer_path(answer.state.account, "mails")
    if number := getattr(command, "invoice", None):
        return staff.invoice_path(answer.invoice or number)
    subscription = getattr(command, "subscription", None)
    return staff.customer_path(answer.state.account, subscription=subscription != answer.state.account and subscription)


def _page(staff: StaffRequest, template: str, form: Form, status: int = 200, /, **context: Any) -> Response:
    subject = form.subject
    account, invoice = subject.account, subject.query["invoice"]
    back = staff.invoice_path(invoice) if invoice else staff.customer_path(account.id) if account else None
    address = staff.action_path(subject.kind.do, **subject.query)
    known = {"form": form, "do": subject.kind.do, "account": account, "address": address, "problem": None, "faults": ()}
    return staff.render(template, status, back=back or staff.path("actions"), **known | context)
