"""How Stripe Billing works out an invoice, from its documentation. Nothing here comes from Duebook's own rules.

It differs from Duebook on purpose where Stripe does: tax is rounded on each line, a proration is never discounted,
a discount ends by its date, and a first tier's flat sum is charged even for nothing.
"""

from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal

from dateutil.relativedelta import relativedelta


def whole(amount):
    return int(Decimal(amount).quantize(Decimal(1), ROUND_HALF_UP))


def date_after(anchor, recurring, periods):
    step = relativedelta(**{f"{recurring['interval']}s": recurring["interval_count"] * periods})
    return int((datetime.fromtimestamp(anchor, UTC) + step).timestamp())


def period_around(anchor, recurring, at):
    periods = 0
    while date_after(anchor, recurring, periods) > at:
        periods -= 1
    while date_after(anchor, recurring, periods + 1) <= at:
        periods += 1
    return date_after(anchor, recurring, periods), date_after(anchor, recurring, periods + 1)


def cost(price, currency, quantity):
    amounts = price["currency_options"][currency]
    if package := price["transform_quantity"]:
        packages, rest = divmod(quantity, package["divide_by"])
        quantity = packages + bool(rest and package["round"] == "up")
    if price["billing_scheme"] == "per_unit":
        return whole(Decimal(amounts["unit_amount_decimal"]) * quantity)
    total, below = Decimal(0), 0
    for tier in amounts["tiers"]:
        each, flat = (Decimal(tier[name] or 0) for name in ("unit_amount_decimal", "flat_amount_decimal"))
        last = tier["up_to"] is None or quantity <= tier["up_to"]
        if price["tiers_mode"] == "graduated":
            total += each * ((quantity if last else tier["up_to"]) - below) + flat
        elif last:
            total = each * quantity + flat
        if last:
            return whole(total)
        below = tier["up_to"]
    raise AssertionError("the last tier has no end")


def take_off(coupon, lines, currency):
    """A sum is shared among the lines by their size. Gives all that was taken."""
    products = coupon["applies_to"] and coupon["applies_to"]["products"]
    lines = [it for it in lines if it["discountable"] and it["net"] > 0 and (not products or it["product"] in products)]
    rest = sum(line["net"] for line in lines)
    if coupon["percent_off"]:
        off = whole(rest * Decimal(str(coupon["percent_off"])) / 100)
    else:
        off = min(coupon["currency_options"][currency]["amount_off"], rest)
    left = off
    for line in lines:
        share = whole(Decimal(left) * line["net"] / rest)
        rest, left, line["net"] = rest - line["net"], left - share, line["net"] - share
    return off


def taxes_of(line, exempt):
    """Each tax, and what they add to the line's net."""
    rates = [(Decimal(str(rate["percentage"])), rate["inclusive"]) for rate in line["tax_rates"]]
    gross = 100 + sum(percent for percent, inclusive in rates if inclusive)
    taxes = [(whole(line["net"] * percent / gross), inclusive) for percent, inclusive in rates]
    if exempt:
        return [], -sum(amount for amount, inclusive in taxes if inclusive)
    return [amount for amount, _ in taxes], sum(amount for amount, inclusive in taxes if not inclusive)


def sums(lines, coupons, customer, currency, least):
    """`coupons` are pairs of a coupon and the lines that it reaches. `least` is the smallest charge."""
    for line in lines:
        line["net"] = line["amount"]
    discounts = [take_off(coupon, reached, currency) for coupon, reached in coupons]
    taxed = [taxes_of(line, customer["tax_exempt"] != "none") for line in lines]
    total = sum(line["net"] for line in lines) + sum(added for _, added in taxed)
    owed = total + customer["balance"]
    due = owed if owed >= least else 0
    return {
        "subtotal": sum(line["amount"] for line in lines),
        "total_discount_amounts": [{"amount": amount} for amount in discounts],
        "total_taxes": [{"amount": amount} for taxes, _ in taxed for amount in taxes],
        "total": total,
        "amount_due": due,
        "starting_balance": customer["balance"],
        "ending_balance": owed - due,
    }
