"""Moving a batch's observations into and out of their table, by the million."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from minvar.errors import StoreError
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import CELL, Quality, Rows, runs
from minvar.progress import Progress
from minvar.store.bulk import driver_cursor

_ROWS_PER_INSERT = 500
_DAYS_PER_INSERT = 1024
# A statement of its own pays from about so many rows in it, and so many uses.
_WORTH_A_STATEMENT = 50
# As many as the driver keeps parsed. The same days come with up to four sets of shared columns.
_STATEMENTS_KEPT = 128
_CHUNK = 50_000
_LABELS = np.array([quality.label for quality in Quality], object)

# Drivers spend their time per value fetched, so the small columns travel as one integer:
# rounding (30 bits), days since 0001-01-01 (22), traded (1) and quality (4).
_DAY_NUMBER = {
    "sqlite": "CAST(julianday(day) - 1721425.5 AS INTEGER)",
    "postgresql": "(day - DATE '0001-01-01')",
}
_QUALITY = " ".join(
    f"WHEN '{quality.label}' THEN {quality.value}"
    for quality in sorted(Quality, key=lambda quality: quality != Quality.GOOD)
)
_OBSERVATIONS = (
    "SELECT symbol, simple_return, close, (CAST(rounding AS BIGINT) * 4194304 + {day}) * 32 "
    "+ CASE WHEN traded THEN 16 ELSE 0 END + CASE quality {quality} END "
    "FROM observations WHERE batch_id > {after:d} AND batch_id <= {through:d} {only}"
    "ORDER BY batch_id"
)
_FETCHED = np.dtype([("symbol", "O"), ("simple_return", "f8"), ("close", "f8"), ("packed", "i8")])


def insert_observations(
    connection: Connection, batch_id: int, rows: Rows, progress: Progress | None = None
) -> None:
    """The caller seals them."""
    insert = _insert_rows if connection.dialect.name == "sqlite" else _copy_rows
    shown = 0
    for done in insert(connection, batch_id, rows) if len(rows) else ():
        if progress and done >= min(shown + _CHUNK, len(rows)):
            progress(done, len(rows))
            shown = done


def fetch_observations(
    connection: Connection, after: int, through: int, days: Days | None = None
) -> Rows:
    """Those of the batches in (`after`, `through`], by batch. `days` are consecutive."""
    only = "" if days is None else f"AND day BETWEEN '{days[0]}' AND '{days[-1]}' "
    day = _DAY_NUMBER[connection.dialect.name]
    query = _OBSERVATIONS.format(day=day, quality=_QUALITY, after=after, through=through, only=only)
    with driver_cursor(connection, query) as cursor:
        fetched = np.fromiter(cursor, _FETCHED)
    packed = fetched["packed"].copy()
    cells = np.empty(len(fetched), CELL)
    cells["simple_return"], cells["close"] = fetched["simple_return"], fetched["close"]
    cells["quality"], cells["traded"], cells["rounding"] = packed & 15, packed & 16, packed >> 27
    days = np.datetime64("0001-01-01") + (packed >> 5 & 4194303)
    # Rows of one symbol mostly lie together, so look up only the first of each run.
    names = fetched["symbol"]
    starts = np.flatnonzero(np.append(True, names[1:] != names[:-1])[: len(names)])
    places = {name: place for place, name in enumerate(dict.fromkeys(names[starts]))}
    columns = np.fromiter(map(places.__getitem__, names[starts]), np.intp)
    columns = np.repeat(columns, np.diff(starts, append=len(names)))
    return Rows(tuple(places), columns, days, cells)


def _insert_rows(connection: Connection, batch_id: int, rows: Rows) -> Iterator[int]:
    """For SQLite: many rows to a statement, and what they all share bound only once."""
    columns = _columns(rows)
    keys = {"symbol": rows.columns, "traded": columns["traded"], "quality": rows.cells["quality"]}
    for part, days in _statement_parts(rows):
        count = part.stop - part.start
        shared = [name for name, key in keys.items() if (key[part] == key[part.start]).all()]
        own = [name for name in columns if name not in shared and not (days and name == "day")]
        values: list[Any] = [None] * (count * len(own))
        for place, name in enumerate(own):
            values[place :: len(own)] = columns[name][part].tolist()
        statement = _insert_statement(tuple(shared), tuple(own), count, days)
        common = (columns[name].item(part.start) for name in shared)
        connection.exec_driver_sql(statement, (batch_id, *common, *values))
        yield part.stop


def _statement_parts(rows: Rows) -> Iterator[tuple[slice, bytes | None]]:
    """The rows of each statement, and their days if many symbols have the very same.

    Such days are written into the statement, which is parsed once and serves all those symbols.
    """

    def others(start: int, stop: int) -> Iterator[tuple[slice, None]]:
        for first in range(start, stop, _ROWS_PER_INSERT):
            yield slice(first, min(first + _ROWS_PER_INSERT, stop)), None

    periods = (rows.columns << 32) + rows.days.view(np.int64) // _DAYS_PER_INSERT
    parts = [
        (part, rows.days[part].tobytes())
        for _, part in runs(periods)
        if part.stop - part.start >= _WORTH_A_STATEMENT
    ]
    uses = dict(Counter(days for _, days in parts).most_common(_STATEMENTS_KEPT // 4))
    done = 0
    for part, days in parts:
        if uses.get(days, 0) >= _WORTH_A_STATEMENT:
            yield from others(done, part.start)
            yield part, days
            done = part.stop
    yield from others(done, len(rows))


@lru_cache(maxsize=_STATEMENTS_KEPT)
def _insert_statement(
    shared: tuple[str, ...], own: tuple[str, ...], count: int, days: bytes | None
) -> str:
    names, marks = shared + own, ", ".join("?" * len(own))
    listed = [f"({marks})"] * count
    if days:
        names += ("day",)
        listed = [f"({marks}, '{day}')" for day in np.frombuffer(days, "datetime64[D]").tolist()]
    # OR FAIL spares SQLite a journal for each statement. A fault undoes the whole transaction.
    return (
        f"INSERT OR FAIL INTO observations (batch_id, {', '.join(names)}) "
        f"SELECT ?, {'?, ' * len(shared)}* FROM (VALUES {', '.join(listed)})"
    )


def _copy_rows(connection: Connection, batch_id: int, rows: Rows) -> Iterator[int]:
    """For PostgreSQL."""
    for start in range(0, len(rows), _CHUNK):
        _copy_chunk(connection, batch_id, rows[start : start + _CHUNK])
        yield min(start + _CHUNK, len(rows))


def _copy_chunk(connection: Connection, batch_id: int, rows: Rows) -> None:
    import psycopg

    columns = _columns(rows)
    for name in ("simple_return", "close"):
        columns[name] = np.where(np.isnan(columns[name]), np.array(None), columns[name])
    driver: Any = connection.connection.driver_connection
    statement = f"COPY observations (batch_id, {', '.join(columns)}) FROM STDIN"
    try:
        with driver.cursor().copy(statement) as copy:
            for fields in zip(repeat(batch_id), *(values.tolist() for values in columns.values())):
                copy.write_row(fields)
    except psycopg.Error as error:
        reason = str(error).partition("\n")[0]
        raise StoreError(f"The database refused the market data: {reason}.") from error


def _columns(rows: Rows) -> dict[str, NDArray[Any]]:
    """As the drivers take them. A missing figure is NaN, which SQLite stores as NULL."""
    days = rows.days.view(np.int64)
    places = days - days.min()
    texts = np.empty(places.max() + 1, object)
    used = np.flatnonzero(np.bincount(places))
    texts[used] = list(map(_day_text, (used + days.min()).tolist()))
    return {
        "symbol": np.array(rows.symbols, object)[rows.columns],
        "day": texts[places],
        "simple_return": rows.cells["simple_return"],
        "close": rows.cells["close"],
        "traded": rows.cells["traded"].astype(np.uint8),
        "quality": _LABELS[rows.cells["quality"]],
        "rounding": rows.cells["rounding"],
    }


@lru_cache(maxsize=1 << 15)
def _day_text(number: int) -> str:
    return str(np.datetime64(number, "D"))
