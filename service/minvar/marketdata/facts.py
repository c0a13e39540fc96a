"""Which of a table's facts about instruments are news, and whose word holds.

A user's instruments file outranks a source. One exception: "GBP" may only name the currency,
whereas "GBX" says how prices are quoted, so a minor unit outranks its currency, whoever gave it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from minvar.errors import DataError
from minvar.formats import name_some
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.spellings import by_spelling, spelling_key
from minvar.marketdata.table import MarketTable
from minvar.trading.instruments import (
    MINOR_UNITS,
    SIGNS,
    Instrument,
    major_unit,
    same_currency,
    unit_factor,
)

_OTHER_UNIT = MINOR_UNITS | {major: minor for minor, major in MINOR_UNITS.items()}
_CLOSES_COMPARED = 5


@dataclass(frozen=True)
class News:
    """What a table adds to the known facts."""

    table: MarketTable
    """With its amounts in the units in which its symbols are stored."""
    facts: tuple[tuple[date, Instrument], ...] = ()
    notes: tuple[str, ...] = ()


def stated_calendars(facts: Sequence[Instrument]) -> dict[str, str]:
    """By ticker. The last one holds."""
    return {one.symbol: one.calendar for one in facts if one.calendar}


def find_news(panel: Panel, table: MarketTable, today: date, *, again: bool = False) -> News:
    """With `again`, a user's currency takes the place of a minor unit that a source gave."""
    if not table.instruments:
        return News(table)
    view, found, factors = view_on(panel, date.max), [], {}
    remarks = defaultdict[str, list[str]](list)
    by_user, by_source = _by_origin(view)
    table, converted = _in_known_currencies(view, table, by_user)
    for day, given in _dated(_respelled(table, view, remarks), today):
        name, blank = view.follow(given.symbol, day), Instrument(given.symbol)
        known, users = view.instruments.get(name, blank), by_user.get(name, blank)
        # A user's word is news even where a source agrees, since it is to outlast the source's.
        news = _differing(given, *((users, blank) if given.stated else (known, users)))
        news.pop("currency", None)
        if (unit := given.currency) and unit != known.currency:
            if _is_stored_in_other_unit(view, name, table, given):
                unit = _OTHER_UNIT[unit]
                factors[given.symbol] = unit_factor(given.currency, unit)
                remarks[f"Converted from {given.currency} to {unit}, as stored"].append(name)
            else:
                sources = by_source.get(name, blank)
                unit = _unit_that_holds(given, known, users, sources, again=again)
                if remark := _on_unit(given, known, unit):
                    remarks[remark].append(name)
        if unit != known.currency or (given.stated and given.currency == unit != users.currency):
            news |= {"currency": unit} if unit else {}
        if "calendar" in news and view.calendars.get(name, given.calendar) != given.calendar:
            remark = f"To move the stored prices to {given.calendar}, ingest them with --again"
            remarks[remark].append(name)
        if news:
            found.append((day, Instrument(given.symbol, **news, stated=given.stated)))
    notes = tuple(f"{remark}: {name_some(names)}." for remark, names in remarks.items())
    return News(table.scaled(factors), tuple(found), (*converted, *notes))


def _by_origin(view: MarketView) -> tuple[dict[str, Instrument], dict[str, Instrument]]:
    """What users have said of each instrument, and what sources have."""
    by_user, by_source = dict[str, Instrument](), dict[str, Instrument]()
    for day, given in view.instrument_log:
        said, name = by_user if given.stated else by_source, view.follow(given.symbol, day)
        said[name] = said[name].updated(given) if name in said else given
    return by_user, by_source


def _respelled(
    table: MarketTable, view: MarketView, remarks: defaultdict[str, list[str]]
) -> MarketTable:
    """With the facts under the stored spellings. Facts about a misspelt symbol would go unused."""
    priced, stored = (
        {*view.symbols, *view.listings.claims, *table.symbols},
        by_spelling(view.symbols),
    )
    facts = list(table.instruments)
    for place, given in enumerate(facts):
        if priced and given.symbol not in priced:
            if len(twins := stored.get(spelling_key(given.symbol), [])) == 1:
                facts[place] = replace(given, symbol=twins[0])
                remarks["Matched to the stored symbols"].append(f"{given.symbol} as {twins[0]}")
            else:
                remarks["No prices are stored yet under these symbols"].append(given.symbol)
    return replace(table, instruments=tuple(facts))


