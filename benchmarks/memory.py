"""The resident memory of one daemon that trades through 2,500 simulated days."""

import tempfile
from pathlib import Path

import httpx
import numpy as np

from benchmarks.harness import Scorecard, parser
from minvar.marketdata.cells import CELL
from tests.desk import make_prices
from tests.reliability.books import faults_of
from tests.reliability.site import BROKERS, Site, open_site

_STRETCH = 500
_DAYS_BETWEEN_SCRAPES = 10


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--days", type=int, default=2500)
    options.add_argument("--assets", type=int, default=10)
    given = options.parse_args()
    prices = make_prices(given.days + 31, [f"S{number}" for number in range(given.assets)])
    card = Scorecard(f"{given.assets} assets, a portfolio at each of {', '.join(BROKERS)}")
    with (
        tempfile.TemporaryDirectory() as folder,
        open_site(Path(folder), f"{folder}/minvar.db", prices) as site,
    ):
        sizes = _trade(card, site, given.days)
        card.below("audit faults, and orders not taken once", len(faults_of(site)), 1)
    # The first stretch is left out: caches fill, and Python enlarges its table of names once.
    early, late = np.median(sizes[_STRETCH : 2 * _STRETCH]), np.median(sizes[-_STRETCH:])
    span = (prices.index[-1] - prices.index[30 + 2 * _STRETCH]).days
    panel = span * given.assets * CELL.itemsize / 1e6
    card.show("highest", max(sizes), "MB")
    card.show("growth from the second stretch to the last", late - early, "MB")
    card.show(f"  of which market data, {CELL.itemsize} bytes a symbol and day", panel, "MB")
    card.below("  the rest, as a share of the whole", 100 * (late - early - panel) / late, 2, "%")
    card.finish()


def _trade(card: Scorecard, site: Site, days: int) -> list[float]:
    """Every day a file arrives and the paper portfolio trades. The others trade monthly."""
    for broker in BROKERS:
        site.create(broker, broker, {"every": "daily" if broker == "paper" else "21"})
    site.feed()
    daemon = site.start(web=True)
    site.settle(len(BROKERS))
    address, sizes = daemon.logged("serving")[0]["address"], []
    for day in range(1, days + 1):
        site.next_day()
        site.settle(1 if day % 21 else len(BROKERS))
        if day % _DAYS_BETWEEN_SCRAPES == 0:
            for path in ("readyz", "metrics"):
                httpx.get(f"{address}/{path}", timeout=60, trust_env=False).raise_for_status()
        sizes.append(daemon.resident_megabytes())
        if day % _STRETCH == 0:
            card.show(
                f"median of {_STRETCH} days, to day {day}", np.median(sizes[-_STRETCH:]), "MB"
            )
    return sizes


if __name__ == "__main__":
    main()
