"""Doubts, gathered into the cases that a person rules on. A bad file can leave thousands."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from fractions import Fraction
from functools import cached_property
from typing import get_args

from minvar.marketdata.cells import Quality
from minvar.workflows.doubts import Doubt, Effect

EFFECTS: tuple[Effect, ...] = get_args(Effect)

_LONG_WEEKEND = timedelta(days=4)


@dataclass(frozen=True)
class Case:
    """Doubts about one instrument that are best judged together, by day."""

    doubts: Sequence[Doubt]

    @property
    def first(self) -> Doubt:
        """A ruling on it often settles the others."""
        return next((doubt for doubt in self.doubts if doubt.rulings), self.doubts[0])

    @cached_property
    def days(self) -> list[date]:
        return sorted({doubt.day for doubt in self.doubts})

    @cached_property
    def effects(self) -> dict[str, Effect]:
        """The gravest on each portfolio, the gravest first."""
        pairs = (pair for doubt in self.doubts for pair in doubt.effects.items())
        found: dict[str, Effect] = {}
        for name, effect in sorted(pairs, key=lambda pair: EFFECTS.index(pair[1])):
            found.setdefault(name, effect)
        return found

    @property
    def gravity(self) -> int:
        """Lowest for what holds up a portfolio."""
        return min(map(EFFECTS.index, self.effects.values()), default=len(EFFECTS))

    @property
    def likely_split(self) -> str | None:
        """NEW:OLD, if the close has moved by about a usual ratio, and has not gone back."""
        close, before = self.first.close or 0, self.first.previous_close or 0
        leaps = self.first.cause in (Quality.JUMP.label, Quality.SUSPECT_CLOSE.label)
        if not (leaps and len(self.days) == 1 and close > 0 and before > 0):
            return None
        if not 1.4 < (size := max(close / before, before / close)) < 55:
            return None
        ratio = Fraction(size).limit_denominator(2 if size < 2.75 else 1)
        if abs(size / ratio - 1) > 0.08:
            return None
        ratio = ratio if close < before else 1 / ratio
        return f"{ratio.numerator}:{ratio.denominator}"


def cases_of(doubts: Sequence[Doubt]) -> list[Case]:
    """The gravest first, then the newest, but each instrument's first before any one's second.

    A case is a held action with the doubts of its day, an instrument's stale values, or its other
    doubts on neighbouring days.
    """
    held = {(doubt.symbol, doubt.day) for doubt in doubts if doubt.held}
    gathered = defaultdict[tuple[str, date | None], list[Doubt]](list)
    runs: dict[str, list[Doubt]] = {}
    for doubt in sorted(doubts, key=lambda doubt: (doubt.day, not doubt.held)):
        symbol, day = doubt.symbol, doubt.day
        if (symbol, day) in held:
            gathered[symbol, day].append(doubt)
        elif doubt.cause == Quality.STALE.label:
            gathered[symbol, None].append(doubt)
        else:
            if symbol not in runs or day - runs[symbol][-1].day > _LONG_WEEKEND:
                runs[symbol] = gathered[symbol, day]
            runs[symbol].append(doubt)
    cases = sorted(map(Case, gathered.values()), key=lambda case: case.days[-1], reverse=True)
    # Stale values move no money.
    cases.sort(key=lambda case: case.first.cause == Quality.STALE.label)
    seen, ranked = Counter[tuple[int, str]](), []
    for case in cases:
        seen[case.gravity, case.first.symbol] += 1
        ranked.append(((case.gravity, seen[case.gravity, case.first.symbol]), case))
    return [case for _, case in sorted(ranked, key=lambda pair: pair[0])]
