"""Portfolios rebalanced per minute on one PostgreSQL, against the release in the same run.

The share under the global lock is sampled from `pg_locks` while a single worker rebalances one
portfolio after another, so that no wait for a lock or a core counts as time outside it.
"""

from statistics import median
from typing import NamedTuple

from benchmarks.daemons import DAILY, Evening, Installation, closing_prices, installed
from benchmarks.harness import Scorecard, parser
from benchmarks.release import Checkout, released
from minvar.settings import Settings
from minvar.workflows.service import Service
from minvar.workflows.verify import verify
from tests.postgres import running_postgres


class Figures(NamedTuple):
    together: Evening
    alone: Evening


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--portfolios", type=int, default=200)
    options.add_argument("--assets", type=int, default=50)
    options.add_argument("--daemons", type=int, default=3)
    options.add_argument("--evenings", type=int, default=3)
    given = options.parse_args()
    prices, count = closing_prices(given.data).iloc[:, : given.assets], given.portfolios
    card, found = Scorecard(f"{count} paper portfolios of {given.assets} stocks"), []
    with running_postgres() as postgres, released() as release:
        for label, checkout in (("release", release), ("today", Checkout())):
            with installed(checkout, postgres.new_database(migrated=False), prices) as site:
                site.create({f"paper{number}": DAILY for number in range(count)})
                found.append(figures := _measure(site, given.daemons, given.evenings))
            _show(card, f"{label}, {given.daemons} daemons", figures, count)
        service = Service.open(Settings(database_url=site.url), "benchmark")
        card.below("problems that the audit finds", len(verify(service).problems), 1)
        service.close()
    old, new = (figures.together for figures in found)
    if 60 * count / new.seconds >= 2000:
        card.at_least("portfolios per minute", 60 * count / new.seconds, 2000)
        card.show("  over the release", old.seconds / new.seconds, "×")
    else:
        card.at_least(
            "portfolios per minute, over the release", old.seconds / new.seconds, 2.6, "×"
        )
    card.below("share of a rebalance under the global lock", 100 * figures.alone.locked, 15, "%")
    card.finish()


def _measure(site: Installation, daemons: int, evenings: int) -> Figures:
    def evening(*, sample_lock: bool = False) -> Evening:
        site.wait_for_rest()
        site.close_market()
        return site.rebalance(sample_lock=sample_lock)

    # The first rebalance, from cash, comes at the start and is not timed.
    site.start(daemons)
    together = [evening() for _ in range(evenings)]
    site.start(1, workers=1)
    return Figures(Evening(*map(median, zip(*together, strict=True))), evening(sample_lock=True))


def _show(card: Scorecard, label: str, figures: Figures, count: int) -> None:
    together, alone = figures
    card.show(f"{label}: portfolios per minute", 60 * count / together.seconds)
    card.show(
        "  daemons' processor time per rebalance", 1000 * together.processor_seconds / count, "ms"
    )
    card.show("  PostgreSQL's", 1000 * together.database_seconds / count, "ms")
    card.show("  one worker alone: time per rebalance", 1000 * alone.seconds / count, "ms")
    card.show(
        "    of which under the global lock", 1000 * alone.locked * alone.seconds / count, "ms"
    )


if __name__ == "__main__":
    main()
