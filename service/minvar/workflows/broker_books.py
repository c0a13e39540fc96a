"""Keeping a portfolio's books in step with its broker's, and saying where they are not.

A run calls `compare_with_broker`, which leaves what it found in a mark. `broker_gap` reads that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from shlex import quote

from pydantic import BaseModel
from sqlalchemy import Connection

from minvar.brokers.base import Activity, Broker, BrokerError
from minvar.brokers.registry import broker_class
from minvar.decision.snapshot import Decision, Snapshot
from minvar.errors import DataError, SettingsError
from minvar.formats import listed, printable, to_json
from minvar.store.events import get_mark, read_events, set_mark
from minvar.store.ledger import entries_since, last_import, load_account, newest_entry_id, post
from minvar.store.portfolios import rewind_actions
from minvar.store.transaction import Transaction
from minvar.trading.account import ACTION_KINDS, ZERO, Account, Entry, EntryKind
from minvar.trading.activities import (
    ENTERED_WITHIN,
    Sorted,
    activity_id,
    is_account_wide,
    sort_by_balance,
    sort_by_holding,
)
from minvar.trading.entitlements import BOOKED_EARLY, BOOKED_LATE, is_brokers_reorganisation
from minvar.trading.limits import Check, check_against_broker
from minvar.trading.mandate import Mandate
from minvar.workflows.access import refreshed
from minvar.workflows.broker_account import activities_in_our_symbols, in_our_symbols
from minvar.workflows.corporate_actions import (
    actions_to_book,
    book_actions,
    booked_through,
    leave_dividends_to_broker,
)
from minvar.workflows.delivery import has_unfinished_orders
from minvar.workflows.holdings import holdings_of
from minvar.workflows.service import Service, open_broker
from minvar.workflows.shared_accounts import require_own_account

_DAY = timedelta(days=1)
# A broker may list an activity late, or take it back.
_OVERLAP = timedelta(days=30)
# A dividend may be paid months after its shares were sold.
_HELD_WITHIN = timedelta(days=180)
_SLOW_BROKER = timedelta(days=10)


class _Gap(BaseModel):
    """The two sets of books when they last differed."""

    ours: Account
    theirs: Account
    equity: Decimal


class _Comparison(BaseModel):
    """What the last one found, and where the next goes on."""

    occasion: str = ""
    """All that calls for another when it changes."""
    broker: str = ""
    account: str | None = None
    import_id: int = 0
    at: datetime | None = None
    """When the broker last answered."""
    failure: str | None = None
    gap: _Gap | None = None
    unknown: list[Activity] = []
    opened: datetime | None = None
    """When the keys were found to reach another account than before."""
    read_from: datetime | None = None
    seen: dict[str, bool] = {}
    """The activities from then on that are dealt with, and whether as cancelled."""


@dataclass(frozen=True)
class _Reading:
    """The broker's side, under the portfolio's symbols."""

    account: Account
    activities: Sequence[Activity] | None
    opened: datetime
    """Since when the account's activities are the portfolio's."""
    seen: Mapping[str, bool]


def compare_with_broker(service: Service, snapshot: Snapshot, *, fresh: bool = False) -> list[str]:
    """Book the broker's activities, compare the books, and record the result. Returns notes.

    For each run, under the portfolio's lock. The broker is asked once for each close and its data,
    and again if the books or settings changed, if something was amiss, or if `fresh`. An outage
    gives a note, and no error. Raises ConflictError if another portfolio trades the account.
    """
    if not _has_account(snapshot.mandate):
        return []
    with service.database.read() as connection:
        last = _last_comparison(connection, snapshot)
        is_due = (
            fresh or last.failure or last.gap or last.occasion != _occasion(connection, snapshot)
        )
        # While orders fill, the two books differ for good reason.
        if not is_due or has_unfinished_orders(connection, snapshot):
            return []
    try:
        with open_broker(service, snapshot.mandate) as broker:
            account = broker.identity()
            require_own_account(service, snapshot, account)
            if last.account and account != last.account:
                last = _Comparison(opened=service.clock())
            reading = _read(service, snapshot, broker, last)
    except (BrokerError, DataError, SettingsError) as error:
        failed = last.model_copy(update={"failure": printable(str(error))})
        with service.database.write(service.actor, snapshot.portfolio.id) as transaction:
            _record(transaction, snapshot, failed)
        return [_describe_failure(snapshot, failed)]
    with service.database.write(service.actor, snapshot.portfolio.id) as transaction:
        found, notes = _Comparison(account=account, at=transaction.now, opened=last.opened), []
        if reading:
            notes = _book_and_compare(service, transaction, snapshot, reading, found)
        found.occasion = _occasion(transaction.connection, snapshot)
        gap = _record(transaction, snapshot, found)
    return [*notes, gap] if gap else notes


def broker_gap(connection: Connection, snapshot: Snapshot) -> str | None:
    """What stands between the books and the broker's, with the way out. Calls no broker."""
    last, portfolio_id = _last_comparison(connection, snapshot), snapshot.portfolio.id
    lines = [_describe_failure(snapshot, last)] if last.failure else []
    if (last.gap or last.unknown) and last.import_id == last_import(connection, portfolio_id)[0]:
        if last.gap:
            lines += _describe_gap(connection, snapshot, last.gap)
        lines += _describe_unknown(connection, snapshot, last.unknown)
    return " ".join(lines) or None


