"""A seller's billing.toml, as checked values. The defaults are in defaults.toml."""

import re
from collections.abc import Callable
from datetime import time
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, StrictBool, StrictInt, model_validator

from duebook.fields import MAX_CREDITS, Amount, Currency, Cycle, Email, Fields, Id, LongText, Text
from duebook.money import Money
from rules.catalog import Coupon, Meter, Plan, Product, name_faults
from rules.cycles import CYCLES
from rules.documents import EInvoiceFormat
from rules.dunning_policy import DunningPolicies
from rules.journal_accounts import JournalAccounts
from rules.limits import Limits
from rules.places import country_code
from rules.setting_types import Duration, Prices, Share, price_in
from rules.tax_policy import TaxPolicy


def _time_of_day(value: Any) -> time:
    if isinstance(value, time) and value.tzinfo is None:
        return value
    found = re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", value) if isinstance(value, str) else None
    if not found:
        raise ValueError('expected a time of day from "00:00" to "23:59"')
    return time(int(found[1]), int(found[2]))


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'"{name}" is not a time zone; expected a name such as "America/New_York"') from None
    return name


def _pay_url(url: str) -> str:
    if not re.fullmatch(r"https?://([^\s{}]|\{(account|subscription|invoice)\})+", url):
        raise ValueError("expected an http or https address, which may hold {account}, {subscription} and {invoice}")
    return url


def _colour(colour: str) -> str:
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", colour):
        raise ValueError('expected a colour such as "#1f5fbf"')
    return colour


def _prefix(prefix: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_./-]{0,32}", prefix):
        raise ValueError("expected at most 32 letters, digits, '_', '.', '/' or '-'")
    # A number is part of web addresses, where browsers and proxies rewrite "//", "/./" and "/../".
    if any(not part.strip(".") for part in prefix.split("/")[:-1]):
        raise ValueError('expected more than dots before each slash, as in "FV/2027/"')
    return prefix


def _whole_percent(value: Any) -> int:
    if not (isinstance(value, str) and re.fullmatch(r"\s*[1-9][0-9]{0,3}\s*%\s*", value)):
        raise ValueError('expected a whole percentage from "1%" to "9999%"')
    return int(value.strip().removesuffix("%"))


TimeOfDay = Annotated[time, BeforeValidator(_time_of_day)]


class SellerPolicy(Fields):
    name: Text
    """The seller's name on invoices, mails and pages."""
    address: LongText
    """Its postal address."""
    email: Email
    """The sender of mails."""
    timezone: Annotated[str, AfterValidator(_zone)]
    """The time zone of auto pay."""
    country: Annotated[str, AfterValidator(country_code)] | None = None
    """Its ISO 3166 code. The reverse charge and e-invoices need it."""
    tax_id: Text | None = None
    """Shown on invoices."""
    bank_details: LongText | None = None
    """Where to send a bank transfer. Invoices on payment terms and their mails show it."""
    pay_url: Annotated[str, AfterValidator(_pay_url)] | None = None
    """Your own page for a notice's link, in place of the portal. It may hold {account}, {subscription}, {invoice}."""
    logo: LongText | None = None
    """An image file, relative to billing.toml."""
    colour: Annotated[str, AfterValidator(_colour)] | None = None
    """The accent colour, such as "#1f5fbf"."""


DIGITS = 6
"""A shorter number is padded with zeros."""


class Series(Fields):
    prefix: Annotated[str, AfterValidator(_prefix)]
    """What stands before the digits."""
    first: StrictInt = Field(ge=1, le=10**15)
    """The first number. Raising it later skips ahead."""

    def number(self, count: int) -> str:
        return f"{self.prefix}{count:0{DIGITS}d}"


class Numbering(Fields):
    invoices: Series
    credit_notes: Series
    void_with_credit_note: StrictBool = False
    """Voiding an invoice also issues a credit note, as some countries require."""

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if self.invoices.prefix == self.credit_notes.prefix:
            raise ValueError("expected different prefixes for invoices and credit_notes")
        if self.invoices.prefix.replace("/", "_") == self.credit_notes.prefix.replace("/", "_"):
            raise ValueError("expected prefixes that differ in file names too, where '/' is written as '_'")
        return self


class Invoices(Fields):
    e_invoice: EInvoiceFormat | None = None
    """With "factur-x", each PDF is a PDF/A-3 that carries its EN 16931 XML."""


class Pricing(Fields):
    annual_discount: Share
    """Taken off 12 months, where a plan or a product lists no annual price."""
    reprice_notice: Duration
    """The least time from `reprice` to the first invoice at the new prices."""

    def months_charged(self, cycle: Cycle) -> Fraction:
        months = CYCLES[cycle].months
        return months * (1 - Fraction(self.annual_discount if months == 12 else 0))


class Payments(Fields):
    minimum: Prices
    """The least that is charged, by currency."""
    refund_window: Duration
    """How long after a renewal is paid `refund_renewal` works."""


