"""The values that commands are made of, and their limits."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StrictInt,
    StringConstraints,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import ErrorDetails

from duebook.money import DECIMALS

ID_PATTERN = r"^[A-Za-z0-9_.-]{1,128}$"
MAX_COMMAND_BYTES = 65_536
MAX_SEATS = 1_000_000
MAX_PRODUCTS = 100
MAX_AMOUNT = 1_000_000_000
MAX_CREDITS = 100_000_000
MAX_PERIODS = 1_200
MAX_USAGE = 10**15
MAX_METADATA = 50
FIRST_YEAR, LAST_YEAR = 1900, 9000

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff]")
_EMAIL = re.compile(r"""[^\s@<>()\[\],;:\\"]+@[^\s@<>()\[\],;:\\".]+(\.[^\s@<>()\[\],;:\\".]+)*""")
_AMOUNT = r"^-?[0-9]{1,12}(\.[0-9]{1,12})?$"
_QUANTITY = re.compile(r"^[0-9]{1,16}(\.[0-9]{1,6}0{0,12})?$")


def rfc3339(instant: datetime) -> str:
    return instant.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def share_of(percent: object) -> Decimal:
    """`"8.25%"` is 0.0825."""
    found = re.fullmatch(r"\s*([0-9]{1,3}(?:\.[0-9]{1,6})?)\s*%\s*", percent) if isinstance(percent, str) else None
    if not found or Decimal(found[1]) > 100:
        raise ValueError('expected a percentage from "0%" to "100%", such as "8.25%"')
    return Decimal(found[1]) / 100


def as_percent(share: Decimal) -> str:
    return f"{(share * 100).normalize():f}%"


def exact_number(text: str) -> Decimal | float:
    """For `json.loads`, since a float keeps only 15 of a quantity's 22 digits. A vast exponent is not spelt out."""
    return float(text) if len(text.lower().partition("e")[2]) > 4 else Decimal(text)


def _text(value: str) -> str:
    if _CONTROL.search(value):
        raise ValueError("control characters are not allowed")
    return value


def _id(value: Any) -> Any:
    if not isinstance(value, str) or not re.fullmatch(ID_PATTERN, value):
        raise ValueError("expected an id of 1 to 128 letters, digits, '_', '.' or '-'")
    return value


def _email(value: str) -> str:
    if not _EMAIL.fullmatch(_text(value)):
        raise ValueError("expected one email address, such as ada@example.com")
    return value


def _currency(value: str) -> str:
    if value.upper() not in DECIMALS:
        raise ValueError("expected an ISO 4217 currency code, such as USD")
    return value.upper()


def _instant(value: Any) -> datetime:
    try:
        instant = value if isinstance(value, datetime) else datetime.fromisoformat(value.upper())
    except (AttributeError, TypeError, ValueError):
        raise ValueError("expected an instant such as 2027-01-10T10:00:00Z") from None
    if instant.tzinfo is None:
        raise ValueError("expected an instant with its offset, such as 2027-01-10T10:00:00Z")
    if not FIRST_YEAR <= instant.year <= LAST_YEAR:
        raise ValueError(f"expected a year from {FIRST_YEAR} to {LAST_YEAR}")
    return instant.astimezone(UTC).replace(microsecond=0)


def _signed_amount(value: Any) -> Decimal:
    text = f"{value:f}" if isinstance(value, Decimal) else str(value) if type(value) in (str, int, float) else ""
    if not re.fullmatch(_AMOUNT, text):
        raise ValueError('expected a sum such as "36.00"')
    if abs(Decimal(text)) > MAX_AMOUNT:
        raise ValueError(f"expected a sum of at most {MAX_AMOUNT:,}")
    return Decimal(text)


def _not_negative(value: Decimal) -> Decimal:
    if value < 0:
        raise ValueError("expected a sum that is not negative")
    return value


def _quantity(value: Any) -> Decimal:
    if type(value) is int and 0 <= value <= MAX_USAGE:
        return Decimal(value)
    number = Decimal(str(value)) if type(value) is float else value  # 1e-06 is a valid quantity.
    if type(value) is float and value >= 1e9 and len(number.normalize().as_tuple().digits) > 15:
        raise ValueError("expected a string, since a floating-point number loses digits after the 15th")
    text = f"{number:f}" if isinstance(number, Decimal) else number if type(number) is str else ""
    if not _QUANTITY.fullmatch(text) or Decimal(text) > MAX_USAGE:
        raise ValueError(f"expected a number from 0 to {MAX_USAGE:,}, with at most 6 decimal places")
    return Decimal(text)


def _month(value: str) -> str:
    if not re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", value) or not FIRST_YEAR <= int(value[:4]) <= LAST_YEAR:
        raise ValueError("expected a year and month, such as 2027-06")
    return value


Id = Annotated[str, BeforeValidator(_id), WithJsonSchema({"type": "string", "pattern": ID_PATTERN})]
Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200), AfterValidator(_text)]
LongText = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000), AfterValidator(_text)
]
Token = Annotated[str, StringConstraints(min_length=1, max_length=255), AfterValidator(_text)]
WebAddress = Annotated[str, StringConstraints(max_length=2000, pattern=r"^https?://[!-~]+$")]
Email = Annotated[str, StringConstraints(strip_whitespace=True, max_length=254), AfterValidator(_email)]
Currency = Annotated[str, AfterValidator(_currency)]
Month = Annotated[str, AfterValidator(_month)]
Instant = Annotated[datetime, BeforeValidator(_instant), PlainSerializer(rfc3339, return_type=str, when_used="json")]
SignedAmount = Annotated[
    Decimal,
    BeforeValidator(_signed_amount),
    PlainSerializer(lambda amount: f"{amount:f}", return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "pattern": _AMOUNT, "examples": ["36.00"]}),
]
Amount = Annotated[SignedAmount, AfterValidator(_not_negative)]
UsageQuantity = Annotated[
    Decimal,
    BeforeValidator(_quantity),
    PlainSerializer(lambda quantity: f"{quantity:f}", return_type=str, when_used="json"),
    WithJsonSchema({"anyOf": [{"type": "string", "pattern": _QUANTITY.pattern}, {"type": "number", "minimum": 0}]}),
]
SeatCount = Annotated[StrictInt, Field(ge=0, le=MAX_SEATS)]
Seats = Annotated[dict[Id, SeatCount], Field(min_length=1, max_length=MAX_PRODUCTS)]
Percent = Annotated[str, BeforeValidator(lambda value: as_percent(share_of(value)))]
Periods = Annotated[StrictInt, Field(ge=1, le=MAX_PERIODS)]
NetDays = Annotated[StrictInt, Field(ge=1, le=180)]
Metadata = Annotated[
    dict[
        Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_.-]{1,40}$")],
        Annotated[str, StringConstraints(max_length=500), AfterValidator(_text)],
    ],
    Field(max_length=MAX_METADATA),
]
Cycle = Literal["monthly", "quarterly", "semiannual", "annual"]
Group = Literal["advance_billing", "payment", "payment_failure", "card_expiry", "fee_invoice"]
SmsStatus = Literal["sent", "delivered", "rejected", "failed"]


