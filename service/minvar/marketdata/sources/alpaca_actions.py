"""Alpaca's list of corporate actions as minvar's, with a note on each that cannot be booked."""

import json
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from math import prod
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, StringConstraints, ValidationError

from minvar.formats import listed
from minvar.marketdata.ratios import LARGEST_RATIO, exact_ratio
from minvar.marketdata.reorganisations import consolidate
from minvar.trading.actions import CorporateAction

Entries = dict[str, list[dict[str, Any]] | None]
"""One page of the list, by type."""

_DAYS = ("ex_date", "effective_date", "process_date")
_HOLDERS = ("symbol", "old_symbol", "source_symbol", "acquiree_symbol")

_Bars = Container[tuple[date, str]]
_Rate = Annotated[Decimal, Field(gt=0, lt=10**12)]
_Cash = Annotated[Decimal, Field(ge=0, lt=10**12)]
_Symbol = Annotated[str, StringConstraints(pattern=r"^[A-Z0-9][A-Z0-9./-]{0,20}$")]


@dataclass(frozen=True)
class Listed:
    """The actions of some symbols, past and announced."""

    amounts: tuple[CorporateAction, ...] = ()
    """Splits and dividends, one action for a symbol and day."""
    reorganisations: tuple[CorporateAction, ...] = ()
    notes: tuple[str, ...] = ()


def read_entries(
    pages: Iterable[Entries], symbols: Collection[str], first: date, bars: _Bars
) -> Listed:
    """Those from `first` on. `bars` has the day and symbol of each bar."""
    actions, unbooked, wanted = [], [], set(symbols)
    for kind, entry in _distinct(pages):
        symbol, day = _holder(entry), _day(entry)
        inbound = kind == "name_changes" and str(entry.get("new_symbol")) in wanted
        if symbol and symbol not in wanted and not inbound:
            continue
        if action := _booked(kind, entry, symbol, day):
            actions.append(action)
        elif (day or first) >= first:
            unbooked.append(f"{symbol or 'a symbol'} {day or 'undated'} ({kind[:40]})")
    events, clashes = consolidate(action for action in actions if action.reorganises)
    unbooked += [
        f"{row.symbol} {row.day} (at odds with its entry of {other.day})"
        for row, other in clashes
        if row.day >= first
    ]
    events = tuple(event for event in events if event.day >= first)
    former = [event for event in events if _trades_on(event, bars)]
    return Listed(
        _by_day(action for action in actions if action.day >= first),
        tuple(event for event in events if event not in former),
        tuple(_notes(unbooked, former)),
    )


def _distinct(pages: Iterable[Entries]) -> Iterator[tuple[str, dict[str, Any]]]:
    """An entry that names two symbols comes with the request for each."""
    seen = set()
    for page in pages:
        for kind, entries in page.items():
            for entry in entries or ():
                identity = kind, json.dumps(entry, sort_keys=True)
                if identity not in seen:
                    seen.add(identity)
                    yield kind, entry


def _holder(entry: dict[str, Any]) -> str:
    return next((str(entry[name])[:40] for name in _HOLDERS if entry.get(name)), "")


def _day(entry: dict[str, Any]) -> date | None:
    with suppress(ValueError):
        return date.fromisoformat(next((str(entry[name]) for name in _DAYS if entry.get(name)), ""))
    return None


def _booked(
    kind: str, entry: dict[str, Any], symbol: str, day: date | None
) -> CorporateAction | None:
    """None for a type that minvar has no booking for, and for terms that are not complete."""
    if kind not in _TERMS or not symbol or day is None:
        return None
    try:
        action = _TERMS[kind].model_validate(entry).of(CorporateAction(symbol, day))
    except ValidationError:
        return None
    ratios = (action.ratio, *(shares for _, shares in action.received))
    possible = all(1 / LARGEST_RATIO <= ratio <= LARGEST_RATIO for ratio in ratios)
    return action if possible and symbol not in action.successors else None


def _by_day(actions: Iterable[CorporateAction]) -> tuple[CorporateAction, ...]:
    """A special dividend may share a regular one's day. A split may be a stock dividend too."""
    days = defaultdict[tuple[date, str], list[CorporateAction]](list)
    for action in actions:
        if action.ratio != 1 or action.dividend:
            days[action.day, action.symbol].append(action)
    return tuple(
        CorporateAction(
            symbol,
            day,
            prod({action.ratio for action in its}, start=Fraction(1)),
            sum((action.dividend for action in its), Decimal(0)),
        )
        for (day, symbol), its in sorted(days.items())
    )


def _trades_on(ending: CorporateAction, bars: _Bars) -> bool:
    """Whether the ticker's bars run through its end without a break, and for a month more.

    Alpaca files a company's whole history under the ticker that it has now, so these are the bars
    of a later holder.
    """
    return ending.ends_ticker and all(
        any((ending.day + timedelta(days), ending.symbol) in bars for days in span)
        for span in (range(-10, 0), range(10), range(30, 40))
    )


