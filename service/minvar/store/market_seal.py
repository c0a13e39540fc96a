"""The digests that vouch for a batch's observations, and the check of the rows against them.

A batch has one digest per symbol, which proves its rows, and a short one per day, which tells
where a change lies. This is a stored format.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from functools import lru_cache
from hashlib import sha256
from itertools import chain, count
from types import NoneType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from minvar.formats import listed
from minvar.marketdata.cells import CELL, Quality, Rows, as_bytes, runs
from minvar.store.bulk import driver_cursor
from minvar.store.packed_batches import check_copy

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
_PAGE = 2_000
_QUALITIES = {quality.label: quality.value for quality in Quality}
_STORED = (
    "SELECT symbol, CAST(day AS TEXT), simple_return, close, rounding, quality, traded "
    "FROM observations WHERE batch_id = {:d}"
)
# The commonest first, as CASE tries them in turn.
_NUMBERED = " ".join(
    f"WHEN '{quality.label}' THEN {quality.value}"
    for quality in sorted(Quality, key=lambda quality: quality is not Quality.GOOD)
)
# A row with a value that minvar does not write has no number, which leaves its list short.
# COLLATE and + keep an altered column type from making different values compare as equal.
_LISTS = (
    "SELECT symbol, count(*), group_concat(day), group_concat(CASE "
    "WHEN typeof(rounding) = 'integer' AND rounding BETWEEN 0 AND 2147483647 "
    "AND +traded IN (0, 1) AND length(CAST(day AS BLOB)) = 10 "
    f"THEN rounding * 512 + traded * 256 + CASE quality COLLATE BINARY {_NUMBERED} END END) "
    "FROM observations WHERE batch_id = {:d} GROUP BY symbol COLLATE BINARY"
)
_FIGURES = (
    "SELECT simple_return, close FROM observations WHERE batch_id = {:d} ORDER BY symbol, day"
)


def seal_observations(batch_id: int, rows: Rows) -> dict[str, Any]:
    """What the batch's event holds: its id, and the digests by symbol and by day."""
    rows = rows.by_symbol_and_day()
    names = np.array([sha256(symbol.encode()).digest() for symbol in rows.symbols], "S8")
    records = np.empty(len(rows), _RECORD)
    # A piece at a time, which stays in the processor's cache while its fields are filled.
    for start in range(0, len(rows), _PAGE):
        part, its = records[start : start + _PAGE], rows[start : start + _PAGE]
        part["symbol"], part["day"] = names[its.columns], its.days.astype(np.int32)
        for name in ("simple_return", "close"):
            # SQLite gives back −0.0 as 0.0, and NaN has many spellings.
            part[name] = np.where(np.isnan(its.cells[name]), np.nan, its.cells[name] + 0.0)
        part["rounding"], part["traded"] = its.cells["rounding"], its.cells["traded"]
        part["quality"] = _SEALED_LABELS[its.cells["quality"]]
    offsets = rows.days.view(np.int64) - rows.days.view(np.int64).min(initial=2**31)
    # numpy sorts short integers in linear time.
    by_day = np.argsort(offsets.astype(np.min_scalar_type(offsets.max(initial=0))), kind="stable")
    symbols = [(key, _digest(records[run])) for key, run in runs(rows.columns)]
    days = [
        (np.datetime64(day, "D"), _digest(records.take(by_day[run])))
        for day, run in runs(rows.days.view(np.int64)[by_day])
    ]
    return {
        "batch": batch_id,
        "symbols": {rows.symbols[column]: digest[:32] for column, digest in symbols},
        "days": {str(day): digest[:12] for day, digest in days},
    }


def check_observations(connection: Connection, seal: Mapping[str, Any]) -> str | None:
    """Where the batch's rows, or their packed copy, differ from those that were sealed, or None."""
    batch_id = seal["batch"]
    listed_rows = _read_as_lists(connection, batch_id)
    if listed_rows is not None and seal_observations(batch_id, listed_rows) == seal:
        return check_copy(connection, batch_id, listed_rows)
    with driver_cursor(connection, _STORED.format(batch_id)) as cursor:
        rows = _parse(cursor)
    if isinstance(rows, Rows):
        found = seal_observations(batch_id, rows)
        symbols, days = (_differing(seal[part], found[part]) for part in ("symbols", "days"))
    else:
        symbols, days = [rows[0]], [rows[1]]
    if not symbols and not days:
        return check_copy(connection, batch_id, rows) if isinstance(rows, Rows) else None
    if len(symbols) > 1 and len(days) > 1:
        return (
            f"Observations in batch {batch_id} were changed, removed or inserted: those of "
            f"{listed(symbols)}, on some of {listed(days)}."
        )
    return (
        f"The observation of {listed(symbols)} on {listed(days)} in batch {batch_id} was changed, "
        "removed or inserted."
    )