class Notices(Fields):
    advance_billing: Duration
    """How long before a billing date its notice goes out."""
    trial_ending: Duration
    """How long before a trial's end its notice goes out."""
    card_expiry: tuple[Duration, ...] = Field(max_length=50)
    """How long before the primary card expires each notice goes out."""
    usage_at: tuple[Annotated[int, BeforeValidator(_whole_percent)], ...] = Field(max_length=50)
    """The shares of a month's allowance at which `usage_alert` goes out. They may pass 100%."""


class Credits(Fields):
    free: StrictInt = Field(ge=0, le=MAX_CREDITS)
    """What a new account has."""
    characters_per_credit: StrictInt = Field(ge=1)
    """A message costs one credit for each of these begun."""
    low_at: Share
    """The share of the last purchase at which `credits_low` goes out."""
    bulk_from: StrictInt = Field(ge=1)
    """The least number that can be bought in bulk."""
    bulk_price: dict[Currency, Amount]
    """The price of one credit in bulk, by currency. It may be finer than a cent."""
    packages: dict[Annotated[int, Field(ge=1)], Prices]
    """The price of each package, by its number of credits."""


NO_CREDITS = Credits.model_construct(
    free=0, characters_per_credit=160, low_at=Decimal(0), bulk_from=1, bulk_price={}, packages={}
)
"""Nothing is given or sold. Accounts that still have credits can spend them."""


class Fees(Fields):
    rate: Share
    """The seller's share of each collection."""


class Service(Fields):
    name: Text
    """The name on invoices."""
    price: Prices = Field(default_factory=dict)
    """Its price by currency, where `complete_service` gives none."""
    auto_pay: StrictBool = False
    """Whether it may be paid automatically."""


class Consolidation(Fields):
    enabled: StrictBool
    """Whether accounts may pay for services in one charge a month."""
    day: StrictInt = Field(ge=1, le=31)
    """The day of that charge; 31 is the month's last."""
    time: TimeOfDay
    """Its local time."""
    invoice_emails: StrictBool
    """Also mail each invoice when it is issued."""


class AutoPay(Fields):
    delay: Duration
    """From completion to the round."""
    window: tuple[TimeOfDay, TimeOfDay]
    """Automatic rounds run from the first local time up to the second."""
    retries: StrictInt = Field(ge=0, le=30)
    """On how many following days a failed round is repeated."""
    card_on_file_optional: StrictBool
    """Whether a payer may choose not to save a method."""
    consolidate: Consolidation

    @model_validator(mode="after")
    def _window_is_open(self) -> Self:
        if self.window[0] >= self.window[1]:
            raise ValueError('window is empty; expected its start before its end, such as ["08:00", "20:00"]')
        return self


class Policy(Fields):
    examples: StrictBool = True
    """False drops the example products, the example service and SMS credits. A `[credits]` table brings those back."""
    seller: SellerPolicy
    numbering: Numbering
    invoices: Invoices = Invoices()
    pricing: Pricing
    products: dict[Id, Product] = Field(default_factory=dict)
    plans: dict[Id, Plan] = Field(default_factory=dict)
    meters: dict[Id, Meter] = Field(default_factory=dict)
    coupons: dict[Id, Coupon] = Field(default_factory=dict)
    payments: Payments
    dunning: DunningPolicies
    notices: Notices
    tax: TaxPolicy
    credits: Credits = NO_CREDITS
    fees: Fees
    services: dict[Id, Service] = Field(default_factory=dict)
    autopay: AutoPay
    journal: JournalAccounts = JournalAccounts()
    _limits: Limits = PrivateAttr(default=Limits())

    @model_validator(mode="wrap")
    @classmethod
    def _names_are_known(cls, tables: Any, validate: Callable[[Any], Self]) -> Self:
        policy = validate(tables)
        if isinstance(tables, dict) and (fault := next(name_faults(tables), None)):
            raise ValueError(fault)
        return policy

    @model_validator(mode="after")
    def _seller_is_known(self) -> Self:
        needing = {"tax.reverse_charge": self.tax.reverse_charge, "invoices.e_invoice": self.invoices.e_invoice}
        for name, is_on in needing.items():
            if is_on and not (self.seller.country and self.seller.tax_id):
                raise ValueError(f"{name} needs seller.country and seller.tax_id")
        return self

    @property
    def has_sms(self) -> bool:
        return "credits" in self.model_fields_set

    @property
    def limits(self) -> Limits:
        """What the gateways take. It comes from them, so billing.toml cannot set it and a dump leaves it out."""
        return self._limits

    def within(self, limits: Limits) -> Self:
        """This policy under these limits, in place of any that it had."""
        limited = self.model_copy()
        limited._limits = limits
        return limited

    def minimum(self, currency: str) -> Money:
        """The least charge that the seller and every gateway allow. Where none of them lists one, a single step."""
        return self.limits.minimum(price_in(self.payments.minimum, currency) or Money(1, currency))


def overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge; other values replace."""
    merged = dict(base)
    for name, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(name), dict)
        merged[name] = overlay(base[name], value) if both_tables else value
    return merged
