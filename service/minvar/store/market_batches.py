"""Writing batches of market data, and looking them up."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, func, select

from minvar.errors import StoreError
from minvar.marketdata.cells import Quality, Rows
from minvar.store.market_seal import seal_observations
from minvar.store.tables import actions, batches, observations
from minvar.store.transaction import Transaction
from minvar.trading.actions import CorporateAction

Progress = Callable[[int, int], None]
"""Told the number of rows written, and of all rows."""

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
