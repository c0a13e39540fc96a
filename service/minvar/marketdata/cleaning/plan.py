"""The steps from a table, or from corporate actions, to a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import compress

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.calendar_fit import check_days
from minvar.marketdata.cells import Cells, Mask, Quality, Rows, copy_cells, has_row, is_usable
from minvar.marketdata.cleaning.actions import read_actions
from minvar.marketdata.cleaning.checks import judge
from minvar.marketdata.cleaning.incoming import (
    ClosedDays,
    IncomingData,
    blank_absurd,
    read_incoming,
    with_gains_in_dividends,
)
from minvar.marketdata.cleaning.joining import demote_adjusted_closes, join
from minvar.marketdata.cleaning.update import Update, summarise
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Finding,
    Moves,
    any_in_row,
    at_or_before,
    is_observed,
    is_one_of,
    is_void,
    shifted,
)
from minvar.marketdata.listings import is_another
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.marketdata.problems import returns_between_sessions
from minvar.marketdata.table import MarketTable
from minvar.marketdata.wording import places
from minvar.trading.actions import CorporateAction


def plan_table(
    panel: Panel,
    table: MarketTable,
    calendar: Calendar,
    *,
    last_closed: date | None = None,
    again: bool = False,
) -> Update:
    """What the table adds to the panel. With `again` it may move symbols to this calendar."""
    if not (len(table.days) and table.symbols) and not table.dated_actions:
        raise DataError(f"{table.source} holds no values.")
    update = _plan_table(panel, table, calendar, last_closed, again=again)
    if false := _false_renames(panel, update):
        events = (
            replace(a, renamed_to=None) if _key(a) in false else a for a in table.reorganisations
        )
        table = replace(table, reorganisations=tuple(a for a in events if a.reorganises))
        update = _plan_table(panel, table, calendar, last_closed, again=again)
    return update.noting(*false.values())


def _plan_table(
    panel: Panel, table: MarketTable, calendar: Calendar, last_closed: date | None, *, again: bool
) -> Update:
    table, absurd = blank_absurd(table)
    _refuse_disputed_actions(table)
    table = with_gains_in_dividends(table)
    news = read_actions(table, panel)
    findings = [*news.findings, *_absurd_actions(table, absurd)]
    if not table.quoted or not len(table.days):
        update = plan_actions(panel, news.actions, calendar)
        findings += _without_prices(panel, news.actions)
        return update.noting(*findings)
    check_days(table, calendar, extends_history=not set(panel.symbols).isdisjoint(table.symbols))
    end = table.days[-1].item()
    unclosed = table.days[:0]
    if last_closed is not None:
        upcoming = calendar.after(last_closed)
        unclosed = table.days[(table.days >= np.datetime64(upcoming)) & table.filled_rows]
        end = min(end, upcoming - timedelta(days=1))
    span = min(table.days[0].item(), end), end
    symbols = set(table.symbols)
    actions = [action for action in news.actions if action.symbol in symbols]
    window = AffectedWindow.around(panel, calendar, table.symbols, span, actions, _priced(table))
    window.findings.extend(findings)
    if len(unclosed):
        window = replace(window, sessions=window.sessions[window.sessions <= np.datetime64(end)])
        message = f"Left out {listed(unclosed.tolist())}: the market has not closed yet."
        window.findings.append(Finding("not closed", message))
    if not again:
        _check_stored_calendar(window)
    incoming = read_incoming(window, table, absurd, news.factors, last_closed)
    update = _plan_quotes(window, incoming, ClosedDays(window, table, end))
    # Those of other symbols are reorganisations or still to come, and change no stored return.
    counts = replace(update.counts, actions=len(news.actions))
    update = replace(update, actions=tuple(news.actions), counts=counts)
    return _release_witnessed(window, calendar, update)


def _without_prices(panel: Panel, actions: Sequence[CorporateAction]) -> list[Finding]:
    named = {s for a in actions if a.reorganises for s in (a.symbol, *a.successors)}
    if not (unknown := sorted(named.difference(panel.symbols))):
        return []
    message = f"No prices are stored for {listed(unknown)} yet. Ingest them, or check the spelling."
    return [Finding("no prices", message)]


def _key(action: CorporateAction) -> tuple[date, str]:
    return action.day, action.symbol


def _false_renames(panel: Panel, update: Update) -> dict[tuple[date, str], Finding]:
    """The new renames to a ticker that is still another stock's, in the light of the update."""
    renames = [
        a
        for a in update.actions
        if a.renamed_to not in (None, panel.action_log.on(a.symbol, a.day).renamed_to)
    ]
    later, found = panel.with_next_rows(update.rows) if renames else panel, {}
    for rename in renames:
        old, new, day = rename.symbol, rename.renamed_to or "", rename.day
        if not (later.has_symbol(old) and later.has_symbol(new)):
            continue
        others = [ActionVersion(later.batch_id, a) for a in update.actions if a is not rename]
        if is_another(later.with_actions(later.batch_id, others), rename):
            found[_key(rename)] = Finding(
                "action left out",
                f"Left out the rename of {old} to {new} on {day}: {new} has other returns before "
                "that day, so it is another stock. If that one gave up the ticker, record its "
                f"rename or delisting, then run `minvar data rename`. If {old} became shares of "
                "it, use `minvar data merger`.",
            )
    return found


