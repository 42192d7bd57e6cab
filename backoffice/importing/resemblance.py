"""What a column that Duebook does not know looks like, by its heading and by its cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Set
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from difflib import get_close_matches

from adapters.files.grid import Cell
from adapters.files.headers import bare, plain
from adapters.files.numbers import Numbers, Sum
from backoffice.importing.columns import HEADER, OTHER_NAMES, REQUIRED, RESTATED, is_null
from backoffice.importing.words import STATUSES, UNCLEAR_STATUSES, months_in
from duebook.money import DECIMALS

SAMPLED = 200
"""Distinct cells of each column."""
LEAST_IN_CENTS = 100

# A word with a * may be part of a longer one. The first kind that fits is taken.
_KINDS = {
    "a tax": "*exempt *taxable (tax|vat|gst).(rate|percent|percentage)",
    "a discount": "*percent *discount *coupon *promo(?!ter) *voucher *rebate off *rabat remise *r[eé]duction "
    "*descuento *desconto *korting *sconto *gutschein disc comped complimentary",
    "an end date": "end ends ended ending enddate endson endsat *expir *cancel *terminat until till thru through "
    "*churn ende *enddatum *kündig fin *résili *einddatum (stop|stops|stopped|closed|deactivated).(date|at|on) "
    "(valid|active|paid).to last.day",
    "a price": "*price *pricing *amount amt cost costs fee fees rate mrr arr acv *total charge charges *revenue "
    "*tarif cents sum value net(?!.term|.promoter) gross *preis *betrag prix *montant *precio importe *prezzo importo "
    "*prijs *bedrag preço valor cena per.(seat|user|month|year)",
    "a status": "*status state (?<!last.)active isactive enabled disabled *pause *suspend deleted archived ended "
    "*renew recurring *delinquent *overdue statut estado stato inactive deactivated closed frozen on.hold billable",
    "payment terms": "(payment|net).terms?",
    "an interval": "*interval *frequen period periods *periodicit *billingperiod *cycle term terms(?!.accept) *cadence "
    "*recurren every months years *duration *laufzeit *zyklus *turnus",
    "a trial": "trial trials trialing",
    "a number of seats": "*quantit qty seats *licen[sc](?!e.key) units *anzahl menge",
    "a currency": "*currenc ccy *währung devise moneda valuta",
    "a sum that is owed": "*balance owed owing due *outstanding *arrears credit",
    "a plan or product": "plan *addon",
}
_PATTERNS = {
    kind: re.compile("|".join(word[1:] if word[0] == "*" else rf"\b{word}\b" for word in words.split()))
    for kind, words in _KINDS.items()
}
PRICES = ("price", "price_in_cents", "row_total")
_SAID_BY = {
    "a discount": ("coupon", "discount_percent", "discount_amount"),
    "an end date": ("cancel_at_period_end", "auto_renew", "ends_at"),
    "a price": PRICES,
    "a status": ("status",),
    "an interval": ("cycle",),
    "a trial": ("trial_end",),
    "a number of seats": ("seats",),
    "a currency": ("currency",),
    "a sum that is owed": ("amount_due", "credit_balance"),
    "a plan or product": ("plan", "product"),
}
_ABOUT_SOMETHING_ELSE = re.compile(
    r"\b(card|cc|e ?mail|phone|address|shipping|notes?|comments?|reason|url|cent(er|re)|end user|marketing)\b"
)
_PLAINLY_MONEY = re.compile(r"\b(price|amount|fee|charge|discount)s?\b")
"""Over sums or percentages these outweigh the words above, as in `Price per end user`."""
_NO_MISSPELLINGS = {"county", "user", "customerno", "customernr"}
_A_BEGINNING = re.compile(r"\b(start(s|ed)?|begins?|created|updated|since|from)\b")
_USUAL_HEADINGS = {
    "subscription": "id, sub id, subscription number, subscription code, uuid, contract id",
    "account": "customer id, account code, account number, customer number, client id, customer, user id",
    "email": "customer email, account email, contact email, user email, mail",
    "name": "customer name, company, customer company, client name, organization",
    "product": "product name, product code, item, item id, sku, plan, plan id, plan name, plan code",
    "plan": "plan name, plan code",
    "seats": "plan quantity, licenses, licences, units, number of seats",
    "next_billing": "renewal date, next renewal, renews at, next payment, next payment date, next charge date, "
    "next invoice date, next bill date, period end, current term end, current period ends at, paid through",
    "token": "payment method, payment method id, default payment method, card id, card token, gateway token",
    "price": "amount, unit amount, plan amount, plan price, plan unit price, unit cost, rate, preis, prix, precio",
    "row_total": "total recurring amount, recurring amount, line total, subtotal",
    "interval_count": "billing period, billing frequency, frequency, interval length, period count, every, interval",
    "currency": "plan currency, billing currency, customer currency, ccy",
    "net_days": "payment terms, net terms, terms, net term days",
    "coupon": "coupon name, promo, promotion code, voucher",
    "ends_at": "end date, cancels at, cancel date, expires at, expires on, ends on",
    "cancelled_at": "cancellation date, cancelled on, canceled on",
}
_USUAL = {
    column: list(map(plain, (column, *OTHER_NAMES.get(column, ()), *_USUAL_HEADINGS.get(column, "").split(","))))
    for column in (*HEADER, *RESTATED)
}
LIKELY_NAMES = [
    (f"{table}{name}", column)
    for column in reversed(REQUIRED)
    for name in filter(None, _USUAL[column])
    for table in ("", "subscriptions", "customers")
]
"""Headings that show which line is the header, although each needs a `--map`."""


@dataclass
class Sample:
    """A column of the file, with some of its cells that are not empty."""

    heading: str = ""
    texts: set[str] = field(default_factory=set)

    def add(self, cell: Cell) -> None:
        if len(self.texts) < SAMPLED and cell != "" and not is_null("", cell):
            self.texts.add(str(cell)[:200])

    @property
    def words(self) -> str:
        """The heading in lower case, with spaces between the words of `unitPrice` or `unit_price`."""
        spelled = self.heading.replace("%", " percent ")
        return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", spelled))).lower()

    @property
    def currency(self) -> str | None:
        """The sign or code in a heading such as `Price (EUR)`."""
        last = self.words.rpartition(" ")[2].upper()
        signs = (each for each in self.heading if unicodedata.category(each) == "Sc")
        return last if last in DECIMALS else next(signs, None)

    @property
    def sums(self) -> list[Sum]:
        """Empty unless every cell is a number."""
        for numbers in (Numbers("point"), Numbers("comma")):
            with suppress(ValueError):
                return [numbers.read_sum(text) for text in self.texts]
        return []

    @property
    def has_fractions(self) -> bool:
        """Such sums cannot be in cents."""
        return bool(self.sums) and any(re.search(r"[.,]\d\d?(?!\d)", text) for text in self.texts)

    @property
    def has_statuses(self) -> bool:
        return any(map(_is_status, self.texts))

    def all(self, fits: Callable[[str], object]) -> bool:
        return bool(self.texts) and all(map(fits, self.texts))

    def mostly(self, fits: Callable[[str], object]) -> bool:
        return 2 * sum(bool(fits(text)) for text in self.texts) > len(self.texts)


def looks_like(column: Sample) -> str | None:
    """Such as `a price`, if leaving the column out may change what is billed."""
    if _ABOUT_SOMETHING_ELSE.search(words := column.words):
        if (money := _PLAINLY_MONEY.search(words)) and (column.sums or column.all(_is_percentage)):
            return "a discount" if money[1] == "discount" else "a price"
        return None
    if column.mostly(_is_interval):
        return "an interval"
    by_heading = next((kind for kind, pattern in _PATTERNS.items() if pattern.search(words)), None)
    if by_heading in ("an interval", "a trial", "a plan or product") and _A_BEGINNING.search(words):
        return None
    if by_heading:
        return by_heading
    if column.mostly(_is_status):
        return "a status"
    if column.all(_is_percentage):
        return "a discount"
    signs = (sign for each in column.sums for sign in each.signs)
    in_money = any(sign in DECIMALS or unicodedata.category(sign[-1]) == "Sc" for sign in signs)
    if column.sums and (column.currency or months_in(words)) and len(words) > 2 and " " not in words:
        return "a price"  # Under a heading such as `USD` or `Monthly`.
    return "a price" if in_money or column.all(lambda text: re.fullmatch(r"\d+[.,]\d\d", text)) else None


def is_said_by(column: Sample, kind: str, read: Set[str]) -> bool:
    """Whether the columns that are read have one of its kind, so that this one is probably a repeat."""
    counts = kind == "an interval" and bool(column.sums)
    return not read.isdisjoint(("interval_count",) if counts else _SAID_BY.get(kind, ()))


def misspelling_of(column: Sample, absent: Iterable[str]) -> str | None:
    if bare(column.heading) in _NO_MISSPELLINGS:
        return None
    names = {plain(each): each for each in absent}
    return next((names[near] for near in get_close_matches(bare(column.heading), names, n=1, cutoff=0.85)), None)


def likeness(column: Sample, wanted: str) -> int | None:
    """How well the column would serve as `wanted`, from 0 for the best. None if there is no reason to think so."""
    name = bare(column.words.removesuffix(f" {(column.currency or '').lower()}"))
    table, _, part = column.heading.rpartition(".")  # As in `customers.id`.
    names, usual = {name, plain(table.removesuffix("s") + part), plain(part)} - {""}, _USUAL[wanted]
    if ranks := [usual.index(each) for each in names if each in usual]:
        return min(ranks) if _holds(column, wanted) else None
    by_cells: dict[str, Callable[[], object]] = {
        "email": lambda: column.all(lambda text: "@" in text),
        "cycle": lambda: column.mostly(_is_interval),
        "status": lambda: column.mostly(_is_status),
        "price_in_cents": lambda: re.search(r"\bcents\b", column.words) and "total" not in column.words,
        "discount_percent": lambda: "discount" in name and column.all(lambda text: "%" in column.heading + text),
    }
    return len(usual) if wanted in by_cells and by_cells[wanted]() else None


def may_be_in_cents(column: Sample) -> bool:
    amounts = [each.amount for each in column.sums if each.amount and not each.signs]
    return not column.has_fractions and min(amounts, default=Decimal(0)) >= LEAST_IN_CENTS


def _holds(column: Sample, wanted: str) -> bool:
    if wanted in ("interval_count", "seats"):
        return column.all(str.isdigit)
    if wanted == "net_days":
        return column.all(lambda text: re.fullmatch(r"(?i)(net[ -]*)?\d+( days)?", text))
    return bool(column.sums) if wanted in ("price", "row_total") else True


def _is_percentage(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.,]+ ?%", text))


def _is_status(text: str) -> bool:
    return plain(text) in STATUSES or plain(text) in UNCLEAR_STATUSES


def _is_interval(text: str) -> bool:
    return (len(text) > 1 and months_in(text) is not None) or plain(text) in ("week", "weekly", "day", "daily")
