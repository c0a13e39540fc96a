"""The digests that vouch for a batch's observations, and the check of the rows against them.

A batch has one digest per symbol, which proves its rows, and a short one per day, which tells
where a change lies. This is a stored format.
"""

from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import date
from functools import lru_cache
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from minvar.formats import listed
from minvar.marketdata.cells import CELL, Quality, Rows

_RECORD = np.dtype(
    [
        ("symbol", "S8"),
        ("day", "<i4"),
        ("simple_return", "<f8"),
        ("close", "<f8"),
        ("rounding", "<i4"),
        ("traded", "u1"),
        ("quality", "S13"),
    ]
)
_SEALED_LABELS = np.array([quality.label for quality in Quality], "S13")
_QUALITIES = {quality.label: quality.value for quality in Quality}
_STORED = (
    "SELECT symbol, CAST(day AS TEXT), simple_return, close, rounding, quality, traded "
    "FROM observations WHERE batch_id = {:d}"
)


def seal_observations(batch_id: int, rows: Rows) -> dict[str, Any]:
    """What the batch's event holds: its id, and the digests by symbol and by day."""
    records = np.empty(len(rows), _RECORD)
    names = np.array([sha256(symbol.encode()).digest() for symbol in rows.symbols], "S8")
    records["symbol"], records["day"] = names[rows.columns], rows.days.astype(np.int32)
    for name in ("simple_return", "close"):
        # SQLite gives back −0.0 as 0.0, and NaN has many spellings.
        records[name] = np.where(np.isnan(rows.cells[name]), np.nan, rows.cells[name] + 0.0)
    records["rounding"], records["traded"] = rows.cells["rounding"], rows.cells["traded"]
    records["quality"] = _SEALED_LABELS[rows.cells["quality"]]
    ranks = np.argsort(np.argsort(np.array(rows.symbols, object)))[rows.columns]
    by_symbol = np.lexsort((records["day"], ranks))
    by_day = by_symbol[np.argsort(records["day"][by_symbol], kind="stable")]
    symbols = _digests(records, by_symbol, rows.columns)
    days = _digests(records, by_day, rows.days)
    return {
        "batch": batch_id,
        "symbols": {rows.symbols[column]: digest[:32] for column, digest in symbols},
        "days": {str(day): digest[:12] for day, digest in days},
    }


def check_observations(connection: Connection, seal: Mapping[str, Any]) -> str | None:
    """Where the batch's rows differ from those that were sealed, or None."""
    batch_id = seal["batch"]
    with closing(connection.exec_driver_sql(_STORED.format(batch_id))) as result:
        rows = _parse(result.cursor)
    if isinstance(rows, Rows):
        found = seal_observations(batch_id, rows)
        symbols, days = (_differing(seal[part], found[part]) for part in ("symbols", "days"))
    else:
        symbols, days = [rows[0]], [rows[1]]
    if not symbols and not days:
        return None
    if len(symbols) > 1 and len(days) > 1:
        return (
            f"Observations in batch {batch_id} were changed, removed or inserted: those of "
            f"{listed(symbols)}, on some of {listed(days)}."
        )
    return (
        f"The observation of {listed(symbols)} on {listed(days)} in batch {batch_id} was changed, "
        "removed or inserted."
    )


def _digests(
    records: NDArray[Any], order: NDArray[Any], keys: NDArray[Any]
) -> list[tuple[Any, str]]:
    keys = keys[order]
    groups = np.split(order, np.flatnonzero(keys[1:] != keys[:-1]) + 1) if len(order) else []
    firsts = np.cumsum([0, *map(len, groups)])
    return [
        (keys[first], sha256(records.take(group).tobytes()).hexdigest())
        for first, group in zip(firsts, groups, strict=False)
    ]


def _differing(sealed: Mapping[str, str], found: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*sealed, *found} if sealed.get(key) != found.get(key))


def _parse(stored: Any) -> Rows | tuple[str, str]:
    """The rows, or the symbol and day of one that minvar cannot have written."""
    places: dict[str, int] = {}
    malformed = []

    def parsed(row: Sequence[Any]) -> tuple[Any, ...]:
        symbol, day, simple_return, close, rounding, quality, traded = row
        number = _day_number(day)
        if (
            type(symbol) is str
            and number is not None
            and _is_figure(simple_return)
            and _is_figure(close)
            and type(rounding) is int
            and 0 <= rounding < 2**31
            and quality in _QUALITIES
            and traded in (0, 1)
        ):
            cell = simple_return, close, rounding, _QUALITIES[quality], traded
            return places.setdefault(symbol, len(places)), number, cell
        malformed.append((str(symbol), str(day)))
        return 0, 0, (0, 0, 0, 0, 0)

    found = np.fromiter(map(parsed, stored), [("column", "i8"), ("day", "i8"), ("cell", CELL)])
    if malformed:
        return min(malformed)
    return Rows(tuple(places), found["column"], found["day"].astype("datetime64[D]"), found["cell"])


def _is_figure(value: Any) -> bool:
    return value is None or (type(value) is float and value == value)


@lru_cache(maxsize=1 << 16)
def _day_number(text: Any) -> int | None:
    try:
        day = date.fromisoformat(text)
    except (TypeError, ValueError):
        return None
    return (day - date(1970, 1, 1)).days if day.isoformat() == text else None
