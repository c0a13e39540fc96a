"""Portfolios rebalanced per minute on one PostgreSQL, by one daemon and by three."""

import tempfile
import time
from datetime import timedelta
from pathlib import Path

import pandas as pd
from sqlalchemy import text

from benchmarks.harness import Scorecard, load_returns, parser
from tests.postgres import running_postgres
from tests.reliability.books import faults_of
from tests.reliability.site import Site, open_site

_WINDOW = 250
_SIZE = text("SELECT CAST(pg_database_size(current_database()) AS FLOAT)")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--portfolios", type=int, default=200)
    options.add_argument("--assets", type=int, default=50)
    options.add_argument("--daemons", type=int, nargs="+", default=[1, 3])
    given = options.parse_args()
    prices = (100 * (1 + load_returns(given.data).iloc[:, : given.assets]).cumprod()).round(4)
    prices.index = pd.Index(pd.DatetimeIndex(prices.index).date, name="date")
    card = Scorecard(f"{given.portfolios} paper portfolios of {given.assets} stocks")
    with running_postgres() as postgres:
        for daemons in given.daemons:
            with (
                tempfile.TemporaryDirectory() as folder,
                open_site(Path(folder), postgres.new_database(), prices) as site,
            ):
                _warm_up(site, given.portfolios, daemons)
                _measure_a_day(card, site, given.portfolios)
                _measure_a_poll(card, site, given.portfolios)
                card.below("  audit faults", len(faults_of(site)), 1)
    card.finish()


def _warm_up(site: Site, portfolios: int, daemons: int) -> None:
    site.move_to(2 * _WINDOW)
    site.store_prices()
    for number in range(portfolios):
        site.create(f"paper{number}", settings={"strategy.window": _WINDOW})
    for _ in range(daemons):
        site.start(hurried=False)
    site.settle(portfolios)
    _wait_for_rest(site)


def _measure_a_day(card: Scorecard, site: Site, portfolios: int) -> None:
    """From the moment that a day's prices are stored to the last settlement."""
    before = _counters(site)
    site.move_to(site.row + 1)
    site.store_prices()
    started = time.perf_counter()
    site.settle(portfolios)
    minutes = (time.perf_counter() - started) / 60
    _wait_for_rest(site)
    used = _counters(site) - before
    card.show(f"{len(site.daemons)} daemon(s): portfolios per minute", portfolios / minutes)
    card.show("  daemons' processor time per rebalance", 1000 * used.cpu / portfolios, "ms")
    card.show("  SQL statements per rebalance", used.statements / portfolios)
    card.show("  write transactions per rebalance", used.writes / portfolios)
    card.show("  write lock held per rebalance", 1000 * used.writing / portfolios, "ms")
    card.show("  growth of the database per rebalance", used.stored / portfolios / 1000, "kB")
    card.below("  reads of market data per daemon", used.market_reads / len(site.daemons), 2)


def _measure_a_poll(card: Scorecard, site: Site, portfolios: int) -> None:
    """A pass that finds nothing due."""
    before = _counters(site)
    site.clock.set(site.clock() + timedelta(seconds=site.settings.poll_seconds))
    site.wait_until(lambda: (_counters(site) - before).statements > portfolios * len(site.daemons))
    _wait_for_rest(site)
    visits = portfolios * len(site.daemons)
    card.show(
        "  processor time per idle visit", 1000 * (_counters(site) - before).cpu / visits, "ms"
    )


def _counters(site: Site) -> "pd.Series[float]":
    names = ("statements", "writes", "writing", "market_reads")
    totals = {name: sum(getattr(d.gauges, name) for d in site.daemons) for name in names}
    cpu = sum(daemon.cpu_seconds() for daemon in site.daemons)
    return pd.Series(totals | {"cpu": cpu, "stored": site.rows(_SIZE)[0][0]})


def _wait_for_rest(site: Site) -> None:
    """A daemon at rest makes a few queries a second."""

    def is_resting() -> bool:
        before = _counters(site).statements
        time.sleep(1)
        return bool(_counters(site).statements - before <= 12 * len(site.daemons))

    site.wait_until(is_resting)


if __name__ == "__main__":
    main()
