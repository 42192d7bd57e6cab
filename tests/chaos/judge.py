"""The verdict. It rests on what the gateway and the mail server saw, and only then on the books."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from activities.reconcile.audit import differences

EPOCH = datetime.fromtimestamp(0, UTC)


@dataclass
class Verdict:
    counts: dict
    faults: list


def charged_twice(gateway):
    return [debt for debt, times in Counter(each.debt for each in gateway.list_since(EPOCH)).items() if times > 1]


def judge(world, owed, mails):
    """`owed` gives each account's debt, and `mails` is all that the SMTP server accepted."""
    moved = list(world.sandbox.list_since(EPOCH))
    charges = Counter(each.debt for each in moved)
    twice = charged_twice(world.sandbox)
    missed = [debt for debt in owed.values() if not charges[debt]]
    faults = [f"charged {charges[debt]} times: {debt}" for debt in twice] + [f"missed: {debt}" for debt in missed]
    faults += [
        f"not owed: {each.kind} of {each.amount} for {each.debt}"
        for each in moved
        if (each.kind, each.debt, str(each.amount)) != ("charge", owed.get(each.account), "36.00")
    ]

    numbers = {each.account: each.invoices[0] for each in moved}
    gaps = sorted({f"INV-{count:06d}" for count in range(1, len(owed) + 1)} - set(numbers.values()))
    faults += [f"no charge has the number {number}" for number in gaps]

    receipts, copies = defaultdict(set), 0
    for mail in mails:
        account = mail["To"].addresses[0].username
        if any(numbers.get(account, "none") in part.get_filename() for part in mail.iter_attachments()):
            receipts[account].add(mail["Message-ID"])
            copies += 1
        else:
            faults.append(f"a mail that is no receipt: {account}, {mail['Subject']}")
    faults += [f"{len(receipts[name])} receipts: {name}" for name in owed if len(receipts[name]) != 1]

    listed = [f"reconcile: {each.kind} {each.of}: {each.message}" for each in differences(world)]
    distinct = sum(map(len, receipts.values()))
    counts = {
        "renewals due": len(owed),
        "charges in the gateway's record": len(moved),
        "charged twice": len(twice),
        "missed": len(missed),
        "gaps in the invoice numbers": len(gaps),
        "receipts": distinct,
        "receipts handed over again, with the same Message-ID": copies - distinct,
        "differences that `reconcile` lists": len(listed),
    }
    return Verdict(counts, faults + listed)
