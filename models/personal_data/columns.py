"""Every table and column of the books: whose rows it has, whether it is personal, and what erasure does to it.

Erasure and `export account` both work from this list. A test fails for a table or a column that it lacks.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, Row, Table, case, true
from sqlmodel import col

from duebook.commands import EraseAccount
from duebook.events import EventType
from models.feed import EventRow
from models.payments import OFFLINE, Attempt, Origin
from models.personal_data import ERASED
from models.personal_data import ownership as own
from models.personal_data.events import erased_details
from models.personal_data.ownership import Owned
from models.search import SearchTerm
from models.tables import metadata
from models.usage import UsageEvent
from rules.notices import Facts


@dataclass(frozen=True)
class Held:
    """What one table holds. Names of columns are separated by spaces."""

    name: str
    owned: Owned | None
    """Finds one account's rows. None if the table is about no account."""
    plain: str
    """Ids, codes, sums and instants, or the seller's own data."""
    invoiced: str = ""
    """Personal, and kept because an invoice shows it."""
    blanked: Mapping[str, Any] = field(default_factory=dict)
    """Personal, with the value that takes its place."""
    rewritten: Mapping[str, Callable[[Row[Any], Container[str]], Any]] = field(default_factory=dict)
    """JSON that is personal in part. Its function gets the row, and the descriptions on the account's invoices."""
    deleted: str = ""
    """Personal, in a row that is of no use without it, and so is deleted."""
    only: ColumnElement[bool] = field(default_factory=true)
    """The rows in which those columns are personal."""

    @property
    def table(self) -> Table:
        return metadata.tables[self.name]

    @property
    def is_erased(self) -> bool:
        return bool(self.blanked or self.rewritten or self.deleted)


def _null(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split())


def erased_origin(origin: Origin) -> Origin:
    return origin.but(by=origin.by and ERASED, actor=origin.actor and ERASED, reason=origin.reason and ERASED)


NOBODY = {name: case((col(getattr(EventRow, name)).is_not(None), ERASED)) for name in ("by", "actor")}

