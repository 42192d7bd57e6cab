"""What always holds within the books. Each check is one statement, so billing can go on meanwhile."""

from collections.abc import Iterator
from datetime import UTC, datetime

from sqlalchemy import bindparam, text
from sqlmodel import Session, col, select

from backoffice.reconcile.numbers import SERIES
from billing.resources import Resources
from models.columns import UtcInstant
from models.coupons import CouponUse
from models.invoices import CreditNote, Invoice
from models.payments import OFFLINE
from models.restores import Skipped
from models.subscriptions import Subscription, schedule_has
from models.unreadable import KEEPING, is_readable, readable
from rules.debts import DebtKind
from rules.policy import Series
from rules.value import Value

_STREAM = {"yield_per": 500}


class Difference(Value):
    """A broken invariant, or a mismatch between the books and a gateway."""

    kind: str
    """A short name that stays the same, for programs."""
    of: str
    """The gateway's reference, or the number or id in the books."""
    message: str
    account: str | None = None
    gateway: str | None = None


_INVOICES = "SELECT i.number, i.account FROM invoices i"
_REPLACES = f"substr(i.debt, 1, {len(DebtKind.REISSUE) + 1}) = '{DebtKind.REISSUE}/'"
CHECKS = {
    ("payment", "What it shows as paid is not the total that paid attempts have allocated to it."): f"""
        {_INVOICES} LEFT JOIN (SELECT p.invoice, sum(p.minor) AS total FROM allocations p
        JOIN attempts a ON a.id = p.attempt AND a.state = 'paid' AND a.kind = 'charge' GROUP BY p.invoice) paid
        ON paid.invoice = i.serial WHERE i.issued_at >= :since
        AND i.total - i.from_balance - i.credited_to_due - i.due <> coalesce(paid.total, 0)""",
    ("payment", "Its sum is not the total that it has allocated to invoices and to the balance."): """
        SELECT a.id, a.account FROM attempts a JOIN (
            SELECT attempt, minor FROM allocations
            UNION ALL SELECT attempt, minor FROM balance_entries WHERE cause = 'overpayment'
        ) p ON p.attempt = a.id WHERE a.created_at >= :since
        GROUP BY a.id, a.account, a.minor HAVING sum(p.minor) <> a.minor""",
    ("payment", "This entry of the balance is an overpayment that no payment of its invoice made."): """
        SELECT e.id, e.account FROM balance_entries e LEFT JOIN allocations p ON p.attempt = e.attempt
        AND p.invoice = e.invoice WHERE e.at >= :since AND e.cause = 'overpayment' AND p.attempt IS NULL""",
    ("one_payment", "It took money that pays no debt, and that is not on its way back."): """
        SELECT a.id, a.account FROM attempts a LEFT JOIN (
            SELECT attempt AS id FROM allocations JOIN invoices ON serial = invoice
            UNION SELECT paid_by FROM collections
            UNION SELECT refund_of FROM rounds WHERE purpose = 'refund' AND state IN ('open', 'paid')
        ) used ON used.id = a.id WHERE a.created_at >= :since AND a.kind = 'charge' AND a.state = 'paid'
        AND used.id IS NULL""",
    # Only a payment by hand can be a part, which keeps no claim. A reissue leaves the claim under the first debt.
    ("claim", "Its payment does not hold the claim on it."): f"""
        {_INVOICES} JOIN allocations p ON p.invoice = i.serial JOIN attempts a ON a.id = p.attempt
        LEFT JOIN claims c ON c.attempt = p.attempt AND (c.debt = i.debt OR {_REPLACES})
        WHERE i.issued_at >= :since AND i.due = 0 AND (i.kind <> 'purchase' OR i.collection <> 'automatic')
        AND (a.gateway <> '{OFFLINE}' OR (i.credited_to_due = 0 AND i.from_balance = 0 AND NOT {_REPLACES}))
        AND coalesce(a.round, '') NOT IN (SELECT debt FROM claims WHERE attempt = a.id)
        GROUP BY i.number, i.account HAVING count(c.debt) = 0""",
    ("claim", "It is open, and the claim of an earlier payment keeps the rest from being paid."): f"""
        {_INVOICES} JOIN claims c ON c.debt = i.debt JOIN attempts a ON a.id = c.attempt
        WHERE i.status = 'open' AND a.state = 'paid'""",
    ("claim", "It is claimed by an attempt that is neither paid nor undecided."): """
        SELECT c.debt, a.account FROM claims c LEFT JOIN attempts a ON a.id = c.attempt
        WHERE a.id IS NULL OR a.state NOT IN ('paid', 'undecided')""",
    ("claim", "It is undecided, and no open round is asking about it."): """
        SELECT a.id, a.account FROM attempts a LEFT JOIN rounds r ON r.id = a.round AND r.attempt = a.id
        WHERE a.state = 'undecided' AND r.due_at IS NULL""",
    ("refund", "What it shows as refunded is not the total of its credit notes."): f"""
        {_INVOICES} LEFT JOIN (SELECT invoice, sum(CASE WHEN cause = 'refund' THEN total ELSE 0 END) AS total,
        sum(tax) AS tax FROM credit_notes GROUP BY invoice) n ON n.invoice = i.serial
        WHERE i.issued_at >= :since AND (i.refunded <> coalesce(n.total, 0) OR i.refunded_tax <> coalesce(n.tax, 0))""",
    ("credit", "What it shows as credited is not the total of its credit notes."): f"""
        {_INVOICES} LEFT JOIN (SELECT invoice, sum(total) AS total FROM credit_notes WHERE cause <> 'refund'
        GROUP BY invoice) n ON n.invoice = i.serial WHERE i.issued_at >= :since
        AND (i.credited <> coalesce(n.total, 0) OR i.credited_to_due > i.credited)""",
    ("credit", "A reissued invoice is credited in full, has nothing due, and names its replacement."): f"""
        {_INVOICES} LEFT JOIN invoices later ON later.serial = i.replaced_by AND later.account = i.account
        WHERE i.status = 'reissued' AND i.issued_at >= :since
        AND (later.serial IS NULL OR i.credited <> i.total OR i.due <> 0)""",
    ("refund", "What it has reserved for refunds is not the total of those under way."): f"""
        {_INVOICES} LEFT JOIN (SELECT invoice, sum(minor + to_balance) AS total FROM rounds
        WHERE purpose = 'refund' AND due_at IS NOT NULL GROUP BY invoice) r ON r.invoice = i.serial
        WHERE i.issued_at >= :since AND i.refunding <> coalesce(r.total, 0)""",
    ("refund", "It returned money for an invoice, and has no credit note of that sum."): """
        SELECT a.id, a.account FROM attempts a JOIN rounds r ON r.id = a.round
        LEFT JOIN credit_notes n ON n.attempt = a.id AND n.total = a.minor + r.to_balance
        WHERE a.created_at >= :since
        AND a.kind = 'refund' AND a.state = 'paid' AND r.invoice IS NOT NULL AND n.serial IS NULL""",
    ("refund", "What it shows as reversed is not the total of its reversals."): f"""
        {_INVOICES} LEFT JOIN (SELECT invoice, sum(amount) AS total FROM reversals GROUP BY invoice) r
        ON r.invoice = i.serial WHERE i.issued_at >= :since AND i.reversed <> coalesce(r.total, 0)""",
    # A purchase that is under way has set its share aside, with no entry yet.
    ("balance", "Its balance is not the total of its entries."): """
        SELECT a.id, a.id FROM accounts a LEFT JOIN (SELECT account, sum(minor) AS total FROM balance_entries
        GROUP BY account) e ON e.account = a.id WHERE a.balance <> coalesce(e.total, 0)
        AND a.id NOT IN (SELECT account FROM rounds WHERE purpose = 'purchase' AND due_at IS NOT NULL)""",
    ("balance", "What it took from the balance and gave back is not the total of its entries."): f"""
        {_INVOICES} LEFT JOIN (SELECT invoice, sum(minor) AS total FROM balance_entries WHERE cause <> 'overpayment'
        GROUP BY invoice) e ON e.invoice = i.serial LEFT JOIN (SELECT invoice, sum(to_balance) AS total FROM rounds
        WHERE purpose = 'refund' AND due_at IS NOT NULL GROUP BY invoice) r ON r.invoice = i.serial
        LEFT JOIN credit_notes v ON v.invoice = i.serial AND v.cause = 'void'
        WHERE i.issued_at >= :since AND coalesce(e.total, 0) + coalesce(r.total, 0)
        <> i.to_balance + i.credited - coalesce(v.total, 0) - i.credited_to_due - i.from_balance
        + CASE WHEN i.status = 'void' THEN i.total - i.credited_to_due - i.due ELSE 0 END""",
    ("balance", "This entry of the balance is for no invoice of its account."): """
        SELECT e.id, e.account FROM balance_entries e LEFT JOIN invoices i ON i.serial = e.invoice
        AND i.account = e.account WHERE e.at >= :since AND e.cause NOT IN ('import', 'adjustment')
        AND i.serial IS NULL""",
    ("coupon", "Its count of uses is not the number of accounts that have used it."): """
        SELECT code, NULL FROM (SELECT code, uses FROM coupons UNION ALL SELECT code, -1 FROM coupon_uses) counted
        GROUP BY code HAVING sum(uses) <> 0""",
    ("usage", "Some of its usage is marked as invoiced, on an invoice that it does not have."): """
        SELECT DISTINCT s.id, s.account FROM usage_charges c JOIN subscriptions s ON s.serial = c.subscription
        LEFT JOIN invoices i ON i.serial = c.invoice AND i.subscription_serial = c.subscription
        WHERE c.invoice IS NOT NULL AND i.serial IS NULL""",
    ("usage", "It is for more usage events than their month has."): f"""
        {_INVOICES} JOIN usage_charges c ON c.invoice = i.serial WHERE i.issued_at >= :since AND c.events > (
            SELECT coalesce(sum(t.events), 0) FROM usage_tallies t WHERE t.subscription = c.subscription
            AND t.meter = c.meter AND t.starts_at >= c.month AND t.starts_at < c.month_end
        ) GROUP BY i.number, i.account""",
    ("period", "The invoice that it waits for is not open."): """
        SELECT s.id, s.account FROM subscriptions s LEFT JOIN invoices i ON i.subscription_serial = s.serial
        AND i.dunned WHERE i.status <> 'open' OR (s.dunning IS NOT NULL AND i.serial IS NULL)""",
    ("workflow", "It has work ahead, and nothing would wake it. Run `duebook recover`."): """
        SELECT w.name, w.account FROM (
            SELECT 'subscription/' || id AS name, account FROM subscriptions WHERE ended_at IS NULL
            UNION SELECT owner, account FROM rounds WHERE due_at IS NOT NULL
        ) w LEFT JOIN wakeups ON wakeups.workflow = w.name WHERE wakeups.workflow IS NULL""",
    ("workflow", "It has stopped until a person releases its account; `duebook explain` says why."): """
        SELECT workflow, account FROM wakeups WHERE broken IS NOT NULL""",
    ("restored", "The books were restored from a backup. Run `duebook reconcile --adopt`."): """
        SELECT id, NULL FROM holds WHERE restored AND ended_at IS NULL""",
}
"""For the kind and the message of each difference, SQL for the name and the account of each row that has it."""


