"""Creating, changing, pausing and closing portfolios, and refusing settings that cannot work."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from shlex import quote
from typing import Any

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.decision.due import listed_symbols, stored_sessions
from minvar.decision.instruments import check_currency, default_currency, with_sectors
from minvar.decision.snapshot import Portfolio, Snapshot
from minvar.decision.trigger import check_auto
from minvar.decision.universe import (
    candidates,
    check_fit,
    check_known,
    check_listed,
    check_sizing,
    choose_universe,
    history_start,
    limited_to,
    without,
)
from minvar.errors import ConflictError, SettingsError
from minvar.estimation.strategies import check_spec, least_history
from minvar.formats import name_some, printable
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.calendar_fit import calendar_of
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.problems import explain_for_store
from minvar.store.ledger import load_account, newest_entry_id, post
from minvar.store.portfolios import add_portfolio, get_portfolio, set_paused, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import Entry, EntryKind, check_amount
from minvar.trading.amendments import amended, lost_protections
from minvar.trading.mandate import METHOD_REVISION, Mandate
from minvar.trading.states import EXECUTING, Status
from minvar.workflows import lifecycle
from minvar.workflows.access import changing
from minvar.workflows.allowed_brokers import require_allowed_broker
from minvar.workflows.delivery import has_unfinished_orders
from minvar.workflows.execution import Execution
from minvar.workflows.rebalance import request_rebalance
from minvar.workflows.service import Service, open_broker
from minvar.workflows.shared_accounts import require_free_account

_LONGEST_NAME = 100
_REQUIRED_LIMITS = {
    "order_value": "--limit-order-value",
    "turnover": "--limit-turnover",
    "gross": "--limit-gross",
}


@dataclass(frozen=True)
class Update:
    """What `update_portfolio` did. Both mandates are under today's tickers."""

    old: Mandate
    new: Mandate
    lost: Sequence[str]
    """The protections that it took away, so that the next rebalance needs approval."""
    portfolio: Portfolio
    notes: Sequence[str]


def create_portfolio(
    service: Service,
    name: str,
    cash: Decimal,
    settings: Mapping[str, Any] | None = None,
    *,
    paused: bool = False,
    remote: bool = False,
    dry_run: bool = False,
) -> Portfolio:
    """`settings` holds those that differ from the defaults, by dotted path.

    A `remote` caller may send orders only where the settings of the process allow.
    """
    if not 0 < len(name) <= _LONGEST_NAME or printable(name) != name or not name.strip("."):
        raise SettingsError(
            f"{name[:_LONGEST_NAME]!r} cannot name a portfolio. Use 1 to {_LONGEST_NAME} printable "
            "characters, not only dots, with no space at either end."
        )
    check_amount(cash, "--cash", zero=True)
    given = settings or {}
    basis = {"calendar": service.settings.calendar, "method_revision": METHOD_REVISION}
    mandate = _amend(Mandate.new({key: given.get(key, basis[key]) for key in basis}), given)
    if remote:
        require_allowed_broker(service.settings, None, mandate)
    with service.database.read() as connection:
        panel = view_on(service.market.current(connection), date.max)
    mandate = _under_todays_tickers(mandate, panel)
    if "calendar" not in given:
        mandate = _with_calendar_of_data(service, mandate, panel)
    if _chosen_on_newest_data(service, mandate, panel)[0].universe == "listed":
        mandate = _amend(mandate, {"universe": "listed"})
    universe = _check_mandate(service, mandate, panel)
    mandate = _amend(mandate, {"currency": mandate.currency or default_currency(panel, universe)})
    check_currency(mandate.currency, panel, universe)
    require_free_account(service, name, mandate)
    today = service.calendar(mandate.calendar).local_date(service.clock())
    with service.database.write(service.actor) as transaction:
        portfolio = add_portfolio(transaction, name, mandate)
        post(transaction, portfolio.id, [Entry(EntryKind.DEPOSIT, today, cash=cash)])
        transaction.record("cash_deposited", {"amount": cash}, portfolio_id=portfolio.id)
        if paused:
            set_paused(transaction, portfolio.id, True, "created paused")
        portfolio = get_portfolio(transaction.connection, name)
        if dry_run:
            transaction.connection.rollback()
        return portfolio


