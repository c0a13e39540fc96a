"""Kill a daemon again and again, then compare all that it did with an undisturbed run."""

import random
import shutil
import signal
from collections import Counter
from dataclasses import dataclass

from tests.brokers.fix_server import AFTER, BEFORE
from tests.desk import make_prices
from tests.reliability.books import books_of, differences, faults_of, weight_gap
from tests.reliability.probes import PHASES, Fuse
from tests.reliability.site import BROKERS, open_site

# An ingest starts over after a kill, so its fuse must be able to outlast it. The others carry on.
_MOST_STEPS = {"ingest": 24, "decision": 80, "delivery": 250, "session": 50}
_MANDATES = {
    "paper": {"strategy.name": "overlapping"},
    # A short rolling sample makes positions cross zero, which takes a second message.
    "file": {"strategy.name": "sample"},
    "webhook": {"constraints.long_only": True},
    "alpaca": {"strategy.name": "sample"},
    "fix": {"strategy.name": "sample"},
}


@dataclass(frozen=True)
class Result:
    kills: Counter
    """By where threads were at the moment of death, so one kill can count in several phases.
    `busy` counts the kills in any phase, and `idle` the rest. `dropped` counts the FIX
    connections that were cut, and `lost` the journals that were deleted."""
    books: dict
    weight_gap: float
    faults: list


def run_with_kills(folder, new_database, kills, seed):
    """Trade day after day until `kills` have hit work in progress, a fifth in each phase."""
    prices = make_prices(100 + 4 * kills, [f"S{n}" for n in range(6)], seed)
    with open_site(folder / "killed", new_database(), prices) as site:
        killer = _Killer(site, kills, random.Random(seed))
        _trade(site, killer.wait_for_the_day, killer.is_done)
        books, faults, last_row = books_of(site), faults_of(site), site.row
    with open_site(folder / "calm", new_database(), prices) as calm:
        calm.start()
        _trade(calm, lambda: calm.settle(len(BROKERS)), lambda: calm.row == last_row)
        expected = books_of(calm)
    faults += differences(books, expected)
    return Result(killer.landed, books, weight_gap(books, expected), faults)


def _trade(site, wait_for_the_day, is_done):
    for broker in BROKERS:
        site.create(broker, broker, _MANDATES[broker])
    site.feed()
    wait_for_the_day()
    while not is_done():
        site.next_day()
        wait_for_the_day()


class _Killer:
    def __init__(self, site, kills, chance):
        self.site, self.kills, self.chance = site, kills, chance
        self.landed = Counter()
        self.daemon = site.start(fuse=self._fuse())

    def is_done(self):
        enough = all(self.landed[phase] >= self.kills / 5 for phase in PHASES)
        return enough and self.landed["busy"] >= self.kills

    def wait_for_the_day(self):
        self.site.wait_until(self._attend)

    def _attend(self):
        exit_code = self.daemon.process.exitcode
        # Fills keep coming while the daemon is down.
        settled = self.site.is_settled(len(BROKERS))
        if exit_code is not None:
            assert exit_code == -signal.SIGKILL, self.daemon.log.read_text()
            places = [name for name in (*PHASES, "sending") if getattr(self.daemon.gauges, name)]
            self.landed.update([*places, "busy" if places else "idle"])
            self.daemon.release()
            self._disturb_the_session()
            self.daemon = self.site.start(fuse=self._fuse())
        doubled = max(self.site.accepted().values(), default=0) > 1
        assert not doubled, f"An order was taken twice: {self.site.accepted().most_common(1)}"
        return settled and exit_code is None

    def _disturb_the_session(self):
        """Now and then the next order's connection drops, or the journal is lost."""
        if self.chance.random() < 0.1:
            self.site.fix.drops.append(("D", self.chance.choice([BEFORE, AFTER])))
            self.landed["dropped"] += 1
        if self.chance.random() < 0.05:
            shutil.rmtree(self.site.settings.outbox / ".minvar" / "fix", ignore_errors=True)
            self.landed["lost"] += 1

    def _fuse(self):
        if self.is_done():
            return None
        share = self.landed["busy"] / len(PHASES)
        armed = [phase for phase in PHASES if self.landed[phase] <= share or phase == "delivery"]
        steps = {phase: self.chance.randint(1, _MOST_STEPS[phase]) for phase in armed}
        # A delay lets the kill fall inside a statement, a commit or a request.
        return Fuse(steps, self.chance.choice([0, self.chance.uniform(0, 0.004)]))