# Erasure goes in this order. Tables that can be very long are last, and results are found by their events' messages.
TABLES = (
    Held(
        "accounts",
        own.itself,
        """id currency net_days dunning auto_pay consolidate managed_by clock sms_credits sms_credits_low_at balance
        has_purchased has_had_trial mrr_subscriptions primary_method expiry_noticed_to attention opened_at deleted_at
        erased_at erasure""",
        blanked=_null("name address buyer_details tax_id tax_certificate po_number"),
    ),
    Held("cutovers", own.by_account, "account version debts finished_at", blanked=_null("checkpoint")),
    Held("contacts", own.by_account, "account admin groups", deleted="folded email"),
    Held(
        "methods",
        own.by_account,
        "serial account id state rank gateway kind blocked detach_at detach_tries",
        blanked={"token": ERASED, **_null("customer expires label")},
    ),
    Held(
        "search_terms",
        own.by_account,
        "partial account source",
        deleted="term text",
        only=col(SearchTerm.source).not_in(["account", "subscription"]),
    ),
    Held("metadata_entries", own.by_account, "kind owner account", deleted="name value"),
    Held("holds", own.by_scope, "id scope began_at ended_at restored restored_at", blanked={"reason": ERASED}),
    Held("pending_lines", own.by_account, "subscription position account", deleted="line"),
    Held("seats", own.by_account, "subscription product account rank", deleted="user"),
    Held(
        "attempts",
        own.by_account,
        """id kind state round position account method method_serial gateway debt invoices currency minor refund_of
        reason code created_at sends sent_at unanswered decided_at watch_at watched""",
        blanked=_null("reference folded_reference"),
        only=col(Attempt.gateway) == OFFLINE,  # A gateway's own reference is what refunds and its webhooks go by.
    ),
    Held(
        "notices",
        own.by_account,
        """id name state owner cause account subscription subscription_serial invoices credit_note at queued_at try_at
        failures failing_since delayed_at fault undelivered""",
        blanked={"facts": Facts(), **_null("reached rejected")},
    ),
    Held(
        "rounds",
        own.by_account,
        """id purpose state owner account subscription subscription_serial debt currency minor opened_at invoice
        refund_of to_balance only keep_method retry_after due_at position calls attempt asking asked method passed
        failure fault halted unwanted refusal""",
        blanked=_null("order return_url"),
        rewritten={"origin": lambda row, _: erased_origin(row.origin)},
    ),
    Held(
        "results",
        own.results,
        "target key delivery fingerprint at round invoice answered code",
        blanked=_null("state message"),
    ),
    Held(
        "events",
        own.events,
        "position id at type cause account subscription",
        blanked=NOBODY,
        rewritten={"details": lambda row, invoiced: erased_details(row.type, row.details, invoiced)},
        # Who erased it, and why, stays on record.
        only=(col(EventRow.cause) != EraseAccount.do) | (col(EventRow.type) == EventType.COMMAND_REFUSED.value),
    ),
    Held(
        "sms",
        own.by_account,
        "account id serial at status characters credits",
        blanked=_null("user to digits recipient page template"),
    ),
    Held("usage_values", own.by_subscription, "subscription month meter starts_at", deleted="value"),
    Held(
        "usage_events",
        own.usage_events,
        "subscription id generation meter quantity used_at received_at arrival closings voided",
        blanked={"value": ERASED},
        only=col(UsageEvent.value) != ERASED,
    ),
    Held(
        "invoices",
        own.by_account,
        """number serial sequence debt kind account subscription subscription_serial status replaced_by currency total
        tax layout issued_at from_balance due due_at collection dunned closed_at void_reason payer round failed_at
        failure unrecovered pay_at later_rounds consolidated batch refunding refunded credited credited_to_due
        refunded_tax paid_apart to_balance reversed""",
        invoiced="content",
    ),
    Held(
        "credit_notes",
        own.by_account,
        "number serial sequence invoice account attempt cause currency total tax layout issued_at",
        invoiced="content",
    ),
    Held("collections", own.by_account, "account id at kind currency amount fee invoice round paid_by", "item"),
    Held(
        "subscriptions",
        own.by_account,
        """serial id generation account state schedule grants metering dunning pending_line_count purchase mrr
        started_at ended_at""",
    ),
    Held("allocations", own.by_account, "invoice attempt account currency minor"),
    Held("balance_entries", own.by_account, "id account at cause currency minor invoice attempt"),
    Held("reversals", own.by_account, "id invoice account currency amount at by_seller by_gateway"),
    Held("coupon_uses", own.by_account, "account code"),
    Held("mrr_movements", own.by_account, "id account clock currency at month subscription kind minor"),
    Held("dunning_movements", own.by_account, "id account clock currency at month invoice kind minor"),
    Held("claims", own.claims, "debt attempt"),
    Held("reported_reversals", own.reported_reversals, "gateway id charge shares undone"),
    Held("dispute_entries", own.dispute_entries, "gateway charge id won minor at opened_at reported_as matched"),
    Held(
        "found_movements",
        own.by_account,
        """gateway reference kind attempt account method debt invoices more_invoices refund_of currency minor at
        taken_by spare problem settled""",
    ),
    Held(
        "usage_tallies",
        own.by_subscription,
        "subscription starts_at meter events total highest latest latest_at room room_for",
    ),
    Held("usage_alerts", own.by_subscription, "subscription month meter percent"),
    Held(
        "usage_charges",
        own.by_subscription,
        "subscription month meter closing month_end invoice late events quantity minor",
    ),
    Held("wakeups", own.by_account, "workflow account clock next_at woken_by attention broken chain interrupted"),
    Held("interrupted_runs", own.interrupted_runs, "run how workflow workflow_id chain at taken recovered"),
    Held("template_faults", own.by_account, "version template account cause at"),
    Held("api_keys", None, "name role digest created_at revoked_at"),
    Held("clocks", None, "id now"),
    Held("console_sessions", None, "digest key expires_at"),
    Held("counters", None, "name value"),
    Held("coupons", None, "code uses"),
    Held("layouts", None, "id sources"),
    Held("policies", None, "number serial at id toml logo live gateways"),
    Held("skipped_numbers", None, "id series first last hold restored_at"),
    Held(
        "webhook_endpoints",
        None,
        "id url types secret old_secret old_secret_until position try_at lease failures failing_since fault",
    ),
)