class Fields(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, data: Any) -> Any:
        return {name: value for name, value in data.items() if value is not None} if isinstance(data, dict) else data


class Method(Fields):
    """A card or PayPal agreement that a gateway holds. Card numbers never reach Duebook."""

    id: Id
    """Your own name for it, such as `visa`."""
    token: Token
    """The gateway's token. In the sandbox, its first behaviour."""
    gateway: Id | None = None
    """`sandbox` if left out; required once a live gateway is configured."""
    kind: Literal["card", "paypal"] = "card"
    expires: Month | None = None
    """The card's last month, such as `2027-06`."""
    customer: Token | None = None
    """The gateway's own id for the customer."""
    label: Text | None = None
    """How mails and pages name it, such as `Visa 4242`."""


class Address(Fields):
    """The business address on invoices, which also decides the tax."""

    street: Text | None = None
    city: Text | None = None
    state: Text | None = None
    """An ISO 3166-2 code such as `TX`, where tax rates go by state."""
    postal_code: Text | None = None
    country: Text | None = None
    """An ISO 3166 code such as `US`."""

    @model_validator(mode="before")
    @classmethod
    def _blank_is_absent(cls, data: Any) -> Any:
        return {name: value for name, value in data.items() if value != ""} if isinstance(data, dict) else data


def faults_of(error: ValidationError) -> list[str]:
    """Each fault, after its place. Values may be personal, so none is quoted."""
    return list(dict.fromkeys(_describe_one(fault) for fault in error.errors(include_url=False)))


def describe(error: ValidationError) -> str:
    """The first few faults."""
    faults = faults_of(error)
    more = f"; and {len(faults) - 3} more" if len(faults) > 3 else ""
    return "; ".join(faults[:3]) + more


def _describe_one(fault: ErrorDetails) -> str:
    # A part in brackets is pydantic's own, such as the arm of a union.
    parts = [str(part) for part in fault["loc"] if not str(part).startswith("[")]
    place = ".".join(part if re.fullmatch(ID_PATTERN, part) else "?" for part in parts)
    match fault["type"]:
        case "missing":
            return f"{place} is required"
        case "extra_forbidden":
            return f"{place} is not a known field"
        case "model_type" | "dict_type":
            message = "expected an object"
        case _:
            message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    message = message[:1].lower() + message[1:]
    return f"{place}: {message}" if place else message
