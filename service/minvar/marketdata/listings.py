"""Instruments apart from their tickers: which one a ticker means on a day, and its whole history.

The store keeps each row under the ticker that its file gave. Renames and delistings say which
instrument those rows belong to, so nothing is copied, and the order of arrival does not matter.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import groupby
from math import log
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.action_checks import TWIN_REACH, ActionChecks, HeldAction
from minvar.marketdata.calendar import Days, get_calendar
from minvar.marketdata.cells import (
    LONGEST_HALT,
    Cells,
    Quality,
    blank_cells,
    has_row,
    is_usable,
    usable_closes,
)
from minvar.marketdata.panel import Panel
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

_DAY = timedelta(days=1)
# A move that may be a split is not made into a return here, where nothing could quarantine it.
_LARGEST_MOVE = log(1.8)
_AS_GIVEN = (Quality.GOOD, Quality.ACCEPTED, Quality.JUMP)
_USUAL_YIELD = 0.02
# From an ex-date to the close whose return holds the action.
_LONGEST_WAIT = np.timedelta64(370, "D")
# Two series of one stock differ by rounding and dividends only.
_SAME_RETURN = 0.001


@dataclass(eq=False)
class Listing:
    """One instrument's life."""

    tickers: list[tuple[date, str]]
    """Each with the day from which it holds."""
    delisted: date | None = None

    def ticker_on(self, day: date) -> str:
        return self.tickers[max(0, bisect_right(self.tickers, day, key=lambda t: t[0]) - 1)][1]

    def gave_up(self, ticker: str) -> date | None:
        """The day from which it no longer traded under one of its tickers."""
        last = max(place for place, (_, its) in enumerate(self.tickers) if its == ticker)
        return self.tickers[last + 1][0] if last + 1 < len(self.tickers) else self.delisted


class Listings:
    """The instruments that were renamed or delisted, or spun something off."""

    def __init__(self, panel: Panel | None = None) -> None:
        self.claims: dict[str, list[tuple[date, Listing]]] = {}
        """For each ticker, whose rows it holds from which day on. That includes the history which
        vendors file under a new name, and prices that they go on sending under an old one."""
        self.events = panel.action_log.reorganisations() if panel else []
        if panel is None:
            return
        for day, events in groupby(self.events, key=lambda action: action.day):
            holders = [(action, self._holder(panel, action.symbol, day)) for action in events]
            renamed = [(a.renamed_to, listing) for a, listing in holders if a.renamed_to]
            for action, listing in holders:
                if action.payout is not None:
                    listing.delisted = listing.delisted or day
            # All give up their tickers first, as one may take another's on the same day.
            for ticker, listing in renamed:
                listing.tickers.append((day, ticker))
            for ticker, listing in renamed:
                self._claim(panel, ticker, day, listing)
        for ticker in list(self.claims):
            self._holder(panel, ticker, date.max)

    def find(self, ticker: str, day: date) -> Listing | None:
        """None for a ticker to which nothing has ever happened."""
        claims = self.claims.get(ticker)
        return claims[bisect_right(claims, day, key=lambda c: c[0]) - 1][1] if claims else None

    def reused_on(self, ticker: str, after: date) -> date | None:
        """The first day from `after` on which the ticker means another instrument than before."""
        return next((day for day, _ in self.claims.get(ticker, ())[1:] if day >= after), None)

    def _holder(self, panel: Panel, ticker: str, day: date) -> Listing:
        """A ticker that was given up, and whose prices have begun again, is a new instrument's."""
        claims = self.claims.setdefault(ticker, [(date.min, Listing([(date.min, ticker)]))])
        last = claims[-1][1]
        ended = last.gave_up(ticker)
        again = ended and _resumed(panel, ticker, last, ended)
        if again and again <= day:
            claims.append((again, Listing([(again, ticker)])))
        return claims[-1][1]

    def _claim(self, panel: Panel, ticker: str, day: date, listing: Listing) -> None:
        holder, claims = self._holder(panel, ticker, day), self.claims[ticker]
        if holder.gave_up(ticker) is None:
            claims[-1] = claims[-1][0], listing
        else:
            claims.append((day, listing))


