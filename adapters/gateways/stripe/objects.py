"""Converts between Stripe's objects and Duebook's values."""

from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Literal

from adapters.gateways.base import Movement, Outcome, Reply, Transfer
from adapters.gateways.http import Json, too_precise
from adapters.gateways.labels import pack_invoices, unpack_invoices
from duebook.money import DECIMALS, Money

_STRIPE_DECIMALS = {"ISK": 2, "UGX": 2, "MGA": 0}
"""Where Stripe counts otherwise than ISO 4217."""
STEPS = {"MGA": "1", **{currency: "0.01" for currency, decimals in DECIMALS.items() if decimals == 3}}
"""Stripe takes whole ariary, and thousandths only if they end in 0. ISK and UGX are whole in the books already."""
MINIMUMS = {
    currency: least
    for least, currencies in {
        "0.30": "GBP",
        "0.50": "ARS AUD BRL CAD CHF COP EUR IDR ILS INR NZD PHP RUB SGD USD ZAR",
        "2.00": "AED MYR PLN RON",
        "2.50": "DKK",
        "3.00": "NOK SEK",
        "4.00": "HKD",
        "10": "MXN THB",
        "15": "CZK",
        "50": "JPY KRW",
        "175": "HUF",
    }.items()
    for currency in currencies.split()
}
"""Stripe applies these in the currency that it settles in, so a converted sum can still be too small."""
_VALUE_LENGTH = 500
_INVOICE_KEYS = ("duebook_invoices", *(f"duebook_invoices_{number}" for number in range(2, 41)))

_AUTHENTICATE = """authentication_failure authentication_not_handled authentication_required
    mobile_device_authentication_required payment_intent_action_required payment_intent_authentication_failure"""
_HARD = """card_not_supported currency_not_supported do_not_try_again expired_card fraudulent highest_risk_level
    incorrect_number invalid_account invalid_number lost_card merchant_blacklist new_account_information_available
    pickup_card restricted_card revocation_of_all_authorizations revocation_of_authorization security_violation
    stolen_card stop_payment_order transaction_not_allowed"""
_MASTERCARD_DO_NOT_RETRY = ("03", "21")
_BRANDS = {"amex": "American Express", "diners": "Diners Club", "jcb": "JCB", "unionpay": "UnionPay", "unknown": "Card"}


def to_amount(transfer: Transfer) -> int:
    """A sum that Stripe cannot take exactly is never rounded."""
    money = transfer.amount
    if money.currency in STEPS and money.minor % Money.parse(STEPS[money.currency], money.currency).minor:
        raise too_precise(transfer)
    return int(money.minor * _scale(money.currency))


def to_money(item: Json) -> Money:
    currency = item["currency"].upper()
    return Money(item["amount"], currency).times(1 / _scale(currency))


def to_major(amount: int | Decimal, currency: str) -> Decimal:
    """Exact, even for a price that is finer than the currency."""
    currency = currency.upper()
    return Decimal(amount).scaleb(-_STRIPE_DECIMALS.get(currency, DECIMALS[currency]))


def _scale(currency: str) -> Fraction:
    return Fraction(10) ** (_STRIPE_DECIMALS.get(currency, DECIMALS[currency]) - DECIMALS[currency])


def metadata(transfer: Transfer) -> dict[str, str]:
    invoices = pack_invoices(transfer.invoices, _VALUE_LENGTH * len(_INVOICE_KEYS))
    pieces = (invoices[start : start + _VALUE_LENGTH] for start in range(0, len(invoices), _VALUE_LENGTH))
    return {
        "duebook_attempt": transfer.attempt,
        "duebook_account": transfer.instrument.account,
        "duebook_method": transfer.instrument.method,
        "duebook_debt": transfer.debt,
        **dict(zip(_INVOICE_KEYS, pieces, strict=False)),
    }


def attempt_of(item: Json) -> str | None:
    return (item.get("metadata") or {}).get("duebook_attempt")


def movement(kind: Literal["charge", "refund"], item: Json) -> Movement:
    kept = item.get("metadata") or {}
    invoices, more = unpack_invoices("".join(kept.get(key, "") for key in _INVOICE_KEYS))
    return Movement(
        kind,
        item["id"],
        to_money(item),
        datetime.fromtimestamp((item.get("latest_charge") or item)["created"], UTC),
        attempt=attempt_of(item),
        account=kept.get("duebook_account"),
        method=kept.get("duebook_method"),
        debt=kept.get("duebook_debt"),
        invoices=invoices,
        more_invoices=more,
        refund_of=charge_of(item) if kind == "refund" else None,
    )


def charge_of(item: Json) -> str:
    """The reference of what a refund or dispute is about. Charges from before payment intents have only their own."""
    return str(item.get("payment_intent") or item["charge"])


def decline(intent: Json, error: Json) -> Reply:
    # Cancelling an intent wipes its error, but the failed charge still has the reason.
    charge = intent["latest_charge"] if isinstance(intent.get("latest_charge"), dict) else {}
    verdict = charge.get("outcome") or {}
    facts = {**verdict, **{name: value for name, value in error.items() if value}}
    # Any of these may hold the specific code, while the others say only `card_declined` or `generic_decline`.
    named = (facts.get("decline_code"), facts.get("reason"), facts.get("code"), charge.get("failure_code"))
    codes = [code for code in named if code]
    hard = any(code in _HARD.split() for code in codes)
    abandoned = not codes and intent.get("cancellation_reason") == "abandoned"
    if abandoned or (not hard and any(code in _AUTHENTICATE.split() for code in codes)):
        return Reply(Outcome.AUTHENTICATION_REQUIRED, intent["id"], "authentication_required")
    hard = (
        hard
        or facts.get("advice_code") in ("do_not_try_again", "confirm_card_data")
        or (_network(charge, error) == "mastercard" and facts.get("network_advice_code") in _MASTERCARD_DO_NOT_RETRY)
    )
    return Reply(Outcome.HARD if hard else Outcome.SOFT, intent["id"], codes[0] if codes else "canceled")


def _network(charge: Json, error: Json) -> str | None:
    """The network that gave the advice code. A card of two brands may have gone through either's network."""
    card = (charge.get("payment_method_details") or {}).get("card") or (error.get("payment_method") or {}).get("card")
    return (card.get("network") or card.get("brand")) if card else None


def refund_reply(refund: Json) -> Reply:
    if refund["status"] == "succeeded":
        return Reply(Outcome.PAID, refund["id"])
    if refund["status"] in ("failed", "canceled"):
        return Reply(Outcome.HARD, refund["id"], refund.get("failure_reason") or refund["status"])
    return Reply(Outcome.UNKNOWN, refund["id"], refund["status"])


def describe_card(card: Json) -> tuple[str, str]:
    """Its label and its expiry."""
    brand = _BRANDS.get(card["brand"]) or card["brand"].replace("_", " ").title()
    return f"{brand} {card['last4']}", f"{card['exp_year']:04}-{card['exp_month']:02}"
