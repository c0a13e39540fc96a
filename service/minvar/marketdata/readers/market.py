"""A file or a folder as one table: whether its numbers are prices or returns, adjusted or not."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from minvar.errors import DataError
from minvar.estimation.types import Matrix, Vector
from minvar.formats import counted
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import quoted_list, refuse_look_alikes
from minvar.marketdata.readers.currencies import in_common_units
from minvar.marketdata.readers.headers import find_header
from minvar.marketdata.readers.instruments import read_instruments
from minvar.marketdata.readers.layouts import CRSP, YFINANCE, Layout, find_layout
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.reorganisations import ActionRows, read_reorganisations
from minvar.marketdata.readers.sheets import (
    NoTableError,
    Sheet,
    SheetChoiceError,
    check_limit,
    file_content,
    file_name,
    open_sheet,
)
from minvar.marketdata.readers.values import Collector, Grid, Piece, ValueReader
from minvar.marketdata.reorganisations import consolidate
from minvar.marketdata.table import NO_OPTIONS, Conflict, MarketTable, ReadOptions
from minvar.trading.actions import CorporateAction

_MEANINGS = {"prices": "adjusted or unlabelled prices", "closes": "traded closes"}
_SAMPLE = 200_000
_MOST_PHRASES = 12


def read_market(path: Path, options: ReadOptions = NO_OPTIONS) -> MarketTable:
    """Read a file, or a folder with files for each symbol or each day."""
    if path.is_dir():
        return _read_folder(path, options)
    return read_market_bytes(file_content(path), file_name(path), options)


def read_market_bytes(
    content: bytes, source: str, options: ReadOptions = NO_OPTIONS
) -> MarketTable:
    """`source` names the content in messages, and gives the symbol of a lone series."""
    return _read_file(content, source, options, in_folder=False)


def _read_file(
    content: bytes, source: str, options: ReadOptions, *, in_folder: bool
) -> MarketTable:
    digest = hashlib.sha256(content).hexdigest()
    try:
        sheet = open_sheet(content, source, options, dated=True)
    except SheetChoiceError as choice:
        if (
            options.sheet
            or options.symbol
            or not names.are_stock_sheets(source, list(choice.sheets))
        ):
            raise
        return _read_workbook(source, choice, options, digest)
    if described := read_instruments(sheet, options, digest):
        return described
    if listed := read_reorganisations(sheet, find_header(sheet), options):
        return replace(_read_actions(sheet, listed, options, in_folder=in_folder), digest=digest)
    return _read_sheet(sheet, find_layout(sheet, options, in_folder=in_folder), options, digest)


def _read_actions(
    sheet: Sheet, listed: ActionRows, options: ReadOptions, *, in_folder: bool
) -> MarketTable:
    """A file's reorganisations, together with the splits and dividends between them."""
    tables = listed.tables
    if rest := listed.rest:
        layout = find_layout(rest, options, in_folder=in_folder)
        tables = [_read_sheet(rest, layout, options, ""), *tables]
    tables, conversions = in_common_units(tables)
    merged = merge_tables(sheet.source, tables)
    return replace(
        merged,
        understood=(*(merged.understood or sheet.understood), "list of corporate actions"),
        notes=tuple(dict.fromkeys([*listed.notes, *tables[0].notes, *conversions])),
    )


def _read_workbook(
    source: str, choice: SheetChoiceError, options: ReadOptions, digest: str
) -> MarketTable:
    """A sheet for each stock, read as the files of a folder are."""
    tables = []
    for title, sheet in choice.sheets.items():
        layout = find_layout(sheet, replace(options, symbol=title), in_folder=False)
        tables.append(_read_sheet(sheet, layout, options, digest))
        if tables[-1].symbols != (title,):
            raise choice
    merged = merge_tables(source, tables)
    note = f"Each sheet with dates is read as one symbol: {quoted_list(merged.symbols)}."
    return replace(merged, digest=digest, notes=(note, *merged.notes))


def _read_sheet(sheet: Sheet, layout: Layout, options: ReadOptions, digest: str) -> MarketTable:
    table, readers = _table(sheet, layout, options, digest)
    if layout.dialect is CRSP:
        return table
    inferred, notes = _infer_options(table, readers, options)
    if inferred != options:
        # Read again, since dividing by 100 would round twice.
        table, readers = _table(sheet, layout, inferred, digest)
    for field, reader in readers.items():
        _check(sheet.source, field, table.matrices[field], reader, inferred)
    return replace(table, notes=(*table.notes, *notes))


