"""Symbols, from cells and from file names."""

import re
from collections.abc import Collection

from minvar.errors import DataError
from minvar.marketdata.readers.cells import plain, quoted

BLOOMBERG_NAME = re.compile(r"(.+?)(?: US)? (?:Equity|Index|Curncy|Comdty)", re.I)

_LONGEST = 64
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|xlsx|xlsm|parquet|pq|gz|zip))+$", re.I)
_VENDOR_NAME = re.compile(
    r"(?:daily_(?:adjusted_)?)?(.+?)(?:[._]us)?(?:_d)?"
    r"(?:[-_ ](?:prices|daily|history|dividends|splits|\d{4}-?\d\d-?\d\d))*(?: ?\(\d+\))?",
    re.I,
)
_TICKER = re.compile(r"\^?[A-Z0-9]{1,6}([.=-][A-Z0-9]{1,4}){0,2}")
_NO_TICKER = re.compile(
    r"(DATA|PRICES?|CLOSES?|QUOTES?|TABLE|EXPORT|TODAY|DAILY|LATEST|FILE|INPUT|OUTPUT|UPLOAD|STDIN|"
    r"BOOK|SHEET|STOCKS?|SAMPLE|SPLITS?|YAHOO|STOOQ|NASDAQ|CRSP)-?\d*|\d{4}-\d\d(-\d\d)?"
)


def read_symbol(cell: str, place: str) -> str:
    """In capitals, and otherwise as written: NA, TRUE and 0700 are symbols."""
    symbol = re.sub(" +", " ", plain(cell).upper())
    if bloomberg := BLOOMBERG_NAME.fullmatch(symbol):
        return bloomberg[1]
    if not symbol:
        raise DataError(f"{place}: the symbol is missing. Add it, or remove the values.")
    if len(symbol) > _LONGEST or not symbol.isprintable() or re.search("^#|\ufffd", symbol):
        raise DataError(
            f"{place}: {quoted(cell)} is not a symbol. "
            f"Use up to {_LONGEST} printable characters, not starting with #."
        )
    return symbol


def refuse_look_alikes(source: str, symbols: Collection[str]) -> None:
    """`BP.` is a ticker, but beside `BP` it is a slip that would cut one series in two."""
    for symbol in symbols:
        if (bare := symbol.rstrip(".,;:")) != symbol and bare in symbols:
            raise DataError(f"{source} has both {bare!r} and {symbol!r}. Spell the symbol one way.")


def has_table_suffix(name: str) -> bool:
    return bool(_SUFFIXES.search(name))


def _name_stem(name: str) -> str:
    """A file's name without what vendors and browsers add to the symbol."""
    stem = _SUFFIXES.sub("", name.rpartition("/")[2])
    bare = _VENDOR_NAME.fullmatch(stem)
    return (bare[1] if bare else stem).upper()


def symbol_from_name(source: str) -> str:
    stem = _name_stem(source)
    if "://" in source or not _TICKER.fullmatch(stem) or _NO_TICKER.fullmatch(stem):
        raise DataError(
            f"{source} holds one series but does not name its symbol. Give it with --symbol, "
            "add a symbol column, or name the file after it, as in AAPL.csv."
        )
    return stem
