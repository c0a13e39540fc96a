"""Many portfolios through one evening on PostgreSQL, after a tenth as many for comparison.

Each holds 50 stocks, in 150 different selections, and makes its first rebalance with a paper
broker. The daemons start after the close, and wait for the day's prices.
"""

import time
from contextlib import closing
from datetime import timedelta
from decimal import Decimal
from typing import NamedTuple

from benchmarks.daemons import DAILY, POLL_SECONDS, Installation, closing_prices, installed
from benchmarks.harness import Scorecard, best_time, parser
from benchmarks.release import Checkout
from minvar.settings import Settings
from minvar.store import agenda
from minvar.store.ledger import post
from minvar.store.portfolios import add_portfolio
from minvar.trading.account import Entry, EntryKind
from minvar.workflows.metrics import render_metrics
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.recent_statuses import recent_statuses
from minvar.workflows.service import Service
from minvar.workflows.verify import verify
from tests.postgres import running_postgres

_ASSETS, _SELECTIONS, _CASH = 50, 150, Decimal(1_000_000)
_POLLS = 5


class Figures(NamedTuple):
    seconds: float
    megabytes: float
    stored_bytes: int


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--portfolios", type=int, default=10_000)
    options.add_argument("--daemons", type=int, default=2)
    options.add_argument("--strategy", default="overlapping")
    options.add_argument("--verify", action="store_true", help="also audit the database")
    given = options.parse_args()
    prices, found = closing_prices(given.data), []
    card = Scorecard(f"One evening of {given.strategy} portfolios, {given.daemons} daemons")
    with running_postgres() as postgres:
        for count in (given.portfolios // 10, given.portfolios):
            with installed(Checkout(), postgres.new_database(), prices) as site:
                settings = Settings(database_url=site.url)
                with closing(Service.open(settings, "benchmark", lambda: site.now)) as service:
                    _create(service, count, list(prices.columns), given.strategy)
                    found.append(_evening(card, site, count, given.daemons))
                    _idle(card, site, service, given.daemons)
                    if given.verify:
                        card.below("  problems in the audit", len(verify(service).problems), 1)
    # A tenth more is allowed for noise.
    for name, few, many in zip(("time", "memory", "storage"), *found, strict=True):
        card.below(f"{name} at ten times the portfolios", many / few, 11, "×")
    card.finish()


def _create(service: Service, count: int, symbols: list[str], strategy: str) -> None:
    """One by the usual way. The others are copies of it, in one transaction."""
    settings = DAILY | {"symbols": symbols[:_ASSETS], "strategy.name": strategy}
    mandate = create_portfolio(service, "paper0", _CASH, settings).mandate
    deposit = Entry(EntryKind.DEPOSIT, service.calendar().local_date(service.clock()), cash=_CASH)
    with service.database.write(service.actor) as transaction:
        for number in range(1, count):
            chosen = tuple(symbols[number % _SELECTIONS :][:_ASSETS])
            own = mandate.model_copy(update={"symbols": chosen})
            portfolio_id = add_portfolio(transaction, f"paper{number}", own).id
            post(transaction, portfolio_id, [deposit])
            transaction.record("cash_deposited", {"amount": _CASH}, portfolio_id=portfolio_id)


def _evening(card: Scorecard, site: Installation, count: int, daemons: int) -> Figures:
    site.close_market()
    site.start(daemons)
    before = site.processor_seconds()
    site.wait_for_rest()
    at_the_close = site.processor_seconds() - before
    evening = site.rebalance()
    card.show(f"{count} portfolios: from the prices to the last fill", evening.seconds, "s")
    card.show("  portfolios per minute", 60 * count / evening.seconds)
    card.show(
        "  daemons' processor time per rebalance", 1000 * evening.processor_seconds / count, "ms"
    )
    card.show("  PostgreSQL's", 1000 * evening.database_seconds / count, "ms")
    card.show("  processor time to visit all at the close", at_the_close, "s")
    card.show("  peak memory of a daemon", site.peak_megabytes(), "MB")
    card.show("  growth of the database", evening.stored_bytes / 1e6, "MB")
    return Figures(evening.seconds, site.peak_megabytes(), evening.stored_bytes)


def _idle(card: Scorecard, site: Installation, service: Service, daemons: int) -> None:
    def is_any_due() -> bool:
        with service.database.read() as connection:
            return agenda.any_to_wake(connection, "poll", site.now) or agenda.any_due(connection)

    site.wait_for_rest()
    before = site.processor_seconds()
    for _ in range(_POLLS):
        site.set_clock(site.now + timedelta(seconds=POLL_SECONDS))
        time.sleep(1)
    used = (site.processor_seconds() - before) / _POLLS / daemons
    seconds, found = best_time(is_any_due)
    if found:
        raise SystemExit("A portfolio is due after the evening.")
    card.below("  finding that nothing is due", seconds, 1, "s")
    card.below("  a daemon's processor time per idle poll", used, 1, "s")
    site.stop()
    card.show(
        "  all statuses, worked out afresh", best_time(lambda: recent_statuses(service), 1)[0], "s"
    )
    card.below(
        "  all statuses, if none changed", best_time(lambda: recent_statuses(service))[0], 1, "s"
    )
    card.below("  /metrics, likewise", best_time(lambda: render_metrics(service))[0], 1, "s")


if __name__ == "__main__":
    main()
