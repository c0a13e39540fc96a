"""Reading options as they arrive from the command line or from settings."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from minvar.errors import SettingsError
from minvar.marketdata.table import ReadOptions

NO_OPTIONS = ReadOptions()

_CHOICES = {
    "kind": ("prices", "returns", "actions"),
    "date_order": ("dmy", "mdy"),
    "decimal": ("point", "comma"),
    "units": ("fraction", "percent"),
    "prices": ("adjusted", "traded"),
}


def read_options(values: Mapping[str, str | None]) -> ReadOptions:
    """Check options given as text. None and empty text mean that one was not given."""
    known = [field.name for field in fields(ReadOptions)]
    checked: dict[str, Any] = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name not in known:
            raise SettingsError(f"{key!r} is not a reading option. Known: {', '.join(known)}.")
        if value and value.strip():
            checked[name] = _checked(name, value.strip())
    return ReadOptions(**checked)


def _checked(name: str, value: str) -> str:
    if name in _CHOICES:
        if value.lower() not in _CHOICES[name]:
            flag = name.replace("_", "-")
            raise SettingsError(f"--{flag} takes {' or '.join(_CHOICES[name])}, not {value!r}.")
        return value.lower()
    if name == "encoding":
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise SettingsError(
                f"--encoding {value!r} is unknown. Try utf-8, cp1252 or shift_jis."
            ) from None
    return value
