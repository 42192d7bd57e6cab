"""Each account's money adds up. The sums come from the feed alone, and are then compared with the books."""

from collections import Counter
from decimal import Decimal

from sqlmodel import select

from models.accounts import Account
from models.invoices import Invoice


class Ledger:
    def __init__(self):
        self.net, self.balance = Counter(), Counter()
        """By account. `net` is invoiced, less credited, voided, paid and adjusted, plus refunded."""
        self.owner, self.uncredited, self.due = {}, {}, {}
        """By invoice. `due` has only those that are open."""
        self.voided = set()

    def enter(self, event):
        account, number = event.get("account"), event.get("invoice")
        match event["type"]:
            case "invoice.issued" if event["kind"] != "fees":
                self.issued(event)
            case "credit_note.issued" if number in self.voided:
                assert Decimal(event["total"]) == self.uncredited.pop(number), event
            case "credit_note.issued":
                self.net[account] -= (total := Decimal(event["total"]))
                self.uncredited[number] -= total
                if number in self.due:
                    self.due[number] = max(self.due[number] - total, 0)
            case "payment.succeeded" if event["invoices"]:
                self.paid(event["invoices"], Decimal(event["amount"]))
            case "invoice.paid":
                assert self.due.pop(number) < Decimal("0.50"), event
            case "invoice.voided":
                self.net[account] -= self.uncredited[number]
                self.voided.add(number)
                del self.due[number]
            case "refund.succeeded":
                self.net[account] += Decimal(event["amount"])
            case "balance.changed":
                self.balance[account] += Decimal(event["amount"])
                if event["cause"] == "adjust_balance":
                    self.net[account] -= Decimal(event["amount"])

    def issued(self, event):
        number, total, due = event["invoice"], Decimal(event["total"]), Decimal(event["due"])
        self.net[event["account"]] += total
        self.owner[number], self.uncredited[number] = event["account"], total
        self.due.pop(event.get("replaces"), None)
        if due or "replaces" not in event:
            self.due[number] = due

    def paid(self, numbers, amount):
        """One charge for several invoices, which may be of several accounts, pays exactly what each has due."""
        shares = {number: self.due[number] if len(numbers) > 1 else amount for number in numbers}
        assert sum(shares.values()) == amount, numbers
        for number, share in shares.items():
            self.net[self.owner[number]] -= share
            self.due[number] = max(self.due[number] - share, 0)


def check_accounts(billing, feed):
    ledger = Ledger()
    for event in feed:
        ledger.enter(event)
    open_invoices = billing.rows(select(Invoice).where(Invoice.status == "open"))
    assert ledger.due == {each.number: each.amount_due.amount for each in open_invoices}
    for account in billing.rows(select(Account)):
        still_open = sum(due for number, due in ledger.due.items() if ledger.owner[number] == account.id)
        assert ledger.net[account.id] == still_open - ledger.balance[account.id], account.id
        assert ledger.balance[account.id] * 100 == account.balance, account.id