def update_portfolio(
    service: Service,
    name: str,
    changes: Mapping[str, Any],
    add: Collection[str] = (),
    remove: Collection[str] = (),
    reset: Collection[str] = (),
    *,
    upgrade: bool = False,
    remote: bool = False,
    dry_run: bool = False,
) -> Update:
    """Takes effect at the next decision. Past ones keep the settings that they were made with.

    `upgrade` moves to the newest method revision. `remote` is as for `create_portfolio`.
    """
    if upgrade:
        changes = {"method_revision": METHOD_REVISION, **changes}
        if changes["method_revision"] != METHOD_REVISION:
            raise SettingsError("Give --upgrade or --method-revision, not both.")
    if {"broker", "broker_options"} & {*changes, *reset}:
        _require_free_account_after(service, name, changes, reset, remote=remote)
    with changing(service, name) as (transaction, snapshot):
        old, view = snapshot.mandate, snapshot.panel
        add, remove = ([view.follow(s, snapshot.today) for s in some] for some in (add, remove))
        new = _under_todays_tickers(_amend(old, changes, reset), view)
        if remote:
            require_allowed_broker(service.settings, old, new)
        lost = lost_protections(old, new)
        new = _with_universe(service, snapshot, new, add, remove)
        if new != old:
            _check_change(service, transaction.connection, snapshot, new)
            _store_settings(transaction, snapshot, new, lost)
        portfolio, notes = get_portfolio(transaction.connection, name), []
        if dry_run:
            transaction.connection.rollback()
    if changes.get("currency") and new.currency != old.currency:
        notes.append(
            f"Its cash of {portfolio.cash:,.2f} is not converted, and counts as {new.currency}. If "
            "that is wrong, restate the account with `minvar positions import --cash`."
        )
    if upgrade and new.doubts == "wait":
        notes.append(
            "It still waits for a ruling on every doubt. `--doubts set-aside` changes that."
        )
    return Update(old, new, lost, portfolio, notes)


def close_portfolio(service: Service, name: str) -> Portfolio:
    """End the rebalance under way. From the next run on it sells all that it may, then rests."""
    with changing(service, name) as (transaction, snapshot):
        if not snapshot.mandate.closed:
            if snapshot.latest and snapshot.latest.status in EXECUTING:
                Execution(transaction, snapshot, snapshot.latest).abandon(
                    "the portfolio was closed"
                )
            # The last decision will have no universe, so a reopening needs it in the settings.
            closed = snapshot.settled(snapshot.mandate).model_copy(update={"closed": True})
            _store_settings(transaction, snapshot, closed)
        return get_portfolio(transaction.connection, name)


def reopen_portfolio(service: Service, name: str) -> None:
    """It is due at once, with the settings that it had."""
    _require_free_account_after(service, name, {"closed": False})
    with changing(service, name) as (transaction, snapshot):
        if not snapshot.mandate.closed:
            raise ConflictError(f"{name} is not closed.")
        mandate = snapshot.mandate.model_copy(update={"closed": False})
        _check_change(service, transaction.connection, snapshot, mandate)
        _store_settings(transaction, snapshot, mandate)
        request_rebalance(transaction, snapshot)


def _require_free_account_after(
    service: Service,
    name: str,
    changes: Mapping[str, Any],
    reset: Collection[str] = (),
    *,
    remote: bool = False,
) -> None:
    """Before the transaction, as it may call brokers. Each run checks again."""
    with service.database.read() as connection:
        old = get_portfolio(connection, name).mandate
    new = _amend(old, changes, reset)
    if remote:
        require_allowed_broker(service.settings, old, new)
    require_free_account(service, name, new)


def _store_settings(
    transaction: Transaction, snapshot: Snapshot, new: Mandate, lost: Sequence[str] = ()
) -> None:
    portfolio = snapshot.portfolio
    if snapshot.latest:
        new = new.model_copy(update={"named_on": snapshot.panel.named_on})
    settings, before = new.model_dump(mode="json"), snapshot.mandate.model_dump(mode="json")
    as_of = None if broker_class(new.broker).reaches_real_account else portfolio.as_of
    set_portfolio(transaction, portfolio.id, settings=settings, as_of=as_of)
    if lost:
        since = snapshot.adopted.id if snapshot.adopted else 0
        every = list(dict.fromkeys([*snapshot.lost_protections, *lost]))
        set_portfolio(transaction, portfolio.id, lost_protections={"after": since, "lost": every})
    changed = [key for key in settings if settings[key] != before[key] and key != "named_on"]
    payload = {"changed": changed, "settings": settings, "lost_protections": lost}
    transaction.record("portfolio_updated", payload, portfolio_id=portfolio.id)
    if snapshot.latest and snapshot.latest.status is Status.PROPOSED:
        lifecycle.expire(transaction, snapshot.latest, "the settings changed before approval")


