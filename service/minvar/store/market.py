"""Reading stored market data into a panel."""

from collections.abc import Iterable
from contextlib import closing
from fractions import Fraction
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, bindparam, func, select

from minvar.errors import StoreError
from minvar.marketdata.action_log import ActionVersion
from minvar.marketdata.cells import CELL, Quality, Rows
from minvar.marketdata.panel import Panel
from minvar.store.tables import actions, batches
from minvar.trading.actions import CorporateAction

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
_ACTIONS = select(actions, batches.c.reason, batches.c.fingerprint).join_from(batches, actions)
_ACTIONS = _ACTIONS.where(*_BETWEEN).order_by(batches.c.id)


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
    rows = connection.execute(_ACTIONS, {"after": after, "through": through})
    return [
        ActionVersion(
            batch_id,
            CorporateAction(symbol, day, Fraction(new, old), dividend, payout),
            ruled=reason is not None and fingerprint is None,
            restored=reason is not None and fingerprint is not None,
        )
        for batch_id, symbol, day, new, old, dividend, payout, reason, fingerprint in rows
    ]
