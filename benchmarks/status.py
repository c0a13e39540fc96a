"""Commands that only read, on the release's database of 900,000 returns and three portfolios."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import comparing
from benchmarks.comparing import best_in_turns, cost
from benchmarks.harness import Scorecard, parser
from benchmarks.release import Checkout, released

SIZES = {"large": 450, "core": 200, "small": 50}
OTHERS = ("positions show core", "orders core", "history core", "portfolio list", "explain core")
# The data is old, so `status` may well have something to say.
STATES = (0, 1, 2)


def build(checkout, database, file, symbols, day, options=()):
    cost(checkout, database, "ingest", file, *options)
    for name, size in SIZES.items():
        chosen = "--symbols", ",".join(symbols[:size]), *options
        cost(checkout, database, "portfolio", "create", name, "--cash", 10**7, *chosen)
    cost(checkout, database, "run", "--as-of", day)


def main():
    options = parser(__doc__)
    options.add_argument("--repeats", type=int, default=5)
    options.add_argument("--tenfold", action="store_true", help="also at ten times the size")
    given = options.parse_args()
    prices, today = comparing.prices_of_900_000(given.data), Checkout()
    card = Scorecard(f"Reading commands on SQLite, best of {given.repeats}")
    with tempfile.TemporaryDirectory() as scratch, released() as release:
        folder, day = Path(scratch), prices.index[-1]
        comparing.use_fresh_calendar_cache(folder)
        prices.to_csv(folder / "wide.csv")
        build(release, folder / "old.db", folder / "wide.csv", prices.columns, day)
        database = shutil.copy(folder / "old.db", folder / "new.db")
        cost(today, database, "db", "upgrade")
        status = partial(cost, today, database, "status", codes=STATES)
        card.show("the first status, which builds the calendar", status().seconds, "s")
        ours, old = best_in_turns(
            given.repeats, status, partial(cost, release, folder / "old.db", "status", codes=STATES)
        )
        comparing.show_against_release(card, "status", ours, old, 3)
        for command in OTHERS:
            (used,) = best_in_turns(given.repeats, partial(cost, today, database, *command.split()))
            card.show(command, used.seconds, "s")
        larger = comparing.tenfold_files(prices, folder) if given.tenfold else {}
        for label, (file, flags) in larger.items():
            symbols = prices.columns if flags else prices.columns + "-0"
            build(today, file.with_suffix(".db"), file, symbols, day, flags)
            run = partial(cost, today, file.with_suffix(".db"), "status", codes=STATES)
            comparing.show_growth(card, label, ours, *best_in_turns(given.repeats, run))
    card.finish()


if __name__ == "__main__":
    main()
