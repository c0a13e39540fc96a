"""What a vendor's layout says about its values, beyond the names of its columns."""

import re
from dataclasses import dataclass

from minvar.marketdata.readers.dates import Order
from minvar.marketdata.readers.layout import Layout
from minvar.marketdata.readers.sheet import cell_at

_FRENCH_WORDS = re.compile(
    r"weighted returns|(crsp|bloomberg) database|-99\.99|mkt-rf|kenneth r?\.? ?french", re.I
)


@dataclass(frozen=True)
class Dialect:
    name: str = ""
    date_order: Order | None = None
    percent_returns: bool = False
    missing_returns: tuple[str, ...] = ()
    """Numbers that stand for a missing return."""
    first_table_only: bool = False
    symbol_suffix: str = ""


PLAIN = Dialect()
CRSP = Dialect(
    "CRSP: negative prices are midpoints; zero prices, letters and codes are missing",
    missing_returns=("-44", "-55", "-66", "-77", "-88", "-99"),
)
FRENCH = Dialect(
    "Kenneth French's library: the first table, returns in percent",
    percent_returns=True,
    missing_returns=("-99.99", "-999"),
    first_table_only=True,
)
PERCENT = Dialect("the header says percent", percent_returns=True)
NASDAQ = Dialect("Nasdaq.com", date_order="mdy")
STOOQ = Dialect("Stooq bulk file: .US dropped from symbols", symbol_suffix=".US")
YFINANCE = Dialect("yfinance: closes and dividends come adjusted for splits")


def find_dialect(layout: Layout) -> Dialect:
    header = layout.header
    if layout.fields & {"permno", "prc", "dlyprc", "dlyret"}:
        return CRSP
    if "closelast" in layout.fields:
        return NASDAQ
    if "<TICKER>" in map(str.upper, header.cells):
        return STOOQ
    if {"close", "stocksplits"} <= layout.fields:
        return YFINANCE
    if not header.cells[0] and re.fullmatch(
        r"\d{6}(\d\d)?", cell_at(header.sample[0][1], 0).strip()
    ):
        rows = [header.cells, *(cells for _, cells in header.above)]
        if _FRENCH_WORDS.search(" ".join(cell for cells in rows for cell in cells)):
            return FRENCH
    return PERCENT if _header_says_percent(layout) else PLAIN


def _header_says_percent(layout: Layout) -> bool:
    rows = [layout.header.cells, *(cells for _, cells in layout.header.between)]
    columns = [column.index for column in layout.columns if column.role == "unlabelled"]
    return bool(columns) and any(all("%" in cell_at(row, at) for at in columns) for row in rows)
