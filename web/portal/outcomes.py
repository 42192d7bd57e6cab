"""The outcome of a payment or a change. While a payment is undecided, the customer can go to the bank or give up."""

from asyncio import to_thread
from contextlib import suppress
from typing import Annotated, Any, assert_never
from urllib.parse import urlencode

from fastapi import APIRouter, Depends
from starlette.responses import Response

from adapters.formats import day, money
from backoffice.reports.overview import paid_in
from backoffice.reports.payments import Charge, charges_triggered, is_shown_to
from billing.commands.preview import period_end_invoice
from billing.payments.authentication import ask_now, authentication_url, can_give_up, give_up, round_begun
from billing.transaction import Transaction
from duebook.addresses import Workflow
from duebook.errors import Code, Refused, Unavailable
from duebook.state import Status
from models.feed import Result
from models.payments import Round, charges_in
from models.subscriptions import Subscription, latest_subscription
from rules.calendar import months_until
from rules.cycles import CYCLES, cycle_of
from web.portal.messages import customer_message
from web.portal.request import ADMINISTRATOR, PortalRequest, allow_roles, not_found
from web.portal.theme import due

router = APIRouter()
Payer = Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "pay", "credits", "restart"))]
_GIVEN_UP = "That payment was given up, and you were not charged. Choose another way to pay."
_NOT_GIVEN_UP = "Our payment provider has not confirmed that this payment is stopped, so it may still go through."


def round_of_form(portal: PortalRequest, target: str, key: str) -> Round | None:
    return round_begun(portal.resources, target, portal.command_key(key), portal.url("payment", of=target, key=key))


def _round_named(portal: PortalRequest) -> Round:
    """By its id, or on the way back from the bank, by the form that began it."""
    name, target = portal.values.get("round", ""), portal.values.get("of", "")
    if not (name + target).isprintable():
        raise not_found()
    if name:
        with portal.reading() as tx:
            found = tx.find(Round, name)
            round_ = found if found and is_shown_to(tx, found, portal.account, portal.notice) else None
    else:
        round_ = round_of_form(portal, target, portal.key)
    if round_ is None:
        raise not_found()
    return round_


def bank_page(portal: PortalRequest, round_: Round) -> str | None:
    """Only for the account whose card it is, which a manager's need not be."""
    with portal.reading() as tx:
        own = is_shown_to(tx, round_, portal.account, portal.notice)
    return authentication_url(portal.resources, round_) if own else None


async def ask_gateway_now(portal: PortalRequest, round_: Round) -> None:
    """The customer may just have answered their bank. If Temporal is down, the round asks at its own time."""
    if round_.return_url and (owner := await to_thread(ask_now, portal.resources, round_.id, round_.account)):
        with suppress(Unavailable):
            await (await portal.services.client()).tick(Workflow.parse(owner))


@router.get("/payment")
async def payment(portal: Payer) -> Response:
    round_ = await to_thread(_round_named, portal)
    if round_.state == "open":
        await ask_gateway_now(portal, round_)
    return await to_thread(_outcome, portal, round_.id)


@router.post("/payment/give-up")
async def pay_another_way(portal: Payer) -> Response:
    """The bank may already have approved the payment, so this also ends on the outcome page."""
    round_ = await to_thread(_round_named, portal)
    if round_.state == "open":
        if round_.retry_after and not portal.values.get("others_follow"):
            changed = "Your payment methods have changed, and so has what giving up does. Please check again."
            return portal.redirect(f"payment?{urlencode({'round': round_.id})}", problem=changed)
        await to_thread(give_up, portal.resources, round_)
        await ask_gateway_now(portal, round_)
    return portal.redirect(f"payment?{urlencode({'round': round_.id, 'gave_up': 1})}")


def waiting(portal: PortalRequest, round_: Round, **context: Any) -> Response:
    bank = bank_page(portal, round_)
    can_stop = bank and can_give_up(portal.resources, round_)
    return portal.render("waiting", round=round_, bank=bank, can_give_up=can_stop, **context)


def _outcome(portal: PortalRequest, round_id: str) -> Response:
    with portal.reading() as tx:
        round_ = tx.row(Round, round_id)
        invoices, method = paid_in(tx, round_)
        subscription = tx.find(Subscription, round_.subscription_serial) if round_.subscription_serial else None
        charges, again = _charges_after(tx, portal, round_), _page_to_try_again(tx, portal, round_)
    if round_.state == "open":
        problem = _NOT_GIVEN_UP if "gave_up" in portal.values else None
        return waiting(portal, round_, amount=round_.amount, others=[], problem=problem)
    if not round_.refusal:
        about = {"invoices": invoices, "method": method, "subscription": subscription}
        return portal.render("paid", round=round_, charges=charges, **about)
    if charges:
        return portal.render("charged", change="The payment that you began did not go through.", charges=charges)
    if "gave_up" in portal.values and round_.refusal == Code.PAYMENT_DECLINED:
        return portal.redirect(again, done=_GIVEN_UP)
    refused = Refused(Code(round_.refusal), "The payment did not go through.")
    return portal.redirect(again, problem=customer_message(refused))


def _charges_after(tx: Transaction, portal: PortalRequest, round_: Round) -> list[Charge]:
    attempts = charges_in(tx.session, round_.id)
    if not (attempts and attempts[-1].decided_at and (round_.state == "paid" or round_.retry_after)):
        return []
    return charges_triggered(tx, portal.account, after=attempts[-1].id, at=attempts[-1].decided_at)


