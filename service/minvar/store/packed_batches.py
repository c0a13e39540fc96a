"""Binary copies of batches' observations, which load many times faster than the rows.

A small batch has one part, its outline, with all rows. A large one has `panel.outline` and a part
for each block of days, so that a command reads only the days that it looks at.

The rows remain the record. Any part may be deleted, one that fails its checksum is passed over, a
replay reads none, and `audit verify` holds each against the sealed rows.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from itertools import chain

import numpy as np
from sqlalchemy import Connection, LargeBinary, bindparam, cast, select

from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import CELL, Rows
from minvar.marketdata.panel import outline, split_by_block
from minvar.store.bulk import AnyRow
from minvar.store.observations import fetch_observations
from minvar.store.tables import batches, packed_batches

_Part = tuple[str, bytes, bytes]
"""Its name, symbols and content."""

# Fewer rows are read in an instant.
_WORTH_PACKING = 20_000
_WORTH_SPLITTING = 50_000
_OUTLINE = "outline"
# A part's content is its cells, their days, and how many each symbol has. A stored format.
_CELL = np.dtype(
    {
        "names": ["simple_return", "close", "rounding", "quality", "traded"],
        "formats": ["<f8", "<f8", "<i4", "u1", "?"],
        "itemsize": 24,
    }
)
_NUMBER = np.dtype("<i4")

# A checksum covers these, so that the copy of another database's batch does not pass for this one.
_IDENTITY = batches.c["id", "observations", "source", "digest", "fingerprint"]
# SQLite lets text into any column, and its driver refuses text that is not UTF-8.
_BYTES = [cast(column, LargeBinary) for column in packed_batches.c["digest", "symbols", "content"]]
_PARTS = select(packed_batches.c.part, *_BYTES, *_IDENTITY).join_from(packed_batches, batches)
_BETWEEN = _PARTS.where(
    packed_batches.c.part == bindparam("part"),
    packed_batches.c.batch_id > bindparam("after"),
    packed_batches.c.batch_id <= bindparam("through"),
)
_PACKED = select(packed_batches.c.batch_id).where(packed_batches.c.part == _OUTLINE)
_UNPACKED = select(*_IDENTITY).where(batches.c.observations > 0, batches.c.id.not_in(_PACKED))


def pack(rows: Rows, dialect: str) -> list[_Part]:
    """For `pack_batches`, which then need not read them back."""
    return list(_parts(rows, dialect))


def pack_batches(connection: Connection, at_hand: Mapping[int, list[_Part]] | None = None) -> None:
    """Copy those without a copy, once they have enough rows between them to slow a start."""
    unpacked = connection.execute(_UNPACKED).all()
    if sum(batch.observations for batch in unpacked) < _WORTH_PACKING:
        return
    for batch in unpacked:
        if parts := (at_hand or {}).get(batch.id) or _pack_stored(connection, batch):
            connection.execute(packed_batches.delete().where(packed_batches.c.batch_id == batch.id))
            for part, symbols, content in parts:
                digest = _digest(batch, part, symbols, content)
                row = {"part": part, "digest": digest, "symbols": symbols, "content": content}
                connection.execute(packed_batches.insert(), {"batch_id": batch.id, **row})


def read_outlines(connection: Connection, after: int, through: int) -> dict[int, Rows]:
    """Of the batches in (`after`, `through`] that have a sound one."""
    return _read(connection, _OUTLINE, after, through)


def read_block(connection: Connection, batch_id: int, days: Days) -> Rows | None:
    """A large batch's rows on the days of one block, if it has a sound copy of them."""
    return _read(connection, str(days[0]), batch_id - 1, batch_id).get(batch_id)


def check_copy(connection: Connection, batch_id: int, sealed: Rows) -> str | None:
    """How to mend a copy of the batch that differs from its rows, or None."""
    of_batch = packed_batches.c.batch_id == batch_id
    found = {part: rest for part, *rest in connection.execute(_PARTS.where(of_batch))}
    if not found:
        return None
    identity = next(iter(found.values()))[3:]
    for part, symbols, content in _parts(sealed, connection.dialect.name):
        expected = [_digest(identity, part, symbols, content), symbols, content, *identity]
        if found.get(part) == expected:
            del found[part]
    if not found:
        return None
    return (
        f"The packed copy of batch {batch_id} differs from its observations, which are sound. Run "
        f"DELETE FROM packed_batches WHERE batch_id = {batch_id}, then `minvar db upgrade`."
    )


def _pack_stored(connection: Connection, batch: AnyRow) -> list[_Part]:
    """Rows that were altered get no copy. Whoever reads them is told."""
    try:
        rows = fetch_observations(connection, batch.id - 1, batch.id)
    except (TypeError, ValueError, ArithmeticError):
        return []
    return pack(rows, connection.dialect.name) if len(rows) == batch.observations else []


def _parts(rows: Rows, dialect: str) -> Iterator[_Part]:
    """They are the same whatever the order of the rows."""
    rows = rows.by_symbol_and_day()
    parts: Iterable[tuple[str, Rows]] = [(_OUTLINE, rows)]
    if len(rows) >= _WORTH_SPLITTING and len(few := outline(rows)) < len(rows):
        blocks = ((str(days[0]), its) for days, its in split_by_block(rows))
        parts = chain([(_OUTLINE, few)], blocks)
    for name, its in parts:
        cells = np.zeros(len(its), _CELL)
        for field in _CELL.names or ():
            cells[field] = its.cells[field]
        for figures in (cells["simple_return"], cells["close"]):
            # NaN has many spellings, and SQLite gives back −0.0 as 0.0.
            figures[np.isnan(figures)] = np.nan
            if dialect == "sqlite":
                figures += 0.0
        counts = np.bincount(its.columns)
        symbols = json.dumps([rows.symbols[column] for column in np.flatnonzero(counts).tolist()])
        arrays = cells, its.days.astype(_NUMBER), counts[counts > 0].astype(_NUMBER)
        yield name, symbols.encode(), b"".join(array.view(np.uint8).data for array in arrays)


def _read(connection: Connection, part: str, after: int, through: int) -> dict[int, Rows]:
    found = connection.execute(_BETWEEN, {"part": part, "after": after, "through": through})
    sound = {}
    for _, digest, symbols, content, *identity in found:
        with suppress(TypeError, ValueError):
            if digest == _digest(identity, part, symbols, content):
                sound[identity[0]] = _unpacked(_names(symbols), content)
    return sound


def _unpacked(symbols: tuple[str, ...], content: bytes) -> Rows:
    counts = np.frombuffer(content, _NUMBER, offset=len(content) - len(symbols) * _NUMBER.itemsize)
    cells = np.frombuffer(content, _CELL, int(counts.sum()))
    days = np.frombuffer(content, _NUMBER, len(cells), cells.nbytes).astype("datetime64[D]")
    columns = np.repeat(np.arange(len(symbols)), counts)
    return Rows(symbols, columns, days, cells.astype(CELL, copy=False))


@lru_cache(maxsize=16)
def _names(symbols: bytes) -> tuple[str, ...]:
    """Most parts have the same."""
    return tuple(map(str, json.loads(symbols)))


def _digest(identity: Iterable[object], part: str, symbols: bytes, content: bytes) -> bytes:
    digest = sha256(" ".join(map(str, (*identity, part))).encode() + symbols)
    digest.update(content)
    return digest.digest()