def _table(
    sheet: Sheet, layout: Layout, options: ReadOptions, digest: str
) -> tuple[MarketTable, dict[str, ValueReader]]:
    """The table, and the reader of each of its matrices."""
    collector = Collector(sheet, layout, options)
    grid = collector.collect()
    refuse_look_alikes(sheet.source, grid.symbols)
    is_stacked = layout.symbol_column is not None and "unlabelled" in collector.readers
    if is_stacked:
        _refuse_melted_fields(sheet.source, grid.symbols)
    understood = [*sheet.understood, *_describe_layout(layout), *collector.understood]
    fields = _table_fields(layout, collector.readers, options)
    matrices: dict[str, Any] = {}
    conflicts: list[Conflict] = []
    is_intraday = len(collector.stamps) > 2 * len(grid.days)
    for role, field in fields.items():
        matrices[field], found = grid.fill(field, collector.pieces.pop(role, []))
        conflicts += found
        if layout.symbol_column is None or is_stacked or is_intraday:
            _refuse_mixed_series(matrices[field], found)
        understood.append(_describe_field(layout, field, collector.readers[role]))
    if layout.dialect is YFINANCE and "splits" in matrices:
        _undo_split_adjustment(matrices)
    if all(np.isnan(matrix).all() for matrix in matrices.values()):
        understood.append("every value is missing")
    declared = options.prices == "adjusted" and "prices" in matrices
    with_splits = "splits" in matrices and not matrices.keys().isdisjoint(("prices", "closes"))
    adjusted = declared or with_splits or "adjusted" in collector.readers
    instants, unclear = _instants(grid.days, collector.stamps)
    table = MarketTable(
        sheet.source,
        digest,
        grid.days,
        grid.symbols,
        instants=instants,
        conflicts=tuple(conflicts),
        understood=tuple(understood),
        notes=(*sheet.notes, *layout.header.notes, *layout.notes, *collector.notes, *unclear),
        adjusted=frozenset(grid.symbols if adjusted else ()),
        declared_adjusted=declared,
        instruments=tuple(collector.instruments),
        **matrices,
    )
    return table, {field: collector.readers[role] for role, field in fields.items()}


def _instants(
    days: NDArray[np.datetime64], stamps: Iterable[tuple[date, datetime | None]]
) -> tuple[NDArray[np.datetime64] | None, list[str]]:
    """Each day's time in UTC; or none and a note, if the rows of a day have different times."""
    known: dict[date, datetime | None] = {}
    for day, instant in stamps:
        other = known.setdefault(day, instant)
        if other != instant and not (
            other and instant and abs(other - instant) <= timedelta(hours=1)
        ):
            note = (
                f"Rows of {day} have different times in UTC, so all rows keep their day in UTC. "
                "If that is not the day at their exchange, give each exchange's rows separately."
            )
            return None, [note]
    if not any(known.values()):
        return None, []
    return np.array([known.get(day) for day in days.tolist()], dtype="datetime64[s]"), []


def _refuse_melted_fields(source: str, symbols: tuple[str, ...]) -> None:
    """pandas' `melt()` of one asset's bars leaves Close and Volume where symbols would be."""
    bar = [symbol for symbol in symbols if symbol in ("CLOSE", "HIGH", "LOW")]
    if fields := [*filter(names.is_indicator, symbols), *(bar if len(bar) == 3 else ())]:
        raise DataError(
            f"{source} has fields such as {quoted_list(fields)} in its column of symbols. "
            "Keep only the rows of closes, with their symbols in that column."
        )


def _refuse_mixed_series(matrix: Matrix, conflicts: list[Conflict]) -> None:
    """A few disagreeing rows are for the quality checks; this many mean another layout."""
    if len(conflicts) >= 10 and len(conflicts) > np.count_nonzero(~np.isnan(matrix)) / 2:
        raise DataError(
            f"{conflicts[0].place}: {conflicts[0].day} has several values, as do most days. "
            "If the rows are different assets, add a column named symbol; "
            "if they are times of day, keep the close."
        )


def _describe_layout(layout: Layout) -> list[str]:
    phrases = [f"{layout.name}, header on line {max(1, layout.header.line)}", layout.dialect.name]
    if layout.symbol_column is not None:
        phrases.append(f"symbols from column {layout.header.cells[layout.symbol_column]!r}")
    if layout.unused:
        phrases.append(f"columns not used: {quoted_list(list(dict.fromkeys(layout.unused)))}")
    return [phrase for phrase in phrases if phrase]


