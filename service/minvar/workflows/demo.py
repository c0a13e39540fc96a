"""The demo: a generated market through the real store, state machine and paper broker."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from itertools import count, pairwise
from pathlib import Path
from statistics import fmean

import numpy as np
from pydantic import SecretStr

from minvar.clock import Clock, system_clock
from minvar.errors import ConflictError, SettingsError
from minvar.formats import to_csv, write_atomically
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.generated import generate_prices, sector_of
from minvar.marketdata.readers import read_market, read_market_bytes
from minvar.marketdata.schedule import Schedule
from minvar.progress import Progress
from minvar.settings import Settings
from minvar.store.decisions import decision_summaries, weights_of
from minvar.store.portfolios import get_portfolio
from minvar.store.value_traded import with_value_traded
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.service import Service

ASSETS = 60
YEARS = 4
PRICE_FILE = "generated-prices.csv"
WAITING = "long-only"
AUTO = "auto"
AUTO_DAYS = 126

_SYMBOLS = [f"GEN{number:02}" for number in range(1, ASSETS + 1)]
_WINDOW = 250
_CASH = Decimal(1_000_000)
_COMPARED = {
    "shrinkage": "overlapping",
    "adaptive": "adaptive",
    "sample-gmv": "sample",
    "equal-weights": "target",
}
_EVERY = "quarterly"
# The generated market never gets another day, and the dashboard should still have a proposal.
_COMMON = {"every": _EVERY, "strategy.window": _WINDOW, "data_lag": 10_000}
_AUTO = {"strategy.name": "adaptive", "every": "auto", "constraints.long_only": True}


@dataclass(frozen=True)
class Score:
    """How one of the demo's portfolios did."""

    portfolio: str
    strategy: str
    rebalances: int
    volatility: float
    """Out of sample, a year, with target weights held constant between rebalances."""
    turnover: float
    """Of the target weights: the mean over all rebalances but the first."""
    value_traded: float
    """Of equity: the mean over the same rebalances."""


@dataclass(frozen=True)
class Demo:
    scores: list[Score]
    auto_trades: int
    """On how many of its AUTO_DAYS the portfolio with `--every auto` traded."""


def new_folder(wanted: Path | None) -> Path:
    """An empty folder. Nothing that exists is ever replaced."""
    if wanted is None:
        names = (Path("minvar-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
        wanted = next(path for path in names if not path.exists())
    elif wanted.exists() and (not wanted.is_dir() or any(wanted.iterdir())):
        raise SettingsError(f"{wanted} is in use. The demo needs a new or empty folder.")
    wanted.mkdir(parents=True, exist_ok=True)
    return wanted


def run_demo(folder: Path, progress: Progress, clock: Clock = system_clock) -> Demo:
    """Make a database in `folder`, and step its portfolios through a generated market."""
    # Built from the defaults alone, so that the user's own database and brokers stay out of it.
    settings = Settings.model_construct(database_url=SecretStr(str(folder / "minvar.db")))
    service = Service.open(settings, "demo", clock)
    try:
        days = _write_market(folder / PRICE_FILE, service.calendar(), clock)
        ingest(service, read_market(folder / PRICE_FILE))
        sectors = to_csv(["symbol", "sector"], ((s, sector_of(i)) for i, s in enumerate(_SYMBOLS)))
        ingest(service, read_market_bytes(sectors.encode(), "generated sectors"))
        for name, strategy in _COMPARED.items():
            create_portfolio(service, name, _CASH, _COMMON | {"strategy.name": strategy})
        stops = _rebalance_days(service.calendar(), days[_WINDOW], days[-1])
        create_portfolio(service, AUTO, _CASH, _COMMON | _AUTO)
        runs = [(name, stop) for stop in [*stops, None] for name in _COMPARED]
        runs += [(AUTO, day) for day in [*days[-AUTO_DAYS:-1], None]]
        decided = Counter[str]()
        for done, (name, day) in enumerate(runs, start=1):
            decided[name] += _run(service, name, day)
            progress(done, len(runs))
        careful = {"constraints.long_only": True, "constraints.max_weight": 0.1}
        create_portfolio(service, WAITING, _CASH, _COMMON | careful | {"approval": "manual"})
        _run(service, WAITING, None)
        return Demo([_score(service, name, days[-1]) for name in _COMPARED], decided[AUTO])
    finally:
        service.close()


def _write_market(path: Path, calendar: Calendar, clock: Clock) -> list[date]:
    last = calendar.last_closed(clock())
    rows = _WINDOW + YEARS * calendar.days_per_year + 1
    days: list[date] = calendar.sessions(last - timedelta(days=2 * rows), last)[-rows:].tolist()
    prices = generate_prices(rows, ASSETS, seed=1).tolist()
    header = ["date", *_SYMBOLS]
    write_atomically(path, to_csv(header, ([d, *p] for d, p in zip(days, prices, strict=True))))
    return days


def _rebalance_days(calendar: Calendar, first: date, last: date) -> list[date]:
    stops = [first]
    while (following := Schedule(_EVERY).next_after(stops[-1], calendar)) <= last:
        stops.append(following)
    return stops


def _run(service: Service, name: str, as_of: date | None) -> bool:
    """Whether it rebalanced."""
    outcome = run_portfolio(service, name, Request(as_of))
    if outcome.result not in ("decided", "idle"):
        raise ConflictError(f"The demo's portfolio {name} did not run: {outcome.message}")
    return outcome.result == "decided"


def _score(service: Service, name: str, last: date) -> Score:
    """Measured from what the store holds."""
    calendar = service.calendar()
    with service.database.read() as connection:
        panel = service.market.current(connection)
        summaries = decision_summaries(connection, get_portfolio(connection, name).id)
        decisions = with_value_traded(connection, summaries)
        targets = [weights_of(connection, decision["id"]) for decision in decisions]
    spans = pairwise([*(decision["day"] for decision in decisions), last])
    daily = [
        panel.returns([row.symbol for row in rows], calendar.sessions(start, end))[1:]
        @ np.array([row.target_weight for row in rows])
        for rows, (start, end) in zip(targets, spans, strict=True)
    ]
    volatility = float(np.concatenate(daily).std(ddof=1) * np.sqrt(calendar.days_per_year))
    turnover = fmean(decision["turnover"] for decision in decisions[1:])
    traded = fmean(decision["value_traded"] for decision in decisions[1:])
    return Score(name, _COMPARED[name], len(decisions), volatility, turnover, traded)
