"""Every version of every split, dividend and delisting."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

from minvar.trading.actions import CorporateAction


@dataclass(frozen=True)
class ActionVersion:
    """An action as one batch gave it."""

    batch_id: int
    action: CorporateAction
    ruled: bool = False
    """An operator entered it."""
    restored: bool = False
    """A revert put it back. It is as much a ruling as it was before."""


@dataclass(frozen=True)
class ActionLog:
    """The versions by day and symbol, oldest first. The newest holds."""

    by_day: Mapping[date, Mapping[str, tuple[ActionVersion, ...]]] = field(default_factory=dict)
    days: Sequence[date] = ()
    log: tuple[ActionVersion, ...] = ()
    ever_delisted: frozenset[tuple[date, str]] = frozenset()

    def extended(self, versions: Sequence[ActionVersion]) -> "ActionLog":
        if not versions:
            return self
        touched = {v.action.day: dict(self.by_day.get(v.action.day, {})) for v in versions}
        for version in versions:
            of_day, symbol = touched[version.action.day], version.action.symbol
            earlier = of_day.get(symbol, ())
            if version.restored:
                ruled = [old.ruled for old in earlier if old.action == version.action]
                version = replace(version, ruled=any(ruled[-1:]))
            of_day[symbol] = (*earlier, version)
        by_day = {**self.by_day, **touched}
        ended = {(v.action.day, v.action.symbol) for v in versions if v.action.payout is not None}
        return ActionLog(by_day, sorted(by_day), (*self.log, *versions), self.ever_delisted | ended)

    def versions(self, symbol: str, day: date) -> tuple[ActionVersion, ...]:
        return self.by_day.get(day, {}).get(symbol, ())

    def on(self, symbol: str, day: date) -> CorporateAction:
        versions = self.versions(symbol, day)
        return versions[-1].action if versions else CorporateAction(symbol, day)

    def is_ruled(self, action: CorporateAction) -> bool:
        """Whether just this action holds, on an operator's word."""
        newest = self.versions(action.symbol, action.day)[-1:]
        return any(version.ruled and version.action == action for version in newest)

    def between(
        self, after: date, through: date, symbols: Iterable[str] | None = None
    ) -> list[CorporateAction]:
        wanted = None if symbols is None else set(symbols)
        return [
            self.on(symbol, day)
            for day in self.days[bisect_right(self.days, after) : bisect_right(self.days, through)]
            for symbol in sorted(self.by_day[day])
            if wanted is None or symbol in wanted
        ]

    def changed_since(self, batch_id: int) -> date | None:
        start = bisect_right(self.log, batch_id, key=lambda version: version.batch_id)
        return min((version.action.day for version in self.log[start:]), default=None)

    def delistings(self, through: date) -> dict[str, CorporateAction]:
        newest = (self.on(symbol, day) for day, symbol in sorted(self.ever_delisted))
        return {a.symbol: a for a in newest if a.day <= through and a.payout is not None}
