"""Batches of market data: writing them, listing them, and reading them into a panel."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, bindparam, func, select

from minvar.decision.snapshot import Decision
from minvar.errors import StoreError
from minvar.formats import to_json
from minvar.marketdata.cells import CELL, Quality, Rows
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.progress import Progress
from minvar.store.market_seal import seal_observations
from minvar.store.tables import actions, batches, instruments, observations
from minvar.store.transaction import Transaction
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

_ROWS_PER_INSERT = 500
_CHUNK = 50_000
_COLUMNS = "batch_id, symbol, day, simple_return, close, traded, quality, rounding"
_LABELS = np.array([quality.label for quality in Quality], object)
# The fingerprint of a revert is this, and the ids of the batches that it undoes. A stored format.
_REVERT = "revert:"
_DAMAGED = "The stored market data was altered outside minvar. Run `minvar audit verify`."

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

_NEWEST = select(func.max(batches.c.id))
_BETWEEN = (batches.c.id > bindparam("after"), batches.c.id <= bindparam("through"))
_SIZES = select(batches.c.id, batches.c.observations).where(*_BETWEEN).order_by(batches.c.id)
# A ruling may touch symbols of any calendar, so only files, downloads and reverts count.
_RULING = batches.c.reason.is_not(None) & batches.c.fingerprint.is_(None)
_CALENDARS = select(batches.c.id, batches.c.calendar).where(*_BETWEEN, ~_RULING)
_ACTIONS_BETWEEN = (
    select(actions, batches.c.reason, batches.c.fingerprint)
    .join_from(batches, actions)
    .where(*_BETWEEN)
    .order_by(batches.c.id)
)
_INSTRUMENTS_BETWEEN = (
    select(instruments)
    .join_from(batches, instruments)
    .where(*_BETWEEN)
    .order_by(*instruments.primary_key)
)


@dataclass(frozen=True)
class Origin:
    """A file has a digest and a fingerprint; a ruling has a reason; a revert, the last two."""

    source: str
    calendar: str
    digest: str | None = None
    fingerprint: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class DataBatch:
    """Who stored a batch, when, and from where."""

    id: int
    created_at: datetime
    actor: str
    source: str
    digest: str | None
    reason: str | None


def add_batch(
    transaction: Transaction,
    origin: Origin,
    rows: Rows,
    new_actions: Sequence[CorporateAction],
    progress: Progress | None = None,
    facts: Sequence[tuple[date, Instrument]] = (),
) -> int:
    """Insert and seal a batch. The caller records its event."""
    sizes = {"observations": len(rows), "actions": len(new_actions)}
    header = asdict(origin) | sizes | {"created_at": transaction.now, "actor": transaction.actor}
    batch_id: int = transaction.append(batches, [header])[0]["id"]
    transaction.append(actions, [_action_row(batch_id, action) for action in new_actions])
    transaction.append(instruments, [_instrument_row(batch_id, *dated) for dated in facts])
    for start in range(0, len(rows), _CHUNK):
        _insert(transaction.connection, batch_id, _values(rows[start : start + _CHUNK]))
        if progress:
            progress(min(start + _CHUNK, len(rows)), len(rows))
    transaction.seal(observations, seal_observations(batch_id, rows))
    return batch_id


def newest_batch(connection: Connection) -> int:
    """Its id, or 0 if no data is stored."""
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
        panel = _with_instruments(connection, panel, through)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise StoreError(_DAMAGED) from error
    panel = panel.with_calendars(_calendars(connection, rows, batch_ids))
    return panel.with_rows(rows, batch_ids).with_actions(through, versions)


def all_rows(connection: Connection) -> tuple[Rows, NDArray[np.int64]]:
    """Every observation ever stored, and the batch of each."""
    return _read_rows(connection, 0, newest_batch(connection))


def list_batches(connection: Connection, limit: int | None = None) -> list[dict[str, Any]]:
    """The newest batches, oldest first."""
    newest = connection.execute(select(batches).order_by(batches.c.id.desc()).limit(limit))
    return [dict(row) for row in reversed(newest.mappings().all())]


def batches_in_window(connection: Connection, decision: Decision) -> list[DataBatch]:
    """The batches with a row in the decision's window and universe, later ones included."""
    rows = observations.c
    # The concatenation hides the index: one pass over a batch beats a search for each symbol.
    inside = (rows.day.between(decision.window_start, decision.day)) & (
        rows.symbol.concat("").in_(with_other_tickers(connection, decision.mandate.symbols))
    )
    first = select(rows.day).where(rows.batch_id == batches.c.id, inside).limit(1)
    query = select(*batches.c[tuple(DataBatch.__dataclass_fields__)]).order_by(batches.c.id)
    found = connection.execute(query.where(first.scalar_subquery().is_not(None)))
    return [DataBatch(*row) for row in found]


def described_in(connection: Connection, batch_ids: Iterable[int]) -> list[str]:
    """The symbols about which these batches hold facts."""
    query = select(instruments.c.symbol).where(instruments.c.batch_id.in_(batch_ids))
    return sorted(set(connection.scalars(query)))


def with_other_tickers(connection: Connection, symbols: Iterable[str]) -> set[str]:
    """The symbols, and all that a rename has ever linked to them."""
    query = select(actions.c.symbol, actions.c.renamed_to).where(actions.c.renamed_to.is_not(None))
    found, pairs = set(symbols), [set(pair) for pair in connection.execute(query)]
    while linked := set().union(*(pair for pair in pairs if pair & found)) - found:
        found |= linked
    return found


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
        "received": [[s, n.numerator, n.denominator] for s, n in action.received] or None,
        "renamed_to": action.renamed_to,
    }


def _instrument_row(batch_id: int, day: date, instrument: Instrument) -> dict[str, Any]:
    facts = instrument.facts | ({"stated": True} if instrument.stated else {})
    # As they are read back, so that the seal is the same.
    plain = json.loads(to_json(facts))
    return {"batch_id": batch_id, "symbol": instrument.symbol, "day": day, "facts": plain}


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
    return rows.by_newest_batch(batch_ids, names)


def _read_actions(connection: Connection, after: int, through: int) -> list[ActionVersion]:
    rows = connection.execute(_ACTIONS_BETWEEN, {"after": after, "through": through})
    return [
        ActionVersion(
            row.batch_id,
            CorporateAction(
                row.symbol,
                row.day,
                Fraction(row.new_shares, row.old_shares),
                row.dividend,
                row.payout,
                tuple((symbol, Fraction(new, old)) for symbol, new, old in row.received or ()),
                row.renamed_to,
            ),
            ruled=row.reason is not None and row.fingerprint is None,
            restored=row.reason is not None and row.fingerprint is not None,
        )
        for row in rows
    ]


def _with_instruments(connection: Connection, panel: Panel, through: int) -> Panel:
    """A revert stores no facts of its own: those of the batches that it undoes are not read."""
    after, undone = panel.batch_id, dict[int, int]()
    reverts = {batch: of for batch, of in read_reverts(connection).items() if batch <= through}
    if max(reverts, default=0) > after:
        after, undone, panel = 0, undone_by(reverts), replace(panel, instrument_log=())
    log = []
    for row in connection.execute(_INSTRUMENTS_BETWEEN, {"after": after, "through": through}):
        if row.batch_id not in undone:
            steps = {
                name: Decimal(row.facts[name]) for name in ("lot", "tick") if name in row.facts
            }
            log.append((row.day, Instrument(row.symbol, **row.facts | steps)))
    return panel.with_instruments(log)
