"""The steps from a table, or from corporate actions, to a batch."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.calendar_fit import check_days
from minvar.marketdata.cells import Cells, Mask, Quality, has_row
from minvar.marketdata.cleaning.checks import judge
from minvar.marketdata.cleaning.closed_days import ClosedDays, check_stored_calendar
from minvar.marketdata.cleaning.closes import demote_adjusted_closes, report_uncounted_dividends
from minvar.marketdata.cleaning.findings import Finding, Update
from minvar.marketdata.cleaning.grids import (
    any_in_row,
    at_or_before,
    is_observed,
    is_one_of,
    shifted,
)
from minvar.marketdata.cleaning.linking import bridge_halts, link_closes
from minvar.marketdata.cleaning.merge import Merged, merge
from minvar.marketdata.cleaning.offer import Offer, make_offer
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.cleaning.summary import summarise
from minvar.marketdata.cleaning.table_actions import read_actions
from minvar.marketdata.cleaning.witnesses import release_witnessed
from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable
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
    if not len(table.days) or not table.symbols:
        raise DataError(f"{table.source} holds no values.")
    _check_finite(table)
    _refuse_disputed_actions(table)
    actions, factors = read_actions(table, panel.action_log)
    if not table.quoted:
        return plan_actions(panel, actions, calendar)
    check_days(table, calendar, extends_history=not set(panel.symbols).isdisjoint(table.symbols))
    end = table.days[-1].item()
    unclosed = table.days[:0]
    if last_closed is not None:
        upcoming = calendar.after(last_closed)
        unclosed = table.days[(table.days >= np.datetime64(upcoming)) & table.filled_rows]
        end = min(end, upcoming - timedelta(days=1))
        actions = [action for action in actions if action.day < upcoming]
    span = min(table.days[0].item(), end), end
    scope = Scope.around(panel, calendar, table.symbols, span, actions)
    if len(unclosed):
        scope = replace(scope, sessions=scope.sessions[scope.sessions <= np.datetime64(end)])
        message = f"Left out {listed(unclosed.tolist())}: the market has not closed yet."
        scope.findings.append(Finding("not closed", message))
    if not again:
        check_stored_calendar(scope)
    offer = make_offer(scope, table, factors, last_closed)
    return release_witnessed(scope, _plan_quotes(scope, offer, ClosedDays(scope, table, end)))


def plan_actions(panel: Panel, actions: Sequence[CorporateAction], calendar: Calendar) -> Update:
    """The actions, and the stored returns that they change."""
    symbols = tuple(sorted({action.symbol for action in actions}))
    last = panel.last_day or date(2000, 1, 1)
    days = [min(max(a.day, panel.first_day or last), last) for a in actions] or [last]
    scope = Scope.around(panel, calendar, symbols, (min(days), max(days)), actions)
    check_stored_calendar(scope)
    stored = scope.stored.copy()
    demote_adjusted_closes(scope, stored)
    merged = Merged(stored.copy(), np.zeros(stored.shape, bool))
    link_closes(scope, stored, merged, any_in_row(has_row(stored["quality"])))
    judge(scope, merged.cells)
    report_uncounted_dividends(scope, merged.cells, actions, is_observed(stored))
    return summarise(scope, merged.cells)


def _plan_quotes(scope: Scope, offer: Offer, closed_days: ClosedDays) -> Update:
    stored = scope.stored.copy()
    demote_adjusted_closes(scope, stored)
    closed_days.unsettle_next_sessions(stored)
    closed_days.carry_returns(offer.cells)
    merged = merge(scope, stored, offer)
    bridge_halts(merged.cells, offer.open_rows)
    report_uncounted_dividends(scope, merged.cells, scope.old_actions, ~is_observed(stored))
    if is_observed(stored).any():
        link_closes(scope, stored, merged, offer.open_rows)
    judge(scope, merged.cells, offer.adjusted & merged.vouched)
    _report_gaps(scope, merged.cells, is_observed(offer.cells))
    return summarise(scope, merged.cells, closed_days.rows())


def _report_gaps(scope: Scope, cells: Cells, offered: Mask) -> None:
    present = has_row(cells["quality"])
    gaps = ~present & at_or_before(offered) & np.logical_or.accumulate(present, axis=0)
    whole = any_in_row(gaps) & ~any_in_row(present)
    if whole.any():
        days = scope.sessions[whole].tolist()
        message = (
            f"No rows on {counted(len(days), 'trading day')} ({listed(days)}). Supply them; or, if "
            "the market was shut, list them in the `closures` setting or use another --calendar."
        )
        scope.findings.append(Finding("missing day", message))
    scope.report("gap", gaps & ~whole[:, None], "Missing, and not a short halt: {}.")
    firsts = np.array([scope.panel.first_return_day(s) for s in scope.symbols], "datetime64[D]")
    continuing = shifted(present, 1) | (scope.sessions[:, None] > firsts)
    unlinked = offered & is_one_of(cells, Quality.CLOSE_ONLY) & continuing & ~shifted(gaps, 1)
    scope.report(
        "no return",
        unlinked & ~has_row(scope.stored["quality"]),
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


def _check_finite(table: MarketTable) -> None:
    for part in table.matrices.values():
        if (huge := np.abs(part) > 1e100).any():
            row, column = np.argwhere(huge)[0]
            raise DataError(
                f"{table.source} gives {part[row, column]} for {table.symbols[column]} on "
                f"{table.days[row]}. Correct that cell or leave it empty."
            )
