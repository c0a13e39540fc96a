"""Returns as a backtest sees them. Files are cleaned as by `ingest`, but without a database."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from minvar.decision.instruments import (
    check_currency,
    default_currency,
    with_instrument_limits,
    with_sectors,
)
from minvar.decision.universe import (
    candidates,
    check_listed,
    check_sizing,
    choose_universe,
    history_start,
)
from minvar.errors import ConflictError, DataError
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.strategies import least_history
from minvar.estimation.types import Matrix
from minvar.formats import listed, name_some
from minvar.marketdata.action_checks import HeldAction
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Quality, has_row, is_quarantined
from minvar.marketdata.held_actions import plan_acceptance
from minvar.marketdata.history import Market, StoredHistory
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.loading import Loaded
from minvar.marketdata.panel import ActionVersion, Panel
from minvar.marketdata.problems import explain_for_files
from minvar.marketdata.units import by_unit, currencies_of, describe_units
from minvar.marketdata.wording import name_held, places
from minvar.trading.mandate import Mandate


class Suspect(NamedTuple):
    """A quarantined move, which a backtest does not earn."""

    row: int
    column: int
    move: float
    cause: str


@dataclass(frozen=True)
class Dataset:
    """What a backtest decides from, and what its holdings earn."""

    market: Market
    mandate: Mandate
    """With the kind of universe settled. Its strategy is replaced by each of the backtest's."""
    earned: Matrix
    """Shape (n, p). A holding keeps its last trusted value over a return that is not known."""
    set_aside: Sequence[tuple[date, str, str]] = ()
    """The day, symbol and cause of each unknown return."""
    suspects: Sequence[Suspect] = ()
    notes: Sequence[str] = ()
    gone: Mapping[str, int] = field(default_factory=dict)
    """For each symbol that was delisted or merged, the first row without it."""
    stored: Panel = field(default_factory=Panel)
    """The prices and actions behind the returns, as a database would have them."""

    @classmethod
    def of_returns(cls, market: Market, mandate: Mandate) -> "Dataset":
        """From returns that are taken as they are. NaN after an asset's first is set aside."""
        mandate = mandate.model_copy(update={"symbols": tuple(market.symbols)})
        if market.complete:
            return cls(market, mandate, market.returns)
        unknown = np.isnan(market.returns)
        gaps = np.argwhere(unknown & (np.arange(len(unknown))[:, None] > market.first_rows))
        labels = market.labels.tolist()
        cells = [(labels[row], market.symbols[column], "missing") for row, column in gaps.tolist()]
        return cls(market, mandate, np.where(unknown, 0, market.returns), cells)

    @classmethod
    def of_files(
        cls,
        loaded: Loaded,
        source: str,
        mandate: Mandate,
        specs: Sequence[StrategySpec],
        *,
        accept_suspect: bool = False,
    ) -> "Dataset":
        """What a live portfolio would see, had the files been ingested in this order."""
        stored, panel = loaded.panel, view_on(loaded.panel, date.max)
        loaded = replace(loaded, panel=panel)
        if panel.listings.claims:
            mandate = mandate.renamed(panel.follow, date.max)
        sessions = _sessions(loaded, source, mandate, specs)
        mandate, notes = choose_universe(mandate, panel, sessions)
        if mandate.universe == "listed":
            check_listed(with_sectors(mandate, panel.instruments), panel.symbols)
            mandate = mandate.model_copy(update={"symbols": candidates(mandate, panel.symbols)})
        if not mandate.symbols:
            raise DataError(
                f"{source} has no rows from {sessions[0]}. Give an earlier --history-from."
            )
        mandate, on_instruments = with_instrument_limits(mandate, panel.instruments)
        notes += on_instruments
        if len(currencies_of(units := by_unit(panel.instruments, mandate.symbols))) > 1:
            notes.append(
                f"This ignores exchange rates: each return is in its own currency, "
                f"{describe_units(units)}. A portfolio on these symbols would be refused."
            )
        history = StoredHistory(
            panel, mandate.symbols, sessions, loaded.calendar, mandate.zero_halts
        )
        if accept_suspect:
            stored, accepted = _accepted(history, stored)
            history = replace(history, panel=view_on(stored, date.max))
            notes += accepted
        elif held := [one for one in _held(panel, mandate.symbols, sessions) if one.plain_return]:
            names = listed([name_held(one) for one in held])
            notes.append(f"Left out as unsupported: {names}. --accept-suspect counts them.")
        quality = history.panel.cells(mandate.symbols, sessions, "quality")
        gone = {
            symbol: int(np.searchsorted(sessions, np.datetime64(action.day)))
            for symbol, action in panel.delistings(sessions[-1].item()).items()
            if symbol in mandate.symbols
        }
        # A listed symbol's data may end, and so may a delisted one's.
        needed = np.logical_or.accumulate(has_row(quality)[::-1])[::-1]
        if mandate.universe == "fixed":
            needed[:, [symbol not in gone for symbol in mandate.symbols]] = True
        least = max(map(least_history, specs))
        if mandate.doubts == "wait" and (problems := explain_for_files(history, least, needed)):
            raise DataError(f"{source}: {problems}")
        market, notes = Market.of_stored(history), [*loaded.notes, *notes]
        if market.complete:
            return cls(market, mandate, market.returns, notes=notes, gone=gone, stored=stored)
        moves = history.panel.cells(mandate.symbols, sessions, "simple_return")
        suspects = [
            Suspect(row, column, float(moves[row, column]), Quality(quality[row, column]).label)
            for row, column in np.argwhere(is_quarantined(quality) & (np.abs(moves) > 0)).tolist()
        ]
        ends = dict(zip(mandate.symbols, sessions[needed.sum(axis=0) - 1].tolist(), strict=True))
        set_aside = [cell for cell in history.set_aside(slice(None)) if cell[0] <= ends[cell[1]]]
        earned = np.nan_to_num(replace(history, zero_halts=True)[:])
        return cls(market, mandate, earned, set_aside, suspects, notes, gone, stored)

    def for_account(self) -> "Dataset":
        """With the currency that a new portfolio would get. Refused unless orders can be sized."""
        view, mandate = view_on(self.stored, date.max), self.mandate
        if unpriced := set(mandate.symbols) - view.quotes(mandate.symbols, date.max).keys():
            raise DataError(
                "An account needs prices to size its orders, and there are only returns for "
                f"{name_some(unpriced)}. Give files of prices, or leave out --cash."
            )
        check_sizing(mandate, view.symbols)
        currency = mandate.currency or default_currency(view, mandate.symbols)
        notes = [*self.notes, *check_currency(currency, view, mandate.symbols)]
        held = _held(view, mandate.symbols, self.market.labels)
        if names := [name_held(one) for one in held if not one.plain_return]:
            notes.append(
                f"Not booked to the account, as unsupported: {listed(names)}. --accept-suspect "
                "books them."
            )
        cells = view.cells(mandate.symbols, self.market.labels)
        if (adjusted := ((cells["close"] > 0) & ~cells["traded"]).any(axis=0)).any():
            notes.append(
                "Sized at closes that may be adjusted, so the share counts may not be those of the "
                f"day: {name_some(compress(mandate.symbols, adjusted))}. If they are as traded, "
                "give --prices traded, and the splits and dividends."
            )
        return replace(self, mandate=mandate.model_copy(update={"currency": currency}), notes=notes)


