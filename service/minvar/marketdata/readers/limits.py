"""How much the reader takes on. Twenty years of 5,000 stocks are 25 million values."""

from typing import Literal

from minvar.errors import DataError

Measure = Literal[
    "bytes", "bytes in a line", "lines", "columns", "values", "files", "disagreeing duplicates"
]

LIMITS: dict[Measure, int] = {
    "bytes": 2**30,
    "bytes in a line": 2**22,
    "lines": 50_000_000,
    "columns": 100_000,
    "values": 50_000_000,
    "files": 20_000,
    "disagreeing duplicates": 100_000,
}


def check_limit(source: str, measure: Measure, count: int, *, state: str = "") -> None:
    if count > LIMITS[measure]:
        raise DataError(
            f"{source} has more than {LIMITS[measure]:,} {measure}{state}, which is the limit. "
            "Check that it is the right data, and split it by dates or by symbols."
        )
