"""Whether numbers are prices or returns, and whether closes are adjusted or as traded."""

from collections.abc import Mapping

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.marketdata.readers import names
from minvar.marketdata.readers.dialect import CRSP, YFINANCE, Dialect
from minvar.marketdata.readers.layout import Layout
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.values import ValueReader
from minvar.marketdata.table import ReadOptions

_SAMPLE = 200_000


def table_fields(
    layout: Layout, dialect: Dialect, readers: Mapping[Role, ValueReader], options: ReadOptions
) -> dict[Role, str]:
    """The MarketTable field for each role. What the file says goes before the options."""
    fields: dict[Role, str] = {role: role for role in readers}
    if "adjusted" in fields:
        fields["adjusted"] = "prices"
    if "close" in fields:
        fields["close"] = "closes" if _is_traded(layout, dialect, options) else "prices"
    if "unlabelled" in fields:
        said = readers["unlabelled"].says_percent
        prices = "closes" if options.prices == "traded" else "prices"
        fields["unlabelled"] = "returns" if said or options.kind == "returns" else prices
    return fields


def _is_traded(layout: Layout, dialect: Dialect, options: ReadOptions) -> bool:
    roles = {column.role for column in layout.columns}
    if "adjusted" in roles or dialect is CRSP or layout.fields.intersection(names.TRADED):
        return True
    if dialect is YFINANCE:
        return False
    if options.prices:
        return options.prices == "traded"
    return bool(roles & {"dividends", "splits"})


def _sample(matrix: Matrix) -> tuple[float, float, int]:
    """Of the nonzero values: the median size, the share below zero, and their number."""
    values = matrix[:: max(1, matrix.size // _SAMPLE)]
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return 0.0, 0.0, 0
    return float(np.median(np.abs(values))), float(np.mean(values < 0)), len(values)


def check_prices(source: str, prices: Matrix, options: ReadOptions) -> None:
    """For numbers that nothing in the file calls prices. A stray negative one passes."""
    if options.kind == "actions":
        raise DataError(
            f"{source} has no column of splits or dividends. Give columns such as "
            "date,symbol,dividend,split, or leave out --kind actions."
        )
    size, negative, count = _sample(prices)
    surely = negative >= 0.25 and negative * count >= 5
    perhaps = 0 < size < 0.1 or (negative >= 0.1 and size < 3)
    if surely or (perhaps and options.kind is None):
        otherwise = "" if surely else " If they are prices, give --kind prices."
        raise DataError(
            f"{source} looks like returns, not prices: the typical size is {size:.3g} and "
            f"{negative:.0%} are negative. To read returns, give --kind returns.{otherwise}"
        )


def check_not_prices(source: str, returns: Matrix, reader: ValueReader) -> None:
    """For numbers that only --kind calls returns."""
    size, negative, _ = _sample(returns)
    if negative < 0.02 and (size > 0.25 or (len(returns) >= 20 and size > 0.01)):
        written = size * 100 if reader.in_percent else size
        otherwise = "" if reader.in_percent else " If they are percent, add --units percent."
        raise DataError(
            f"{source} looks like prices, not returns: the typical value is {written:.4g} and "
            f"hardly any is negative. To read prices, give --kind prices.{otherwise}"
        )


def check_units(source: str, returns: Matrix, reader: ValueReader, options: ReadOptions) -> None:
    if reader.in_percent or options.units == "fraction":
        return
    if 0 < reader.with_percent_sign < reader.nonzero:
        raise DataError(
            f"{reader.first_percent_sign} has a percent sign, but other values have none. Write "
            "them all alike, or give --kind returns with --units percent or --units fraction."
        )
    size, _, _ = _sample(returns)
    # On the worst single days the typical stock has moved by more than a tenth.
    too_large = size > (0.1 if len(returns) >= 5 else 0.25)
    if too_large and not reader.with_percent_sign:
        raise DataError(
            f"{source} has returns with a typical size of {size:.3g}, which looks like percent. "
            f"Give --units percent, or --units fraction if that really means {size:.0%}."
        )


def undo_split_adjustment(matrices: dict[str, Matrix]) -> None:
    """Yahoo divides earlier closes and dividends by each split. Multiply them back, in place."""
    splits, closes = matrices["splits"], matrices.get("closes")
    for day, symbol in np.argwhere((splits > 0) & (splits != 1)):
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