def _resumed(panel: Panel, ticker: str, listing: Listing, ended: date) -> date | None:
    """The first price under a ticker after its prices had stopped, on or after `ended`."""
    last = panel.newest_day([ticker], date.max)
    if last is None or last <= ended:
        return None
    sessions = get_calendar(panel.calendars.get(ticker, "weekdays")).sessions(ended, last)
    quality = panel.cells([ticker], sessions, "quality")[:, 0]
    rows = np.flatnonzero(has_row(quality) & (quality != Quality.BRIDGED.value))
    # A feed that keeps an old name may miss a day, like any other.
    successor = listing.ticker_on(ended)
    alone = successor != ticker and panel.newest_day([successor], date.max) is None
    gaps = np.diff(rows, prepend=-1) > 1 + LONGEST_HALT * alone
    found: date | None = sessions[rows[gaps][0]].item() if gaps.any() else None
    return found


@dataclass(frozen=True, eq=False)
class MarketView(Panel):
    """A panel by instrument, each under its ticker of one day. `view_on` makes it.

    An instrument whose ticker has passed to another is called "TICKER (to DAY)". A split or
    dividend that is `held` counts neither among the actions nor in a return.
    """

    named_on: date | None = None
    """None for the rows as they are stored, which is how the first release saw them."""
    listings: Listings = field(default_factory=Listings)

    def follow(self, ticker: str, day: date) -> str:
        """The name here of the instrument that a ticker meant on `day`."""
        listing = self.listings.find(ticker, day)
        return ticker if listing is None else self._names[listing]

    def ticker_on(self, name: str, day: date) -> str:
        listing = self._by_name.get(name)
        return name if listing is None else listing.ticker_on(day)

    def tickers_of(self, name: str) -> list[str]:
        """All that an instrument has had."""
        listing = self._by_name.get(name)
        return [name] if listing is None else sorted({ticker for _, ticker in listing.tickers})

    def stored_under(self, symbol: str, day: date) -> list[str]:
        """The tickers that may hold an instrument's row of a day, the one in use first.

        `symbol` is a name here, or what the instrument was called on that day.
        """
        listing = self._by_name.get(symbol)
        days = np.array([day], "datetime64[D]")
        if listing is None or not has_row(self.cells([symbol], days, "quality")).any():
            listing = self.listings.find(symbol, day) or listing
        if listing is None:
            return [symbol]
        own = listing.ticker_on(day)
        others = {t for _, t in listing.tickers if self.listings.find(t, day) is listing} - {own}
        tickers = [own, *sorted(others)]
        returned = Panel.cells(self, tickers, days, "quality")[0] > Quality.CLOSE_ONLY.value
        return [tickers[place] for place in np.argsort(~returned, kind="stable")]

    def successor(self, name: str) -> str:
        """The last acquirer of an instrument that has merged into one other; else itself."""
        ends = self.delistings(self.named_on or date.min)
        while (end := ends.pop(name, None)) and len(end.received) == 1:
            name = end.received[0][0]
        return name

    def renames(self, after: date, through: date) -> list[CorporateAction]:
        """By day, under their tickers."""
        return [
            CorporateAction(action.symbol, action.day, renamed_to=action.renamed_to)
            for action in self.listings.events
            if action.renamed_to and after < action.day <= through
        ]

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        stitched = (name for name, series in self._series.items() if series["quality"].any())
        stored = self._columns.keys() - self._emptied
        return tuple(sorted(stored.difference(self._series).union(stitched)))

    @cached_property
    def instruments(self) -> Mapping[str, Instrument]:
        """What is known of each instrument besides its prices. Most have nothing."""
        known: dict[str, Instrument] = {}
        for day, given in self.instrument_log:
            name = self.follow(given.symbol, day)
            # A broker's name for it does not outlast the ticker that it stood for.
            current = self.ticker_on(name, self.named_on or day) == given.symbol
            facts = replace(given, symbol=name, broker_names=given.broker_names if current else {})
            known[name] = known.get(name, Instrument(name)).updated(facts)
        return known

    def first_return_day(self, symbol: str) -> date | None:
        if symbol not in self._series:
            return super().first_return_day(symbol)
        series = self._series[symbol]
        days = self._days[has_row(series["quality"]) & ~np.isnan(series["simple_return"])]
        first: date | None = days[0].item() if len(days) else None
        return first

    def has_symbol(self, symbol: str) -> bool:
        return symbol in self._series or super().has_symbol(symbol)

    def cells(self, symbols: Sequence[str], days: Days, part: str | None = None) -> NDArray[Any]:
        taken = self.listed_cells(symbols, days, part)
        if part in (None, "simple_return") and len(days):
            returns = taken if part else taken["simple_return"]
            for held in self.held((days[0] - _LONGEST_WAIT).item(), days[-1].item()):
                if held.plain_return and held.action.symbol in symbols:
                    day, value = held.plain_return
                    returns[days == np.datetime64(day), symbols.index(held.action.symbol)] = value
        return taken

    def listed_cells(
        self, symbols: Sequence[str], days: Days, part: str | None = None
    ) -> NDArray[Any]:
        """With the returns that all listed actions give, held or not."""
        taken = super().cells(symbols, days, part)
        if not self.listings.claims or not len(days) or not len(self._days):
            return taken
        rows = np.searchsorted(self._days, days).clip(max=len(self._days) - 1)
        stored = self._days[rows] == days
        for column, symbol in enumerate(symbols):
            if (series := self._series.get(symbol)) is not None:
                cells = np.where(stored, series[rows], blank_cells(1))
                taken[:, column] = cells if part is None else cells[part]
        return taken

    def actions(
        self, after: date, through: date, symbols: Iterable[str] | None = None
    ) -> list[CorporateAction]:
        """Without the renames, and without what is held."""
        listed = self.listed_actions(after, through, symbols)
        rest = {one.action: one.remainder for one in self.held(after, through)}
        if not rest:
            return listed
        return [rest.get(a, a) for a in listed if a not in rest or not rest[a].is_nothing]

    def held(self, after: date = date.min, through: date = date.max) -> list[HeldAction]:
        """The splits and dividends that wait for a ruling, by day."""
        return self._checks.held(after, through) if self.named_on else []

    def as_stored(self, action: CorporateAction) -> list[CorporateAction]:
        """The records behind one of this view's actions, under their tickers."""
        stored = super().actions(action.day - _DAY, action.day, self.tickers_of(action.symbol))
        return [one for one in stored if self._named(one).symbol == action.symbol]

    def listed_actions(
        self, after: date, through: date, symbols: Iterable[str] | None = None
    ) -> list[CorporateAction]:
        """Held or not, without the renames. One that is listed under two tickers counts once."""
        if not self.listings.claims:
            return super().actions(after, through, symbols)
        merged: dict[tuple[date, str], CorporateAction] = {}
        for action in super().actions(after, through):
            named = self._named(action)
            if twin := merged.get(key := (named.day, named.symbol)):
                own = self.ticker_on(named.symbol, named.day) == action.symbol
                named = named.completed_by(twin) if own else twin.completed_by(named)
            if twin or not (action.renamed_to and named.is_nothing):
                merged[key] = named
        wanted = None if symbols is None else set(symbols)
        keys = (key for key in sorted(merged) if wanted is None or key[1] in wanted)
        return [self._without_stand_ins(merged[key]) for key in keys]

    def delistings(self, through: date) -> dict[str, CorporateAction]:
        if self.named_on is None:
            return super().delistings(through)
        ends = (a for a in self.listings.events if a.payout is not None and a.day <= through)
        return {named.symbol: named for named in map(self._named, ends)}

    def changed_since(self, batch_id: int) -> date | None:
        """A rename or a spin-off changes returns too, and so does a ruling on a held action."""
        log = self.action_log
        days = [super().changed_since(batch_id), log.reorganised_since(batch_id)]
        for version in log.since(batch_id):
            action = version.action
            if [v.action for v in log.versions(action.symbol, action.day)].count(action) > 1:
                days.append(action.day)
            if version.ruled:
                near = self.held(action.day - TWIN_REACH, action.day)
                days += [held.action.day for held in near if held.twin == action.day]
        return min(filter(None, days), default=None)

    def _named(self, action: CorporateAction) -> CorporateAction:
        if action.symbol not in self.listings.claims and not action.received:
            return action
        # On its day, a rename still means the old holder of a ticker that changes hands.
        eve = action.day - _DAY if action.renamed_to or action.payout is not None else action.day
        received = tuple((self.follow(ticker, action.day), n) for ticker, n in action.received)
        name = self.follow(action.symbol, eve)
        return replace(action, symbol=name, received=received, renamed_to=None)

    def _without_stand_ins(self, action: CorporateAction) -> CorporateAction:
        """Vendors list a spin-off as a split or a dividend of its worth. That is no second one."""
        if not action.received or action.payout is not None:
            return action
        names, shares = zip(*action.received, strict=True)
        tickers = [self.ticker_on(name, action.day) for name in (action.symbol, *names)]
        closes = Panel.cells(self, tickers, np.array([action.day], "datetime64[D]"), "close")[0]
        worth = float(closes[1:] @ np.array(shares, float) / closes[0])
        factor, paid = float(action.ratio) - 1, float(action.dividend) / closes[0]
        if np.isnan(worth):
            as_split = factor > 0 and action.ratio.denominator > 1
            as_dividend = bool(action.dividend) and not paid < _USUAL_YIELD
        else:
            as_split, as_dividend = (worth / 2 < part < worth * 2 for part in (factor, paid))
        ratio = Fraction(1) if as_split else action.ratio
        return replace(action, ratio=ratio, dividend=Decimal(0) if as_dividend else action.dividend)

    @cached_property
    def _checks(self) -> ActionChecks:
        return ActionChecks(self, self.named_on or date.min)

    @cached_property
    def _names(self) -> dict[Listing, str]:
        day, names = self.named_on or date.min, {}
        for claims in self.listings.claims.values():
            for _, listing in claims:
                ticker = listing.ticker_on(day)
                if self.listings.find(ticker, day) is listing:
                    names[listing] = ticker
                elif (ended := listing.gave_up(ticker)) and ended <= day:
                    names[listing] = f"{ticker} (to {ended})"
                else:
                    names[listing] = f"{ticker} (from {listing.tickers[0][0]})"
        return names

    @cached_property
    def _by_name(self) -> dict[str, Listing]:
        return {name: listing for listing, name in self._names.items()}

    @cached_property
    def _days(self) -> Days:
        return self.stored_days()

    @cached_property
    def _series(self) -> dict[str, Cells]:
        """On all stored days, for each name whose rows are not simply those of its ticker."""
        claims = self.listings.claims
        # A delisting alone changes no row.
        tickers = [t for t, its in claims.items() if len(its) > 1 or len(its[0][1].tickers) > 1]
        spin_offs = [
            self._named(a) for a in self.listings.events if a.received and a.payout is None
        ]
        parts = defaultdict(list)
        for ticker, rows in zip(tickers, super().cells(tickers, self._days).T, strict=True):
            stops = [start for start, _ in claims[ticker][1:]]
            for (start, listing), stop in zip(claims[ticker], [*stops, date.max], strict=True):
                parts[listing].append((ticker, _within(rows, self._days, start, stop)))
        series = dict.fromkeys(tickers, blank_cells(len(self._days)))
        for listing, its in parts.items():
            name = self._names[listing]
            series[name] = _stitched(listing, its, self._days)
            actions = self.listed_actions(date.min, date.max, [name])
            _link_renames(series[name], self._days, listing, actions)

        def of(name: str) -> Cells:
            return series[name] if name in series else Panel.cells(self, [name], self._days)[:, 0]

        for action in spin_offs:
            children = [(of(child), float(shares)) for child, shares in action.received]
            real = self._without_stand_ins(action)
            parent = of(action.symbol)
            series[action.symbol] = _with_children(parent, self._days, action, real, children)
        return series


