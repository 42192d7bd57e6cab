"""What can go wrong, by name."""

from enum import StrEnum


class Code(StrEnum):
    """Why a command was refused."""

    INVALID = "invalid"
    NOT_FOUND = "not_found"
    ALREADY_EXISTS = "already_exists"
    NOT_ADMIN = "not_admin"
    KEY_CONFLICT = "key_conflict"
    SELLER_ONLY = "seller_only"
    PAYMENT_DECLINED = "payment_declined"
    NO_PAYMENT_METHOD = "no_payment_method"
    PAYMENT_OVERDUE = "payment_overdue"
    PAYMENT_PENDING = "payment_pending"
    NOT_REFUNDABLE = "not_refundable"
    ON_HOLD = "on_hold"
    INSUFFICIENT_CREDITS = "insufficient_credits"
    NOT_ENTITLED = "not_entitled"
    NO_FREE_SEAT = "no_free_seat"
    LAST_ADMIN = "last_admin"
    LAST_FAILURE_RECIPIENT = "last_failure_recipient"
    ENDED = "ended"


class DuebookError(Exception):
    """An error whose message is one sentence for a person, with no secret or personal detail in it."""


class Refused(DuebookError):
    """A command was refused, and changed nothing but the record of a decline."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class BadInput(DuebookError):
    """A file, flag or setting is wrong."""


class Unavailable(DuebookError):
    """Temporal, the database or a program is out of reach. A command is safe to repeat with the same key."""
