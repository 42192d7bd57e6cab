"""The verdict. It rests on what the gateway and the mail server saw, and only then on the books."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlmodel import col, select

from backoffice.reconcile.audit import differences
from models.accounts import Account
from models.feed import EventRow
from models.invoices import Invoice
from models.subscriptions import Subscription
from tests.chaos.customers import CREDITS, REFUND
from tests.chaos.senders import is_metered

EPOCH = datetime.fromtimestamp(0, UTC)
OPENING_CREDITS = 25
SIGNAL_BEHIND = {("charge", "15.00"): "buy_credits", ("refund", REFUND): "refund"}


@dataclass
class Verdict:
    counts: dict
    faults: list


def transfers(gateway, *, metered=False):
    return [each for each in gateway.list_since(EPOCH) if is_metered(each.account) == metered]


def renewals(gateway):
    return [each for each in transfers(gateway) if each.kind == "charge" and each.debt.startswith("renewal/")]


def charged_twice(gateway):
    return [debt for debt, times in Counter(each.debt for each in renewals(gateway)).items() if times > 1]


def events(resources, *types):
    with resources.db.read() as session:
        return session.exec(select(EventRow).where(col(EventRow.type).in_(types))).all()


def unannounced(resources, runs):
    return sorted(runs - {each.details["run"] for each in events(resources, "workflow.interrupted")})


def cancels(resources):
    accepted = (each for each in events(resources, "command.accepted") if not is_metered(each.account))
    return Counter(each.account for each in accepted if each.details["command"] == "cancel")


def judge(resources, customers, senders, terminated):
    parts = [_renewals(resources, customers.owed), judge_signals(resources, customers), _mail(resources, customers)]
    parts.append(judge_usage(resources, senders))
    silent = [f"no event tells of the terminated run {run}" for run in unannounced(resources, terminated)]
    listed = [f"reconcile: {each.kind} {each.of}: {each.message}" for each in differences(resources)]
    counts = {"terminated runs that no event tells of": len(silent), "differences that `reconcile` lists": len(listed)}
    parts.append(Verdict(counts, silent + listed))
    return Verdict(
        {name: count for part in parts for name, count in part.counts.items()},
        [fault for part in parts for fault in part.faults],
    )


def _renewals(resources, owed):
    charged, twice = renewals(resources.sandbox), charged_twice(resources.sandbox)
    charges = Counter(each.debt for each in charged)
    missed = [debt for debt in owed.values() if not charges[debt]]
    faults = [f"charged {charges[debt]} times: {debt}" for debt in twice] + [f"missed: {debt}" for debt in missed]
    faults += [
        f"not owed: {each.amount} for {each.debt}"
        for each in charged
        if (each.debt, str(each.amount)) != (owed.get(each.account), "36.00")
    ]
    counts = {"renewals due": len(owed), "renewals in the gateway's record": len(charged)}
    return Verdict(counts | {"charged twice": len(twice), "missed": len(missed)}, faults)


def judge_signals(resources, customers):
    """All money but the renewals must answer to a signal. A `cancel` moves none, so the books vouch for it."""
    sent, effects, faults = customers.signals, Counter(), []
    renewed = {each.reference for each in renewals(resources.sandbox)}
    for each in transfers(resources.sandbox):
        if each.reference not in renewed:
            effects[
                each.account, SIGNAL_BEHIND.get((each.kind, str(each.amount)), f"{each.kind} of {each.amount}")
            ] += 1
    effects.update({(account, "cancel"): times for account, times in cancels(resources).items()})
    for account, name in sorted(sent | effects):
        if sent[account, name] != effects[account, name]:
            faults.append(f"{name} for {account}: sent {sent[account, name]}, took effect {effects[account, name]}")
    with resources.db.read() as session:
        for account, credits in session.exec(select(Account.id, Account.sms_credits)):
            if credits != (due := OPENING_CREDITS + CREDITS * sent[account, "buy_credits"]):
                faults.append(f"credits of {account}: {credits}, where {due} are due")
        for account, schedule in session.exec(select(Subscription.account, Subscription.schedule)):
            if schedule.cancelling != bool(sent[account, "cancel"]):
                faults.append(f"{'ends' if schedule.cancelling else 'renews'} against its customer's wish: {account}")
    counts = {
        "signals that Temporal accepted": sent.total(),
        "signals that took effect again": (effects - sent).total(),
        "signals lost": (sent - effects).total(),
    }
    return Verdict(counts, faults)


def judge_usage(resources, senders):
    """Both the gateway's charges and the invoices must add up to the events that the senders were told are stored."""
    charged, invoiced, kinds, answers = Counter(), Counter(), Counter(), senders.answers
    for each in transfers(resources.sandbox, metered=True):
        charged[each.account] += each.amount.amount
    with resources.db.read() as session:
        for invoice in session.exec(select(Invoice).where(col(Invoice.account).in_(senders.owed))):
            invoiced[invoice.account] += invoice.content.bill.total.amount
            kinds[invoice.kind] += 1
            kinds["late"] += sum("late" in line.description for line in invoice.content.bill.lines)
    wrong = [
        f"usage of {account}: {owed} owed, {invoiced[account]} invoiced, {charged[account]} charged"
        for account, owed in senders.owed.items()
        if not owed == invoiced[account] == charged[account]
    ]
    faults = wrong + [f"a usage event was refused: {message}" for message in senders.refusals]
    if answers["accepted"] > answers["events"]:
        faults.append(f"{answers['events']} usage events were accepted {answers['accepted']} times")
    counts = {
        "usage events stored": answers["events"],
        "usage events answered as repeats": answers["repeated"],
        "batches of usage that got no answer, or a 503": answers["missing"],
        "months of usage closed by a renewal": kinds["renewal"],
        "months of usage closed by a usage invoice": kinds["usage"],
        "lines for late usage": kinds["late"],
        "accounts whose usage was billed wrongly": len(wrong),
    }
    return Verdict(counts, faults)


def _mail(resources, customers):
    mailbox, sent = customers.mailbox, customers.signals
    faults, mails, gaps = [], defaultdict(list), []
    for series, command, renewal in (("INV", "buy_credits", 1), ("CN", "refund", 0)):
        wanted = {account: renewal + sent[account, command] for account in customers.owed}
        if renewal:
            wanted |= Counter(each.account for each in transfers(resources.sandbox, metered=True))
        for account, count in wanted.items():
            copies = [
                copy for number in mailbox.numbers(account, series) for copy in mailbox.documents[account][number]
            ]
            mails[series] += copies
            if len(set(copies)) != count:
                faults.append(f"{len(set(copies))} mails of the series {series}, where {count} are due: {account}")
        numbers = {number for account in wanted for number in mailbox.numbers(account, series)}
        gaps += sorted({f"{series}-{count:06d}" for count in range(1, sum(wanted.values()) + 1)} - numbers)
    faults += [f"no mail has the number {number}" for number in gaps]
    faults += [
        f"no receipt has the number that the gateway was told: {each.debt}"
        for each in renewals(resources.sandbox)
        if each.invoices[0] not in mailbox.documents[each.account]
    ]
    counts = {
        "gaps in the numbers": len(gaps),
        "receipts": len(set(mails["INV"])),
        "credit notes": len(set(mails["CN"])),
        "mails handed over again, with the same Message-ID": sum(len(ids) - len(set(ids)) for ids in mails.values()),
    }
    return Verdict(counts, faults + [f"a mail with no document: {stray}" for stray in mailbox.strays])
