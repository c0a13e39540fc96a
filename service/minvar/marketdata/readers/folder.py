"""A folder with one file per symbol, read as one table."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.readers.grid import Grid, Piece
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.readers.market import read_market_bytes
from minvar.marketdata.readers.opening import file_content, file_name
from minvar.marketdata.readers.symbols import has_table_suffix
from minvar.marketdata.table import MarketTable, ReadOptions

_MOST_NOTES = 12


def read_folder(folder: Path, options: ReadOptions) -> MarketTable:
    source = file_name(folder)
    paths, skipped = _files(folder, source)
    tables, values = [], 0
    for path in paths:
        name = "/".join([source, *path.relative_to(folder).parts[:-1], file_name(path)])
        table = read_market_bytes(file_content(path), name, replace(options, symbol=None))
        values += len(table.days) * len(table.symbols)
        check_limit(source, "values", values)
        tables.append(table)
    merged = merge_tables(source, tables)
    notes = [f"folder of {counted(len(tables), 'file')}", *merged.understood]
    if skipped:
        notes.append(f"files not read: {quoted_list(skipped)}")
    return replace(merged, understood=tuple(notes))


def _files(folder: Path, source: str) -> tuple[list[Path], list[str]]:
    paths, skipped = list[Path](), []
    for path in folder.rglob("*"):
        hidden = any(part.startswith((".", "~$", "__")) for part in path.relative_to(folder).parts)
        if hidden or not path.is_file():
            continue
        if has_table_suffix(path.name) and path.stem.lower() not in ("readme", "license"):
            paths.append(path)
        else:
            skipped.append(file_name(path))
        check_limit(source, "files", len(paths) + len(skipped))
    if not paths:
        raise DataError(f"The folder {folder} has no CSV, TSV, txt, xlsx or Parquet file to read.")
    return sorted(paths), sorted(skipped)


def _refuse_prices_from_two_files(tables: list[MarketTable]) -> None:
    """Each download has its own adjustment, so a ratio across two would be a false return."""
    owners: dict[str, str] = {}
    for table in tables:
        for symbol in table.symbols if table.prices is not None else ():
            if owners.setdefault(symbol, table.source) != table.source:
                raise DataError(
                    f"{owners[symbol]} and {table.source} both have prices of {symbol}, which may "
                    "be adjusted differently. Keep one file per symbol, or give the files "
                    "one by one."
                )


def merge_tables(source: str, tables: list[MarketTable]) -> MarketTable:
    _refuse_prices_from_two_files(tables)
    symbols = [symbol for table in tables for symbol in table.symbols]
    grid = Grid(source, np.concatenate([table.days for table in tables]), symbols)
    pieces: dict[str, list[Piece]] = {}
    day = symbol = 0
    for table in tables:
        rows = np.arange(day, day := day + len(table.days), dtype=np.int32)[:, None]
        columns = np.arange(symbol, symbol := symbol + len(table.symbols), dtype=np.int32)
        for field, values in table.matrices.items():
            piece = Piece(rows, columns, values, np.zeros(1, np.int32), table.source)
            pieces.setdefault(field, []).append(piece)
    conflicts = [conflict for table in tables for conflict in table.conflicts]
    matrices = {}
    for field, parts in pieces.items():
        matrices[field], found = grid.fill(field, parts)
        conflicts += found
    instants = {
        day: instant
        for table in tables
        if table.instants is not None
        for day, instant in zip(table.days.tolist(), table.instants.tolist(), strict=True)
        if instant
    }
    listing = "\n".join(f"{table.source.partition('/')[2]} {table.digest}" for table in tables)
    digest = hashlib.sha256(listing.encode(errors="replace")).hexdigest()
    notes = tuple(dict.fromkeys(note for table in tables for note in table.understood))
    return MarketTable(
        source,
        digest,
        grid.days,
        grid.symbols,
        conflicts=tuple(conflicts),
        understood=notes[:_MOST_NOTES],
        adjusted=frozenset().union(*(table.adjusted for table in tables)),
        declared_adjusted=any(table.declared_adjusted for table in tables),
        instants=grid.instants(instants),
        notes=(),
        **matrices,
    )
