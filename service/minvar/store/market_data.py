"""Batches of market data: writing them, listing them, and reading them into a panel."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, bindparam, func, select

from minvar.errors import StoreError
from minvar.formats import to_json
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Rows
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.progress import Progress
from minvar.store.market_seal import seal_observations
from minvar.store.observations import fetch_observations, insert_observations
from minvar.store.packed_batches import pack, pack_batches, read_block, read_outlines
from minvar.store.tables import actions, batches, instruments, observations
from minvar.store.transaction import Transaction
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

if TYPE_CHECKING:
    from minvar.decision.snapshot import Decision

Connect = Callable[[], AbstractContextManager[Connection]]

# The fingerprint of a revert is this, and the ids of the batches that it undoes. A stored format.
_REVERT = "revert:"
_DAMAGED = "The stored market data was altered outside minvar. Run `minvar audit verify`."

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
    connection = transaction.connection
    # The database lets other threads run while it stores the rows.
    with ThreadPoolExecutor(1) as beside:
        seal = beside.submit(seal_observations, batch_id, rows)
        copy = beside.submit(pack, rows, connection.dialect.name)
        insert_observations(connection, batch_id, rows, progress)
    transaction.seal(observations, seal.result())
    pack_batches(connection, {batch_id: copy.result()})
    return batch_id


def newest_batch(connection: Connection) -> int:
    """Its id, or 0 if no data is stored."""
    return connection.scalar(_NEWEST) or 0


def load_panel(connection: Connection, batch_id: int | None = None) -> Panel:
    """The data as it was known at a batch; by default the newest."""
    return advance_panel(connection, Panel(), batch_id, packed=True)


def advance_panel(
    connection: Connection,
    panel: Panel,
    batch_id: int | None = None,
    *,
    packed: bool = False,
    later: Connect | None = None,
) -> Panel:
    """The panel of another batch. Going forward reads only the batches in between.

    With `packed`, a batch's copy stands in for its rows, which a replay must not allow. With
    `later` too, the days of a large batch are read through it when they are first looked at.
    """
    through = newest_batch(connection) if batch_id is None else batch_id
    if through == panel.batch_id:
        return panel
    if through < panel.batch_id:
        panel = Panel()
    after = panel.batch_id
    connect: Connect = later or (lambda: nullcontext(connection))
    with _as_damage():
        sizes = _sizes(connection, after, through)
        outlines = read_outlines(connection, after, through) if packed else {}
        versions = _read_actions(connection, after, through)
        panel = _with_instruments(connection, panel, through)
    large = {batch for batch, outline in outlines.items() if len(outline) < sizes[batch]}
    for large_id, run in groupby(sizes, key=lambda batch: batch if batch in large else None):
        unread = None
        if large_id is None:
            rows, batch_ids = _read_rows(connection, {b: sizes[b] for b in run}, outlines)
        else:
            rows, unread = outlines[large_id], partial(_read_block, connect, large_id)
            batch_ids = np.full(len(rows), large_id)
        panel = panel.with_calendars(_calendars(connection, rows, batch_ids))
        panel = panel.with_rows(rows, batch_ids, unread)
    return (panel if later or not large else panel.fully_read()).with_actions(through, versions)


def all_rows(connection: Connection) -> tuple[Rows, NDArray[np.int64]]:
    """Every observation ever stored, and the batch of each."""
    return _read_rows(connection, _sizes(connection, 0, newest_batch(connection)), {})


def list_batches(connection: Connection, limit: int | None = None) -> list[dict[str, Any]]:
    """The newest batches, oldest first."""
    newest = connection.execute(select(batches).order_by(batches.c.id.desc()).limit(limit))
    return [dict(row) for row in reversed(newest.mappings().all())]


def batches_in_window(connection: Connection, decision: "Decision") -> list[DataBatch]:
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


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, ArithmeticError) as error:
        raise StoreError(_DAMAGED) from error


def _sizes(connection: Connection, after: int, through: int) -> dict[int, int]:
    found = connection.execute(_SIZES, {"after": after, "through": through})
    return {row.id: row.observations for row in found}


def _read_rows(
    connection: Connection, sizes: Mapping[int, int], copies: Mapping[int, Rows]
) -> tuple[Rows, NDArray[np.int64]]:
    """Those of consecutive batches, from the table where a batch has no whole copy."""
    parts = []
    with _as_damage():
        for copied, run in groupby(sizes, key=copies.__contains__):
            ids = list(run)
            if copied:
                parts += [copies[batch] for batch in ids]
            else:
                parts.append(fetch_observations(connection, ids[0] - 1, ids[-1]))
        rows = Rows.joined(parts or [Rows.none()])
        batch_ids = np.repeat(np.array(list(sizes), np.int64), list(sizes.values()))
    if len(batch_ids) != len(rows):
        raise StoreError(_DAMAGED)
    return rows, batch_ids


def _read_block(connect: Connect, batch_id: int, days: Days) -> Rows:
    """A batch never changes, so any later transaction reads the same."""
    with connect() as connection, _as_damage():
        copy = read_block(connection, batch_id, days)
        return copy or fetch_observations(connection, batch_id - 1, batch_id, days)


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
