"""The one reader of users' files."""

import gzip
import hashlib
import io
from pathlib import Path

import pandas as pd

from minvar.marketdata.readers.options import NO_OPTIONS, read_options
from minvar.marketdata.table import MarketTable, ReadOptions

__all__ = ["read_market", "read_market_bytes", "read_options"]

_FIELDS = {
    "close": "closes",
    "adjusted_close": "prices",
    "price": "prices",
    "return": "returns",
    "dividend_amount": "dividends",
    "split_coefficient": "splits",
}


def read_market(path: Path, options: ReadOptions = NO_OPTIONS) -> MarketTable:
    return read_market_bytes(path.read_bytes(), path.name, options)


def read_market_bytes(
    content: bytes, source: str, options: ReadOptions = NO_OPTIONS
) -> MarketTable:
    plain = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    frame = pd.read_csv(io.BytesIO(plain), index_col=0, float_precision="round_trip")
    if "symbol" in frame:
        parts = {
            _FIELDS[name]: frame.pivot(columns="symbol", values=name)
            for name in frame.columns
            if name in _FIELDS
        }
    else:
        parts = {options.kind or "prices": frame}
    parts = {name: part.sort_index().sort_index(axis=1) for name, part in parts.items()}
    first = next(iter(parts.values()))
    return MarketTable(
        source,
        hashlib.sha256(content).hexdigest(),
        first.index.to_numpy().astype("datetime64[D]"),
        tuple(first.columns),
        **{name: part.to_numpy(float, copy=True) for name, part in parts.items()},
    )
