"""Kill a real daemon in mid-work, many times, and compare the outcome with an undisturbed run."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.databases import DATABASES, database_maker
from benchmarks.harness import Scorecard, parser
from tests.postgres import folder_in_memory
from tests.reliability.books import WEIGHT_TOLERANCE
from tests.reliability.crashes import Result, run_with_kills
from tests.reliability.probes import PHASES


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--database", choices=DATABASES, help="by default both")
    options.add_argument("--kills", type=int, default=500, help="on each database")
    options.add_argument("--seed", type=int, default=1)
    given = options.parse_args()
    card = Scorecard(f"SIGKILL at random moments, seed {given.seed}")
    for kind in [given.database] if given.database else DATABASES:
        with ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(dir=folder_in_memory())
            folder = Path(stack.enter_context(scratch))
            new_database = database_maker(kind, folder, stack)
            result = run_with_kills(folder, new_database, given.kills, given.seed)
        _report(card, kind, result, given.kills)
    card.finish()


def _report(card: Scorecard, kind: str, result: Result, kills: int) -> None:
    card.at_least(f"{kind}: kills that hit work in progress", result.kills["busy"], kills)
    for phase in PHASES:
        card.at_least(f"  during {phase}", result.kills[phase], kills / 5)
    card.show("  with a message on its way to a broker", result.kills["sending"])
    card.show("other kills, not counted", result.kills["idle"])
    card.show("FIX connections cut at an order", result.kills["dropped"])
    card.show("FIX journals deleted", result.kills["lost"])
    for name in ("decisions", "orders"):
        card.show(f"{name} compared", len(result.books[name]))
    card.below("largest difference in a weight", result.weight_gap, WEIGHT_TOLERANCE)
    card.below("differences, audit faults, orders not taken once", len(result.faults), 1)
    for fault in result.faults[:10]:
        print(f"    {fault}")


if __name__ == "__main__":
    main()