def research_mandate(constraints: Constraints | None, **settings: Any) -> Mandate:
    """`settings` are fields of Mandate; None means that one was not given."""
    given = {name: value for name, value in settings.items() if value is not None}
    # The constraints have checks of their own, with better messages.
    mandate = Mandate.new(given)
    return mandate.model_copy(update={"constraints": constraints or Constraints()})


def _sessions(loaded: Loaded, source: str, mandate: Mandate, specs: Sequence[StrategySpec]) -> Days:
    """From the first day that any of the strategies may read."""
    panel, named = loaded.panel, mandate.symbols
    if panel.first_day is None:
        raise DataError(f"{source} yields no returns: it needs prices on consecutive days.")
    if unknown := [symbol for symbol in named if panel.first_return_day(symbol) is None]:
        raise DataError(
            f"{source} has no returns for {listed(unknown)}. It has {listed(panel.symbols)}."
        )
    first = max(panel.first_day, mandate.history_from or date.min)
    if named and mandate.universe != "listed" and not mandate.members:
        each = (mandate.model_copy(update={"strategy": spec}) for spec in specs)
        first = min(history_start(one, panel, named) or first for one in each)
    last = panel.newest_day(named, date.max) or first
    sessions = loaded.calendar.sessions(first, last)
    if not len(sessions):
        raise DataError(f"{source} ends on {last}. Give an earlier --history-from.")
    return sessions


def _held(view: MarketView, symbols: Sequence[str], sessions: Days) -> list[HeldAction]:
    """The held actions of these sessions. Those with a `plain_return` would have been in it."""
    first, last = sessions[[0, -1]].tolist()
    return [
        one
        for one in view.held(through=last)
        if (one.plain_return[0] if one.plain_return else one.action.day) >= first
        if one.action.symbol in symbols
    ]


def _accepted(history: StoredHistory, stored: Panel) -> tuple[Panel, list[str]]:
    """As after `minvar data accept --all`, and a note for each cause that it settles."""
    panel, symbols, sessions = history.panel, history.symbols, history.sessions
    before = panel.cells(symbols, sessions, "quality")
    unsupported = _held(view_on(stored, date.max), symbols, sessions)
    if not (is_quarantined(before).any() or unsupported):
        return stored, []
    tickers = sorted(
        {t for symbol in symbols for t in view_on(stored, date.max).tickers_of(symbol)}
    )
    try:
        update = plan_acceptance(stored, tickers, None)
    except ConflictError as error:
        return stored, [f"--accept-suspect changed nothing. {error}"]
    batch = stored.batch_id + 1
    confirmed = [ActionVersion(batch, action, ruled=True) for action in update.actions]
    stored = stored.with_next_rows(update.rows).with_actions(batch, confirmed)
    panel = view_on(stored, date.max)
    settled = is_quarantined(before) & ~is_quarantined(panel.cells(symbols, sessions, "quality"))
    notes = [
        f"Accepted though suspect ({kind.label}): {places(held, symbols, sessions)}."
        for kind in Quality
        if (held := settled & (before == kind.value)).any()
    ]
    if unsupported:
        notes.append(f"Accepted though unsupported: {listed([*map(name_held, unsupported)])}.")
    return stored, notes