def pause_portfolio(service: Service, name: str, paused: bool = True, reason: str = "") -> None:
    """Does not wait for the portfolio's lock, so it also stops a delivery that is under way."""
    with service.database.write(service.actor) as transaction:
        portfolio = get_portfolio(transaction.connection, name)
        set_paused(transaction, portfolio.id, paused, printable(reason))


def _under_todays_tickers(mandate: Mandate, view: MarketView) -> Mandate:
    """A user may still write a ticker that has been renamed."""
    if not view.listings.claims or view.named_on is None:
        return mandate
    typed = mandate.model_copy(update={"named_on": None}).renamed(view.follow, view.named_on)
    return typed.model_copy(update={"named_on": mandate.named_on})


def _with_universe(
    service: Service,
    snapshot: Snapshot,
    mandate: Mandate,
    add: Collection[str],
    remove: Collection[str],
) -> Mandate:
    if not add and not remove:
        return mandate
    if both := set(add) & set(remove):
        raise SettingsError(f"{name_some(both)} cannot be both added and removed.")
    chosen = _chosen_on_newest_data(service, snapshot.settled(mandate), snapshot.panel)[0]
    if chosen.universe == "listed":
        check_known(_amend(mandate, {"symbols": [*add, *remove]}), set(snapshot.panel.symbols))
        symbols = [*mandate.symbols, *add] if mandate.symbols else []
        excluded = sorted({*mandate.excluded, *remove}.difference(add))
        return _amend(mandate, {"universe": "listed", "symbols": symbols, "excluded": excluded})
    current = chosen.symbols
    if absent := set(remove) - set(current):
        raise SettingsError(f"{name_some(absent)} cannot be removed: not in the universe.")
    return without(_amend(mandate, {"symbols": [*current, *add]}), remove)


def _check_change(
    service: Service, connection: Connection, snapshot: Snapshot, new: Mandate
) -> None:
    portfolio = snapshot.portfolio
    held = load_account(connection, portfolio.id).positions
    resolved = snapshot.settled(new)
    universe = _check_mandate(service, resolved, snapshot.panel, held)
    currency = new.currency or snapshot.currency
    if currency != snapshot.currency and has_unfinished_orders(connection, snapshot):
        raise _not_with_open_orders("currency", snapshot)
    if snapshot.takes_major_unit:
        currency = currency or default_currency(snapshot.panel, universe)
    check_currency(currency, snapshot.panel, universe)
    day = snapshot.data_day(snapshot.today)
    newcomers = set(new.symbols) - set(snapshot.symbols)
    if day and newcomers and resolved.universe != "listed":
        _check_newcomers(new, newcomers, snapshot.panel, service.calendar(new.calendar), day)
    if (new.broker, new.broker_options) != (
        portfolio.mandate.broker,
        portfolio.mandate.broker_options,
    ):
        _check_broker_change(connection, snapshot, new)


def _check_broker_change(connection: Connection, snapshot: Snapshot, new: Mandate) -> None:
    portfolio_id = snapshot.portfolio.id
    if has_unfinished_orders(connection, snapshot):
        raise _not_with_open_orders("broker", snapshot)
    filled = newest_entry_id(connection, portfolio_id, EntryKind.FILL)
    imported = newest_entry_id(connection, portfolio_id, EntryKind.IMPORT)
    if snapshot.mandate.broker == "paper" != new.broker and filled > imported:
        raise ConflictError(
            "The positions come from paper fills, which no real account holds. First take over "
            "the real ones with `minvar positions import`, or create a new portfolio."
        )


def _not_with_open_orders(setting: str, snapshot: Snapshot) -> ConflictError:
    cancel = f"minvar cancel {quote(snapshot.portfolio.name)}"
    return ConflictError(
        f"The {setting} cannot change while orders are open. Wait for them, or end them with "
        f"`{cancel}`, then `{cancel} --confirm`."
    )


def _amend(mandate: Mandate, changes: Mapping[str, Any], reset: Collection[str] = ()) -> Mandate:
    """A move to a real account also brings manual approval, unless that is settled with it."""
    new = amended(mandate, changes, reset)
    moved = new.broker != mandate.broker and "approval" not in [*changes, *reset]
    if moved and broker_class(new.broker).reaches_real_account:
        return amended(new, {"approval": "manual"})
    return new


