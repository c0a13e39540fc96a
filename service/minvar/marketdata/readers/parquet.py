"""Parquet files, through pyarrow."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from minvar.errors import DataError, MinvarError, MissingExtraError
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.readers.sheet import Row, Sheet

_BATCH_CELLS = 200_000
_TWO_LEVELS = re.compile(r"\('(.*)', '(.*)'\)")
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def parquet_sheet(content: bytes, source: str) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise MissingExtraError(f"Reading {source}", "parquet") from None

    with _readable(source):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        header = [_name(name) for name in file.schema_arrow.names]
        _check_size(file.metadata, source)

    def rows() -> Iterator[Row]:
        yield 0, header
        line = 1
        with _readable(source):
            for batch in file.iter_batches(max(100, _BATCH_CELLS // max(1, len(header)))):
                columns = map(_texts, batch.columns)
                yield from enumerate(map(list, zip(*columns, strict=True)), line)
                line += batch.num_rows

    return Sheet(source, rows, ("Parquet",))


@contextmanager
def _readable(source: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except MinvarError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(
            f"{source} is not a readable Parquet table ({error}). Write or fetch it again."
        ) from None


def _check_size(metadata: Any, source: str) -> None:
    check_limit(source, "lines", metadata.num_rows)
    check_limit(source, "columns", metadata.num_columns)
    check_limit(source, "values", metadata.num_rows * max(1, metadata.num_columns - 2))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_limit(source, "bytes", sum(group.total_byte_size for group in groups), state=" unpacked")


def _name(name: str) -> str:
    """Undo what pandas does to an unnamed index and to columns with two levels."""
    if levels := _TWO_LEVELS.fullmatch(name):
        return " ".join(levels.groups()).strip()
    return "" if _PANDAS_INDEX.fullmatch(name) else name


def _texts(column: Any) -> list[str]:
    """Arrow writes floats with the digits that read back exactly, and times in their own zone."""
    import pyarrow
    import pyarrow.compute

    if pyarrow.types.is_nested(column.type):
        return ["a nested value"] * len(column)
    texts = column.cast(pyarrow.string())
    if pyarrow.types.is_floating(column.type) or pyarrow.types.is_decimal(column.type):
        # The fourth decimal is there for the reason given in `as_cell`.
        texts = pyarrow.compute.replace_substring_regex(texts, r"(\.\d{3})$", r"\10")
    return list(texts.fill_null("").to_pylist())
