"""A command's form with its values, and the command that they make."""

import re
from dataclasses import dataclass, replace
from itertools import groupby
from secrets import token_hex
from typing import Any, Self, get_args

from starlette.datastructures import QueryParams

from adapters.command_inputs import command_from
from duebook.commands import Clearable, Command, Subscribe
from duebook.errors import BadInput
from models.feed import last_position
from models.subscriptions import latest_subscription
from web.console.actions.controls import METHOD, MORE, NO, YES, Control, controls_of, fields_of
from web.console.actions.subject import Subject
from web.console.errors import Denied
from web.console.request import STALE_FORM

Values = dict[str, str]
"""By the names of controls."""


@dataclass(frozen=True)
class Form:
    subject: Subject
    controls: list[Control]
    values: Values
    stored: Values
    """What the books have now, for the controls that edit something in place."""
    key: str
    """Made when the form is opened, so that however often it is sent, it is carried out once."""
    since: int
    """The feed's position when it was opened. Another tab's form has another key, and is told apart by this."""

    @classmethod
    def opened(cls, subject: Subject, query: QueryParams) -> Self:
        """The page's address may give first values."""
        controls = controls_of(subject)
        stored = _stored(subject, controls, query)
        values = {each.name: query.get(each.name) or stored.get(each.name, each.default) for each in controls}
        if subject.kind is Subscribe and subject.account and not values["subscription"]:
            taken = latest_subscription(subject.tx.session, subject.account.id)
            is_free = taken is None or (taken.status.ended and taken.account == subject.account.id)
            values["subscription"] = subject.account.id if is_free else ""
        return cls(subject, controls, values, stored, _new_key(), last_position(subject.tx.session))

    @classmethod
    def posted(cls, subject: Subject, sent: QueryParams) -> Self:
        """A value that was left alone follows the books, so that it cannot undo what someone else has changed."""
        key, since = sent.get("form.key", ""), sent.get("form.since", "")
        if not (re.fullmatch("console-[0-9a-f]{24}", key) and re.fullmatch("[0-9]{1,18}", since)):
            raise Denied(STALE_FORM)
        controls = controls_of(subject)
        stored, values = _stored(subject, controls, sent), {each.name: _read(each, sent) for each in controls}
        for name, now in stored.items():
            if values[name] == _tidy(sent.get(f"was.{name}", values[name])):
                values[name] = now
        return cls(subject, controls, values, stored, key, int(since))

    def with_new_key(self) -> Self:
        return replace(self, key=_new_key())

    def caught_up(self) -> Self:
        """Once its sender has been told what happened since it was opened."""
        return replace(self, since=last_position(self.subject.tx.session))

    @property
    def hidden(self) -> Values:
        was = {f"was.{name}": value for name, value in self.stored.items()}
        return {"form.key": self.key, "form.since": str(self.since), **was}

    @property
    def groups(self) -> list[tuple[str, list[Control]]]:
        return [(group, list(controls)) for group, controls in groupby(self.controls, lambda each: each.group)]

    def is_folded(self, group: str) -> bool:
        """An optional part that is seldom needed, such as a new account's first method."""
        optional = not any(each.required for each in self.controls if each.group == group)
        return group == MORE or (group == METHOD and optional)

    @property
    def edited(self) -> list[Control]:
        """The controls that say something: a value, or one that differs from the stored one or from the default."""
        unsaid = {each.name: each.default for each in self.controls if each.widget == "switch" or each.field.within}
        unsaid = dict.fromkeys(self.values, "") | unsaid | self.stored
        return [each for each in self.controls if self.values[each.name] != unsaid[each.name]]

    def command(self) -> Command:
        """Raises `BadInput`, whose faults each begin with a control's label."""
        if missing := [each.label for each in self.controls if each.required and not self.values[each.name]]:
            raise BadInput("; ".join(f"{label} is required" for label in missing) + ".")
        edited = self.edited
        if self.stored and [each.name for each in edited] == ["reason"]:
            raise BadInput("Nothing was edited, so there is nothing to do.")
        wholes = {each.field.within for each in edited} - {None}  # An address is replaced as a whole.
        given: dict[str, Any] = {**self.subject.fixed, "key": self.key}
        for control in (each for each in self.controls if each in edited or each.field.within in wholes):
            name, value = control.field.name, self.values[control.name]
            if control.name != name:
                given.setdefault(name, []).append(f"{control.name.removeprefix(f'{name}.')}={value or 0}")
            elif value or control.widget == "ticks":
                given[name] = _as_given(control, value)
        said = {each.field.within or each.name for each in self.controls if each.name in given}
        emptied = {each.field.within or each.name for each in edited} - said
        given["clear"] = sorted(emptied.intersection(get_args(Clearable))) or None
        return command_from(self.subject.kind, fields_of(self.subject.kind), given)

    def faults_in(self, problem: str, about: str | None = None) -> set[str]:
        """The names of the controls that an error is about."""
        places = {re.split(":| is required", fault)[0] for fault in problem.split("; ")}
        return {each.name for each in self.controls if {each.name, each.label, each.field.spelled} & {*places, about}}


def _new_key() -> str:
    return f"console-{token_hex(12)}"


def _tidy(text: str) -> str:
    """A browser sends each line's end as two characters."""
    return text.replace("\r\n", "\n").strip()


def _read(control: Control, sent: QueryParams) -> str:
    if control.widget == "ticks":
        return ",".join(filter(None, sent.getlist(control.name)))
    value = _tidy(sent.get(control.name, ""))
    return (YES if value == YES else NO) if control.widget == "switch" else value


def _stored(subject: Subject, controls: list[Control], sent: QueryParams) -> Values:
    found = subject.stored(sent.get("email", "").strip())
    return {each.name: _as_text(found[each.name]) for each in controls if each.name in found}


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return YES if value else NO
    return ",".join(value) if isinstance(value, tuple) else "" if value is None else _tidy(str(value))


def _as_given(control: Control, value: str) -> object:
    if control.widget == "switch":
        return value == YES
    if control.field.schema.get("type") in ("array", "object"):
        return [line.strip() for line in value.splitlines() if line.strip()]
    return value