_VIEWS: WeakKeyDictionary[Panel, tuple[Listings, dict[date | None, MarketView]]] = (
    WeakKeyDictionary()
)
_VIEWS_KEPT = 4


def view_on(panel: Panel, day: date | None) -> MarketView:
    """The stored data under the tickers of `day`, or of its own last day if that is earlier."""
    if panel not in _VIEWS:
        _VIEWS[panel] = Listings(panel), {}
    listings, views = _VIEWS[panel]
    day = day and min(day, panel.last_day or day)
    if (view := views.get(day)) is None:
        stored = {part.name: getattr(panel, part.name) for part in fields(Panel)}
        view = MarketView(**stored, named_on=day, listings=listings if day else Listings())
        calendars = {
            view._names[listing]: panel.calendars[ticker]
            for ticker, claims in view.listings.claims.items()
            for _, listing in claims
            if ticker in panel.calendars
        }
        view = replace(view, calendars={**panel.calendars, **calendars}) if calendars else view
        _VIEWS[panel] = listings, dict([*views.items(), (day, view)][-_VIEWS_KEPT:])
    return view


def is_another(panel: Panel, rename: CorporateAction) -> bool:
    """Whether the new ticker is still that of another instrument, going by their returns."""
    eve = rename.day - _DAY
    view, new = view_on(panel, eve), rename.renamed_to or ""
    holder = view.listings.find(new, eve)
    if holder and (holder.gave_up(new) or date.max) <= rename.day:
        return False
    days = view.stored_days()
    names = [view.follow(ticker, eve) for ticker in (rename.symbol, new)]
    apart = np.abs(np.diff(view.returns(names, days[days <= np.datetime64(eve)])))
    apart = apart[~np.isnan(apart)]
    return len(apart) > LONGEST_HALT and bool(np.median(apart) > _SAME_RETURN)


