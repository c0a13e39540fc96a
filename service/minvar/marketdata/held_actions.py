"""Held splits and dividends as a user meets them: told of by `ingest`, confirmed by `accept`."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import reduce

from minvar.errors import ConflictError
from minvar.marketdata.action_checks import HeldAction
from minvar.marketdata.cells import Rows
from minvar.marketdata.cleaning import Finding, Update, plan_accept
from minvar.marketdata.listings import view_on
from minvar.marketdata.loading import with_update
from minvar.marketdata.panel import Panel
from minvar.marketdata.wording import ask_for_ruling

_DAY = timedelta(days=1)
# A close can be the first after an ex-date that lies this far back.
_LOOK_BACK = timedelta(days=100)


def noting_held(panel: Panel, updates: Sequence[Update]) -> list[Update]:
    """The updates. The last tells of the actions that are held once all are stored."""
    days = [action.day for update in updates for action in update.actions]
    if not (days or panel.action_log.days):
        return list(updates)
    days += [update.rows.days.min().item() for update in updates if len(update.rows)]
    if not days:
        return list(updates)
    after = max(min(days), date.min + _LOOK_BACK) - _LOOK_BACK
    held = view_on(reduce(with_update, updates, panel), date.max).held(after)
    if held:
        known = {(one.action, one.cause) for one in view_on(panel, date.max).held(after)}
        held = [one for one in held if (one.action, one.cause) not in known]
    *others, last = updates
    findings = (Finding("held action", note) for note in ask_for_ruling(held))
    return [*others, last.noting(*findings)]


def plan_acceptance(panel: Panel, tickers: Sequence[str], day: date | None) -> Update:
    """Take the quarantined values of these tickers, and confirm their held actions.

    It must be stored as a ruling. None stands for all days.
    """
    view = view_on(panel, date.max)
    held = view.held(day - _DAY, day) if day else view.held()
    listed = [
        action
        for one in held
        if not set(tickers).isdisjoint(view.tickers_of(one.action.symbol))
        for on in _days(one)
        for action in view.listed_actions(on - _DAY, on, [one.action.symbol])
    ]
    confirmed = tuple(dict.fromkeys(stored for a in listed for stored in view.as_stored(a)))
    try:
        update = plan_accept(panel, tickers, day)
    except ConflictError:
        if not confirmed:
            raise
        update = Update(Rows.none())
    return replace(update, actions=confirmed, counts=replace(update.counts, actions=len(confirmed)))


def _days(held: HeldAction) -> list[date]:
    """To confirm an action that is listed twice is to say that both happened."""
    return [held.action.day, *filter(None, [held.twin])]
