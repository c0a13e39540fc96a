"""Batches of market data: writing and sealing them, and reading them into a panel.

A batch has one digest per symbol, which proves its rows, and a short one per day, which tells
where a change lies. This is a stored format.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from datetime import date
from fractions import Fraction
from functools import lru_cache
from hashlib import sha256
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, bindparam, func, select

from minvar.errors import StoreError
from minvar.formats import listed
from minvar.marketdata.cells import CELL, Quality, Rows
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.progress import Progress
from minvar.store.tables import actions, batches, observations
from minvar.store.transaction import Transaction
from minvar.trading.actions import CorporateAction

_ROWS_PER_INSERT = 500
_COLUMNS = "batch_id, symbol, day, simple_return, close, traded, quality, rounding"
_LABELS = np.array([quality.label for quality in Quality], object)
_CHUNK = 50_000
# The fingerprint of a revert is this, and the ids of the batches that it undoes. A stored format.
_REVERT = "revert:"


@dataclass(frozen=True)
class Origin:
    """A file has a digest and a fingerprint; a ruling has a reason; a revert, the last two."""

    source: str
    calendar: str
    digest: str | None = None
    fingerprint: str | None = None
    reason: str | None = None


def add_batch(
    transaction: Transaction,
    origin: Origin,
    rows: Rows,
    new_actions: Sequence[CorporateAction],
    progress: Progress | None = None,
) -> int:
    """Insert and seal a batch. The caller records its event."""
    sizes = {"observations": len(rows), "actions": len(new_actions)}
    header = asdict(origin) | sizes | {"created_at": transaction.now, "actor": transaction.actor}
    batch_id: int = transaction.append(batches, [header])[0]["id"]
    transaction.append(actions, [_action_row(batch_id, action) for action in new_actions])
    for start in range(0, len(rows), _CHUNK):
        _insert(transaction.connection, batch_id, _values(rows[start : start + _CHUNK]))
        if progress:
            progress(min(start + _CHUNK, len(rows)), len(rows))
    transaction.seal(observations, seal_observations(batch_id, rows))
    return batch_id


def list_batches(connection: Connection, limit: int | None = None) -> list[dict[str, Any]]:
    """The newest batches, oldest first."""
    newest = connection.execute(select(batches).order_by(batches.c.id.desc()).limit(limit))
    return [dict(row) for row in reversed(newest.mappings().all())]


def has_fingerprint(connection: Connection, fingerprint: str) -> bool:
    """Whether the file was stored, and no revert since may have taken away some of its values."""
    stored = connection.scalar(
        select(func.max(batches.c.id)).where(batches.c.fingerprint == fingerprint)
    )
    if stored is None:
        return False
    # A file stores only what differs, so it leans on the batches before it.
    reverts = read_reverts(connection)
    undone = undone_by(reverts)
    return not any(
        batch <= stored < revert for batch, revert in undone.items() if batch not in reverts
    )


def revert_fingerprint(batch_ids: Iterable[int]) -> str:
    """What marks a batch as the revert of these."""
    return _REVERT + ",".join(map(str, sorted(batch_ids)))


def read_reverts(connection: Connection) -> dict[int, list[int]]:
    """Each revert, and the batches that it undid."""
    query = select(batches.c.id, batches.c.fingerprint).where(
        batches.c.fingerprint.startswith(_REVERT)
    )
    return {
        batch_id: [int(part) for part in fingerprint.removeprefix(_REVERT).split(",")]
        for batch_id, fingerprint in connection.execute(query)
    }


def undone_by(reverts: Mapping[int, Sequence[int]]) -> dict[int, int]:
    """Each batch that is undone, and by which revert. A revert that is undone undoes nothing."""
    undone: dict[int, int] = {}
    for revert in sorted(reverts, reverse=True):
        if revert not in undone:
            undone |= dict.fromkeys(reverts[revert], revert)
    return undone


def _action_row(batch_id: int, action: CorporateAction) -> dict[str, Any]:
    return {
        "batch_id": batch_id,
        "symbol": action.symbol,
        "day": action.day,
        "new_shares": action.ratio.numerator,
        "old_shares": action.ratio.denominator,
        "dividend": action.dividend,
        "payout": action.payout,
    }


def _values(rows: Rows) -> NDArray[np.object_]:
    """As Python objects, shape (rows, columns), without the batch's id."""
    days, places = np.unique(rows.days, return_inverse=True)
    figures = (rows.cells[name] for name in ("simple_return", "close"))
    columns = [
        np.array(rows.symbols, object)[rows.columns],
        days.astype(str).astype(object)[places],
        *(np.where(np.isnan(values), np.array(None), values) for values in figures),
        rows.cells["traded"].astype(np.uint8),
        _LABELS[rows.cells["quality"]],
        rows.cells["rounding"],
    ]
    table = np.empty((len(rows), len(columns)), object)
    for place, column in enumerate(columns):
        table[:, place] = column
    return table