def _page_to_try_again(tx: Transaction, portal: PortalRequest, round_: Round) -> str:
    """With the same invoice or order. It comes from the books, since any of the account's links may be asking."""
    asked: dict[str, object]
    if (order := round_.order) is None:
        numbers = [number for attempt in charges_in(tx.session, round_.id)[-1:] for number in attempt.invoices]
        page, asked = "pay", {"invoice": numbers[0]} if numbers else {}
    elif order.sms_credits:
        page, count = "credits", order.sms_credits
        asked = {"package": count} if count in tx.policy.credits.packages else {"package": "bulk", "credits": count}
    elif not portal.is_admin:
        return portal.home
    elif order.change and order.change.plan and order.change.plan.plan:
        page, asked = "plan", {"subscription": round_.subscription, "plan": order.change.plan.plan.id}
    else:
        bill = order.content.bill
        months = months_until(bill.period_start, bill.period_end) if bill.period_start and bill.period_end else None
        page, asked = "checkout", {"subscription": round_.subscription, "cycle": cycle_of(months or 1)}
        seats = order.change.seats if order.change else {}
        asked |= {f"seats.{product}": item.quantity for product, item in seats.items()}
        if plan := next((line.plan for line in bill.lines if line.kind == "plan"), None):
            asked |= {"plan": plan, "trial": "no"}
        if order.discount:
            asked["coupon"] = order.discount.coupon
    return f"{page}?{urlencode(asked)}"


def already_restarted(portal: PortalRequest) -> Response:
    """For the link that buys an ended subscription again, once someone has begun to."""
    assert portal.notice
    name = str(portal.notice.subscription)
    with portal.reading() as tx:
        latest = latest_subscription(tx.session, name)
    match latest.status if latest and latest.account == portal.account.id else None:
        case None | Status.CANCELLED | Status.PERMANENTLY_SUSPENDED:
            advice = "An administrator can open billing from your account."
            return portal.render("settled", heading="This link can no longer start the subscription", advice=advice)
        case Status.PENDING:
            return portal.redirect(f"payment?{urlencode({'round': latest and latest.purchase})}")
        case Status.ACTIVE | Status.TRIALING:
            advice = "It is active."
        case Status.GRACE | Status.SUSPENDED:
            advice = "A payment for it is overdue."
        case Status.PAUSED:
            advice = "It has since been paused."
        case unknown:
            assert_never(unknown)
    return portal.render("settled", heading="This subscription has been started again", advice=advice)


@router.get("/changed")
def method_changed(
    portal: Annotated[PortalRequest, Depends(allow_roles(ADMINISTRATOR, "card", "trial"))],
) -> Response:
    """After `add_method` or `make_primary`, which succeed whatever becomes of the charges that they trigger."""
    after, added = portal.values.get("after", ""), "added" in portal.values
    with portal.reading() as tx:
        result = tx.find(Result, (f"account/{portal.account.id}", portal.command_key(portal.key)))
        if result is None or not after.isprintable():
            raise not_found()
        charges = charges_triggered(tx, portal.account, after=after, at=result.at) if "owed" in portal.values else []
    change = "The payment method was added." if added else "That is now your primary method."
    if charges:
        return portal.render("charged", change=change, charges=charges)
    if "owed" in portal.values:
        change += " Nothing has been charged to it so far."
    return portal.redirect("methods" if portal.is_admin else portal.home, done=change)


def describe_plan(portal: PortalRequest, name: str) -> str:
    """What happens to a subscription next. It is read from the books after a change, whichever button made it."""
    with portal.reading() as tx:
        if (subscription := latest_subscription(tx.session, name)) is None:
            raise not_found()
        quote, account = period_end_invoice(tx, subscription), tx.account(subscription.account)
    schedule, status = subscription.schedule, subscription.status
    billed = CYCLES[schedule.next.cycle].adverb
    match status:
        case Status.CANCELLED | Status.PERMANENTLY_SUSPENDED:
            return "Your subscription has ended."
        case Status.PENDING:
            return "Your subscription waits for its first payment."
        case Status.PAUSED:
            return f"Your subscription is paused, and will be billed {billed} when you resume."
        case Status.GRACE | Status.SUSPENDED:
            dunning = subscription.dunning
            anyway = dunning and (
                dunning.cancel_waits if schedule.cancelling else dunning.on_terms and status is Status.GRACE
            )
            subject = "Your subscription" if anyway else "Once the overdue payment is made, your subscription"
        case Status.ACTIVE | Status.TRIALING:
            subject = "Your subscription"
        case _:
            assert_never(status)
    end, total = day(schedule.period.end), due(quote) if quote else None
    if not schedule.will_renew:
        owed = (
            f" We will then {'invoice' if account.net_days else 'charge'} the {money(total)} that is still owed."
            if total
            else ""
        )
        owed += " Usage until then is still billed." if schedule.bills_usage else ""
        return f"{subject} {'ends' if schedule.cancelling else 'pauses'} on {end}.{owed}"
    assert total is not None
    if not schedule.trial:
        future = f"{subject} renews on {end} for {money(total)}, and will be billed {billed}."
        future += " More usage may add to that." if schedule.bills_usage else ""
    elif total and not account.can_pay:
        future = f"Your trial ends on {end}. Add a payment method by then to go on, for {money(total)}."
    else:
        future = f"Your trial ends on {end}. You then pay {money(total)}, and will be billed {billed}."
    plan = schedule.next.plan
    if plan is None:
        return future
    when = "is" if plan.id == schedule.current.plan_id else f"changes on {end} to"
    return f"Your plan {when} {plan.name}. {future}"