def _within(rows: Cells, days: Days, start: date, stop: date) -> Cells:
    """A ticker's rows from `start` until `stop`. No return leads from its earlier holder's."""
    inside = (days >= np.datetime64(start)) & (days < np.datetime64(stop))
    cells: Cells = np.where(inside, rows, blank_cells(1))
    for first in np.flatnonzero(cells["close"] > 0)[:1] if start != date.min else ():
        cells["simple_return"][first], cells["quality"][first] = np.nan, Quality.CLOSE_ONLY
    return cells


def _stitched(listing: Listing, parts: Sequence[tuple[str, Cells]], days: Days) -> Cells:
    """Each day's row under that day's ticker, or under another where only that has a return."""
    starts = np.array([start for start, _ in listing.tickers], "datetime64[D]")
    spell = np.maximum(np.searchsorted(starts, days, side="right") - 1, 0)
    tickers = np.array([ticker for _, ticker in listing.tickers])[spell]
    series, ranks = blank_cells(len(days)), np.zeros(len(days), int)
    for ticker, cells in parts:
        quality = cells["quality"]
        returned = quality > Quality.CLOSE_ONLY.value
        rank = has_row(quality) * (1 + (tickers == ticker) + 2 * returned)
        series, ranks = np.where(rank > ranks, cells, series), np.maximum(rank, ranks)
    return series


