"""Short ways to read text and to compare what came out."""

import numpy as np
import pytest

from minvar.errors import DataError
from minvar.marketdata.readers import read_market, read_market_bytes
from minvar.marketdata.table import ReadOptions


def read(content, name="prices.csv", **options):
    content = content.encode() if isinstance(content, str) else content
    return read_market_bytes(content, name, ReadOptions(**options))


def refusal(content, name="prices.csv", **options):
    with pytest.raises(DataError) as caught:
        read(content, name, **options)
    return str(caught.value)


def series(table):
    """{field: {symbol: values}}, with None for NaN."""
    return {
        field: {
            symbol: [None if np.isnan(value) else value for value in column]
            for symbol, column in zip(table.symbols, matrix.T.tolist(), strict=True)
        }
        for field, matrix in table.matrices.items()
    }


def days(table):
    return table.days.astype(str).tolist()


def read_folder(folder, files, **options):
    """Write {relative name: text} into the folder, and read it."""
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return read_market(folder, ReadOptions(**options))
