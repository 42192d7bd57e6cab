"""A portal request: checking its link and its form, sending its command, and answering it."""

import hmac
import re
from asyncio import to_thread
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, Request
from itsdangerous import BadData
from pydantic import TypeAdapter, ValidationError
from starlette.datastructures import QueryParams
from starlette.responses import RedirectResponse, Response

from backoffice.reports.overview import credit_alert, debts_of, late_invoices
from backoffice.reports.payments import undecided_payments
from billing.commands.preview import preview
from billing.notices.links import Admission, admit, is_former_administrator, session_of, signer
from billing.transaction import Transaction, reading
from duebook.commands import AddMethod, BuyCredits, Command, parse_command
from duebook.errors import Code, Refused
from duebook.fields import LongText
from duebook.state import Answer
from models.accounts import Account
from models.outbox import Notice
from web.page_request import PageRequest
from web.portal.errors import AccessDenied, deny_guess
from web.portal.messages import CustomerRefusal, customer_message
from web.portal.shelf import plans_on_sale
from web.portal.stale import what_changed
from web.portal.theme import html, public_url, root_of

COOKIE_SECONDS = 86_400
ADMINISTRATOR = "administrator"
_SEEN = TypeAdapter(dict[LongText, str])


@dataclass(frozen=True, repr=False)
class PortalRequest(PageRequest):
    """What every portal route gets: a request whose link has been verified."""

    request: Request
    token: str
    admission: Admission
    values: QueryParams
    """The form, or for a GET the query."""

    @property
    def account(self) -> Account:
        return self.admission.account

    @property
    def notice(self) -> Notice | None:
        """The notice whose mail held this link. None for an administrator's link."""
        return self.admission.notice

    @property
    def role(self) -> str:
        """`administrator`, or the one page that a notice's link opens."""
        return str(self.notice.page) if self.notice else ADMINISTRATOR

    @property
    def is_admin(self) -> bool:
        return self.role == ADMINISTRATOR

    @property
    def home(self) -> str:
        return "seats" if self.is_admin else self.role

    @property
    def shows_sms(self) -> bool:
        """An account can still spend its credits after the seller has stopped selling them."""
        return self.resources.policy.has_sms or self.account.sms_credits > 0

    @property
    def csrf_token(self) -> str:
        """Every form carries this, and only someone with the link can know it."""
        return signer(self.resources, "form").make_signer().get_signature(self.token).decode()

    @property
    def key(self) -> str:
        """The form's idempotency key, which is the same for each click on it."""
        if not re.fullmatch("[0-9a-f]{24}", key := self.values.get("key", "")):
            raise AccessDenied("stale_form")
        return key

    @property
    def seen(self) -> dict[str, str]:
        """The values that the form's page showed, for a command's `expect`."""
        try:
            return _SEEN.validate_json(self.values.get("seen", "{}") if self.request.method == "POST" else "{}")
        except ValidationError:
            raise AccessDenied("stale_form") from None

    def command_key(self, key: str) -> str:
        return f"portal-{session_of(self.token)}-{key}"

    def path(self, page: str, /, **query: Any) -> str:
        return root_of(self.request) + self._route(page, query)

    def url(self, page: str, /, **query: Any) -> str:
        """For a gateway to send the customer back to. The link is in a cookie, so this holds no secret."""
        return public_url(self.request) + self._route(page, query)

    def _route(self, page: str, query: Mapping[str, Any]) -> str:
        asked = urlencode({name: value for name, value in query.items() if value})
        return f"/portal/{session_of(self.token)}/{page}{'?' if asked else ''}{asked}"

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        with reading(self.resources) as tx:
            tx.enter(self.account.id)
            yield tx

    def command(self, name: str, fields: Mapping[str, Any], key: str | None = None) -> Command:
        # One notice goes to several people, who need not be administrators, so its link acts in the notice's name.
        notice = self.notice
        who = {"actor": f"link in {notice.name}"} if notice else {"by": self.admission.by}
        if notice and self.role in ("credits", "card") and name in (BuyCredits.do, AddMethod.do):
            fields = {**fields, "expect": {f"notice:{notice.id}": "current"}}
        return parse_command(name, {**fields, **who, "key": key and self.command_key(key)})

    async def send(self, command: Command) -> Answer:
        try:
            return await (await self.services.client()).send(command)
        except Refused as refused:
            raise await to_thread(self._with_cause, command, refused) from None

    def _with_cause(self, command: Command, refused: Refused) -> Refused:
        """Temporal passes on only a code and a sentence for the seller, so the books are asked for the cause."""
        if refused.code is Code.STALE:
            words = self.changes_since(command.expect or {}, getattr(command, "subscription", None))
            return CustomerRefusal(Code.STALE, words) if words else refused
        if refused.code is Code.INVALID:
            try:
                preview(self.resources, command)
            except Refused as again:
                return again if again.code is Code.INVALID else refused
        return refused

    def changes_since(self, seen: Mapping[str, str], subscription: str | None = None) -> str | None:
        with self.reading() as tx:
            return what_changed(tx, tx.account(self.account.id), subscription, seen)

    async def submit(
        self,
        name: str,
        fields: Mapping[str, Any],
        *,
        done: str | Callable[[], str],
        then: str,
        typed: Mapping[str, str | bool] | None = None,
    ) -> Response:
        """Send a form's command and redirect to `then`. After a refusal, that page's form is refilled from `typed`."""
        try:
            await self.send(self.command(name, {"expect": self.seen or None, **fields}, self.key))
        except Refused as refused:
            response = self.redirect(then, problem=customer_message(refused))
            if typed:
                self.set_signed_cookie(response, "typed", typed, seconds=60)
            return response
        return self.redirect(then, done=done if isinstance(done, str) else await to_thread(done))

    def redirect(self, page: str, *, done: str | None = None, problem: str | None = None) -> Response:
        response = RedirectResponse(self.path(page), 303)
        self._set_cookie(response, "link", self.token, COOKIE_SECONDS)
        if done or problem:
            self.set_signed_cookie(response, "note", [done, problem], seconds=60)
        return response

    def render(self, template: str, status: int = 200, /, **context: Any) -> Response:
        done, noted = self.signed_cookie("note") or (None, None)
        problem = context.pop("problem", None) or noted
        frame: dict[str, Any] = {"done": done, "problem": problem, "failed": [], "late": None, "credit_alert": None}
        frame["typed"] = typed = self.signed_cookie("typed") or {}
        with self.reading() as tx:
            account = tx.account(self.account.id)  # This request may have changed it since its link was checked.
            frame["now"], frame["sells_plans"] = tx.now, bool(plans_on_sale(tx.policy, account.currency))
            frame["undecided"] = undecided_payments(tx, account, self.notice)
            if self.is_admin:
                debts = debts_of(tx, account)
                frame["failed"] = [debt for debt in debts if debt.failed and not debt.late]
                frame["late"] = late_invoices(debts)
                frame["credit_alert"] = credit_alert(tx, account) if tx.policy.has_sms else None
        response = html(self.request, template, status, portal=self, account=account, **frame | context)
        self._set_cookie(response, "link", self.token, COOKIE_SECONDS)
        if done or noted:
            self.delete_cookie(response, "note")
        if typed:
            self.delete_cookie(response, "typed")
        return response

    def set_signed_cookie(self, response: Response, name: str, value: Any, *, seconds: int = COOKIE_SECONDS) -> None:
        self._set_cookie(response, name, signer(self.resources, self.command_key(name)).dumps(value), seconds)

    def signed_cookie(self, name: str) -> Any:
        try:
            return signer(self.resources, self.command_key(name)).loads(self.request.cookies.get(f"duebook_{name}", ""))
        except BadData:
            return None

    def delete_cookie(self, response: Response, name: str) -> None:
        self._set_cookie(response, name, "", 0)

    def _set_cookie(self, response: Response, name: str, value: str, seconds: int) -> None:
        # Each link has a path of its own, so that two accounts can be open in one browser.
        secure = public_url(self.request).lower().startswith("https:")
        response.set_cookie(f"duebook_{name}", value, seconds, path=self.path(""), secure=secure, httponly=True)


