"""The message that a customer sees for each refusal."""

from billing.accounts.contacts import MAX_CONTACTS
from billing.accounts.methods import MAX_METHODS
from duebook.errors import Code, Refused
from duebook.fields import FIRST_YEAR, LAST_YEAR

_BY_CODE = {
    Code.PAYMENT_DECLINED: "The payment was declined, and you were not charged. Please try another payment method.",
    Code.NO_PAYMENT_METHOD: "That payment method cannot be used just now. Please add another.",
    Code.PAYMENT_OVERDUE: "A payment is overdue. Please pay it before you buy anything more.",
    Code.PAYMENT_PENDING: "An earlier payment is still being confirmed. Please try again once it has been.",
    Code.ON_HOLD: "Payments are paused for the moment, and you were not charged. Please try again later.",
    Code.NO_FREE_SEAT: "Every seat is taken. Add a seat, or unassign someone first.",
    Code.LAST_ADMIN: "The account needs an administrator. Make someone else one first.",
    Code.LAST_FAILURE_RECIPIENT: "Someone must hear of failed payments. Turn that on for another contact first.",
    Code.KEY_CONFLICT: "That form had already been sent. Please check this page, and try again if you need to.",
    Code.ALREADY_EXISTS: "You already have this subscription.",
    Code.SELLER_ONLY: "Only we can arrange that for you. Please write to us.",
    Code.ENDED: "This subscription has ended.",
    Code.NOT_FOUND: "That is no longer there. Please check this page and try again.",
    Code.NOT_ADMIN: "Only an administrator can do that.",
    Code.STALE: "That was not done, because the page was out of date. Please check this page and try again.",
}
BY_FAULT = {
    "at_most": "The total has changed, so you were not charged. Please check it and confirm again.",
    "overdue_at_most": "More is overdue than that page showed, so nothing was changed or charged. Please check again.",
    "invoice": "That invoice has already been settled or replaced, so you were not charged.",
    "fees": "Transaction fees are charged by themselves, so there is nothing to pay here.",
    "minimum": "That total is too small to be charged. Please add a seat, or write to us.",
    "total": "That is more than one invoice can hold. Please order less, or write to us.",
    "additions": "No more seats can be added until your next billing date.",
    "product": "That product is no longer on sale.",
    "plan": "That plan is not on sale. Please choose another.",
    "cycle": "Part of that is not sold in this billing cycle. Please choose another cycle, or other seats.",
    "quantity": "That number of seats is not sold. Please check the limits beside each product.",
    "seats": "A trial needs at least one seat. To end it, cancel the subscription.",
    "coupon": "Enter the coupon's code.",
    "method": "Choose a payment method.",
    "methods": f"You can keep at most {MAX_METHODS} payment methods. Please remove one first.",
    "contacts": f"You can have at most {MAX_CONTACTS} contacts. Please remove one first.",
    "email": "Enter one email address, such as ada@example.com.",
    "user": "Enter the user's name or address, in at most 200 characters.",
    "country": "Choose the country.",
    "state": "Enter the state's code, as TX is for Texas.",
    "postal_code": "Enter the postal code.",
    "tax_id": "That is not a valid tax ID for this country. Check its first letters and its digits, or leave it empty.",
    "date": "Enter dates like 2027-01-31.",
    "year": f"Enter dates between the years {FIRST_YEAR} and {LAST_YEAR}.",
    "dates": "The dates end before they begin.",
    "number": "Enter a phone number, such as +1 415 555 0100.",
    "cursor": "That page of the log could not be found. Please filter again.",
}
_OUR_FAULT = "A problem on our side stopped that, and you were not charged. Please write to us."


class CustomerRefusal(Refused):
    """A refusal whose message is already written for the customer."""


def customer_message(refused: Refused) -> str:
    """Any other refusal's own message is for the seller, and is never shown."""
    # A coupon's refusal names only its code and its terms, and a customer needs to know which of them is not met.
    if isinstance(refused, CustomerRefusal) or refused.code is Code.COUPON_REFUSED:
        return refused.message
    return _BY_CODE.get(refused.code) or BY_FAULT.get(refused.about or "", _OUR_FAULT)
