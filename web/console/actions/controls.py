"""The controls of a command's form, made from the command's declaration."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from inspect import get_annotations
from typing import Literal

from adapters.command_inputs import Input, inputs_of, takes_stored_method
from backoffice.explain.words import spelled
from duebook.commands import Command, OpenAccount, Subscribe
from rules.roles import forbidden_fields
from web.console.actions.subject import INVOICES_OFFERED, Choices, Subject

Widget = Literal["text", "email", "number", "sum", "instant", "lines", "select", "switch", "ticks"]
YES, NO = "yes", "no"
MORE, METHOD = "More options", "Payment method"
_SHORT_FORM = 6
"""A form with more fields than this folds the rarer ones away."""
_OURS = {"key", "by", "actor", "clear", "all", "at_most", "overdue_at_most", "return_url"}
"""The console sets these itself, or they are for a customer's own session."""
_LABELS = {
    "account": "Account id",
    "admin": "Administrator",
    "customer": "Gateway's customer",
    "dunning": "Dunning policy",
    "id": "Your id for it",
    "net_days": "Payment terms, in days",
    "now": "End it at once",
    "po_number": "Purchase order",
    "subscription": "Subscription id",
    "tax_id": "Tax id",
}
_HELP = {
    **dict.fromkeys(("street", "city", "postal_code", "country", "invoice", "method", "attempt"), ""),
    "account": "A short name of your choice, such as `acme`. Put nothing personal in it.",
    "metadata": "Your own ids, with one `name=value` on each line. An empty value removes its name.",
    "reason": "It goes on the customer's timeline, with your key's name.",
    "subscription": "A short name of your choice, such as `acme-team`. Put nothing personal in it.",
}
"""In place of a declaration's, where that tells a program what a form's control shows by itself."""
_EXAMPLES = {"percent": "25%", "expires": "2027-06", "metadata": "crm=8841", "price": "12.00"}
_GROUPS = {"address": "Address", "method": METHOD, "seats": "Seats", "prices": "Its own prices"}


class Field(Input):
    """A command's field, by the name that its form gives it."""

    @property
    def spelled(self) -> str:
        return "Method id" if self.name == self.within else _LABELS.get(self.name, spelled(self.name).capitalize())


@dataclass(frozen=True)
class Control:
    """One input of a form. A field that is given by product has one for each, such as `seats.meetings`."""

    name: str
    label: str
    field: Field
    widget: Widget = "text"
    help: str = ""
    required: bool = False
    choices: Choices = dataclasses.field(default_factory=dict)
    group: str = ""
    default: str = ""
    example: str = ""

    def shown(self, value: str) -> str:
        if self.widget == "ticks":
            return ", ".join(self.choices.get(each, each) for each in value.split(","))
        if self.widget == "instant" and value:
            return f"{value.replace('T', ', ')} UTC"
        return value.capitalize() if self.widget == "switch" else self.choices.get(value, value)


@cache
def fields_of(kind: type[Command]) -> list[Field]:
    """Where a stored method will do, only those are offered. A new one is added with an action of its own."""
    fields = inputs_of(kind, Field)
    if any(each.within == "method" for each in fields) and takes_stored_method(kind):
        kept = (each for each in fields if each.within != "method" or each.name == "method")
        return [replace(each, within=None, help=_ONLY_METHOD) if each.within == "method" else each for each in kept]
    return fields


_ONLY_METHOD = "One of the stored methods. Without it, they are tried in their order."


def controls_of(subject: Subject) -> list[Control]:
    kind = subject.kind
    left_out = {*_OURS, *forbidden_fields(subject.role, kind), *subject.fixed}
    if subject.fixed and kind is not Subscribe:
        left_out |= set(kind.targets)
    if kind is Subscribe:  # Its account is open already.
        left_out |= OpenAccount.model_fields.keys() - {"method", "metadata", "reason"} | {"tax_certificate"}
    fields = [each for each in fields_of(kind) if (each.within or each.name) not in left_out]
    rare = {*kind.seller_only_fields, "metadata", "clock"} if len(fields) > _SHORT_FORM else set()
    controls = [
        replace(control, group=MORE) if each.name in rare else control
        for each in fields
        for control in _controls(subject, each)
    ]
    inherited = kind.model_fields.keys() - get_annotations(kind).keys()

    def place(each: Control) -> tuple[bool, ...]:
        """What must be given comes first, then the command's own fields, and the reason last."""
        shared = (each.field.within or each.field.name) in inherited
        return each.name == "reason", each.group == MORE, not each.required and shared, bool(each.group)

    return sorted(controls, key=place)


def _controls(subject: Subject, given: Field) -> Iterator[Control]:
    name, schema, kind = given.name, given.schema, given.schema.get("type")
    required = given.required or name in ("reason", *subject.kind.targets)
    group = _GROUPS.get(given.within or name, "") if given.within or kind == "object" else ""
    hint = given.help if name == given.within or given.help == _ONLY_METHOD else _HELP.get(name, given.help)
    control = Control(name, given.spelled, given, "text", hint, required, group=group)
    declared = schema.get("default") if given.within else subject.kind.model_fields[name].default
    listed = schema.get("enum") or schema.get("items", {}).get("enum")
    choices = None if given.within == "method" else subject.choices(name)
    if choices is None and listed:
        choices = {each: spelled(each).capitalize().replace("Paypal", "PayPal") for each in listed}
    if name in ("seats", "prices"):
        for product, title in subject.products.items():
            label, widget = (title, "number") if name == "seats" else (f"Own price of {title}", "text")
            yield Control(f"{name}.{product}", label, given, widget, group=group)  # type: ignore[arg-type]
    elif kind == "boolean":
        yield replace(control, widget="switch", default=YES if declared is True else NO)
    elif choices is not None:
        if choices or required:
            hint = _FOR_OLDER if name == "invoice" and len(choices) == INVOICES_OFFERED else hint
            only = next(iter(choices)) if required and len(choices) == 1 else ""
            default = declared if isinstance(declared, str) else only
            widget = "ticks" if kind == "array" else "select"
            yield replace(control, widget=widget, choices=choices, default=default, help=hint)  # type: ignore[arg-type]
    else:
        yield replace(control, widget=_typed(given), example=_EXAMPLES.get(name, ""))


_FOR_OLDER = f"These are the latest {INVOICES_OFFERED}. For an older one, begin on its own page."


def _typed(given: Field) -> Widget:
    kind = given.schema.get("type")
    if kind in ("object", "array") or given.name == "buyer_details":
        return "lines"
    if given.schema.get("format") == "date-time":
        return "instant"
    if "examples" in given.schema and given.name != "price":
        return "sum"
    return "number" if kind == "integer" else "email" if given.name == "email" else "text"
