"""From tables to a panel, each symbol by its own calendar. Ingest and backtest share this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np

from minvar.formats import counted, listed
from minvar.marketdata import exchanges
from minvar.marketdata.calendar import (
    PLAIN_WEEKS,
    Calendar,
    Closure,
    assumed_days_notice,
    get_calendar,
    joint_name,
)
from minvar.marketdata.calendar_fit import (
    check_days,
    choose_calendars,
    choose_members,
    on_exchange_days,
    own_days,
)
from minvar.marketdata.cells import Rows, blank_cells, has_row, is_ruled
from minvar.marketdata.cleaning import Finding, Update, plan_table
from minvar.marketdata.facts import find_news, stated_calendars
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.marketdata.table import MarketTable

# Doubtful and missing values are left to the backtest, which knows which of them it reads.
_NOTED = ("reading", "calendar", "halt", "closed day", "revised action", "action left out")


@dataclass(frozen=True)
class Part:
    """The symbols of a table that follow one calendar."""

    table: MarketTable
    calendar: Calendar
    reason: str | None = None
    """Why this calendar was chosen. None if it was named, or the symbols are stored by it."""
    facts_only: bool = False
    """Only its facts about instruments are to be stored."""


@dataclass(frozen=True)
class Loaded:
    """Files as a backtest sees them."""

    panel: Panel
    calendar: Calendar
    """Open on every day on which any of the symbols trades."""
    notes: tuple[str, ...]


def split_by_calendar(
    table: MarketTable,
    stored: Mapping[str, str],
    calendar: str | None,
    default: str,
    closures: tuple[Closure, ...],
) -> list[Part]:
    """The table in parts by `calendar`, or else by the symbols' `stored` or fitting calendars."""
    preferred = get_calendar(calendar or default, closures)
    if table.has_only_facts:
        return [Part(table, preferred.members[0], facts_only=True)]
    if calendar and len(preferred.members) > 1:
        check_days(table, preferred, extends_history=not stored.keys().isdisjoint(table.symbols))
    chosen = (choose_members if calendar else choose_calendars)(table, preferred, stored)
    parts = []
    for name in sorted(set(chosen.values())):
        symbols = [symbol for symbol in table.symbols if chosen[symbol] == name]
        market = get_calendar(name, closures)
        new = [symbol for symbol in symbols if symbol not in stored]
        reason = _reason(new, name, preferred) if new and table.quoted and not calendar else None
        part = _share(table, symbols, takes_rest=name == min(chosen.values()))
        if len(part.days) or part.dated_actions:
            parts.append(Part(on_exchange_days(part, market), market, reason))
    return parts or [Part(table, preferred.members[0])]


def plan_parts(
    panel: Panel, parts: Sequence[Part], *, now: datetime | None = None, again: bool = False
) -> list[Update]:
    """What each part adds to the panel. Sessions that have not closed by `now` are left out."""
    updates = []
    for part in parts:
        last_closed = part.calendar.last_closed(now) if now else None
        news = find_news(panel, part.table, now.date() if now else date.max, again=again)
        if part.facts_only:
            update = Update(
                Rows.of(blank_cells(0, 0), np.zeros((0, 0), bool), (), part.table.days[:0])
            )
        else:
            update = plan_table(
                panel, news.table, part.calendar, last_closed=last_closed, again=again
            )
            update = _with_moves(panel, part, update)
        counts = replace(update.counts, instruments=len(news.facts))
        update = replace(update, instruments=news.facts, counts=counts)
        findings = [Finding("reading", note) for note in (*part.table.notes, *news.notes)]
        findings += [Finding("calendar", note) for note in _calendar_notes(part)]
        updates.append(replace(update, findings=(*findings, *update.findings)))
    return updates


