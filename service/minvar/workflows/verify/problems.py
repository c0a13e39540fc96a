"""How the audit names what it finds."""

from dataclasses import dataclass
from typing import Any

from minvar.formats import printable

MOST_PROBLEMS = 20
_LONGEST = 100


@dataclass(frozen=True)
class Problem:
    """A row that is not as it should be, named as a person would look for it."""

    table: str
    message: str
    portfolio: str | None = None
    day: str | None = None
    symbol: str | None = None


@dataclass(frozen=True)
class Place:
    """Its parts come from rows that may hold anything."""

    portfolio: Any = None
    day: Any = None
    symbol: Any = None

    def problem(self, table: str, what: str, fault: str) -> Problem:
        parts = [None if part is None else shown(part) for part in vars(self).values()]
        where = ", ".join(filter(None, parts))
        return Problem(table, f"{what} ({where}) {fault}." if where else f"{what} {fault}.", *parts)


def shown(value: Any) -> str:
    """Any stored value as one short line."""
    text = printable(str(value))
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
