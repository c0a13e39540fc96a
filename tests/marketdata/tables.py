"""Small market tables, and a market in memory that takes them as the store would."""

from datetime import date
from functools import cache
from hashlib import sha256

import numpy as np

from minvar.decision.universe import choose_universe
from minvar.estimation.spec import StrategySpec
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.cells import Quality
from minvar.marketdata.cleaning import plan_table
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.loading import load_files, with_update
from minvar.marketdata.panel import Panel
from minvar.marketdata.problems import explain_for_store
from minvar.marketdata.readers import read_market
from minvar.marketdata.table import MarketTable
from minvar.research.dataset import Dataset
from minvar.trading.mandate import Mandate
from tests.support import shared_data

XNYS = get_calendar("XNYS", ())
DAYS = XNYS.sessions(date(2024, 3, 4), date(2024, 6, 28))


def day(number):
    return DAYS[number].item()


def table(start=0, *, days=None, conflicts=(), **parts):
    """Each part maps symbols to values on consecutive sessions. None is a blank."""
    symbols = tuple(sorted({symbol for part in parts.values() for symbol in part}))
    length = len(next(iter(next(iter(parts.values())).values())))
    matrices = {
        name: np.array([part.get(symbol, [None] * length) for symbol in symbols], float).T
        for name, part in parts.items()
    }
    days = DAYS[start : start + length] if days is None else np.array(days, "datetime64[D]")
    digest = sha256(repr((days, parts)).encode()).hexdigest()
    return MarketTable("test.csv", digest, days, symbols, conflicts=conflicts, **matrices)


def prices(start=0, **series):
    return table(start, prices=series)


def closes(start=0, **series):
    return table(start, closes=series)


@cache
def real_table(name):
    return read_market(shared_data(name))


def stored(panel, symbol, part, count):
    """One field of a symbol's first sessions."""
    values = panel.cells([symbol], DAYS[:count], part)[:, 0].tolist()
    if part == "quality":
        return [Quality(value).label for value in values]
    return [None if value != value else value for value in values]


class Market:
    def __init__(self, *tables, calendar=XNYS):
        self.panel, self.calendar = Panel(), calendar
        for given in tables:
            self.add(given)

    def add(self, given, **options):
        self.last = plan_table(self.panel, given, self.calendar, **options)
        self.panel = with_update(self.panel, self.last)
        return self.last

    def of(self, part, symbol="A"):
        count = int(np.searchsorted(DAYS, np.datetime64(self.panel.last_day), "right"))
        return stored(self.panel, symbol, part, count)

    def returns(self, symbol="A"):
        return self.of("simple_return", symbol)[1:]

    def qualities(self, symbol="A"):
        return self.of("quality", symbol)[1:]

    def findings(self):
        return {finding.kind: finding.message for finding in self.last.findings}


def problems(panel, symbols, sessions, least_history=250):
    """What a portfolio with `--doubts wait` would wait for."""
    return explain_for_store(StoredHistory(panel, symbols, sessions, XNYS), least_history)


def default_universe(panel, sessions):
    """The symbols of a fixed universe that names none, and the notes."""
    mandate, notes = choose_universe(Mandate(universe="fixed", doubts="wait"), panel, sessions)
    return mandate.symbols, notes


def dataset(given, **settings):
    """What a backtest with `--doubts wait` makes of a table."""
    mandate = Mandate(universe="fixed", doubts="wait", **settings)
    return Dataset.of_files(load_files([given], "XNYS"), given.source, mandate, [StrategySpec()])
