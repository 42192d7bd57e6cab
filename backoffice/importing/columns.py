"""The columns of an import file: their other names, and how each cell is read by itself."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from adapters.files.cells import read_boolean, read_list, read_text, read_words
from adapters.files.dates import Dates, read_month
from adapters.files.grid import Cell
from adapters.files.headers import Columns, plain
from adapters.files.nested import straighten
from adapters.files.numbers import Numbers, Sum
from adapters.files.remedies import CHOOSE, Remediable, map_flag
from backoffice.importing.words import read_cycle, read_status
from duebook import fields
from duebook.errors import Refused
from duebook.prices import PriceTable
from rules.catalog import Plan, Product
from rules.cycles import CYCLES, other_cycle
from rules.places import country_code
from rules.policy import Policy
from rules.pricing import plan_named, product_named

CYCLE_PRICES = {f"{cycle}_price": cycle for cycle in CYCLES}
DISCOUNT_COLUMNS = (
    *("coupon", "discount_percent", "discount_amount", "discount_periods", "discount_plans", "discount_cycles"),
    "period_discount",
)
HEADER = (
    *("subscription", "account", "email", "product", "seats", "cycle", "next_billing", "token", "status", "price"),
    *("currency", "name", "street", "city", "state", "postal_code", "country", "buyer_details", "tax_certificate"),
    *("credits", "gateway", "customer", "method", "method_kind", "method_label", "expires", "anchor", "users"),
    *("overdue_since", "amount_due", "grace_until", "cancel_at_period_end", "next_cycle", "next_seats"),
    *("other_price", "next_price", "next_other_price", "proration"),
    *(
        "plan",
        "next_plan",
        "trial_start",
        "trial_end",
        "had_trial",
        *DISCOUNT_COLUMNS,
        "credit_balance",
        "pending_charges",
    ),
    *(*CYCLE_PRICES, *(f"next_{column}" for column in CYCLE_PRICES), "own_prices"),
    *("net_days", "po_number", "dunning", "due_at", "tax_id", "account_metadata", "subscription_metadata"),
)
"""Every column, in the order that `export subscriptions` writes them."""
END_COLUMNS = ("cancelled_at", "ended_at", "ends_at")
RESTATED = ("interval_count", "price_in_cents", "row_total", "auto_renew", *END_COLUMNS)
"""Other systems' ways to say what a column of `HEADER` says. They are read, and never written."""
REQUIRED = ("subscription", "account", "email", "product", "seats", "cycle", "next_billing", "token")
OTHER_NAMES = {
    "subscription": ["subscription id"],
    "account": ["account id"],
    "email": ["email address", "billing email"],
    "product": ["product id"],
    "seats": ["quantity", "qty", "seat count"],
    "cycle": ["billing cycle", "interval", "billing interval"],
    "next_billing": ["next billing date", "next billing at", "paid until", "current period end"],
    "token": ["payment token"],
    "name": ["account name", "company name", "business name"],
    "currency": ["currency code"],
    "street": ["street address"],
    "city": ["town"],
    "state": ["province", "state/province"],
    "postal_code": ["postcode", "zip", "zip code"],
    "country": ["country code"],
    "tax_id": ["vat id", "vat number"],
    "credits": ["sms credits"],
    "customer": ["gateway customer"],
    "method": ["method id"],
    "expires": ["expiry", "expiration", "card expiry", "expiry date", "expiration date"],
    "anchor": ["billing anchor", "billing cycle anchor"],
    "price": ["seat price", "unit price", "price per seat"],
    "status": ["subscription status"],
    "overdue_since": ["past due since"],
    "plan": ["plan id"],
    "trial_end": ["trial ends", "trial ends at", "trial end date", "trial until"],
    "coupon": ["coupon code", "coupon id", "promo code", "discount code"],
    "discount_percent": ["percent off", "discount percentage"],
    "discount_amount": ["amount off"],
    "interval_count": ["billing interval count"],
    "auto_renew": ["auto renewal", "auto renews"],
    "cancelled_at": ["canceled at"],
    "ends_at": ["cancel at"],
}
COLUMNS = Columns(
    {column: OTHER_NAMES.get(column, []) for column in (*HEADER, *RESTATED)},
    required=REQUIRED,
    unless={"product": "plan", "seats": "plan", "next_billing": "trial_end"},
)
DATE_COLUMNS = (
    *("next_billing", "anchor", "overdue_since", "grace_until", "due_at", "trial_start", "trial_end"),
    *END_COLUMNS,
)
PRICE_COLUMNS = tuple(column for column in HEADER if column.endswith("price"))
SUM_COLUMNS = ("proration", "amount_due", "discount_amount", "pending_charges", "row_total")
NUMBER_COLUMNS = (
    *("seats", "next_seats", "credits", "credit_balance", "discount_percent", "discount_periods", "net_days"),
    *("interval_count", "price_in_cents", *PRICE_COLUMNS, *SUM_COLUMNS),
)

