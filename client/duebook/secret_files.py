"""The convention by which the variable NAME_FILE names a file that holds the secret NAME."""

import os
from pathlib import Path

from duebook.errors import BadInput

MAX_SECRET_BYTES = 65_536


def secret_in_file(name: str) -> str | None:
    """None if NAME_FILE is not set. An empty file is an error, since going on without the secret could be unsafe."""
    variable = f"{name}_FILE"
    if not (path := os.environ.get(variable)):
        return None
    if os.environ.get(name):
        raise BadInput(f"Both {name} and {variable} are set; unset one.")
    # No message shows the path, which may be the secret itself, set in the wrong variable.
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{variable}: the file that it names cannot be read: {error.strerror}.") from None
    if len(content) > MAX_SECRET_BYTES:
        raise BadInput(f"{variable}: the file that it names is larger than {MAX_SECRET_BYTES // 1024} KiB.")
    secret = content.decode("utf-8-sig", errors="replace").strip()
    if "\ufffd" in secret or "\0" in secret:
        raise BadInput(f"{variable}: the file that it names is not UTF-8 text.")
    if not secret:
        raise BadInput(f"{variable}: the file that it names is empty.")
    return secret
