"""`duebook list` and `duebook show`."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal, TypeVar, assert_never

import typer

from adapters import formats
from adapters.command_inputs import metadata_in
from backoffice.explain.words import seats
from backoffice.reports import LATE, all_billing_is_held, read_forecast, read_usage
from backoffice.reports.details import metadata_for
from backoffice.reports.listing import (
    FailedPayment,
    ListedAccount,
    ListedSubscription,
    check_live_rows,
    list_accounts,
    list_failed_payments,
    list_invoices,
    list_subscriptions,
)
from backoffice.webhooks.endpoints import disabled_endpoints
from billing.resources import Resources
from cli.connections import open_resources
from cli.output import AsJson, Styled, counted, note, option, print_json, print_table, say, status
from cli.targets import AccountId, SubscriptionId, TargetId, checked_id, find_target
from cli.unreadable import reporting_unreadable
from cli.usage import print_usage
from cli.views import balance, discount, how_it_pays, moment, print_state, print_steps, terms
from duebook.errors import BadInput
from duebook.money import Money
from duebook.state import MethodOutcome, Status
from models.invoices import Invoice

Listing = Literal["subscriptions", "accounts", "invoices", "failed-payments"]
FILTERS: dict[Listing, tuple[str, ...]] = {
    "subscriptions": ("--status", "--attention", "--price", "--metadata"),
    "accounts": ("--attention", "--metadata"),
    "invoices": ("--status",),
    "failed-payments": (),
}
"""Each list, and what it takes beside --account."""
_INVOICE_STATUSES = ("open", "paid", "void", "reissued", "statement", *LATE)
T = TypeVar("T")
STEPS, INVOICES, OPEN_INVOICES = 3, 5, 20


def list_(
    what: Annotated[str, typer.Argument(metavar="WHAT", help=f"One of {', '.join(FILTERS)}.")] = "subscriptions",
    statuses: Annotated[
        list[str] | None, option("A,B", "Only these, such as grace,suspended or open or past_due.", "--status")
    ] = None,
    account: AccountId = None,
    attention: Annotated[bool, typer.Option("--attention", help="Only where a person may be needed.")] = False,
    price: Annotated[str | None, option("[PRODUCT=]SUM", "Only subscriptions that got this price for a seat.")] = None,
    metadata: Annotated[list[str] | None, option("NAME=VALUE", "Only those with this metadata.")] = None,
    as_json: AsJson = False,
) -> None:
    """List subscriptions, accounts, invoices or failed payments."""
    what = what.replace("_", "-").removesuffix("s") + "s"
    if (listing := next((name for name in FILTERS if name == what), None)) is None:
        raise BadInput(f"There is no such list; choose one of {', '.join(FILTERS)}.")
    filters = {"--status": statuses, "--attention": attention, "--price": price, "--metadata": metadata}
    for flag, given in filters.items():
        if given and flag not in FILTERS[listing]:
            raise BadInput(f"{flag} does not apply to {what}.")
    wanted = _statuses(statuses or [], _INVOICE_STATUSES if what == "invoices" else tuple(Status))
    account, priced, own = account and checked_id(account), _price(price), metadata_in(metadata or [], "--metadata")

    def print_all(rows: Iterable[T], record: Callable[[T], dict[str, Any]], table: Callable[..., int]) -> None:
        if as_json:
            for row in rows:
                print_json(record(row))
        else:
            note(f"{counted(table(rows), what.replace('-', ' ').removesuffix('s'))}.")

    with open_resources() as resources, reporting_unreadable(as_json):
        if attention:
            check_live_rows(resources, account)
        if listing == "accounts":
            accounts = list_accounts(resources, account=account, attention=attention, metadata=own)
            print_all(accounts, _flattened, _print_accounts)
        elif listing == "invoices":
            print_all(list_invoices(resources, statuses=wanted, account=account), invoice_record, print_invoices)
        elif listing == "failed-payments":
            print_all(list_failed_payments(resources, account=account), _failure_record, _print_failures)
        elif listing == "subscriptions":
            found = list_subscriptions(
                resources, wanted, account=account, attention=attention, price=priced, metadata=own
            )
            print_all(found, _flattened, print_subscriptions)
            if attention:
                _point_to_accounts(resources, account)
        else:
            assert_never(listing)
        if attention and all_billing_is_held(resources):
            note("All billing is on hold, until `duebook release --all`.")
        for name in disabled_endpoints(resources) if attention else ():
            note(f"Webhook endpoint {name} is disabled, until `duebook webhooks replay {name}`.")


def _point_to_accounts(resources: Resources, account: str | None) -> None:
    """An account that needs attention may have no subscription, and so be missing from that list."""
    for each in list_accounts(resources, account=account, attention=True):
        if not any(list_subscriptions(resources, account=each.state.account, attention=True)):
            note("Some accounts need a person too: see `duebook list accounts --attention`.")
            return


def _statuses(given: list[str], known: Sequence[str]) -> list[str]:
    wanted = [name.strip().lower().replace("-", "_") for value in given for name in value.split(",")]
    if not set(wanted) <= set(known):
        raise BadInput(f"--status: expected any of {', '.join(known)}.")
    return wanted


def _price(text: str | None) -> tuple[str | None, Decimal] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(?:([\w.-]+)=)?([0-9]{1,12}(?:\.[0-9]{1,12})?)", text.strip())):
        raise BadInput("--price: expected a sum such as 12.00, or a product and a sum such as meetings=12.00.")
    return found[1], Decimal(found[2])


def _flattened(row: ListedSubscription | ListedAccount) -> dict[str, Any]:
    return dict(row.state) | vars(row) | {"state": None, "costs": getattr(row, "costs", None) or None}


def print_subscriptions(rows: Iterable[ListedSubscription], *, indent: int = 0) -> int:
    def cells(row: ListedSubscription) -> Sequence[object]:
        state = row.state
        prices = {name: f"at {price}" for name, price in row.prices.items()}
        prices |= {name: f"for {cost}" for name, cost in row.costs.items()}
        held = [f"{seats({name: number})} {prices[name]}" for name, number in state.seats.items()]
        changing = state.next_plan not in (None, state.plan) and not state.cancel_at
        plan = f"{state.plan or 'none'}, then {state.next_plan}" if changing else state.plan
        until = state.period_end and formats.day(state.period_end) + (", then ends" if state.cancel_at else "")
        due = formats.cash(state.amount_due, state.currency) if Decimal(state.amount_due) else ""
        about = state.subscription, state.account, status(state.status), plan, ", ".join(held), state.cycle
        return (*about, discount(state), until, due, (row.attention, "bad"))

    headers = ("Subscription", "Account", "Status", "Plan", "Seats", "Cycle", "Discount")
    return print_table((*headers, "Period ends", "Due", "Attention"), map(cells, rows), right=["Due"], indent=indent)


def _print_accounts(rows: Iterable[ListedAccount]) -> int:
    def cells(row: ListedAccount) -> Sequence[object]:
        state = row.state
        standing = "deleted" if state.deleted else "on hold" if state.held else ""
        about = state.account, row.name, state.currency, ", ".join(state.methods), balance(state)
        credits = formats.number(state.credits) if state.credits else None
        paying = terms(state), state.dunning
        return (*about, *paying, credits, state.managed_by, state.clock, (standing, "warn"), (row.attention, "bad"))

    headers = (
        "Account",
        "Name",
        "Currency",
        "Methods",
        "Balance",
        "Terms",
        "Dunning",
        "Credits",
        "Managed by",
        "Clock",
    )
    return print_table((*headers, "Standing", "Attention"), map(cells, rows), right=["Balance", "Credits"])


def invoice_record(invoice: Invoice) -> dict[str, Any]:
    names = ("account", "subscription", "kind", "status", "issued_at", "closed_at", "void_reason", "currency")
    record = {"invoice": invoice.number} | {name: getattr(invoice, name) for name in names}
    if invoice.kind == "fees":
        return record | {"totals": invoice.content.bill.totals}
    sums = ("total", "tax", "paid", "from_balance", "credited", "refunded")
    record |= {name: Money(getattr(invoice, name), invoice.currency) for name in sums} | {"due": _due(invoice)}
    collection = invoice.collection if invoice.status == "open" else None
    return record | {"due_at": invoice.content.due_at, "collection": collection, "replaces": invoice.content.replaces}


def invoice_standing(invoice: Invoice) -> Styled:
    return status(invoice.collection if invoice.status == "open" and invoice.collection in LATE else invoice.status)


def _due(invoice: Invoice) -> Money:
    return invoice.amount_due if invoice.status == "open" else Money(0, invoice.currency)


def print_invoices(invoices: Iterable[Invoice], *, indent: int = 0) -> int:
    def cells(invoice: Invoice) -> Sequence[object]:
        totals = invoice.content.bill.totals.values() if invoice.kind == "fees" else [invoice.amount]
        back = [formats.money(Money(n, invoice.currency)) if n else "" for n in (invoice.credited, invoice.refunded)]
        about = invoice.number, formats.day(invoice.issued_at), invoice.account, invoice.kind
        due, due_at = formats.money(_due(invoice)) if invoice.status == "open" else "", invoice.content.due_at
        owed = " + ".join(map(formats.money, totals)), due, due_at and formats.day(due_at)
        return (*about, *owed, invoice_standing(invoice), *back, invoice.content.replaces)

    headers = ("Invoice", "Issued", "Account", "Kind", "Total", "Due", "Due date", "Status", "Credited", "Refunded")
    right = ["Issued", "Total", "Due", "Due date", "Credited", "Refunded"]
    return print_table((*headers, "Replaces"), map(cells, invoices), right=right, indent=indent)


def _failure_record(failure: FailedPayment) -> dict[str, Any]:
    methods = [each.model_dump(mode="json", exclude_none=True) for each in failure.methods]
    return vars(failure) | {"currency": failure.amount.currency, "methods": methods}


def _method_outcome(each: MethodOutcome) -> str:
    why = each.gateway_code or each.reason or each.outcome
    return f"{each.method}: {why}" + (f" ({each.skipped.replace('_', ' ')})" if each.skipped else "")


def _print_failures(failures: Iterable[FailedPayment]) -> int:
    def cells(failure: FailedPayment) -> Sequence[object]:
        payer = failure.payer if failure.payer != failure.account else ""
        next_try = "on hold" if failure.held else moment(failure.next_try) or "none planned"
        reason = {"soft": "soft decline", "hard": "hard decline"}.get(failure.reason or "", failure.reason)
        reason = "; ".join(map(_method_outcome, failure.methods)) or reason
        late = failure.collection.replace("_", " ") if failure.collection in LATE else None
        reason = "; ".join(filter(None, (late, reason)))
        days = (at and formats.day(at) for at in (failure.failed_at, failure.due_at))
        about = failure.account, payer, failure.invoice, failure.kind, formats.money(failure.amount)
        return (*about, reason, *days, next_try)

    headers = ("Account", "Payer", "Invoice", "Kind", "Sum", "Reason", "Failed", "Due date", "Next try")
    return print_table(headers, map(cells, failures), right=["Sum"])


def show(
    named: TargetId = None, account: AccountId = None, subscription: SubscriptionId = None, as_json: AsJson = False
) -> None:
    """Show where a subscription or an account stands, what comes next, and its latest invoices."""
    with open_resources() as resources, reporting_unreadable(as_json):
        target, state = find_target(resources, named, account, subscription)
        own = metadata_for(resources, state)
        if as_json:
            print_json(state.model_dump(mode="json", exclude_none=True) | {"metadata": own})
            return
        more: dict[str, object] = {}
        for owner in list_accounts(resources, account=state.account):
            more = how_it_pays(owner.state) | {"Purchase order": owner.po_number, "Tax id": owner.tax_id}
        more["Metadata"] = ", ".join(f"{name}={value}" for name, value in (own or {}).items())
        print_state(state, sms=resources.policy.has_sms, more=more)
        whole = target.kind == "account"
        if whole and (subscriptions := list(list_subscriptions(resources, account=state.account))):
            say("")
            print_subscriptions(subscriptions, indent=2)
        if not whole and (meters := read_usage(resources, target.name)):
            say("")
            print_usage(meters)
        if steps := read_forecast(resources, target)[:STEPS]:
            say("")
            say("Next", style="bold")
            print_steps(steps)
        invoices = list_invoices(resources, account=state.account)
        if latest := _latest(each for each in invoices if whole or each.subscription == target.name):
            say("")
            say("Latest invoices", style="bold")
            print_invoices(latest, indent=2)


def _latest(invoices: Iterable[Invoice]) -> list[Invoice]:
    """The last few, after the oldest of those that are still open."""
    older: list[Invoice] = []
    last: deque[Invoice] = deque(maxlen=INVOICES)
    for invoice in invoices:
        if len(last) == INVOICES and last[0].status == "open" and len(older) < OPEN_INVOICES:
            older.append(last[0])
        last.append(invoice)
    return [*older, *last]
