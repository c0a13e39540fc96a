"""The one reader of users' files.

Bytes become a sheet of text cells (`opening`). Its header gives a `layout` and a vendor's
`dialect`; `collect` turns the rows into numbers, and `meaning` says what they are.
"""

from pathlib import Path

from minvar.marketdata.readers.folder import read_folder
from minvar.marketdata.readers.market import read_market_bytes
from minvar.marketdata.readers.opening import file_content, file_name
from minvar.marketdata.readers.options import NO_OPTIONS, read_options
from minvar.marketdata.readers.records import Record, read_members, read_records
from minvar.marketdata.readers.weights import read_weights
from minvar.marketdata.table import MarketTable, ReadOptions

__all__ = [
    "Record",
    "read_market",
    "read_market_bytes",
    "read_members",
    "read_options",
    "read_records",
    "read_weights",
]


def read_market(path: Path, options: ReadOptions = NO_OPTIONS) -> MarketTable:
    """Read a file, or a folder with one file per symbol."""
    if path.is_dir():
        return read_folder(path, options)
    return read_market_bytes(file_content(path), file_name(path), options)