def _insert(connection: Connection, batch_id: int, values: NDArray[np.object_]) -> None:
    if connection.dialect.name == "sqlite":
        # Many rows to a statement take 40% less time than a statement for each.
        row = f"({batch_id:d}{', ?' * values.shape[1]})"
        for start in range(0, len(values), _ROWS_PER_INSERT):
            part = values[start : start + _ROWS_PER_INSERT]
            statement = (
                f"INSERT INTO observations ({_COLUMNS}) VALUES {', '.join([row] * len(part))}"
            )
            connection.exec_driver_sql(statement, tuple(part.ravel().tolist()))
        return
    import psycopg

    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor().copy(f"COPY observations ({_COLUMNS}) FROM STDIN") as copy:
            for fields in values.tolist():
                copy.write_row([batch_id, *fields])
    except psycopg.Error as error:
        reason = str(error).partition("\n")[0]
        raise StoreError(f"The database refused the market data: {reason}.") from error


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
    "FROM observations WHERE batch_id > {after:d} AND batch_id <= {through:d} ORDER BY batch_id"
)
_FETCHED = np.dtype([("symbol", "O"), ("simple_return", "f8"), ("close", "f8"), ("packed", "i8")])
_DAMAGED = "The stored market data was altered outside minvar. Run `minvar audit verify`."
_NEWEST = select(func.max(batches.c.id))
_BETWEEN = (batches.c.id > bindparam("after"), batches.c.id <= bindparam("through"))
_SIZES = select(batches.c.id, batches.c.observations).where(*_BETWEEN).order_by(batches.c.id)
# A ruling may touch symbols of any calendar, so only files, downloads and reverts count.
_RULING = batches.c.reason.is_not(None) & batches.c.fingerprint.is_(None)
_CALENDARS = select(batches.c.id, batches.c.calendar).where(*_BETWEEN, ~_RULING)
_ACTIONS_BETWEEN = select(actions, batches.c.reason, batches.c.fingerprint).join_from(
    batches, actions
)
_ACTIONS_BETWEEN = _ACTIONS_BETWEEN.where(*_BETWEEN).order_by(batches.c.id)


def newest_batch(connection: Connection) -> int:
    return connection.scalar(_NEWEST) or 0


def load_panel(connection: Connection, batch_id: int | None = None) -> Panel:
    """The data as it was known at a batch; by default the newest."""
    return advance_panel(connection, Panel(), batch_id)


def advance_panel(connection: Connection, panel: Panel, batch_id: int | None = None) -> Panel:
    """The panel of another batch. Going forward reads only the batches in between."""
    through = newest_batch(connection) if batch_id is None else batch_id
    if through == panel.batch_id:
        return panel
    if through < panel.batch_id:
        panel = Panel()
    try:
        rows, batch_ids = _read_rows(connection, panel.batch_id, through)
        versions = _read_actions(connection, panel.batch_id, through)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise StoreError(_DAMAGED) from error
    panel = panel.with_calendars(_calendars(connection, rows, batch_ids))
    return panel.with_rows(rows, batch_ids).with_actions(through, versions)


def all_rows(connection: Connection) -> tuple[Rows, NDArray[np.int64]]:
    """Every observation ever stored, and the batch of each."""
    return _read_rows(connection, 0, newest_batch(connection))


def _read_rows(connection: Connection, after: int, through: int) -> tuple[Rows, NDArray[np.int64]]:
    query = _OBSERVATIONS.format(
        day=_DAY_NUMBER[connection.dialect.name], quality=_QUALITY, after=after, through=through
    )
    with closing(connection.exec_driver_sql(query)) as result:
        fetched = np.fromiter(cast("Iterable[Any]", result.cursor), _FETCHED)
    counts = connection.execute(_SIZES, {"after": after, "through": through}).all()
    batch_ids = np.repeat([row[0] for row in counts], [row[1] for row in counts])
    if len(batch_ids) != len(fetched):
        raise StoreError(_DAMAGED)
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
    return Rows(tuple(places), columns, days, cells), batch_ids


def _calendars(connection: Connection, rows: Rows, batch_ids: NDArray[np.int64]) -> dict[str, str]:
    if not len(rows):
        return {}
    span = {"after": int(batch_ids[0]) - 1, "through": int(batch_ids[-1])}
    names = {row.id: row.calendar for row in connection.execute(_CALENDARS, span)}
    newest = np.zeros(len(rows.symbols), np.int64)
    np.maximum.at(newest, rows.columns, batch_ids * np.isin(batch_ids, list(names)))
    by_symbol = zip(rows.symbols, newest.tolist(), strict=True)
    return {symbol: names[batch] for symbol, batch in by_symbol if batch}


def _read_actions(connection: Connection, after: int, through: int) -> list[ActionVersion]:
    rows = connection.execute(_ACTIONS_BETWEEN, {"after": after, "through": through})
    return [
        ActionVersion(
            batch_id,
            CorporateAction(symbol, day, Fraction(new, old), dividend, payout),
            ruled=reason is not None and fingerprint is None,
            restored=reason is not None and fingerprint is not None,
        )
        for batch_id, symbol, day, new, old, dividend, payout, reason, fingerprint in rows
    ]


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
