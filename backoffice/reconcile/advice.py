"""What a person is told to do about money that adoption could not take in, or not all of it."""

from typing import NamedTuple, assert_never

from duebook.money import Money
from models.invoices import Invoice
from models.restores import RecoveredTransfer
from rules.debts import Debt, DebtKind


class Advice(NamedTuple):
    """What a person has to do, and whether the account is held until then."""

    text: str
    holds_account: bool = False


LOST_INVOICES = Advice(
    "It paid invoices that are not in the books, and that must not be charged again. The account is held: "
    "complete those services again, close their invoices with `record_payment`, then release it.",
    holds_account=True,
)


_EVENTS = "usage events again, with their ids and `used_at`"


def send_again(problem: str, *, usage: bool = False) -> Advice:
    lost = f"{_EVENTS}, and any lost commands" if usage else "lost commands again"
    return Advice(f"{problem} The account is held: send its {lost}, adopt again, then release it.", holds_account=True)


_AFTER_RELEASE = (
    "release the account, and enter lost part payments and credits on the invoices that are then issued. "
    "Adopt once more only if `reconcile` still lists this."
)
EARLIER_ON_TERMS = Advice(
    "What it paid for does not follow from the books, as when an earlier invoice on terms was open or paid by "
    "transfer. The account is held: send its lost commands and usage events, and adopt again. If that does not "
    f"take it in, {_AFTER_RELEASE}",
    holds_account=True,
)


def paid_the_rest(invoice: Invoice) -> Advice:
    owed = f"{invoice.number} has {invoice.amount_due.with_code} due in the books"
    return send_again(f"{owed}, so a part payment or a credit is lost.")


def other_sum(found: RecoveredTransfer, due: Money, *, usage: bool, on_terms: bool) -> Advice:
    advice = _other_sum(found, due, usage=usage)
    if due.minor < found.minor:
        return advice._replace(text=f"{advice.text} A lost `adjust_balance` has the same effect.")
    more = "A lost `adjust_balance`, or a credit or overpayment that went to the balance, has the same effect."
    if on_terms:
        more += f" If it paid what a part payment or a credit had left, {_AFTER_RELEASE}"
    return advice._replace(text=f"{advice.text} {more}")


def _other_sum(found: RecoveredTransfer, due: Money, *, usage: bool) -> Advice:
    bill, change = f"The books would bill {due.with_code}", "a change of plan, seats, price, discount or tax"
    if not usage:
        return send_again(f"{bill}, so {change} is lost.")
    if due.minor < found.minor:
        return send_again(f"{bill}, so usage events are lost, or {change}.", usage=True)
    late = "If they were late, release the account as it is: this money will pay the invoice, and no more is charged."
    advice = send_again(f"{bill}, so it has events that were late or voided, or {change} is lost.")
    return advice._replace(text=f"{advice.text} {late}")


def ended_at_once(found: RecoveredTransfer) -> Advice | None:
    """A gateway does not show when or why the subscription ended, so adoption leaves that to the seller."""
    if not ((debt := Debt.parse(found.debt)) and debt.kind is DebtKind.CLOSING and "/" in debt.key):
        return None
    return Advice(
        f"Its subscription ended at once, and the books lack that. The account is held: send its {_EVENTS}, adopt "
        "again, and only then `cancel` it with `now`. This money will pay the closing invoice. Then release it.",
        holds_account=True,
    )


def lost_command(found: RecoveredTransfer) -> Advice | None:
    """For the kinds of debt that come back only when their command is sent again."""
    match kind := debt.kind if (debt := Debt.parse(found.debt)) else None:
        case DebtKind.PURCHASE:
            text = "The purchase is not in the books. Send it again with its old key: this money will pay it."
        case DebtKind.FEE:
            text = "The collection is not in the books. Record it again with its old id: this money will pay its fee."
        case DebtKind.MONTHLY_FEES:
            text = "The collections whose fees it paid are not in the books. "
            text += "Record them again: this money will pay them."
        case DebtKind.SERVICE:
            text = "The service is not in the books. Complete it again with its old id: this money will pay it."
        case DebtKind.REISSUE:
            return _lost_reissue(debt.key if debt else "")
        case DebtKind.RENEWAL | DebtKind.USAGE | DebtKind.CLOSING | DebtKind.CONSOLIDATED | None:
            return None
        case _:
            assert_never(kind)
    return Advice(text)


def _lost_reissue(first: str) -> Advice:
    """The account is held because the first invoice may still be open in the books, and would be collected."""
    advice = send_again(f"It is for the invoice that replaced {first}, and that `reissue_invoice` is lost.")
    gone = (
        f"If {first} is lost too, mark this `--settled`, and before the release give the account a payment's sum with "
        "`adjust_balance`: that pays the invoice when it is issued again."
    )
    return advice._replace(text=f"{advice.text} {gone}")


def not_in_books(found: RecoveredTransfer) -> Advice:
    return lost_command(found) or Advice("What it paid for is not in the books; enter that again, or refund it.")


def advice_on(found: RecoveredTransfer) -> str:
    if not found.spare:
        return found.problem or not_in_books(found).text
    spare = (
        f"{Money(found.spare, found.currency).with_code} of it paid fees that are not in the books, and will pay the "
        "account's next ones. Record the lost collections again; refund what is then left, and mark it `--settled`."
    )
    return f"{spare} {found.problem or ''}".strip()