# What databases and people write for no value. `NA` is Namibia, and a name may be any word.
_NOTHING = {"NULL", "\\N", "N/A", "n/a", "-", "–", "—"}
_NOTHING_UNLESS_A_NAME = {"null", "none", "nan", "nat", "na", "nil"}
_FURNITURE = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt):?|```\w*", re.IGNORECASE)
_MAY_BE_FREE = {*PRICE_COLUMNS, "price_in_cents", "row_total"}
_NAMES = {"subscription", "account", "product", "name", "city", "state", "country", "own_prices", "dunning"}


def cycle_priced_in(column: str, cycle: fields.Cycle) -> fields.Cycle:
    """The cycle that a price column is about, for a subscription that is on `cycle`."""
    return {"price": cycle, "other_price": other_cycle(cycle), **CYCLE_PRICES}[column.removeprefix("next_")]


def is_null(column: str, cell: Cell) -> bool:
    if not isinstance(cell, str):
        return False
    if column in _MAY_BE_FREE:
        # No price means the catalogue's, but a dash or `n/a` may mean free.
        return cell.upper() in ("NULL", "\\N")
    return cell in _NOTHING or (column not in _NAMES and cell.lower() in _NOTHING_UNLESS_A_NAME)


def is_totals_or_fence(cells: Mapping[str, Cell]) -> bool:
    """A report's row of totals, or the fence around a pasted table. It names no product, so nothing is lost."""
    texts = [cell for column, cell in cells.items() if column not in NUMBER_COLUMNS]
    labels = [text for text in texts if not isinstance(text, Decimal) and not str(text).isdigit()]
    return len(labels) == 1 and "product" not in cells and bool(_FURNITURE.fullmatch(str(labels[0])))


def cell_readers(policy: Policy, dates: Dates, numbers: Numbers) -> Mapping[str, Callable[[Cell], Any]]:
    """For each column, what turns a cell into its value or raises a ValueError."""
    checked_instant, checked_amount, checked_month = map(_checker, (fields.Instant, fields.Amount, fields.Month))
    checked_percent, checked_days = _checker(fields.Percent), _checker(fields.NetDays)

    def instant(cell: Cell) -> datetime:
        return checked_instant(dates.read(cell))  # type: ignore[no-any-return]

    def amount(cell: Cell) -> Sum:
        found = numbers.read_sum(cell)
        checked_amount(found.amount)
        return found

    def balance(cell: Cell) -> Sum:
        found = numbers.read_sum(cell)
        checked_amount(abs(found.amount))
        return found

    def cents(cell: Cell) -> int:
        checked_amount(Decimal(whole := numbers.read_whole(cell)))
        return whole

    def price(cell: Cell) -> Sum | PriceTable:
        return _price_table(cell) if isinstance(cell, str) and cell.startswith("{") else amount(cell)

    def percent(cell: Cell) -> str:
        return checked_percent(f"{numbers.read_percent(cell).normalize():f}%")  # type: ignore[no-any-return]

    def count(cell: Cell, most: int) -> int:
        if not 0 <= (number := numbers.read_whole(cell)) <= most:
            raise ValueError(f"expected a number from 0 to {most:,}")
        return number

    def net_days(cell: Cell) -> int:
        days = re.sub(r"(?i)^net[ -]*|\s*days?$", "", cell) if isinstance(cell, str) else cell
        return checked_days(numbers.read_whole(days))  # type: ignore[no-any-return]

    texts = ("name", "street", "city", "state", "postal_code", "buyer_details", "tax_certificate", "method_label")
    an_id, a_text, a_token = _text_as(fields.Id), _text_as(fields.Text), _text_as(fields.Token)
    return {
        **dict.fromkeys(("subscription", "account", "method"), an_id),
        **dict.fromkeys((*texts, "tax_id"), lambda cell: a_text(read_words(cell))),
        **dict.fromkeys(DATE_COLUMNS, instant),
        **dict.fromkeys(SUM_COLUMNS, amount),
        "email": _text_as(fields.Email),
        "currency": _text_as(fields.Currency),
        "gateway": lambda cell: an_id(cell).lower(),
        "token": lambda cell: _not_a_card_number(a_token(cell)),
        "customer": a_token,
        "product": lambda cell: _listed(read_text(cell), policy.products, product_named, policy),
        **dict.fromkeys(("plan", "next_plan"), lambda cell: _listed(read_text(cell), policy.plans, plan_named, policy)),
        **dict.fromkeys(PRICE_COLUMNS, price),
        "own_prices": lambda cell: () if plain(read_text(cell)) == "none" else _cycles(cell),
        "coupon": an_id,
        **dict.fromkeys(("account_metadata", "subscription_metadata"), _metadata),
        "net_days": net_days,
        "po_number": a_text,
        "dunning": lambda cell: _dunning_policy(an_id(cell), policy),
        **dict.fromkeys(("discount_percent", "period_discount"), percent),
        "discount_periods": lambda cell: count(cell, fields.MAX_PERIODS),
        "discount_plans": lambda cell: tuple(_spelled(an_id(each), policy.plans) for each in read_list(cell)),
        "discount_cycles": _cycles,
        "credit_balance": balance,
        "interval_count": lambda cell: count(cell, fields.MAX_PERIODS),
        "price_in_cents": cents,
        **dict.fromkeys(("seats", "next_seats"), lambda cell: count(cell, fields.MAX_SEATS)),
        "credits": lambda cell: count(cell, fields.MAX_CREDITS),
        **dict.fromkeys(("cycle", "next_cycle"), read_cycle),
        "method_kind": _method_kind,
        "status": read_status,
        "country": lambda cell: _country(read_text(cell)),
        "expires": lambda cell: checked_month(read_month(cell)),
        "users": lambda cell: tuple(dict.fromkeys(map(a_text, read_list(cell)))),
        **dict.fromkeys(("cancel_at_period_end", "had_trial", "auto_renew"), read_boolean),
    }


@cache
def _checker(field_type: Any) -> Callable[[Any], Any]:
    adapter = TypeAdapter(field_type)

    def check(value: Any) -> Any:
        try:
            return adapter.validate_python(value)
        except ValidationError as error:
            raise ValueError(fields.describe(error)) from None

    return check


_checked_metadata = _checker(fields.Metadata)


@cache
def _text_as(field_type: Any) -> Callable[[Cell], Any]:
    check = _checker(field_type)
    return lambda cell: check(read_text(cell))


def _spelled(name: str, known: Iterable[str]) -> str:
    alike = [each for each in known if each.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name


def catalogue_id(text: str, known: Mapping[str, Product | Plan]) -> str | None:
    """The product or plan with this id, or else the only one with this name on invoices."""
    if (name := _spelled(text, known)) in known:
        return name
    named = [each for each, listed in known.items() if listed.name.casefold() == text.casefold()]
    return named[0] if len(named) == 1 else None


def _listed(
    text: str, known: Mapping[str, Product | Plan], look_up: Callable[[str, Policy], object], policy: Policy
) -> str:
    try:
        look_up(name := catalogue_id(text, known) or text[:200], policy)
    except Refused as refusal:
        near = {plain(word): each for each, listed in known.items() for word in (each, listed.name)}
        within = {each for word, each in near.items() if word in plain(name)}
        guesses = within or {near[word] for word in get_close_matches(plain(name), near, cutoff=0.8)}
        flag = map_flag(name, guesses.pop() if len(guesses) == 1 else CHOOSE)
        raise ValueError(Remediable(as_clause(refusal), flag)) from None
    return name


def _dunning_policy(name: str, policy: Policy) -> str:
    if (name := _spelled(name, known := policy.dunning.policies)) not in known:
        raise ValueError(f"there is no such dunning policy; billing.toml has {', '.join(list(known)[:10]) or 'none'}")
    return name


def _price_table(text: str) -> PriceTable:
    try:
        return PriceTable.model_validate_json(straighten(text))
    except ValidationError as error:
        if error.errors()[0]["type"] == "json_invalid":
            raise ValueError('expected a table in JSON, such as {"each": "10.00", "included": 3}') from None
        raise ValueError(fields.describe(error)) from None


def _metadata(cell: Cell) -> dict[str, str]:
    try:
        given = json.loads(straighten(str(cell)))
    except (RecursionError, ValueError):
        raise ValueError('expected an object in JSON, such as {"crm": "8841"}') from None
    return _checked_metadata(given)  # type: ignore[no-any-return]


def as_clause(refusal: Refused) -> str:
    return refusal.message[:1].lower() + refusal.message[1:].removesuffix(".")


def _cycles(cell: Cell) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(read_cycle, read_list(cell))))


def _method_kind(cell: Cell) -> str:
    if (kind := plain(read_text(cell))) not in ("card", "paypal"):
        raise ValueError("expected card or paypal")
    return kind


@lru_cache(maxsize=1024)
def _country(text: str) -> str:
    import pycountry  # Slow to load.

    if len(text) > 2 and not text.isdigit():
        with suppress(LookupError):
            text = pycountry.countries.lookup(text).alpha_2
    return country_code("GB" if text.upper() == "UK" else text)


def _not_a_card_number(token: str) -> str:
    if re.fullmatch(r"[2-6][0-9]{12,18}", digits := re.sub("[ -]", "", token)):
        luhn = sum(sum(divmod(int(digit) * (1 + place % 2), 10)) for place, digit in enumerate(reversed(digits)))
        if luhn % 10 == 0:
            raise ValueError("this looks like a card number, which Duebook must never hold: give the gateway's token")
    return token
