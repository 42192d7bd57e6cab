"""Messages that know which flags would settle them, so that one command line can settle them all."""

import shlex
from typing import Self

CHOOSE = "CHOOSE"
"""Stands in a flag for what only the user knows."""


class Remediable(str):
    """A fault's message, with flags as they are typed in a shell."""

    flags: str

    def __new__(cls, message: str, flags: str) -> Self:
        self = super().__new__(cls, message)
        self.flags = flags
        return self


def map_flag(old: str, new: str) -> str:
    return shlex.join(["--map", f"{old}={new}"])


def ignore_flag(heading: str) -> str:
    return shlex.join(["--ignore", heading])
