"""Seeded mutations of generated files: each ends in a sound table or in a message that names it.

For a longer run, with time and memory: `python -m tests.marketdata.readers.test_mutations 100000`.
"""

import gzip
import io
import random
import resource
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from minvar.errors import DataError
from minvar.marketdata.generated import generate_prices
from minvar.marketdata.readers import read_market, read_members, read_weights
from minvar.marketdata.readers.positions import read_statement
from minvar.marketdata.table import MarketTable
from minvar.workflows.fills import read_fills
from tests.marketdata.readers.statements import HISTORIES, POSITIONS
from tests.marketdata.readers.test_vendors import LAYOUTS

CELLS = [
    *("", " ", '"', "\n", "\r", ",", ";", "\t", "\0", "\ufeff", "é", "²", "٣", "收盘", "(", "#"),
    *("Date", "Close", "PRICE", "Volume", "symbol", "Ticker", "type", "split", "Total", "EQ"),
    *("0", "-1", "1,5", "1e308", "1e-320", "-inf", "nan", "2%", "1:0", "1.2M", "#REF!", "9" * 400),
    *("2024-02-30", "01/02/03", "31.12.99", "9999-12-31", "202401", "45293", "9999999999"),
    *("2024-01-02T25:61Z", "2024-01-02 23:00+00:00", "," * 3000, "a_" * 3000, " (" * 3000),
]


@cache
def originals():
    """(reader, content) for each layout and format."""
    days = pd.bdate_range("2024-01-02", periods=24, name="date")
    wide = pd.DataFrame(generate_prices(24, 3, seed=1), days, ["AAA", "LOW", "PRICE"]).round(2)
    close = wide["AAA"]
    bars = {"Nyitás": close.shift(), "Csúcs": close + 4, "Mélypont": close - 4, "Zárás": close}
    texts = [
        *(text for text, _ in LAYOUTS.values()),
        wide.to_csv(),
        wide.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y"),
        wide.stack().to_csv(),
        (100 * wide.pct_change()).round(2).to_csv(),
        pd.DataFrame(bars).to_csv(),
    ]
    wide.to_excel(workbook := io.BytesIO())
    packed = [
        gzip.compress(wide.to_csv().encode(), mtime=0),
        workbook.getvalue(),
        wide.to_parquet(),
    ]
    return [
        *((read_market, content) for content in [*map(str.encode, texts), *packed]),
        (read_weights, b"symbol,weight\nAAA,0.25\nBBB,0.75\n"),
        (read_weights, b"AAA,BBB,CCC\n25%,25%,50%\n"),
        (read_members, b"symbol,from,to\nAAA,2020-01-02,2021-06-30\nBBB,15/01/2020,\n"),
        *((read_statement, text.encode()) for text in POSITIONS.values()),
        *((read_fills, text.encode()) for text in HISTORIES.values()),
    ]


def mutate(content, dice):
    """One change to the bytes, to a row, to a cell or to a whole column."""
    start = dice.randrange(len(content) + 1)
    new = dice.choice(CELLS).encode(dice.choice(["utf-8", "utf-8", "gb18030"]))
    rows = [line.split(b",") for line in content.split(b"\n")]
    row = dice.choice(rows[: dice.choice([3, None])])
    column = dice.randrange(len(row))
    match dice.randrange(9):
        case 0:
            return content[:start]
        case 1:
            return content[:start] + dice.randbytes(1) + content[start + 1 :]
        case 2:
            return content[:start] + new + content[start + dice.randrange(9) :]
        case 3:
            rows.remove(row)
        case 4:
            rows.insert(dice.randrange(len(rows)), row)
        case 5:
            rows = [[*cells[:column], *cells[column + 1 :]] for cells in rows]
        case 6:
            rows[1:] = [[*cells[:column], new[:400], *cells[column + 1 :]] for cells in rows[1:]]
        case _:
            row[column] = new
    return b"\n".join(map(b",".join, rows))


def read_mutation(seed, folder):
    """Whether the file was read. Anything but a sound table or a clear error is raised."""
    dice = random.Random(seed)
    reader, content = dice.choice(originals())
    for _ in range(dice.randint(1, 4)):
        content = mutate(content, dice)
    (path := folder / "AAA.csv").write_bytes(content)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            table = reader(path)
    except DataError as error:
        assert str(error).startswith("AAA.csv"), seed
        assert len(str(error)) < 2000, seed
        return False
    if isinstance(table, MarketTable):
        assert (np.diff(table.days) > np.timedelta64(0)).all(), seed
        assert list(table.symbols) == sorted(set(table.symbols)), seed
        shapes = {matrix.shape for matrix in table.matrices.values()}
        assert shapes == {(len(table.days), len(table.symbols))}, seed
    return True


def test_a_mutated_file_is_a_table_or_a_message(tmp_path):
    assert {read_mutation(seed, tmp_path) for seed in range(800)} == {True, False}


if __name__ == "__main__":
    seconds, read = [], 0
    with tempfile.TemporaryDirectory() as scratch:
        originals()
        for number in range(int(sys.argv[1])):
            began = time.process_time()
            read += read_mutation(number, Path(scratch))
            seconds.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(f"{read} of {len(seconds)} read; slowest {max(seconds):.2f} s; peak {peak} MiB")