def plan_actions(panel: Panel, actions: Sequence[CorporateAction], calendar: Calendar) -> Update:
    """The actions, and the stored returns that they change."""
    symbols = tuple(sorted({action.symbol for action in actions}))
    last = panel.last_day or date(2000, 1, 1)
    days = [min(max(a.day, panel.first_day or last), last) for a in actions] or [last]
    window = AffectedWindow.around(panel, calendar, symbols, (min(days), max(days)), actions)
    _check_stored_calendar(window)
    stored = copy_cells(window.stored)
    demote_adjusted_closes(window, stored)
    cells, _ = join(window, stored, IncomingData.nothing(stored))
    judge(window, cells)
    _report_uncounted_dividends(window, cells, actions, is_observed(stored))
    return summarise(window, cells)


def _priced(table: MarketTable) -> list[str]:
    """The symbols for which the table has any price."""
    parts = [part for part in (table.prices, table.closes) if part is not None]
    empty = np.all([np.isnan(part).all(axis=0) for part in parts], axis=0)
    return list(compress(table.symbols, ~empty)) if parts else []


def _absurd_actions(table: MarketTable, absurd: Mapping[str, Mask]) -> list[Finding]:
    return [
        Finding(
            "absurd action",
            f"Left out the {name} of {places(absurd[name], table.symbols, table.days)}: infinite "
            "or absurd. Record the right ones with `minvar data action SYMBOL DATE`.",
        )
        for name in ("dividends", "splits")
        if name in absurd
    ]


def _report_uncounted_dividends(
    window: AffectedWindow, cells: Cells, actions: Sequence[CorporateAction], chosen: Mask
) -> None:
    """Closes that do not say what they are pass for adjusted, which a dividend leaves alone."""
    dividends = [action for action in actions if action.dividend]
    if not dividends:
        return
    moves = Moves.of(window, cells)
    paying = moves.crossed(dividends)
    plain = np.isclose(moves.plain, 1 + cells["simple_return"], rtol=1e-12, atol=0)
    window.report(
        "dividends not added",
        paying & chosen & plain & ~moves.both(cells["traded"]),
        "The dividends of {} are taken to be in the prices already. If those prices are as traded "
        "and not adjusted, ingest them again with `--prices traded`.",
    )


def _check_stored_calendar(window: AffectedWindow) -> None:
    """Linking Friday to Monday would count a stored weekend's moves twice."""
    sessions = window.sessions[max(window.first_row - 1, 0) :]
    days, in_force = returns_between_sessions(window.panel, window.symbols, sessions)
    if in_force.any():
        raise DataError(
            f"Returns are stored for {places(in_force, window.symbols, days)}, when this calendar "
            "is closed. Name the calendar of those symbols with --calendar, or ingest their "
            "history with --again to move them to this one."
        )


