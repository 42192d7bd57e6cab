"""Refusal codes and exceptions."""

from typing import Self

from duebook.enums import OpenEnum

STOPPED = "has stopped and needs a person"
"""In a query's error, when its workflow cannot read its books. Temporal passes on only the message."""


class Code(OpenEnum):
    """Why a command was refused."""

    meaning: str

    def __new__(cls, name: str, meaning: str = "") -> Self:
        member = str.__new__(cls, name)
        member._value_, member.meaning = name, meaning
        return member

    INVALID = "invalid", "The command is malformed, names an unknown field, product or package, or passes a limit."
    NOT_FOUND = "not_found", "The thing that the command names does not exist, or its account was deleted."
    ALREADY_EXISTS = "already_exists", "That id is in use."
    NOT_ADMIN = "not_admin", "The contact in `by` is not an administrator of the account."
    KEY_CONFLICT = "key_conflict", "The key was used for another command, or with other fields."
    SELLER_ONLY = "seller_only", "A contact sent a command or a field that only the seller may."
    FORBIDDEN = "forbidden", "The API key's role does not allow it, or `actor` claims to be someone else."
    PAYMENT_DECLINED = "payment_declined", "Every method that was tried declined."
    NO_PAYMENT_METHOD = "no_payment_method", "There was no method that could be tried."
    PAYMENT_OVERDUE = "payment_overdue", "A renewal must be paid first."
    PAYMENT_PENDING = "payment_pending", "An undecided payment must be decided first."
    NOT_REFUNDABLE = "not_refundable", "The invoice is unpaid, too little of it is left, or the time has passed."
    COUPON_REFUSED = "coupon_refused", "The code is unknown, has expired, is used up, or is not for this subscription."
    ON_HOLD = "on_hold", "Billing is on hold."
    INSUFFICIENT_CREDITS = "insufficient_credits", "The SMS balance would go below zero."
    NOT_ENTITLED = "not_entitled", "The user holds no seat in a subscription that is active or in grace."
    NO_FREE_SEAT = "no_free_seat", "Every usable seat of the product is assigned."
    LAST_ADMIN = "last_admin", "No administrator would remain."
    LAST_FAILURE_RECIPIENT = "last_failure_recipient", "Nobody would get payment failure notices."
    ENDED = "ended", "The subscription is cancelled or permanently suspended."
    STALE = "stale", "A value in `expect` has changed."


class DuebookError(Exception):
    """An error whose message is one sentence for a person, with no secret or personal detail in it."""


class Refused(DuebookError):
    """A command was refused, and changed nothing but the record of a decline."""

    def __init__(self, code: Code, message: str, *, about: str | None = None) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message
        self.about = about
        """The field or limit at fault, if any. It is known only in the process that refused."""

    def __str__(self) -> str:
        return self.message


class BadInput(DuebookError):
    """A file, flag or setting is wrong."""


class Unavailable(DuebookError):
    """Temporal, the database or a program is out of reach. A command is safe to repeat with the same key."""
