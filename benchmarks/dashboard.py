"""How long the dashboard's pages take with 500 assets and 2,000 daily decisions.

One decision is real. The others are copies of its rows on later days, made with SQL. Then a file
with 300 wrong prices puts 600 returns in quarantine.
"""

import sqlite3
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.harness import Scorecard, best_time, parser
from minvar.settings import Settings
from minvar.workflows.service import Service
from tests.desk import Desk, make_prices
from tests.support import FakeClock
from tests.web.serving import client_of

ASSETS, DECISIONS, WINDOW = 500, 2_000, 600
PAGES = {
    "overview": "/",
    "portfolio": "/portfolios/core",
    "portfolio, all holdings": "/portfolios/core?show=holdings",
    "decision, all orders": f"/portfolios/core/decisions/{DECISIONS}?show=orders",
}
WRONG_PRICES = 300
PAGES_WITH_DOUBTS = {
    "data": "/data",
    "data, all instruments": "/data?show=coverage",
    "data, of one portfolio": "/data?portfolio=core",
    "instrument": "/data/instruments/S1",
    "portfolio": "/portfolios/core",
}


def copy_rows(database, table, where, **changes):
    names = [column[1] for column in database.execute(f"PRAGMA table_info({table})")]
    values = ", ".join(str(changes.get(name, f'"{name}"')) for name in names)
    database.execute(f"INSERT INTO {table} SELECT {values} FROM {table} WHERE {where}")


def add_history(path, days):
    with closing(sqlite3.connect(path)) as database, database:
        copy = partial(copy_rows, database)
        for number, day in enumerate(days, start=2):
            dated = {"day": f"'{day}'", "id": f"id + {ASSETS * number}"}
            name, shares = f"client_order_id || '-{number}'", (-1) ** number
            links = {"id": number, "previous_id": number - 1, "ledger_id": ASSETS * number + 1}
            copy("decisions", "id = 1", **dated | links)
            copy("weights", "decision_id = 1", decision_id=number)
            copy("orders", "decision_id = 1", decision_id=number, client_order_id=name, **dated)
            of_order = {"id": dated["id"], "order_id": f"order_id + {ASSETS * number}"}
            copy("fills", f"id <= {ASSETS}", **of_order)
            copy("ledger", f"id BETWEEN 2 AND {ASSETS + 1}", shares=shares, cash=0, **dated)
        database.execute("UPDATE portfolios SET as_of = NULL")


def main():
    parser(__doc__).parse_args()
    card = Scorecard(f"Dashboard, {ASSETS} assets and {DECISIONS:,} decisions, best of 3")
    prices = make_prices(WINDOW + DECISIONS, [f"S{number}" for number in range(ASSETS)])
    with tempfile.TemporaryDirectory() as folder:
        path, clock = str(Path(folder, "minvar.db")), FakeClock()
        with closing(Service.open(Settings(database_url=path), "benchmark", clock)) as service:
            desk = Desk(service, clock, prices, row=len(prices) - 1)
            desk.create({"strategy.window": WINDOW, "every": "daily"}, cash=10**9)
            desk.run(as_of=prices.index[WINDOW])
            add_history(path, prices.index[WINDOW + 1 :])
            client = client_of(service)

            def seconds(address):
                return best_time(lambda: client.get(address).raise_for_status())[0]

            for label, address in PAGES.items():
                card.below(label, seconds(address), 1, "s")
            card.show("portfolio, whole history", seconds("/portfolios/core?show=past"), "s")
            for column in range(WRONG_PRICES):
                prices.iloc[-5 - 3 * column, column] *= 3
            doubts = desk.feed(prices).counts.quarantined
            for label, address in PAGES_WITH_DOUBTS.items():
                card.below(f"{label}, with {doubts} doubts", seconds(address), 1, "s")
    card.finish()


if __name__ == "__main__":
    main()