def _describe_field(layout: Layout, field: str, reader: ValueReader) -> str:
    phrase = _MEANINGS.get(field, field.replace("_", " "))
    if field == "returns":
        phrase += (
            " in percent" if reader.in_percent or reader.with_percent_sign else " as fractions"
        )
    if reader.role == "unlabelled":
        return phrase
    columns = [column.name for column in layout.columns if column.role == reader.role]
    return f"{phrase} from {quoted_list(columns[:3])}"


# What the numbers are


def _table_fields(
    layout: Layout, readers: Mapping[Role, ValueReader], options: ReadOptions
) -> dict[Role, str]:
    """The MarketTable field for each role. What the file says goes before the options."""
    fields: dict[Role, str] = {role: role for role in readers}
    if "adjusted" in fields:
        fields["adjusted"] = "prices"
    if "close" in fields:
        fields["close"] = "closes" if _is_traded(layout, options) else "prices"
    if "unlabelled" in fields:
        said = readers["unlabelled"].says_percent
        prices = "closes" if options.prices == "traded" else "prices"
        fields["unlabelled"] = "returns" if said or options.kind == "returns" else prices
    return fields


def _is_traded(layout: Layout, options: ReadOptions) -> bool:
    roles = {column.role for column in layout.columns}
    if "adjusted" in roles or layout.dialect is CRSP or layout.fields.intersection(names.TRADED):
        return True
    if layout.dialect is YFINANCE:
        return False
    if options.prices:
        return options.prices == "traded"
    return layout.dialect.traded or bool(roles & {"dividends", "splits"})