def broken_invariants(resources: Resources, since: datetime | None) -> Iterator[Difference]:
    """Numbers are checked from the first, whatever `since` is."""
    since = since or datetime.fromtimestamp(0, UTC)
    with resources.db.read() as session:
        for name in SERIES:
            yield from _numbers(session, name, getattr(resources.policy.numbering, name))
        for (kind, message), offenders in CHECKS.items():
            dated = [bindparam("since", since, UtcInstant)] if ":since" in offenders else []
            query = text(offenders).bindparams(*dated).execution_options(**_STREAM)
            for name, account in session.connection().execute(query):
                yield Difference(kind=kind, of=str(name), account=account, message=message)
        yield from _totals(session, since)
        yield from _periods(session, since)
        yield from _coupons(session)


def _numbers(session: Session, name: str, series: Series) -> Iterator[Difference]:
    # The number that the counter gives next stands last, so that a gap at the end shows too.
    query = f"""SELECT previous, sequence FROM (SELECT sequence, lag(sequence) OVER (ORDER BY sequence) AS previous
        FROM (SELECT sequence FROM {name} WHERE sequence = CAST(sequence AS BIGINT)
        UNION ALL SELECT value + 1 FROM counters WHERE name = '{name}') used) pairs WHERE sequence <> previous + 1"""
    skipped = list(readable(session, select(Skipped).where(Skipped.series == name).order_by(col(Skipped.first))))
    connection = session.connection()
    for previous, sequence in connection.execute(text(query).execution_options(**_STREAM)):
        if sequence == previous:
            yield Difference(kind="number", of=series.number(sequence), message="It is used twice, or is about to be.")
            continue
        missing = max(previous + 1, series.first)
        for each in skipped:
            missing = each.last + 1 if each.first <= missing <= each.last else missing
        if missing < sequence:
            message = f"The numbers from here to {series.number(sequence - 1)} are missing."
            yield Difference(kind="number", of=series.number(missing), message=message)
    for serial, account in connection.execute(text(f"SELECT serial, account FROM {name} WHERE number IS NULL")):
        yield Difference(kind="number", of=serial, account=account, message="It has no number.")


