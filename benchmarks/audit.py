"""The audit commands on a database of the release: ten years of 504 stocks, 2,000 decisions."""

import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks import comparing
from benchmarks.comparing import best_in_turns, cost
from benchmarks.harness import Scorecard, parser
from benchmarks.release import Checkout, released

# The release's own audit benchmark: a paper portfolio of 200 stocks, rebalanced daily.
_BUILD = """
import sys
from pathlib import Path
from benchmarks.audit import build
build(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
"""
_HEAD_BEFORE_LAST_DECISION = (
    "SELECT hash FROM events WHERE kind = 'rebalance_settled' ORDER BY id DESC LIMIT 1 OFFSET 1"
)


def built(release: Checkout, database: Path, data: Path, decisions: int) -> Path:
    if not database.exists():
        arguments = [database.resolve(), data.resolve(), str(decisions)]
        command = [sys.executable, "-c", _BUILD, *arguments]
        subprocess.run(command, env=release.environment, cwd=release.root, check=True)
    return database


def upgraded(database: Path, copy: Path) -> Path:
    cost(Checkout(), shutil.copy(database, copy), "db", "upgrade")
    return copy


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--decisions", type=int, default=2000)
    options.add_argument("--keep", type=Path, help="build the database here, or use the one there")
    options.add_argument("--all", action="store_true", help="also explain, export and replay")
    options.add_argument("--tenfold", action="store_true", help="also a tenth of the decisions")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch, released() as release:
        folder = Path(scratch)
        comparing.use_fresh_calendar_cache(folder)
        old = built(release, given.keep or folder / "old.db", given.data, given.decisions)
        database = upgraded(old, folder / "new.db")
        card = Scorecard(f"Audit of a {database.stat().st_size / 1e6:,.0f} MB SQLite store")
        minvar = partial(cost, Checkout(), database)
        # It fills the calendar cache, which `verify` then has to check.
        minvar("status", codes=(0, 1, 2))
        verify = partial(minvar, "audit", "verify")
        ours, theirs = best_in_turns(1, verify, partial(cost, release, old, "audit", "verify"))
        comparing.show_against_release(card, "audit verify", ours, theirs, 4)
        with closing(sqlite3.connect(database)) as connection:
            (head,) = connection.execute(_HEAD_BEFORE_LAST_DECISION).fetchone()
        comparing.show(card, "audit verify --since, one decision later", verify("--since", head))
        if given.all:
            comparing.show(card, "explain", minvar("explain", "core"))
            comparing.show(card, "audit export", minvar("audit", "export", "--out", folder / "out"))
            comparing.show(card, "audit replay", minvar("audit", "replay"))
        if given.tenfold:
            small = built(release, folder / "small.db", given.data, given.decisions // 10)
            usual = cost(Checkout(), upgraded(small, folder / "tenth.db"), "audit", "verify")
            comparing.show_growth(card, "10 × the decisions", usual, ours)
    card.finish()


if __name__ == "__main__":
    main()