def not_found() -> Refused:
    """One answer for what does not exist and for what is another account's."""
    return Refused(Code.NOT_FOUND, "There is no such thing in this account.")


async def form_of(request: Request) -> QueryParams:
    """Read it before asking the books: it is kept for the error page, which offers to send it again."""
    form = QueryParams(parse_qsl((await request.body()).decode(errors="replace"), keep_blank_values=True))
    request.state.form = form
    return form


def allow_roles(*roles: str) -> Callable[[Request], Awaitable[PortalRequest]]:
    """A dependency that lets in only links of these roles."""

    async def verify(request: Request) -> PortalRequest:
        posted = request.method == "POST"
        values = await form_of(request) if posted else request.query_params
        token = request.query_params.get("link") or request.cookies.get("duebook_link", "")
        resources = request.app.state.services.resources
        same_session = session_of(token) == request.path_params["session"]
        if not (same_session and (admission := await to_thread(admit, resources, token))):
            former = await to_thread(is_former_administrator, resources, token)
            raise deny_guess(request, "no_longer_admin" if former else "bad_link")
        portal = request.state.portal = PortalRequest(request, token, admission, values)
        if portal.role not in roles:
            raise AccessDenied("not_for_this")
        if posted and not hmac.compare_digest(portal.values.get("proof", "").encode(), portal.csrf_token.encode()):
            raise AccessDenied("stale_form")
        return portal

    return verify


Administrator = Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR))]


def redirect_gets(router: APIRouter, page: str, *form_paths: str) -> None:
    """A form's own address can stay in the address bar. Opening it leads to the page that has the form."""
    for path in form_paths:

        @router.get(path)
        def to_page(portal: Administrator) -> Response:
            return portal.redirect(page)