def why_blocked(connection: Connection, snapshot: Snapshot, decision: Decision) -> str:
    """Its reason, less the figures of a gap that `broker_gap` gives as they are by now."""
    last = _last_comparison(connection, snapshot)
    if last.import_id != last_import(connection, snapshot.portfolio.id)[0] or not last.gap:
        return decision.reason
    reason = decision.reason
    still_open = {check.name for check in _failed_now(connection, snapshot, last.gap)}
    for check in decision.details["checks"]:
        if check["name"] in still_open:
            reason = reason.replace(f": {check['detail']}", "")
    return reason


def comparison_failed(connection: Connection, snapshot: Snapshot) -> bool:
    """Whether the broker could not be asked, so that the next run should not wait for a close."""
    return _has_account(snapshot.mandate) and bool(_last_comparison(connection, snapshot).failure)


def _has_account(mandate: Mandate) -> bool:
    """Whether the broker shows its books or names an account. If not, it is not even opened."""
    kind = broker_class(mandate.broker)
    overrides = kind.account is not Broker.account or kind.identity is not Broker.identity
    return overrides or "account" in mandate.broker_options


def _last_comparison(connection: Connection, snapshot: Snapshot) -> _Comparison:
    last = _Comparison.model_validate(get_mark(connection, _mark(snapshot)) or {})
    return last if last.broker == snapshot.mandate.broker else _Comparison()


def _mark(snapshot: Snapshot) -> str:
    return f"broker:{snapshot.portfolio.id}"


def _occasion(connection: Connection, snapshot: Snapshot) -> str:
    mandate, entry_id = snapshot.mandate, newest_entry_id(connection, snapshot.portfolio.id)
    days = snapshot.last_close, booked_through(snapshot)
    return to_json(
        [*days, entry_id, mandate.broker_options, mandate.other_holdings], sort_keys=True
    )


