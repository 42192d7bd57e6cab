"""Reading a seller's billing.toml."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from activities.files.toml import read_toml
from duebook.errors import BadInput
from duebook.fields import describe
from rules.policy import Policy, overlay


def load_policy(path: Path | None = None, changes: dict[str, Any] | None = None) -> Policy:
    """The defaults, with the file laid over them, and `changes` over that."""
    tables = tomllib.loads(files("rules").joinpath("defaults.toml").read_text(encoding="utf-8"))
    if path:
        tables = overlay(tables, read_toml(path))
        if isinstance(tables["seller"], dict) and isinstance(logo := tables["seller"].get("logo"), str):
            tables["seller"]["logo"] = str(path.parent / logo)
    try:
        return Policy.model_validate(overlay(tables, changes or {}))
    except ValidationError as error:
        raise BadInput(f"{path or 'config'}: {describe(error)}.") from None