def _link_renames(
    series: Cells, days: Days, listing: Listing, actions: Sequence[CorporateAction]
) -> None:
    """The return from the last close under one ticker to the first under the next."""
    priced = np.flatnonzero(~np.isnan(usable_closes(series)))
    for place in np.flatnonzero(series["quality"][priced] == Quality.CLOSE_ONLY.value):
        before, row = priced[place - 1], priced[place]
        first, last = days[before].item(), days[row].item()
        near = (abs(last - start).days <= 4 * LONGEST_HALT for start, _ in listing.tickers[1:])
        if place and any(near):
            worth, traded = series["close"][row], series["traded"][[before, row]].all()
            for action in reversed([a for a in actions if traded and first < a.day <= last]):
                worth = (worth + float(action.dividend)) * float(action.ratio)
            if abs(log(growth := worth / series["close"][before])) < _LARGEST_MOVE:
                series["simple_return"][row], series["quality"][row] = growth - 1, Quality.GOOD


def _with_children(
    parent: Cells,
    days: Days,
    listed: CorporateAction,
    spin_off: CorporateAction,
    children: Sequence[tuple[Cells, float]],
) -> Cells:
    """The parent's series, with what it handed out in its return on the ex-date.

    The stored return allows for the action as `listed`. One that the vendor has adjusted stays.
    Without a child's price it is unknown, unless a listed split or dividend stands in for it.
    """
    priced = np.flatnonzero(parent["close"] > 0)
    place = int(np.searchsorted(days[priced], np.datetime64(spin_off.day)))
    if not 0 < place < len(priced):
        return parent
    before, row = priced[place - 1 : place + 1]
    cell = parent[row]

    def growth(action: CorporateAction, extra: float = 0) -> float:
        worth = cell["close"] + float(action.dividend) + extra
        return float(worth * float(action.ratio) / parent["close"][before])

    plain, as_given = growth(listed), cell["quality"] in _AS_GIVEN
    if not as_given or not np.isclose(plain, 1 + cell["simple_return"], rtol=1e-4):
        return parent
    whole = growth(spin_off, sum(usable_closes(child)[row] * n for child, n in children))
    if np.isnan(whole) and listed != spin_off:
        return parent
    # Closes that may be adjusted are taken as whichever reading gives the smaller move.
    if not parent["traded"][[before, row]].all() and abs(log(plain)) <= abs(np.log(whole)):
        return parent
    series = parent.copy()
    if np.isnan(whole):
        series["simple_return"][row], series["quality"][row] = np.nan, Quality.CLOSE_ONLY
    else:
        sound = is_usable(cell["quality"]) or abs(log(whole)) < _LARGEST_MOVE
        series["simple_return"][row] = whole - 1
        series["quality"][row] = Quality.GOOD if sound else Quality.JUMP
    return series