def _digest(records: NDArray[Any]) -> str:
    return sha256(records.view(np.uint8).data).hexdigest()


def _differing(sealed: Mapping[str, str], found: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*sealed, *found} if sealed.get(key) != found.get(key))


def _read_as_lists(connection: Connection, batch_id: int) -> Rows | None:
    """SQLite's driver takes its time over each value, so all but the floats come joined by symbol.

    None if anything is unusual. Only `_parse` can say what.
    """
    if connection.dialect.name != "sqlite":
        return None
    symbols, parts = list[str](), []
    with (
        driver_cursor(connection, _LISTS.format(batch_id)) as lists,
        driver_cursor(connection, _FIGURES.format(batch_id)) as floats,
    ):
        for symbol, length, day_list, number_list in lists:
            days, numbers = _day_numbers(day_list), np.fromstring(number_list or "", "i8", sep=",")
            figures = list(chain.from_iterable(floats.fetchmany(length)))
            whole = type(symbol) is str and len(days) == len(numbers) == length
            if not whole or not {float, NoneType} >= set(map(type, figures)):
                return None
            cells = np.zeros(length, CELL)
            cells["simple_return"], cells["close"] = np.array(figures, float).reshape(-1, 2).T
            cells["rounding"], cells["traded"] = numbers >> 9, numbers & 256
            cells["quality"] = numbers & 255
            parts.append((np.full(length, len(symbols), np.intp), days, as_bytes(cells)))
            symbols.append(symbol)
    return _joined(symbols, parts)


@lru_cache(maxsize=4)
def _day_numbers(days: str | None) -> NDArray[np.int64]:
    """Empty if one is no day. Most symbols of a batch have the same days."""
    numbers = list(map(_day_number, (days or "").split(",")))
    return np.array([] if None in numbers else numbers, np.int64)


def _parse(cursor: Any) -> Rows | tuple[str, str]:
    """The rows, or the symbol and day of one that minvar cannot have written."""
    places: dict[str, int] = defaultdict(count().__next__)
    parts = []
    while stored := cursor.fetchmany(_PAGE):
        if (part := _arrays(stored, places)) is None:
            return min((str(row[0]), str(row[1])) for row in stored if not _arrays([row], places))
        parts.append(part)
    return _joined(places, parts)


def _joined(symbols: Iterable[str], parts: Sequence[tuple[NDArray[Any], ...]]) -> Rows:
    if not parts:
        return Rows.none()
    columns, days, cells = map(np.concatenate, zip(*parts, strict=True))
    return Rows(tuple(symbols), columns, days.view("datetime64[D]"), cells.view(CELL))


def _arrays(stored: Sequence[Any], places: Mapping[str, int]) -> tuple[NDArray[Any], ...] | None:
    """Columns, days and cells. None if any value is of a kind that minvar does not write."""
    symbols, days, returns, closes, rounding, quality, traded = zip(*stored, strict=True)
    numbers = list(map(_day_number, days))
    if (
        {type(symbol) for symbol in set(symbols)} != {str}
        or None in set(numbers)
        or set(map(type, rounding)) != {int}
        or not 0 <= min(rounding) <= max(rounding) < 2**31
        or not _QUALITIES.keys() >= set(quality)
        or not {0, 1} >= set(traded)
    ):
        return None
    cells = np.zeros(len(stored), CELL)
    for name, figures in (("simple_return", returns), ("close", closes)):
        if not {float, NoneType} >= set(map(type, figures)):
            return None
        cells[name] = figures
        # PostgreSQL has a NaN beside its NULL.
        if any(figures[at] is not None for at in np.flatnonzero(np.isnan(cells[name])).tolist()):
            return None
    cells["rounding"], cells["traded"] = rounding, traded
    cells["quality"] = list(map(_QUALITIES.__getitem__, quality))
    columns = np.fromiter(map(places.__getitem__, symbols), np.intp, len(symbols))
    return columns, np.array(numbers, np.int64), as_bytes(cells)


@lru_cache(maxsize=1 << 16)
def _day_number(text: Any) -> int | None:
    try:
        day = date.fromisoformat(text)
    except (TypeError, ValueError):
        return None
    return (day - date(1970, 1, 1)).days if day.isoformat() == text else None