def _check_mandate(
    service: Service, mandate: Mandate, panel: MarketView, held: Collection[str] = ()
) -> tuple[str, ...]:
    """Returns today's universe. What depends on data still to come is checked by the first run."""
    check_spec(mandate.strategy, live=True)
    check_auto(mandate)
    calendar = service.calendar(mandate.calendar)
    check_sizing(mandate, {*panel.symbols, *held} if panel.symbols else ())
    _check_execution(service, mandate)
    named = [*mandate.symbols, *mandate.constraints.do_not_trade, *mandate.other_holdings]
    if odd := [symbol for symbol in named if not symbol.isprintable()]:
        raise SettingsError(f"{odd[0]!r} is not a symbol.")
    if panel.symbols:
        check_known(mandate, {*panel.symbols, *held})
    today = calendar.last_closed(service.clock())
    chosen = _chosen_on_newest_data(service, mandate, panel)[0]
    if panel.symbols or chosen.symbols:
        chosen = with_sectors(chosen, panel.instruments)
    if chosen.universe == "listed" and panel.symbols:
        check_listed(chosen, panel.symbols)
        newest = min(today, panel.last_day or today)
        symbols = listed_symbols(chosen, panel, calendar, newest)
        chosen = limited_to(chosen, symbols) if symbols else _amend(chosen, {"symbols": ()})
    if both := set(mandate.other_holdings).intersection(held):
        raise SettingsError(
            f"The portfolio's own books hold {name_some(both)}, which therefore cannot be among "
            "--other-holdings. Keep it as it is with --do-not-trade, or first import the positions "
            "without it."
        )
    if chosen.symbols:
        check_fit(chosen, calendar, today)
    return chosen.symbols


def _chosen_on_newest_data(
    service: Service, mandate: Mandate, panel: Panel
) -> tuple[Mandate, list[str]]:
    """The universe that the mandate would get today, and notes on that choice."""
    calendar = service.calendar(mandate.calendar)
    newest = min(calendar.last_closed(service.clock()), panel.last_day or date.max)
    return choose_universe(mandate, panel, stored_sessions(mandate, panel, calendar, newest))


def _with_calendar_of_data(service: Service, mandate: Mandate, panel: Panel) -> Mandate:
    """The calendar, perhaps of several exchanges, by which the portfolio's symbols are stored."""

    def following(symbols: Collection[str]) -> Mandate:
        return _amend(mandate, {"calendar": calendar_of(panel, symbols, mandate.calendar)})

    widest = following(candidates(mandate, panel.symbols))
    chosen = _chosen_on_newest_data(service, widest, panel)[0].symbols
    return following(chosen) if chosen else widest


def _check_newcomers(
    mandate: Mandate, newcomers: Collection[str], panel: Panel, calendar: Calendar, day: date
) -> None:
    spec = mandate.strategy
    if gone := set(newcomers) & panel.delistings(day).keys():
        raise SettingsError(f"{name_some(gone)} cannot be added: delisted.")
    needed = least_history(spec)
    if "overlapping" in spec.name:
        # The first sample of a recursion must also be longer than the universe is wide.
        needed = max(needed, needed - spec.window + len(mandate.symbols) + 1)
    starts = {symbol: history_start(mandate, panel, [symbol]) for symbol in newcomers}
    if empty := [symbol for symbol, start in starts.items() if start is None]:
        raise SettingsError(f"There are no returns for {name_some(empty)} yet. Ingest them first.")
    start, youngest = max((start, symbol) for symbol, start in starts.items() if start)
    if (rows := len(calendar.sessions(start, day))) < needed:
        raise SettingsError(
            f"{youngest} has {rows} returns up to {day}, and {spec.name} needs {needed}. It will "
            f"qualify on {calendar.after(start - timedelta(days=1), needed)}. Nothing was changed."
        )
    sessions = calendar.sessions(history_start(mandate, panel, mandate.symbols) or start, day)
    history = StoredHistory(panel, sorted(newcomers), sessions, calendar)
    if mandate.doubts == "wait" and (problems := explain_for_store(history)):
        raise SettingsError(f"Nothing was changed. {problems}")


def _check_execution(service: Service, mandate: Mandate) -> None:
    if broker_class(mandate.broker).reaches_real_account:
        unset = [f for name, f in _REQUIRED_LIMITS.items() if getattr(mandate.limits, name) is None]
        if unset:
            raise SettingsError(
                f"The {mandate.broker} broker reaches a real account, so it needs limits. "
                f"Give {', '.join(unset)}."
            )
    # A broker checks its options and credentials when it is made.
    with open_broker(service, mandate):
        pass