def _notes(unbooked: list[str], former: list[CorporateAction]) -> Iterator[str]:
    for what in sorted(unbooked):
        yield (
            f"Not booked from Alpaca's corporate actions: {what}. If it changes a position, "
            "record it with `minvar data` or import the broker's positions."
        )
    if former:
        days = listed([f"{event.symbol} {event.day}" for event in former])
        yield f"Left out the actions of {days}: the ticker trades on, under another holder."


# The terms of each type


class _Terms(BaseModel):
    @abstractmethod
    def of(self, blank: CorporateAction) -> CorporateAction:
        """The action of that symbol and day with these terms."""


class _WorthlessRemoval(_Terms):
    def of(self, blank: CorporateAction) -> CorporateAction:
        return replace(blank, payout=Decimal(0))


class _Split(_Terms):
    new_rate: _Rate
    old_rate: _Rate

    def of(self, blank: CorporateAction) -> CorporateAction:
        return replace(blank, ratio=_ratio(self.new_rate, self.old_rate))


class _StockDividend(_Terms):
    rate: _Rate

    def of(self, blank: CorporateAction) -> CorporateAction:
        # Five new shares for a hundred are written both as 0.05 and as 1.05.
        return replace(blank, ratio=_ratio(self.rate + (self.rate <= 1), Decimal(1)))


class _Payment(_Terms):
    rate: _Cash
    currency: Literal["USD", ""] | None = None


class _CashDividend(_Payment):
    def of(self, blank: CorporateAction) -> CorporateAction:
        return replace(blank, dividend=self.rate)


class _NameChange(_Terms):
    new_symbol: _Symbol

    def of(self, blank: CorporateAction) -> CorporateAction:
        """A company may change its name or its CUSIP and keep its ticker."""
        return (
            blank if self.new_symbol == blank.symbol else replace(blank, renamed_to=self.new_symbol)
        )


class _SpinOff(_Terms):
    new_symbol: _Symbol
    new_rate: _Rate
    source_rate: _Rate

    def of(self, blank: CorporateAction) -> CorporateAction:
        return replace(
            blank, received=((self.new_symbol, _shares(self.new_rate, self.source_rate)),)
        )


class _CashOut(_Payment):
    def of(self, blank: CorporateAction) -> CorporateAction:
        return replace(blank, payout=self.rate)


class _StockMerger(_Terms):
    acquirer_symbol: _Symbol
    acquirer_rate: _Rate
    acquiree_rate: _Rate

    def of(self, blank: CorporateAction) -> CorporateAction:
        if self.acquirer_symbol == blank.symbol:  # A new holding company under the old ticker.
            return replace(blank, ratio=_ratio(self.acquirer_rate, self.acquiree_rate))
        shares = _shares(self.acquirer_rate, self.acquiree_rate)
        return replace(blank, payout=Decimal(0), received=((self.acquirer_symbol, shares),))


class _StockAndCashMerger(_StockMerger):
    cash_rate: _Cash

    def of(self, blank: CorporateAction) -> CorporateAction:
        shares = _shares(self.acquirer_rate, self.acquiree_rate)
        return replace(blank, payout=self.cash_rate, received=((self.acquirer_symbol, shares),))


class _UnitSplit(_Terms):
    """A unit comes apart, as a rule into a share and some warrants."""

    old_rate: _Rate
    new_symbol: _Symbol
    new_rate: _Rate
    alternate_symbol: _Symbol
    alternate_rate: _Rate

    def of(self, blank: CorporateAction) -> CorporateAction:
        parts = (self.new_symbol, self.new_rate), (self.alternate_symbol, self.alternate_rate)
        received = sorted((symbol, _shares(rate, self.old_rate)) for symbol, rate in parts)
        return replace(blank, payout=Decimal(0), received=tuple(received))


def _shares(new: Decimal, old: Decimal) -> Fraction:
    return (Fraction(new) / Fraction(old)).limit_denominator(10**9)


def _ratio(new: Decimal, old: Decimal) -> Fraction:
    """As the same split is read from a column of factors once its day has passed."""
    return exact_ratio(float(new / old))


_TERMS: dict[str, type[_Terms]] = {
    "forward_splits": _Split,
    "reverse_splits": _Split,
    "stock_dividends": _StockDividend,
    "cash_dividends": _CashDividend,
    "name_changes": _NameChange,
    "spin_offs": _SpinOff,
    "cash_mergers": _CashOut,
    "redemptions": _CashOut,
    "stock_mergers": _StockMerger,
    "stock_and_cash_mergers": _StockAndCashMerger,
    "unit_splits": _UnitSplit,
    "worthless_removals": _WorthlessRemoval,
}
