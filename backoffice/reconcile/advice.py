"""What a person is told to do about money that adoption could not take in, or not all of it."""

from typing import NamedTuple, assert_never

from duebook.money import Money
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


def send_again(problem: str) -> Advice:
    remedy = "The account is held: send its lost commands again, adopt again, then release it."
    return Advice(f"{problem} {remedy}", holds_account=True)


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
        case DebtKind.RENEWAL | DebtKind.USAGE | DebtKind.CLOSING | DebtKind.CONSOLIDATED | None:
            return None
        case _:
            assert_never(kind)
    return Advice(text)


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