class _Sample(NamedTuple):
    """Of a matrix's finite values other than zero."""

    size: float = 0.0
    """The median of their absolute values."""
    negative: float = 0.0
    """The share below zero."""
    below_minus_one: float = 0.0
    number: int = 0

    @classmethod
    def of(cls, matrix: Matrix) -> "_Sample":
        values = matrix[:: max(1, matrix.size // _SAMPLE)]
        values = values[np.isfinite(values) & (values != 0)]
        if not len(values):
            return cls()
        size = float(np.quantile(np.abs(values), 0.5))
        return cls(size, float(np.mean(values < 0)), float(np.mean(values < -1)), len(values))

    @property
    def cannot_be_prices(self) -> bool:
        return self.negative >= 0.25 and self.negative * self.number >= 5


def _too_large_for_fractions(returns: Matrix, sample: _Sample) -> bool:
    # On the worst single days the typical stock has moved by more than a tenth.
    return sample.size > (0.1 if len(returns) >= 5 else 0.25)


def _infer_options(
    table: MarketTable, readers: Mapping[str, ValueReader], options: ReadOptions
) -> tuple[ReadOptions, list[str]]:
    """Fill in the options that the values leave only one answer to, and say so."""
    notes = []
    for field, reader in readers.items():
        if reader.role not in ("unlabelled", "returns") or reader.says_percent:
            continue
        matrix = table.matrices[field]
        sample, is_returns = _Sample.of(matrix), field == "returns"
        if not is_returns and options.kind is None:
            if sample.cannot_be_prices and sample.size < 25:
                options, is_returns = replace(options, kind="returns"), True
                notes.append(
                    f"Read as returns, not prices: {sample.negative:.0%} of values are negative."
                )
            elif (
                0 < sample.size < 0.1
                and not sample.negative
                and len(matrix) >= 50
                and len(table.symbols) > 1
            ):
                options = replace(options, kind="prices")
                notes.append("Read as prices, though they are small: none is negative.")
        unsaid = is_returns and options.units is None and not reader.in_percent
        if (
            unsaid
            and _too_large_for_fractions(matrix, sample)
            and sample.below_minus_one * sample.number >= 2
        ):
            options = replace(options, units="percent")
            notes.append("Returns are read in percent: as fractions, some would lose over 100%.")
    return options, notes


def _check(
    source: str, field: str, matrix: Matrix, reader: ValueReader, options: ReadOptions
) -> None:
    if reader.role == "unlabelled" and field != "returns":
        _check_prices(source, matrix, options)
    elif field == "returns":
        if reader.role == "unlabelled" and not reader.says_percent:
            _check_not_prices(source, matrix, reader)
        _check_units(source, matrix, reader, options)


def _check_prices(source: str, prices: Matrix, options: ReadOptions) -> None:
    """For numbers that nothing in the file calls prices. A stray negative one passes."""
    if options.kind == "actions":
        raise DataError(
            f"{source} has no column of splits or dividends. Give columns such as "
            "date,symbol,dividend,split, or leave out --kind actions."
        )
    sample = _Sample.of(prices)
    size, negative, surely = sample.size, sample.negative, sample.cannot_be_prices
    perhaps = 0 < size < 0.1 or (negative >= 0.1 and size < 3)
    if surely or (perhaps and options.kind is None):
        otherwise = "" if surely else " If they are prices, give --kind prices."
        raise DataError(
            f"{source} looks like returns, not prices: the typical size is {size:.3g} and "
            f"{negative:.0%} are negative. To read returns, give --kind returns.{otherwise}"
        )


def _check_not_prices(source: str, returns: Matrix, reader: ValueReader) -> None:
    """For numbers that only --kind calls returns."""
    size, negative, *_ = _Sample.of(returns)
    if negative < 0.02 and (size > 0.25 or (len(returns) >= 20 and size > 0.01)):
        written = size * 100 if reader.in_percent else size
        otherwise = "" if reader.in_percent else " If they are percent, add --units percent."
        raise DataError(
            f"{source} looks like prices, not returns: the typical value is {written:.4g} and "
            f"hardly any is negative. To read prices, give --kind prices.{otherwise}"
        )


def _check_units(source: str, returns: Matrix, reader: ValueReader, options: ReadOptions) -> None:
    if reader.in_percent or options.units == "fraction":
        return
    if 0 < reader.with_percent_sign < reader.nonzero:
        raise DataError(
            f"{reader.first_percent_sign} has a percent sign, but other values have none. Write "
            "them all alike, or give --kind returns with --units percent or --units fraction."
        )
    size = (sample := _Sample.of(returns)).size
    if _too_large_for_fractions(returns, sample) and not reader.with_percent_sign:
        raise DataError(
            f"{source} has returns with a typical size of {size:.3g}, which looks like percent. "
            f"Give --units percent, or --units fraction if that really means {size:.0%}."
        )


def _undo_split_adjustment(matrices: dict[str, Matrix]) -> None:
    """Yahoo divides earlier closes and dividends by each split. Multiply them back, in place."""
    splits, closes = matrices["splits"], matrices.get("closes")
    for day, symbol in np.argwhere((splits > 0) & (splits != 1) & np.isfinite(splits)):
        ratio = splits[day, symbol]
        if closes is not None:
            basis = closes[: day + 1, symbol], matrices["prices"][: day + 1, symbol]
            if _falls_by(ratio, *basis):
                continue
            closes[:day, symbol] *= ratio
        for field in matrices.keys() & {"dividends", "capital_gains"}:
            matrices[field][:day, symbol] *= ratio


def _falls_by(ratio: float, closes: Matrix, adjusted: Matrix) -> bool:
    """Whether the last close shows the split already, and so was never adjusted."""
    known = (closes > 0) & (adjusted > 0) & np.isfinite(closes) & np.isfinite(adjusted)
    level = np.log(closes[known] / adjusted[known])
    if len(level) < 2 or not known[-1]:
        return False
    fall = level[-2] - level[-1]
    return bool(abs(fall - np.log(ratio)) < abs(fall))


# Folders


def _read_folder(folder: Path, options: ReadOptions) -> MarketTable:
    source = file_name(folder)
    paths, skipped = _files(folder, source)
    each = replace(options, symbol=None)
    tables, others, values = [], [], 0
    for path in paths:
        name = "/".join(
            [source, *(file_name(Path(part)) for part in path.relative_to(folder).parts)]
        )
        try:
            table = _read_file(file_content(path), name, each, in_folder=True)
        except NoTableError as error:
            others.append(error)
            skipped.append(file_name(path))
            continue
        values += len(table.days) * len(table.symbols)
        check_limit(source, "values", values)
        tables.append(table)
    if not tables:
        raise others[0]
    merged = merge_tables(source, tables)
    understood = [f"folder of {counted(len(tables), 'file')}", *merged.understood]
    notes = list(merged.notes)
    if skipped:
        understood.append(f"files not read: {quoted_list(sorted(skipped))}")
        notes.append(
            f"Passed over, as no table of prices was found in them: {quoted_list(sorted(skipped))}."
        )
    if options.symbol:
        notes.append("--symbol is not used for a folder: each file or its name gives the symbol.")
    return replace(merged, understood=tuple(understood), notes=tuple(notes))


def _files(folder: Path, source: str) -> tuple[list[Path], list[str]]:
    paths, skipped = list[Path](), []
    for path in folder.rglob("*"):
        hidden = any(part.startswith((".", "~$", "__")) for part in path.relative_to(folder).parts)
        if hidden or not path.is_file():
            continue
        if names.has_table_suffix(path.name) and not names.is_document(path.name):
            paths.append(path)
        else:
            skipped.append(file_name(path))
        check_limit(source, "files", len(paths) + len(skipped))
    if not paths:
        raise DataError(f"The folder {folder} has no CSV, TSV, txt, xlsx or Parquet file to read.")
    return sorted(paths), sorted(skipped)


def merge_tables(source: str, tables: list[MarketTable]) -> MarketTable:
    """One table of all symbols and days. Values that disagree become conflicts."""
    tables, conversions = in_common_units(tables)
    _refuse_separate_adjustments(tables)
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
    matrices: dict[str, Any] = {}
    for field, parts in pieces.items():
        matrices[field], found = grid.fill(field, parts)
        conflicts += found
    instants, unclear = _instants(grid.days, (pair for table in tables for pair in table.stamps))
    listing = "\n".join(f"{table.source.partition('/')[2]} {table.digest}" for table in tables)
    digest = hashlib.sha256(listing.encode(errors="replace")).hexdigest()
    understood = tuple(dict.fromkeys(phrase for table in tables for phrase in table.understood))
    return MarketTable(
        source,
        digest,
        grid.days,
        grid.symbols,
        conflicts=tuple(conflicts),
        understood=understood[:_MOST_PHRASES],
        adjusted=frozenset().union(*(table.adjusted for table in tables)),
        declared_adjusted=any(table.declared_adjusted for table in tables),
        instants=instants,
        notes=(*_merged_notes(tables), *conversions, *unclear),
        reorganisations=_merged_reorganisations(tables),
        instruments=tuple(facts for table in tables for facts in table.instruments),
        **matrices,
    )


def _merged_reorganisations(tables: list[MarketTable]) -> tuple[CorporateAction, ...]:
    sources = {action: table.source for table in tables for action in table.reorganisations}
    actions, clashes = consolidate(sources)
    for row, other in clashes:
        raise DataError(
            f"{sources[row]}: the action of {row.symbol} on {row.day} is at odds with another of "
            f"{other.day}. Keep the right one."
        )
    return actions


def _merged_notes(tables: list[MarketTable]) -> list[str]:
    """Each note once, with the files that it is about unless it is about all."""
    files: dict[str, list[str]] = {}
    for table in tables:
        for note in table.notes:
            files.setdefault(note, []).append(table.source.rpartition("/")[2])
    notes = [
        note if len(about) == len(tables) else f"{quoted_list(about)}: {note}"
        for note, about in files.items()
    ]
    if len(notes) > _MOST_PHRASES:
        more = counted(len(notes) - _MOST_PHRASES, "more note")
        return [*notes[:_MOST_PHRASES], f"{more}: give a file by itself to see its own."]
    return notes


def _refuse_separate_adjustments(tables: list[MarketTable]) -> None:
    """Each download has its own adjustment, so a ratio across two may be a false return.

    Files are joined only where days that they share show the adjustment to be the same.
    """
    series: dict[str, list[tuple[NDArray[np.datetime64], Vector, MarketTable]]] = {}
    counts = Counter(
        symbol for table in tables if table.prices is not None for symbol in table.symbols
    )
    for table in tables:
        for symbol, prices in zip(
            table.symbols, () if table.prices is None else table.prices.T, strict=False
        ):
            if counts[symbol] > 1 and (given := ~np.isnan(prices)).any():
                series.setdefault(symbol, []).append((table.days[given], prices[given], table))
    for symbol, parts in series.items():
        parts.sort(key=lambda part: part[0][0])
        days, prices, earlier = parts[0]
        for other_days, other_prices, later in parts[1:]:
            _, here, there = np.intersect1d(
                days, other_days, assume_unique=True, return_indices=True
            )
            if not len(here) or not np.array_equal(prices[here], other_prices[there]):
                raise _separate_adjustments(symbol, earlier, later, overlap=bool(len(here)))
            if other_days[-1] > days[-1]:
                days, prices, earlier = other_days, other_prices, later


def _separate_adjustments(
    symbol: str, earlier: MarketTable, later: MarketTable, *, overlap: bool
) -> DataError:
    advice = "Keep one file per symbol, or give the files one by one."
    if not overlap and symbol not in earlier.adjusted | later.adjusted:
        advice += " If the closes are as traded, give --prices traded."
    if later.symbols == (symbol,) and symbol not in later.source.upper():
        advice += f" If {symbol} is the column of closes, name it with --close-column."
    return DataError(
        f"{earlier.source} and {later.source} both have prices of {symbol}, which may be "
        f"adjusted differently. {advice}"
    )
