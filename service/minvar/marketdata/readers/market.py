"""One file of market data, from bytes to a table."""

import hashlib

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.marketdata.readers import meaning
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.readers.collect import Collector
from minvar.marketdata.readers.dialect import CRSP, YFINANCE, Dialect, find_dialect
from minvar.marketdata.readers.header import find_header
from minvar.marketdata.readers.layout import Layout
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.opening import open_sheet
from minvar.marketdata.readers.options import NO_OPTIONS
from minvar.marketdata.readers.recognise import find_layout
from minvar.marketdata.readers.symbols import refuse_look_alikes
from minvar.marketdata.readers.values import ValueReader
from minvar.marketdata.table import Conflict, MarketTable, ReadOptions

_MEANINGS = {"prices": "adjusted or unlabelled prices", "closes": "traded closes"}


def read_market_bytes(
    content: bytes, source: str, options: ReadOptions = NO_OPTIONS
) -> MarketTable:
    """`source` names the content in messages, and gives the symbol of a lone series."""
    sheet = open_sheet(content, source, options)
    layout = find_layout(sheet, find_header(sheet), options)
    dialect = find_dialect(layout)
    collector = Collector(sheet, layout, dialect, options)
    grid = collector.collect()
    refuse_look_alikes(source, dict.fromkeys(grid.symbols))
    notes = [*sheet.notes, *_layout_notes(layout, dialect), *collector.notes]
    matrices: dict[str, Matrix] = {}
    conflicts: list[Conflict] = []
    for role, field in meaning.table_fields(layout, dialect, collector.readers, options).items():
        matrices[field], found = grid.fill(field, collector.pieces.pop(role, []))
        conflicts += found
        if layout.symbol_column is None:
            _refuse_mixed_series(matrices[field], found)
        reader = collector.readers[role]
        if dialect is not CRSP:
            _check(source, field, matrices[field], reader, options)
        notes.append(_field_note(layout, role, field, reader))
    if dialect is YFINANCE and "splits" in matrices:
        meaning.undo_split_adjustment(matrices)
    if all(np.isnan(matrix).all() for matrix in matrices.values()):
        notes.append("every value is missing")
    declared = options.prices == "adjusted" and "prices" in matrices
    with_splits = "splits" in matrices and not matrices.keys().isdisjoint(("prices", "closes"))
    adjusted = declared or with_splits or "adjusted" in collector.readers
    return MarketTable(
        source,
        hashlib.sha256(content).hexdigest(),
        grid.days,
        grid.symbols,
        conflicts=tuple(conflicts),
        understood=tuple(notes),
        adjusted=frozenset(grid.symbols if adjusted else ()),
        declared_adjusted=declared,
        instants=grid.instants(collector.instants),
        notes=(),
        **matrices,
    )


def _check(
    source: str, field: str, matrix: Matrix, reader: ValueReader, options: ReadOptions
) -> None:
    if reader.role == "unlabelled" and field != "returns":
        meaning.check_prices(source, matrix, options)
    elif field == "returns":
        if reader.role == "unlabelled" and not reader.says_percent:
            meaning.check_not_prices(source, matrix, reader)
        meaning.check_units(source, matrix, reader, options)


def _refuse_mixed_series(matrix: Matrix, conflicts: list[Conflict]) -> None:
    """A few disagreeing rows are for the quality checks; this many mean another layout."""
    if len(conflicts) >= 10 and len(conflicts) > np.count_nonzero(~np.isnan(matrix)) / 2:
        raise DataError(
            f"{conflicts[0].place}: {conflicts[0].day} has several values, as do most days. "
            "If the rows are different assets, add a column named symbol; "
            "if they are times of day, keep the close."
        )


def _layout_notes(layout: Layout, dialect: Dialect) -> list[str]:
    notes = [f"{layout.name}, header on line {max(1, layout.header.line)}", dialect.name]
    if layout.symbol_column is not None:
        notes.append(f"symbols from column {layout.header.cells[layout.symbol_column]!r}")
    if layout.unused:
        notes.append(f"columns not used: {quoted_list(list(dict.fromkeys(layout.unused)))}")
    return [note for note in notes if note]


def _field_note(layout: Layout, role: Role, field: str, reader: ValueReader) -> str:
    note = _MEANINGS.get(field, field)
    if field == "returns":
        note += " in percent" if reader.in_percent or reader.with_percent_sign else " as fractions"
    if role == "unlabelled":
        return note
    names = [item.name for item in layout.columns if item.role == role]
    return f"{note} from {quoted_list(names[:3])}"