def _dated(table: MarketTable, today: date) -> list[tuple[date, Instrument]]:
    """One entry for each ticker, which means the instrument of its last row in the table."""
    merged: dict[str, Instrument] = {}
    for given in sorted(table.instruments, key=lambda given: given.stated):
        whole = merged.get(given.symbol, given).updated(given)
        merged[given.symbol] = replace(whole, stated=given.stated)
    lasts = {
        symbol: table.days[rows][-1].item()
        for symbol, rows in zip(table.symbols, table.filled.T, strict=True)
        if rows.any()
    }
    return [(lasts.get(symbol, today), given) for symbol, given in sorted(merged.items())]


def _differing(given: Instrument, known: Instrument, settled: Instrument) -> dict[str, Any]:
    """The facts that change what is known, less those that are `settled` already."""
    fixed = settled.facts
    news = {
        fact: value
        for fact, value in given.facts.items()
        if fact not in fixed and fact != "broker_names" and value != getattr(known, fact)
    }
    names = {
        broker: name
        for broker, name in given.broker_names.items()
        if broker not in settled.broker_names and name != known.broker_names.get(broker)
    }
    return news | ({"broker_names": names} if names else {})


def _is_stored_in_other_unit(
    view: MarketView, name: str, table: MarketTable, given: Instrument
) -> bool:
    """Whether the table has pounds where the store has pence, or the reverse, going by level."""
    other = _OTHER_UNIT.get(given.currency or "")
    prices = table.prices if table.closes is None else table.closes
    if other is None or prices is None or given.symbol not in table.symbols:
        return False
    column = prices[:, table.symbols.index(given.symbol)]
    rows = np.flatnonzero(column > 0)[-_CLOSES_COMPARED:]
    stored = view.quotes([name], date.max).get(name)
    if stored is None or not len(rows):
        return False
    stored = view.quotes([name], table.days[rows[-1]].item()).get(name, stored)
    level = np.median(column[rows]) * float(unit_factor(given.currency, other) / stored.price)
    return bool(1 / 5 < level < 5)


def _unit_that_holds(
    given: Instrument, known: Instrument, users: Instrument, sources: Instrument, *, again: bool
) -> str | None:
    new, old = given.currency or "", known.currency
    if old is None or major_unit(new) != major_unit(old):
        return old if users.currency and not given.stated else new
    if given.stated:
        return new if new in MINOR_UNITS or again or sources.currency != old else old
    overruled = users.currency is not None and sources.currency == new
    return new if new in MINOR_UNITS and not overruled else old


def _on_unit(given: Instrument, known: Instrument, unit: str | None) -> str | None:
    if known.currency in SIGNS and same_currency(known.currency, unit or ""):
        return None
    if unit == given.currency:
        return known.currency and f"Prices now count as {unit}, and no longer as {known.currency}"
    remark = f"Prices still count as {unit}, not {given.currency}"
    if given.stated:
        return (
            f"{remark}, as their source says so, and a tick is in {unit} too. If the source is "
            "wrong, ingest this file with --again"
        )
    return f"{remark}. If that is wrong, give the currency in an instruments file"


def _in_known_currencies(
    view: MarketView, table: MarketTable, by_user: Mapping[str, Instrument]
) -> tuple[MarketTable, list[str]]:
    """Refuse amounts in another currency than the stored prices, and drop what says too little.

    The unit of a dividend need not be that of the prices, and a sign says less than a code.
    """
    facts, factors, notes = [], {}, []
    firsts = {
        symbol: table.days[rows][0].item()
        for symbol, rows in zip(table.symbols, table.filled.T, strict=True)
        if rows.any()
    }
    for given in table.instruments:
        symbol, unit = given.symbol, given.currency
        if given.stated or unit is None or symbol not in table.symbols:
            facts.append(given)
            continue
        day = firsts.get(symbol) or max(table.days.tolist(), default=date.max)
        listing = view.listings.find(symbol, day)
        is_free = symbol in firsts and listing and (listing.gave_up(symbol) or date.max) < day
        name, blank = view.follow(symbol, day), Instrument(symbol)
        known = view.instruments.get(name, blank).currency
        is_overruled = symbol in firsts and by_user.get(name, blank).currency
        if known and not (is_free or is_overruled) and not same_currency(unit, known):
            raise DataError(
                f"{table.source} has {symbol} in {unit} on {day}, but it is stored in {known}. "
                "There are no exchange rates yet, so give this listing its own symbol. If the "
                f"stored currency is wrong, first ingest a file of symbol,currency with {unit}."
            )
        if symbol not in firsts and (factor := unit_factor(unit, known)) != 1:
            factors[symbol] = factor
            notes.append(f"Converted the cash of {symbol} from {unit} to {known}, as stored.")
        says_less = symbol not in firsts or (unit in SIGNS and known and not is_free)
        facts.append(replace(given, currency=None) if says_less else given)
    return replace(table.scaled(factors), instruments=tuple(facts)), notes