def _plan_quotes(window: AffectedWindow, incoming: IncomingData, closed_days: ClosedDays) -> Update:
    stored = copy_cells(window.stored)
    demote_adjusted_closes(window, stored)
    closed_days.unsettle_next_sessions(stored)
    closed_days.take_back_returns(stored, incoming.cells)
    closed_days.carry_returns(incoming.cells)
    cells, vouched = join(window, stored, incoming)
    _report_uncounted_dividends(window, cells, window.old_actions, ~is_observed(stored) & vouched)
    judge(window, cells, incoming.adjusted & vouched)
    _report_gaps(window, cells, is_observed(incoming.cells))
    return summarise(window, cells, closed_days.rows())


def _report_gaps(window: AffectedWindow, cells: Cells, offered: Mask) -> None:
    present = has_row(cells["quality"])
    gaps = ~present & at_or_before(offered) & np.logical_or.accumulate(present, axis=0)
    # An earlier gap was reported with the rows that ended it.
    gaps[: window.first_row] &= ~at_or_before(present[: window.first_row])
    whole = any_in_row(gaps) & ~any_in_row(present)
    if whole.any():
        days = window.sessions[whole].tolist()
        message = (
            f"No rows on {counted(len(days), 'trading day')} ({listed(days)}). Supply them; or, if "
            "the market was shut, list them in the `closures` setting or use another --calendar."
        )
        window.findings.append(Finding("missing day", message))
    window.report("gap", gaps & ~whole[:, None], "Missing, and not a short halt: {}.")
    new = offered & ~has_row(window.stored["quality"])
    resumed = new & shifted(gaps, 1) & (cells["close"] > 0) & is_usable(cells["quality"])
    window.report("resumed", resumed, "The whole move over a gap is the return of {}.")
    firsts = np.array([window.panel.first_return_day(s) for s in window.symbols], "datetime64[D]")
    continuing = shifted(present, 1) | (window.sessions[:, None] > firsts)
    window.report(
        "no return",
        new
        & is_one_of(cells, Quality.CLOSE_ONLY)
        & continuing
        & ~shifted(gaps | is_void(cells), 1),
        "No return for {}, as the day before has no close. Ingest a file with both days, or run "
        "`minvar data replace SYMBOL DATE --return R`.",
    )


def _refuse_disputed_actions(table: MarketTable) -> None:
    """An action moves shares or cash at once, so it cannot wait in quarantine."""
    if disputed := [item for item in table.conflicts if item.field in ("dividends", "splits")]:
        first = disputed[0]
        raise DataError(
            f"{table.source} gives different {first.field} for {first.symbol} on {first.day} "
            f"({first.place}). Keep one row, and add up a day's dividends."
        )


def _release_witnessed(window: AffectedWindow, calendar: Calendar, update: Update) -> Update:
    """Judge the jumps of symbols outside the window again, in the light of the update."""
    panel = window.panel
    # A batch has one calendar, and would move a symbol of another to it.
    alike = (s for s in panel.symbols if panel.calendars.get(s, calendar.name) == calendar.name)
    others = [symbol for symbol in alike if symbol not in window.columns]
    held = panel.cells(others, window.sessions[window.first_row :], "quality") == Quality.JUMP.value
    if not held.any() or not len(update.rows):
        return update
    symbols = tuple(others[column] for column in np.flatnonzero(held.any(axis=0)))
    later = panel.with_next_rows(update.rows)
    theirs = AffectedWindow(later, symbols, window.sessions, window.first_row)
    cells = theirs.stored.copy()
    judge(theirs, cells)
    freed = is_one_of(theirs.stored, Quality.JUMP) & is_one_of(cells, Quality.GOOD)
    if not freed.any():
        return update
    theirs.report("released", freed, "Released {}: the market moved sharply the same way.")
    return replace(
        update,
        rows=update.rows.followed_by(Rows.of(cells, freed, symbols, window.sessions)),
        counts=replace(update.counts, released=update.counts.released + int(freed.sum())),
        findings=(*update.findings, *theirs.findings),
    )