def load_files(
    tables: Sequence[MarketTable],
    calendar: str | None = None,
    default: str = "XNYS",
    closures: tuple[Closure, ...] = (),
) -> Loaded:
    """What the store would hold, had the tables been ingested in this order.

    Where no calendar is named and none fits the whole history, it runs on the tables' own days.
    `panel.calendars` is then empty.
    """
    parts, names = list[Part](), dict[str, str]()
    stated = stated_calendars([facts for table in tables for facts in table.instruments])
    for table in tables:
        for part in split_by_calendar(table, names | stated, calendar, default, closures):
            parts.append(part)
            if part.table.quoted:
                names |= dict.fromkeys(part.table.symbols, part.calendar.name)
    market = get_calendar(joint_name(names.values() or [calendar or default]), closures)
    notes = []
    single = not calendar and len(market.members) == 1
    if single and (own := own_days([p.table for p in parts if len(p.table.days)], market)):
        notes.append(
            "No calendar fits the whole history, so the data's own days count as trading days. "
            f"The nearest is {market.name}."
        )
        parts, market, names = [replace(part, calendar=own, reason=None) for part in parts], own, {}
    panel = Panel().with_calendars(names)
    for part in parts:
        (update,) = plan_parts(panel, [part])
        panel = with_update(panel, update)
        notes += [finding.message for finding in update.findings if finding.kind in _NOTED]
    return Loaded(panel, market, tuple(dict.fromkeys(notes)))


def with_update(panel: Panel, update: Update) -> Panel:
    """As if the update had been stored as the next batch."""
    batch = panel.batch_id + 1
    panel = panel.with_next_rows(update.rows).with_instruments(update.instruments)
    return panel.with_actions(batch, [ActionVersion(batch, action) for action in update.actions])


def _share(table: MarketTable, symbols: Sequence[str], *, takes_rest: bool) -> MarketTable:
    """All that the table says of these symbols. One part takes those that have no column too."""
    own, all_columns = set(symbols), set(table.symbols)

    def is_kept(symbol: str) -> bool:
        return symbol in own or (takes_rest and symbol not in all_columns)

    facts = tuple(given for given in table.instruments if is_kept(given.symbol))
    return replace(table.only(symbols).with_actions_of(is_kept), instruments=facts)


def _reason(symbols: Sequence[str], name: str, preferred: Calendar) -> str:
    hints = {exchanges.suggested_by(symbol) for symbol in symbols}
    if name == preferred.name:
        why = "it is the `calendar` setting, and the dates agree"
    elif name in PLAIN_WEEKS:
        why = "the dates fit no exchange's holidays better"
    else:
        why = "the dates and the suffix agree" if hints == {name} else "the dates fit it"
    reason = f"Calendar {name} for {listed(symbols)}: {why}."
    if name == preferred.name and (others := sorted(filter(None, hints - {name}))):
        meant = joint_name([hint or name for hint in hints])
        reason += f" A suffix suggests {listed(others)}; if so, give `--calendar {meant}`."
    return reason


def _with_moves(panel: Panel, part: Part, update: Update) -> Update:
    """A symbol's calendar is that of its newest batch, so one that moves needs a row in this."""
    name, days = part.calendar.name, part.table.days[part.table.filled_rows]
    moved = tuple(s for s in part.table.symbols if panel.calendars.get(s, name) != name)
    if not moved or not len(days):
        return update
    cells = panel.cells(moved, days)
    written = {update.rows.symbols[column] for column in np.unique(update.rows.columns)}
    repeatable = has_row(cells["quality"]) & ~is_ruled(cells["quality"])
    repeatable &= [symbol not in written for symbol in moved]
    newest = repeatable & (np.cumsum(repeatable[::-1], axis=0)[::-1] == 1)
    if not (names := [s for i, s in enumerate(moved) if s in written or newest[:, i].any()]):
        return update
    former = listed(sorted({panel.calendars[symbol] for symbol in names}))
    finding = Finding("calendar", f"Moved {listed(names)} from the calendar {former} to {name}.")
    rows = update.rows.followed_by(Rows.of(cells, newest, moved, days))
    return replace(update, rows=rows, findings=(finding, *update.findings))


def _calendar_notes(part: Part) -> Iterator[str]:
    table, calendar = part.table, part.calendar
    if part.reason:
        yield part.reason
    days = table.days[table.filled_rows]
    if not len(days):
        return
    if early := int((days < np.datetime64(calendar.known_from or date.min)).sum()):
        week = exchanges.rules(calendar.name).week
        plain = next(name for name, days in PLAIN_WEEKS.items() if days == week)
        yield (
            f"Left out {counted(early, 'row')} before {calendar.known_from}, the first day of the "
            f"{calendar.name} calendar. The calendar '{plain}' has those days, but no holidays."
        )
    if notice := assumed_days_notice(calendar, days[-1].item()):
        yield notice