def _record(transaction: Transaction, snapshot: Snapshot, found: _Comparison) -> str | None:
    """Returns the `broker_gap`. It makes an event when that opens or closes."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    last = _last_comparison(connection, snapshot)
    found = found.model_copy(update={"broker": snapshot.mandate.broker})
    set_mark(transaction, _mark(snapshot), found.model_dump(mode="json"))
    gap = broker_gap(connection, snapshot)
    before, now = ((bool(c.failure), bool(c.gap), len(c.unknown)) for c in (last, found))
    if before != now:
        kind = "broker_gap_found" if gap else "broker_gap_closed"
        transaction.record(kind, {"reason": gap or ""}, portfolio_id=portfolio_id)
    return gap


# Reading and booking


def _read(
    service: Service, snapshot: Snapshot, broker: Broker, last: _Comparison
) -> _Reading | None:
    with service.database.read() as connection:
        held = load_account(connection, snapshot.portfolio.id).positions
        opened = max(filter(None, [_taken_over_at(connection, snapshot), last.opened]))
        imported = last_import(connection, snapshot.portfolio.id)[0] != last.import_id
    seen, read_from = last.seen, max(opened - _DAY, last.read_from or opened - _DAY)
    if imported and last.at and last.at > opened:
        # A statement of an earlier day has undone what was booked since.
        seen, read_from = {}, opened - _DAY
    elif imported:
        seen = seen | {one.id: one.cancelled for one in last.unknown}
    # Activities first: the cash that is read after them includes them all.
    activities = broker.activities(read_from)
    if (account := broker.account()) is None:
        return None
    names = snapshot.mandate.model_copy(update={"symbols": snapshot.symbols}), snapshot.panel, held
    if activities is not None:
        first_day = snapshot.calendar.local_date(opened)
        since = [a for a in activities if (a.at > opened if a.at else a.day > first_day)]
        activities = activities_in_our_symbols(since, *names)
    return _Reading(in_our_symbols(account, *names), activities, opened, seen)


def _taken_over_at(connection: Connection, snapshot: Snapshot) -> datetime:
    """The last time that it was created or reopened, changed its broker, or was imported."""
    moment, kinds = snapshot.portfolio.created_at, ["portfolio_updated", "positions_imported"]
    for event in read_events(connection, portfolio_id=snapshot.portfolio.id, kinds=kinds):
        if event.kind == "positions_imported":
            # A statement of an earlier day shows the account at that day's end.
            day = date.fromisoformat(event.payload["day"])
            moment = min(event.at, _start_of(day + _DAY, snapshot))
        else:
            changed, settings = event.payload["changed"], event.payload["settings"]
            if "broker" in changed or ("closed" in changed and not settings["closed"]):
                moment = event.at
    return moment


def _start_of(day: date, snapshot: Snapshot) -> datetime:
    return datetime.combine(day, time.min, snapshot.calendar.zone)


def _book_and_compare(
    service: Service,
    transaction: Transaction,
    snapshot: Snapshot,
    reading: _Reading,
    found: _Comparison,
) -> list[str]:
    """Fills in what is `found`, and returns notes."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    found.import_id, notes, early = last_import(connection, portfolio_id)[0], [], []
    if reading.activities is not None:
        news = [one for one in reading.activities if reading.seen.get(one.id) != one.cancelled]
        early = [one for one in news if _is_ahead_of_prices(one, snapshot)]
        booked = _book(service, transaction, snapshot, reading, [a for a in news if a not in early])
        waiting = {one.id for one in news} - {one.id for one in booked.done}
        notes, found.unknown = booked.notes, booked.unknown
        found.seen = {a.id: a.cancelled for a in reading.activities if a.id not in waiting}
        starts = [a.at or _start_of(a.day, snapshot) for a in news if a.id in waiting]
        found.read_from = min([transaction.now - _OVERLAP, *(start - _DAY for start in starts)])
    ours = load_account(connection, portfolio_id)
    # A decision's own check still sees these, so nothing is sized on old prices and new shares.
    theirs = reading.account.after(
        Entry(EntryKind.SPLIT, a.day, a.symbol, -a.shares) for a in early
    )
    if ours.positions != theirs.positions or theirs.working or ours.cash > theirs.cash:
        gap = _Gap(ours=ours, theirs=theirs, equity=_equity(service, connection, snapshot))
        found.gap = None if all(check.passed for check in _checks(snapshot, gap)) else gap
    return notes


