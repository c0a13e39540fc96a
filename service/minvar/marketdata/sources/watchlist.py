"""Which symbols a source is asked for, and from which day, as tickers come and go."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import MINOR_UNITS, SIGNS

# Enough to reach back over a halt, and to see corrections of the last few days.
_OVERLAP = timedelta(days=10)
# A symbol this far behind the source's others has stopped, whether or not the reason is on record.
_LEFT_BEHIND = timedelta(days=30)


@dataclass(frozen=True)
class Watchlist:
    """The symbols in a source's settings, and all that their holders have received since."""

    panel: Panel
    configured: Sequence[str]
    """Empty for a source that chooses its symbols itself."""
    seen: Sequence[str]
    """The symbols of its last reply."""
    today: date
    reported: tuple[CorporateAction, ...] = ()
    """Reorganisations that this poll has brought, and which are not stored yet."""

    @cached_property
    def symbols(self) -> frozenset[str]:
        """To ask for. A configured ticker stays when it is gone, as it may be used again."""
        found = set(self._named)
        for event in self._events:
            if event.symbol in found:
                found.update(event.successors)
        done = {symbol for symbol in self._gone if self.panel.has_symbol(symbol)}
        return frozenset(found - done) | self._named

    @property
    def optional(self) -> frozenset[str]:
        """Those that the source may not know."""
        return self.symbols - (self._named - self._gone)

    @property
    def known_units(self) -> frozenset[str]:
        """The tickers in use whose unit is known. A user's "GBP" may still be quoted in pence."""
        known = (
            facts.symbol
            for _, facts in self.panel.instrument_log
            if facts.currency and facts.currency not in SIGNS
            if not (facts.stated and facts.currency in MINOR_UNITS.values())
        )
        return frozenset(known) - self._gone

    def knowing(self, table: MarketTable) -> "Watchlist":
        """With the reorganisations of a reply."""
        return replace(self, reported=(*self.reported, *table.reorganisations))

    def resume_day(self, asked_before: Collection[str]) -> date | None:
        """Shortly before the oldest last day of the symbols that still trade.

        None, for all history, if one without data is asked for the first time.
        """
        lasts = self._last_days(self.symbols or self.seen)
        if not lasts or self.symbols.difference(lasts, asked_before, self._gone):
            return None
        newest = max(lasts.values())
        trading = (day for symbol, day in lasts.items() if symbol not in self._gone)
        recent = (day for day in trading if newest - day <= _LEFT_BEHIND)
        return min(recent, default=newest) - _OVERLAP

    def first_day_needed(self, table: MarketTable, since: date) -> date | None:
        """`since`, or earlier if the reply has prices of a symbol that is new or had stopped."""
        priced = table.filled_symbols
        lasts = self._last_days(priced)
        gained = set(table.symbols).difference(self.panel.symbols, self.seen)
        if gained or len(lasts) < len(priced):
            return None
        oldest = min(lasts.values(), default=since)
        return oldest - _OVERLAP if oldest < since else since

    def _last_days(self, symbols: Collection[str]) -> dict[str, date]:
        stored = filter(self.panel.has_symbol, symbols)
        return {s: day for s in stored if (day := self.panel.newest_day([s], date.max))}

    @cached_property
    def _named(self) -> frozenset[str]:
        return frozenset(symbol.strip().upper() for symbol in self.configured) - {""}

    @cached_property
    def _events(self) -> list[CorporateAction]:
        events = (*self.panel.action_log.reorganisations(), *self.reported)
        return sorted((one for one in events if one.day <= self.today), key=lambda one: one.day)

    @cached_property
    def _gone(self) -> set[str]:
        """The tickers that were given up, and that no other company has taken since."""
        ended = {event.symbol: event.day for event in self._events if event.ends_ticker}
        taken = {symbol: event.day for event in self._events for symbol in event.successors}
        return {symbol for symbol, day in ended.items() if taken.get(symbol, date.min) < day}
