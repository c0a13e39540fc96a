"""Creating, changing, pausing and resuming portfolios."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.decision.universe import without
from minvar.errors import ConflictError, SettingsError
from minvar.formats import name_some, printable
from minvar.store.accounts import load_account, newest_entry_id, post
from minvar.store.portfolios import (
    Portfolio,
    add_portfolio,
    get_portfolio,
    set_paused,
    set_portfolio,
)
from minvar.trading.account import Entry, EntryKind, check_amount
from minvar.trading.mandate import METHOD_REVISION, Mandate
from minvar.trading.states import Status
from minvar.workflows.deciding.approval import drop_proposal
from minvar.workflows.executing.delivery import has_unfinished_orders
from minvar.workflows.locking import changing
from minvar.workflows.service import Service
from minvar.workflows.setup.mandates import (
    amend,
    check_known,
    check_mandate,
    check_newcomers,
    chosen_on_newest_data,
    with_calendar_of_data,
)
from minvar.workflows.snapshot import Snapshot

_LONGEST_NAME = 100


def create_portfolio(
    service: Service, name: str, cash: Decimal, settings: Mapping[str, Any] | None = None
) -> Portfolio:
    """`settings` holds those that differ from the defaults, by dotted path."""
    if not 0 < len(name) <= _LONGEST_NAME or printable(name) != name or not name.strip("."):
        raise SettingsError(
            f"{name[:_LONGEST_NAME]!r} cannot name a portfolio. Use 1 to {_LONGEST_NAME} printable "
            "characters, not only dots, with no space at either end."
        )
    check_amount(cash, "--cash", zero=True)
    given = settings or {}
    basis = {"calendar": service.settings.calendar, "method_revision": METHOD_REVISION}
    mandate = amend(Mandate.new({key: given.get(key, basis[key]) for key in basis}), given)
    with service.database.read() as connection:
        panel = service.market.current(connection)
    if "calendar" not in given:
        mandate = with_calendar_of_data(service, mandate, panel)
    if chosen_on_newest_data(service, mandate, panel)[0].universe == "listed":
        mandate = amend(mandate, {"universe": "listed"})
    check_mandate(service, mandate, panel)
    today = service.calendar(mandate.calendar).local_date(service.clock())
    with service.database.write(service.actor) as transaction:
        portfolio = add_portfolio(transaction, name, mandate)
        post(transaction, portfolio.id, [Entry(EntryKind.DEPOSIT, today, cash=cash)])
        transaction.record("cash_deposited", {"amount": cash}, portfolio_id=portfolio.id)
        return get_portfolio(transaction.connection, name)


def update_portfolio(
    service: Service,
    name: str,
    changes: Mapping[str, Any],
    add: Collection[str] = (),
    remove: Collection[str] = (),
) -> Portfolio:
    """Takes effect at the next decision. Past ones keep the settings that they were made with."""
    with changing(service, name) as (transaction, snapshot):
        connection, old = transaction.connection, snapshot.mandate
        new = _with_universe(service, snapshot, amend(old, changes), add, remove)
        if new == old:
            return snapshot.portfolio
        _check_change(service, connection, snapshot, new)
        settings, before = new.model_dump(mode="json"), old.model_dump(mode="json")
        real = broker_class(new.broker).reaches_real_account
        as_of = None if real else snapshot.portfolio.as_of
        set_portfolio(transaction, snapshot.portfolio.id, settings=settings, as_of=as_of)
        changed = [key for key in settings if settings[key] != before[key]]
        payload = {"changed": changed, "settings": settings}
        transaction.record("portfolio_updated", payload, portfolio_id=snapshot.portfolio.id)
        if snapshot.latest and snapshot.latest.status is Status.PROPOSED:
            why = "the settings changed before approval"
            drop_proposal(transaction, snapshot.latest, Status.EXPIRED, why)
        return get_portfolio(connection, name)


def pause_portfolio(service: Service, name: str, paused: bool = True, reason: str = "") -> None:
    """Does not wait for the portfolio's lock, so it also stops a delivery that is under way."""
    with service.database.write(service.actor) as transaction:
        portfolio = get_portfolio(transaction.connection, name)
        set_paused(transaction, portfolio.id, paused, printable(reason))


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
    chosen = chosen_on_newest_data(service, snapshot.settled(mandate), snapshot.panel)[0]
    if chosen.universe == "listed":
        check_known(amend(mandate, {"symbols": [*add, *remove]}), set(snapshot.panel.symbols))
        symbols = [*mandate.symbols, *add] if mandate.symbols else []
        excluded = sorted({*mandate.excluded, *remove}.difference(add))
        return amend(mandate, {"universe": "listed", "symbols": symbols, "excluded": excluded})
    current = chosen.symbols
    if absent := set(remove) - set(current):
        raise SettingsError(f"{name_some(absent)} cannot be removed: not in the universe.")
    return without(amend(mandate, {"symbols": [*current, *add]}), remove)


def _check_change(
    service: Service, connection: Connection, snapshot: Snapshot, new: Mandate
) -> None:
    portfolio = snapshot.portfolio
    held = load_account(connection, portfolio.id).positions
    resolved = snapshot.settled(new)
    check_mandate(service, resolved, snapshot.panel, held)
    day = snapshot.data_day(snapshot.today)
    newcomers = set(new.symbols) - set(snapshot.symbols)
    if day and newcomers and resolved.universe != "listed":
        check_newcomers(new, newcomers, snapshot.panel, service.calendar(new.calendar), day)
    if (new.broker, new.broker_options) != (
        portfolio.mandate.broker,
        portfolio.mandate.broker_options,
    ):
        _check_broker_change(connection, snapshot, new)


def _check_broker_change(connection: Connection, snapshot: Snapshot, new: Mandate) -> None:
    portfolio_id = snapshot.portfolio.id
    if has_unfinished_orders(connection, snapshot):
        raise ConflictError(
            "The broker cannot change while orders are open. Wait for them, or use `minvar cancel`."
        )
    filled = newest_entry_id(connection, portfolio_id, EntryKind.FILL)
    imported = newest_entry_id(connection, portfolio_id, EntryKind.IMPORT)
    if snapshot.mandate.broker == "paper" != new.broker and filled > imported:
        raise ConflictError(
            "The positions come from paper fills, which no real account holds. First take over "
            "the real ones with `minvar positions import`, or create a new portfolio."
        )