def _book(
    service: Service,
    transaction: Transaction,
    snapshot: Snapshot,
    reading: _Reading,
    activities: Sequence[Activity],
) -> Sorted:
    """Holdings first: only when their shares and cash are right does the balance tell anything."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    mandate, theirs = snapshot.mandate, reading.account
    others, result = mandate.other_holdings, Sorted()
    import_id = last_import(connection, portfolio_id)[0]
    leave_dividends_to_broker(transaction, snapshot, snapshot.calendar.local_date(reading.opened))
    if activities:
        first = min(one.day for one in activities)
        lately = entries_since(connection, portfolio_id, first - _HELD_WITHIN, after=0)
        held = load_account(connection, portfolio_id).positions.keys()
        ever = {*held, *(entry.symbol for entry in lately if entry.symbol)}
        ledger = entries_since(connection, portfolio_id, first - BOOKED_LATE, import_id)
        result = sort_by_holding(activities, ledger, ever, set(others) - held, theirs.positions)
        _post(transaction, portfolio_id, result.entries, result.notes)
    if reorganised := [e.day for e in result.entries if is_brokers_reorganisation(e)]:
        rewind_actions(transaction, portfolio_id, min(reorganised) - BOOKED_LATE - _DAY)
    snapshot = refreshed(connection, snapshot)
    if actions_to_book(connection, snapshot):
        book_actions(transaction, snapshot)
    ours, done = load_account(connection, portfolio_id), {one.id for one in result.done}
    rest = [one for one in activities if one.id not in done and is_account_wide(one, others)]
    surplus = theirs.cash - ours.cash
    if not rest and not surplus:
        return result
    equity = _equity(service, connection, snapshot)
    positions, *_ = _checks(snapshot, _Gap(ours=ours, theirs=theirs, equity=equity))
    # What we know nothing of has moved the cash too.
    if result.unknown or not positions.passed:
        return result
    leeway = equity * Decimal(str(mandate.limits.cash_gap))
    recent = entries_since(connection, portfolio_id, snapshot.today - 2 * ENTERED_WITHIN, import_id)
    cash = sort_by_balance(rest, recent, surplus, leeway, alone=not others)
    _post(transaction, portfolio_id, cash.entries, cash.notes)
    return replace(result, done=result.done + cash.done, notes=result.notes + cash.notes)


def _post(
    transaction: Transaction, portfolio_id: int, entries: Sequence[Entry], notes: Sequence[str]
) -> None:
    if entries or notes:
        post(transaction, portfolio_id, entries)
        payload = {"entries": entries, "notes": notes}
        transaction.record("activities_booked", payload, portfolio_id=portfolio_id)


def _is_ahead_of_prices(activity: Activity, snapshot: Snapshot) -> bool:
    """New shares at the close before their split would misstate equity."""
    if not (activity.kind and activity.symbol and activity.shares):
        return False
    through = booked_through(snapshot)
    if activity.day > through:
        return True
    coming = snapshot.panel.actions(through, activity.day + BOOKED_EARLY, [activity.symbol])
    return any(action.ratio != 1 for action in coming)


def _equity(service: Service, connection: Connection, snapshot: Snapshot) -> Decimal:
    """What a gap in cash is measured against. Without prices, the cash has to serve."""
    holdings = holdings_of(service, connection, snapshot.portfolio.name)
    return max(abs(holdings.equity or holdings.cash), Decimal(1))


# In words


def _checks(snapshot: Snapshot, gap: _Gap) -> list[Check]:
    mandate, name = snapshot.mandate, snapshot.portfolio.name
    return check_against_broker(
        mandate.limits, gap.ours, gap.theirs, gap.equity, name, mandate.other_holdings
    )


def _failed_now(connection: Connection, snapshot: Snapshot, gap: _Gap) -> list[Check]:
    """By today's settings and cash, so that following the advice shows at once."""
    cash = min(gap.ours.cash, load_account(connection, snapshot.portfolio.id).cash)
    now = gap.model_copy(update={"ours": replace(gap.ours, cash=cash)})
    return [check for check in _checks(snapshot, now) if not check.passed]


def _describe_gap(connection: Connection, snapshot: Snapshot, gap: _Gap) -> list[str]:
    lines = [f"{c.name.capitalize()}: {c.detail}." for c in _failed_now(connection, snapshot, gap)]
    if not lines:
        return []
    ours, theirs = gap.ours.positions, gap.theirs.positions
    for entry in entries_since(connection, snapshot.portfolio.id, snapshot.today - _SLOW_BROKER, 0):
        differs = entry.symbol and ours.get(entry.symbol) != theirs.get(entry.symbol)
        if differs and entry.kind in ACTION_KINDS and entry.shares and not activity_id(entry):
            action = f"the {entry.kind} of {entry.symbol} on {entry.day}"
            lines.insert(0, f"If the broker has yet to book {action}, just wait for that.")
            break
    return [*lines, f"{_run(snapshot)} compares again."]


def _describe_unknown(
    connection: Connection, snapshot: Snapshot, unknown: Sequence[Activity]
) -> list[str]:
    if not unknown:
        return []
    portfolio, name = snapshot.portfolio, quote(snapshot.portfolio.name)
    first = min(one.day for one in unknown) - BOOKED_EARLY
    by_hand = {entry.reference for entry in entries_since(connection, portfolio.id, first, 0)}
    others = snapshot.mandate.other_holdings
    if not (left := [a for a in unknown if a.id not in by_hand and a.symbol not in others]):
        return []
    way_out = (
        f"`minvar positions import {name} --from-broker` takes the account as it is, with all its "
        "cash unless you give --cash"
    )
    if not any(one.shares for one in left):
        one = left[0]
        verb = "deposit" if one.cash > ZERO else "withdraw"
        way_out = (
            f"`minvar {verb} {name} {abs(one.cash):f} --reference {quote(one.id)}` books "
            f"{'it' if len(left) == 1 else 'the first'}, and {way_out}"
        )
    named = listed([f"({one})" for one in left])
    return [f"The broker reports what minvar has no booking for: {named}. {way_out}."]


def _describe_failure(snapshot: Snapshot, last: _Comparison) -> str:
    since = f" since {last.at:%Y-%m-%d %H:%M} UTC" if last.at else ""
    return (
        f"The books have not been compared with the broker's{since}: {last.failure} "
        f"{_run(snapshot)} tries again."
    )


def _run(snapshot: Snapshot) -> str:
    return f"`minvar run {quote(snapshot.portfolio.name)}`"
