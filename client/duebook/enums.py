"""An enum that a later release of the server can add values to."""

import re
from enum import StrEnum
from typing import Self


class OpenEnum(StrEnum):
    """Accepts any name in the style of its members, such as `minimum_term`. Iteration gives only the known ones."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not (isinstance(value, str) and re.fullmatch("[a-z]+([_.][a-z0-9]+)*", value)):
            return None
        # A subclass's own constructor gives attributes such as `meaning` their defaults.
        member: Self = vars(cls).get("__new_member__", str.__new__)(cls, value)
        member._name_, member._value_ = value.upper().replace(".", "_"), value
        return member

    def __reduce_ex__(self, protocol: object) -> tuple[type[Self], tuple[str]]:
        """Some releases of Python 3.11 pickle a member by its name, which finds only the known ones."""
        return type(self), (self.value,)
