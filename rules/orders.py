"""Purchases that are not yet paid."""

from datetime import datetime
from typing import Any

from pydantic import Field, model_validator

from rules.billing_schedule import Change, upgraded_item
from rules.discounts import Discount
from rules.documents import InvoiceContent
from rules.value import Value


class PendingPurchase(Value):
    """What a purchase buys. It is fixed when asked for, and granted when paid."""

    content: InvoiceContent
    """The invoice that it will get."""
    change: Change | None = None
    """What it does to its subscription."""
    anchor: datetime | None = None
    """With a change, it buys a whole period that starts then. Without it, the change is to the current period."""
    first_renewal: datetime | None = None
    """With an anchor, it buys only the time until then."""
    discount: Discount | None = None
    """From the coupon that came with it, whose use it holds until it is paid or declined."""
    sms_credits: int | None = Field(default=None, alias="credits")

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, stored: Any) -> Any:
        """0.1.0 stored only the `seats`."""
        if "seats" not in stored:
            return stored
        seats = {product: upgraded_item(held, held["wanted"]) for product, held in stored["seats"].items()}
        return stored | {"change": {"seats": seats}}
