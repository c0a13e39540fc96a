"""The `yahoo` source: Yahoo Finance's daily bars, through yfinance."""

from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from minvar.errors import DataError, MissingExtraError
from minvar.estimation.types import Matrix
from minvar.marketdata.exchanges import suggested_by
from minvar.marketdata.ratios import LARGEST_RATIO, exact_ratio
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.sources.polling import Poll, TransientError, described, last_finished_day
from minvar.marketdata.table import MarketTable
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

OPTIONS = ("calendar",)

_AMOUNTS = ("closes", "dividends", "capital_gains")


def fetch(poll: Poll) -> MarketTable:
    """Closes and actions, each symbol up to the last finished day of its exchange."""
    try:
        import yfinance
    except ImportError:
        raise MissingExtraError(f"The Yahoo source {poll.name}", "yahoo") from None
    lasts = {symbol: last_finished_day(poll, _exchange_of(symbol)) for symbol in poll.symbols}
    table = poll.retrying(lambda: _download(poll, yfinance, poll.symbols))
    amounts: dict[str, Any] = {name: _rounded(getattr(table, name)) for name in _AMOUNTS}
    table = replace(table, **amounts)
    table = _through(table, [lasts.get(symbol, min(lasts.values())) for symbol in table.symbols])
    table = _with_currencies(poll, yfinance, table)
    return described(poll, table, "Yahoo", "adjusted and traded closes, dividends, splits")


def _exchange_of(symbol: str) -> str:
    """Yahoo writes an exchange after a dot, and a class of shares after a dash."""
    return ("." in symbol and suggested_by(symbol)) or "XNYS"


def _download(poll: Poll, yfinance: Any, symbols: list[str]) -> MarketTable:
    # No end date: the reader needs every split up to now to get back to traded closes.
    span = {"start": poll.since.isoformat()} if poll.since else {"period": "max"}
    timeout = poll.timeout()
    try:
        frame = yfinance.download(
            symbols, auto_adjust=False, actions=True, progress=False, timeout=timeout, **span
        )
    except Exception as error:  # noqa: BLE001 (yfinance passes on those of several libraries)
        raise TransientError(f"{poll.label}: yfinance failed: {error!r}") from None
    # Most failures, rate limits among them, come back as a frame with nothing in it.
    if frame is None or frame.empty or frame["Close"].isna().all(axis=None):
        raise TransientError(f"{poll.label}: Yahoo sent no prices; a symbol or a limit may be why")
    return read_market_bytes(frame.to_csv().encode(), poll.label)


def _through(table: MarketTable, lasts: list[date]) -> MarketTable:
    """Each symbol up to its own last day. A split on a later one is kept: orders trade after it."""
    later = table.days[:, None] > np.array(lasts, "datetime64[D]")
    kept: dict[str, Any] = {name: np.where(later, np.nan, m) for name, m in table.matrices.items()}
    splits = np.ones(later.shape) if table.splits is None else table.splits
    real = (splits != 1) & (splits > 1 / LARGEST_RATIO) & (splits < LARGEST_RATIO)
    announced = tuple(
        CorporateAction(
            table.symbols[at], table.days[row].item(), exact_ratio(float(splits[row, at]))
        )
        for row, at in np.argwhere(later & real)
    )
    return replace(table, announced=announced, **kept).between(None, max(lasts))


def _with_currencies(poll: Poll, yfinance: Any, table: MarketTable) -> MarketTable:
    """Each takes a request of its own, so only those that are not known yet are asked for."""
    wanted = [symbol for symbol in table.filled_symbols if symbol not in poll.known_units]
    extras, found, cause = poll.for_extras(), dict[str, str](), "its metadata names none"

    def ask(within: Poll) -> None:
        nonlocal cause
        for symbol in wanted:
            within.seconds_left()
            try:
                named = yfinance.Ticker(symbol).get_history_metadata().get("currency")
            except Exception as error:  # noqa: BLE001 (as for a download)
                cause = f"yfinance failed with {type(error).__name__}"
            else:
                if unit := currency_named(str(named)):
                    found[symbol] = unit

    try:
        extras.within_total_time(ask)
    except DataError:
        cause = "time ran out"
    units, notes = dict(found), table.notes
    if lacking := [symbol for symbol in wanted if symbol not in units]:
        notes += (f"Yahoo gave no currency for {quoted_list(lacking)}: {cause}. Polls ask again.",)
    facts = tuple(Instrument(symbol, currency=unit) for symbol, unit in units.items())
    return replace(table, instruments=facts, notes=notes)


def _rounded(amounts: Matrix | None) -> Matrix | None:
    """To seven digits. Yahoo keeps single precision, so 185.64 comes as 185.63999938964844."""
    if amounts is None:
        return None
    digits = np.floor(np.log10(np.where(amounts > 0, amounts, 1)))
    scale = 10 ** np.maximum(6 - digits, 0)
    rounded: Matrix = np.round(amounts * scale) / scale
    return rounded
