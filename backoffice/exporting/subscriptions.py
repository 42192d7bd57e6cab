"""Subscriptions as they stand, in the columns that `import` reads. What those cannot hold is counted for the user."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from sqlalchemy import Text, cast, or_
from sqlalchemy.orm import aliased
from sqlmodel import col, func, select

from backoffice.exporting.table import Rows, Span
from backoffice.importing.columns import HEADER, PRICE_COLUMNS, cycle_priced_in
from billing.subscriptions.dunning import overdue_invoice
from billing.subscriptions.status import dunning_of
from billing.transaction import Transaction
from billing.usage.uninvoiced import uninvoiced
from duebook.fields import Cycle
from duebook.money import Money
from duebook.prices import price_as_json
from duebook.state import Status
from models.accounts import Account, Contact, Method
from models.coupons import CouponUse
from models.fees import Collection
from models.invoices import Invoice
from models.metadata import metadata_of
from models.payments import Round
from models.subscriptions import Seat, Subscription, pending_lines, schedule_has
from models.timing import Hold
from models.unreadable import KEEPING, is_readable, readable, report_unmatchable, skipping_unreadable
from rules.billing_schedule import BillingSchedule
from rules.phases import Phase, Priced, in_every_cycle
from rules.policy import Policy
from rules.price_forms import Price, price_of

_LIVE = col(Subscription.ended_at).is_(None)
_BOUGHT = col(Subscription.state) != Status.PENDING.value
_OPEN_INVOICES = "open invoices other than the oldest of each overdue subscription"


def _existed(span: Span) -> Any:
    return (col(Subscription.started_at) < span.end) & or_(_LIVE, col(Subscription.ended_at) >= span.start)


def subscriptions(tx: Transaction, span: Span, *, ended: bool = False) -> Rows:
    """A row for the plan and for each product, of those that existed at some time in the span."""
    query = (
        select(Subscription, Account, Method)
        .join(Account, col(Account.id) == Subscription.account)
        .outerjoin(Method, col(Method.serial) == Account.primary_method)
        .where(_existed(span), _BOUGHT, *([] if ended else [_LIVE]))
        .order_by(Subscription.id, col(Subscription.generation))
    )
    report_unmatchable(tx.session, Subscription)
    found = readable(tx.session, query)
    while batch := list(islice(found, 200)):
        # A transaction keeps each row that it has read, so each batch gets one of its own on the same snapshot.
        yield from _batch(Transaction(tx.resources, tx.session, tx.workflow, tx.origin).without_locks(), batch)


def _batch(tx: Transaction, batch: Sequence[tuple[Subscription, Account, Method | None]]) -> Rows:
    admins = select(Contact).where(col(Contact.account).in_([account.id for _, account, _ in batch]), Contact.admin)
    found = tx.session.exec(admins, execution_options=KEEPING)
    ranked = sorted(found, key=lambda each: (is_readable(each) and "payment_failure" in each.groups, each.folded))
    emails = {contact.account: contact.email for contact in ranked}
    seats = select(Seat).where(col(Seat.subscription).in_([each.serial for each, _, _ in batch]))
    users: dict[tuple[str, str | None], list[str]] = {}
    for seat in tx.session.exec(seats.order_by(col(Seat.rank))):
        users.setdefault((seat.subscription, seat.product), []).append(seat.user)
    of_accounts = metadata_of(tx.session, "account", [account.id for _, account, _ in batch])
    of_subscriptions = metadata_of(tx.session, "subscription", [each.serial for each, _, _ in batch])
    for subscription, account, method in batch:
        with skipping_unreadable():
            shared = {"email": emails.get(account.id)} | _of_account(account, method, tx.policy)
            shared |= _of_subscription(tx, subscription)
            shared["account_metadata"] = _as_json(of_accounts.get(account.id))
            shared["subscription_metadata"] = _as_json(of_subscriptions.get(subscription.serial))
            for product in _of_items(tx, subscription):
                cells = shared | product | {"users": _listed(users.get((subscription.serial, product["product"]), []))}
                yield [cells.get(column) for column in HEADER]


def _as_json(metadata: dict[str, str] | None) -> str | None:
    return json.dumps(metadata, ensure_ascii=False) if metadata else None


def _of_account(account: Account, method: Method | None, policy: Policy) -> dict[str, Any]:
    cells = {name: getattr(account, name) for name in ("currency", "name", "buyer_details", "tax_certificate")}
    cells |= {"net_days": account.net_days, "po_number": account.po_number, "tax_id": account.tax_id}
    cells["dunning"] = account.dunning if account.dunning in policy.dunning.policies else None
    if method:
        cells |= {name: getattr(method, name) for name in ("token", "gateway", "customer", "expires")}
        cells |= {"method": method.id, "method_kind": method.kind, "method_label": method.label}
    cells |= {"credit_balance": Money(account.balance, account.currency), "had_trial": account.has_had_trial}
    return cells | dict(account.address or {}) | {"account": account.id, "credits": account.sms_credits}


def _of_subscription(tx: Transaction, subscription: Subscription) -> dict[str, Any]:
    schedule, status = subscription.schedule, subscription.status
    now, later = _phases(schedule)
    if status is Status.TRIALING and not schedule.trial:
        status = Status.ACTIVE  # Its trial is over, and its first payment is under way.
    cells = {
        **{"subscription": subscription.id, "status": status.value, "cycle": now.cycle, "plan": now.plan_id},
        **{"next_billing": schedule.period.end, "anchor": schedule.anchor, "cancel_at_period_end": schedule.cancelling},
        "next_cycle": later.cycle if later.cycle != now.cycle else None,
        "next_plan": later.plan_id if later.plan_id != now.plan_id else None,
        "trial_start": schedule.period.start if schedule.trial else None,
        "trial_end": schedule.period.end if schedule.trial else None,
    }
    if dunning := dunning_of(tx, subscription):
        owed = overdue_invoice(tx, subscription).amount_due
        cells |= {"overdue_since": dunning.since, "amount_due": owed, "grace_until": dunning.suspends_at}
        cells["due_at"] = dunning.since if dunning.on_terms else None
    return cells | _of_discount(schedule)


def _phases(schedule: BillingSchedule) -> tuple[Phase, Phase]:
    """What it has, and what its next invoice is for. Nothing waits in a trial, so there they are the same."""
    later = schedule.next.on(schedule.period.end)
    return later if schedule.trial else schedule.current, later


def _of_discount(schedule: BillingSchedule) -> dict[str, Any]:
    discount, between = schedule.discount, schedule.discount_between
    cells: dict[str, Any] = {}
    if between:
        cells = {"period_discount": between.state().percent, "discount_plans": "; ".join(between.plans or ())}
    if discount and (discount.percent or discount.amount):
        cells = {"period_discount": "0%", **cells} | {
            **{"coupon": discount.coupon, "discount_percent": discount.state().percent},
            **{"discount_amount": discount.amount, "discount_periods": discount.periods},
            **{"discount_plans": "; ".join(discount.plans or ()), "discount_cycles": "; ".join(discount.cycles or ())},
        }
    return cells


def _of_items(tx: Transaction, subscription: Subscription) -> Iterator[dict[str, Any]]:
    """The plan, and each product."""
    schedule, pending = subscription.schedule, pending_lines(tx.session, subscription)
    now, later = _phases(schedule)

    def owed(product: str | None) -> Money | None:
        return Money.total((line.amount for line in pending if line.product == product), schedule.currency) or None

    def prices(held: Priced | None, coming: Priced) -> dict[str, Any]:
        before, after = (_price_cells(each, now.cycle, tx.policy) if each else {} for each in (held, coming))
        # Another plan would bring the catalogue's prices with it, unless the file gives every one.
        changed = {
            name: cell for name, cell in after.items() if cell != before.get(name) or now.plan_id != later.plan_id
        }
        cells = before | {f"next_{name}": cell for name, cell in changed.items()}
        return cells | {"own_prices": "; ".join(coming.own) or "none"}

    charges = {"pending_charges": owed(None)}
    if plan := later.plan or now.plan:
        yield charges | {"product": None} | prices(now.plan, plan)
    for product, item in now.items.items():
        coming = later.items[product]
        seats = {"seats": item.quantity, "next_seats": coming.quantity if coming.quantity != item.quantity else None}
        yield charges | {"product": product, "proration": owed(product)} | seats | prices(item, coming)


def _price_cells(priced: Priced, cycle: Cycle, policy: Policy) -> dict[str, Money | str]:
    """Each cycle that it is sold in, under the first column that is about that cycle."""
    columns = {cycle_priced_in(name, cycle): name for name in reversed(PRICE_COLUMNS) if not name.startswith("next_")}
    return {columns[each]: _price_cell(price, policy) for each, price in in_every_cycle(priced.prices).items()}


def _price_cell(price: Price, policy: Policy) -> Money | str:
    listed, each = price.as_listed(), price.unit_price
    if not (price.is_plain and isinstance(each, Money)):
        return json.dumps(price_as_json(listed))
    # Only a table may be under the minimum charge.
    return json.dumps({"each": str(each)}) if each and each < policy.minimum(each.currency) else each


def _listed(users: list[str]) -> str:
    """A lone name gets a semicolon after it too, or its comma would be taken for the separator."""
    lone = len(users) == 1 and not re.fullmatch(r"[^\s,]+@[^\s,]+", users[0])
    return "; ".join(users) + (";" if lone else "")


def not_exported(tx: Transaction, span: Span, *, ended: bool = False) -> Counter[str]:
    """How many of each thing the rows do not carry."""
    exported = select(Subscription.account).where(_LIVE, _BOUGHT, _existed(span))
    other, live = aliased(Contact), col(Account.deleted_at).is_(None)
    not_first = select(other.folded).where(other.account == Contact.account, other.folded < Contact.folded).exists()
    primaries = select(Account.primary_method).where(col(Account.primary_method).is_not(None))
    stored, chose = col(Method.state) == "stored", or_(col(Account.auto_pay), col(Account.consolidate))
    has_separator = or_(*(col(Seat.user).contains(mark) for mark in ";|\n"))
    things: dict[str, tuple[Any, ...]] = {
        "ended subscriptions (--ended lists them)": (Subscription, ~_LIVE, _existed(span), not ended),
        "live subscriptions that began after these dates": (Subscription, _LIVE, ~_existed(span)),
        "payments and purchases under way": (Round, col(Round.due_at).is_not(None)),
        _OPEN_INVOICES: (Invoice, col(Invoice.status) == "open"),
        "unpaid transaction fees": (Collection, col(Collection.paid_by).is_(None), Collection.fee > 0),
        "accounts with no live subscription": (Account, live, col(Account.id).not_in(exported)),
        "secondary payment methods": (Method, stored, col(Method.serial).not_in(primaries)),
        "hard declines, whose methods would be tried again": (Method, stored, Method.blocked),
        "further contacts": (Contact, not_first),
        "auto pay choices and managers": (Account, live, or_(chose, col(Account.managed_by).is_not(None))),
        "holds": (Hold, col(Hold.ended_at).is_(None)),
        "users whose names hold ; or |, and would be split": (Seat, has_separator),
    }
    counts = Counter[str]()
    for name, (table, *conditions) in things.items():
        counts[name] = tx.session.exec(select(func.count()).select_from(table).where(*conditions)).one()
    overdue = select(func.count()).where(col(Subscription.dunning).is_not(None), _existed(span))
    counts[_OPEN_INVOICES] -= tx.session.exec(overdue).one()
    counts["price changes that start after the next invoice"] = sum(
        bool(each.schedule.renewed().next.repricings) for each in _live_with(tx, "repricings")
    )
    discounts = ((each.account, each.schedule.discount) for each in _live_with(tx, "coupon"))
    running = {(account, each.coupon.lower()) for account, each in discounts if each and each.coupon}
    uses = tx.session.exec(select(func.count()).select_from(CouponUse)).one()
    counts["uses of coupons whose discount has ended"] = uses - len(running)
    return counts + _usage_left_behind(tx)


def _usage_left_behind(tx: Transaction) -> Counter[str]:
    counts = Counter[str]()
    # A stored meter's price is the only thing with a `count`, in the schedule or in a month that is not yet closed.
    priced = or_(schedule_has("count"), cast(Subscription.metering, Text).contains('"count"'))
    for each in readable(tx.session, select(Subscription).where(_LIVE, priced)):
        with skipping_unreadable():
            counts["subscriptions with usage that is not yet invoiced"] += bool(uninvoiced(tx, each).usage)
            listed = (_has_listed_usage(phase, each.schedule.currency, tx.policy) for phase in _phases(each.schedule))
            counts["subscriptions whose meters' prices are not the catalogue's"] += not all(listed)
    return counts


def _has_listed_usage(phase: Phase, currency: str, policy: Policy) -> bool:
    plan = policy.plans.get(phase.plan_id or "")
    listed = {meter: each[currency] for meter, each in (plan.usage if plan else {}).items() if currency in each}
    kept = {meter: each.price for meter, each in phase.usage.items()}
    return kept == {meter: price_of(each, currency) for meter, each in listed.items()}


def _live_with(tx: Transaction, key: str) -> Iterator[Subscription]:
    return readable(tx.session, select(Subscription).where(_LIVE, schedule_has(key)))