def _totals(session: Session, since: datetime) -> Iterator[Difference]:
    invoices = select(Invoice).where(Invoice.issued_at >= since, col(Invoice.kind) != "fees")
    notes = select(CreditNote).where(CreditNote.issued_at >= since)
    for documents in (invoices, notes):
        for document in readable(session, documents):
            bill = document.content.bill
            if (document.total, document.tax) != (bill.total.minor, bill.tax_amount.minor):
                message = f"Its total in the books is not the {bill.total.with_code} of its lines and tax."
                yield Difference(kind="total", of=str(document.number), account=document.account, message=message)


def _coupons(session: Session) -> Iterator[Difference]:
    """A use is never taken back once its discount has started, so a later statement may look for it."""
    for each in readable(session, select(Subscription).where(schedule_has("coupon"))):
        code = each.schedule.discount.coupon if each.schedule.discount else None
        if code and session.get(CouponUse, (each.account, code.lower())) is None:
            message = f"It has coupon {code}, and no use of that is recorded for its account."
            yield Difference(kind="coupon", of=each.id, account=each.account, message=message)


def _periods(session: Session, since: datetime) -> Iterator[Difference]:
    """Each renewal begins where the period before it ended."""
    periodic = select(Invoice).where(Invoice.issued_at >= since, col(Invoice.kind).in_(["purchase", "renewal"]))
    serial = col(Invoice.subscription_serial)
    in_order = periodic.where(serial.is_not(None)).order_by(serial, Invoice.serial)
    subscription_serial, ended = None, None
    for invoice in session.exec(in_order, execution_options=_STREAM | KEEPING):
        if not is_readable(invoice):
            ended = None
            continue
        bill = invoice.content.bill
        if bill.period_start is None or invoice.content.replaces:
            continue
        follows = invoice.subscription_serial == subscription_serial and invoice.kind == "renewal"
        if follows and ended and bill.period_start != ended:
            fault = "overlaps the one before" if bill.period_start < ended else "leaves a gap after the one before"
            message = f"Its period {fault}."
            yield Difference(kind="period", of=str(invoice.number), account=invoice.account, message=message)
        subscription_serial, ended = invoice.subscription_serial, bill.period_end
