"""`audit replay`: does each decision follow from what was known when it was made?"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import islice
from math import isclose
from typing import Any

from sqlalchemy import Connection

from minvar import __version__
from minvar.decision.decide import Universe
from minvar.decision.inputs import Inputs, stored_state
from minvar.decision.proposal import Proposal, orders_for, propose
from minvar.decision.snapshot import Decision, WeightRow
from minvar.errors import MinvarError, StoreError
from minvar.formats import to_json
from minvar.marketdata.listings import view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.units import in_currency
from minvar.progress import Progress
from minvar.store.audit import UNREADABLE, decisions_by_batch
from minvar.store.decisions import chosen_weights, get_decision, weights_of
from minvar.store.ledger import entries_between
from minvar.store.market_data import advance_panel
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio, names_by_id
from minvar.trading.account import ZERO, Account
from minvar.trading.orders import Order
from minvar.trading.sizing import with_first_ticks
from minvar.workflows.service import Service
from minvar.workflows.verify import shown

TOLERANCE = 1e-9
_MOST_DIFFERENCES = 10


@dataclass(frozen=True)
class Difference:
    """One figure, as on record and as recomputed."""

    field: str
    stored: str
    recomputed: str


@dataclass(frozen=True)
class _Recorded:
    decision: Decision
    rows: Sequence[WeightRow]
    orders: Sequence[Order]
    """As proposed, without those that replaced them after a split or for lack of cash."""


@dataclass(frozen=True)
class Mismatch:
    """A decision that does not follow from what was known."""

    portfolio: str
    decision_id: int
    day: str
    differences: list[Difference]
    """The first few. Empty if the decision could not be recomputed at all."""
    note: str = ""


@dataclass(frozen=True)
class Replay:
    """How many decisions were recomputed, and which differ."""

    ok: bool
    decisions: int
    mismatches: list[Mismatch]


def replay(service: Service, name: str | None = None, progress: Progress | None = None) -> Replay:
    """Recompute every decision of one portfolio or of all, whatever became of it."""
    mismatches = []
    with service.database.read() as connection:
        portfolio_id = None if name is None else get_portfolio(connection, name).id
        listed, past = decisions_by_batch(connection, portfolio_id), _Past(connection)
        for done, (decision_id, owner, day) in enumerate(listed, start=1):
            found, note = past.check(decision_id)
            if found or note:
                portfolio = shown(past.names.get(owner, owner))
                mismatches.append(Mismatch(portfolio, decision_id, shown(day), found, note))
            if progress:
                progress(done, len(listed))
    return Replay(not mismatches, len(listed), mismatches)


def _differences(recorded: _Recorded, inputs: Inputs, proposal: Proposal) -> Iterator[Difference]:
    for name, value in _figures(inputs, proposal).items():
        yield from _compare(name, getattr(recorded.decision, name), value)
    yield from _compare("weights", _by_symbol(recorded.rows), _by_symbol(proposal.rows))
    orders = proposal.orders
    if orders != recorded.orders:
        # A weight that differs in its last digits can round to another number of shares.
        stored = {row.symbol: row.target_weight for row in recorded.rows}
        rows = [
            replace(row, target_weight=stored.get(row.symbol, row.target_weight))
            for row in proposal.rows
        ]
        orders = orders_for(inputs, rows, proposal.valuation)
        yield from _compare("orders", _by_trade(recorded.orders), _by_trade(orders))


def _figures(inputs: Inputs, proposal: Proposal) -> dict[str, Any]:
    made, state = proposal.diagnostics, proposal.state
    return {
        "window_start": inputs.sessions[-made.span].item(),
        "window_rows": made.sample_rows,
        **{name: getattr(made, name) for name in ("psi", "relative_loss", "k", "beta0")},
        "volatility_before": proposal.volatility_before,
        "volatility_after": proposal.volatility_after,
        "turnover": proposal.turnover,
        "equity": proposal.valuation.equity,
        "cash": inputs.account.cash,
        "state": json.loads(to_json({"rows": state.rows, "carried": state.carried})),
    }


def _by_symbol(rows: Sequence[WeightRow]) -> dict[str, Any]:
    return {row.symbol: vars(row) for row in rows}


def _by_trade(orders: Sequence[Order]) -> dict[str, Any]:
    """By id, so that an order on record twice cannot hide behind its twin."""
    return {f"{o.side} {o.symbol} {o.client_order_id}": vars(o) for o in orders}


def _compare(field: str, stored: Any, recomputed: Any) -> Iterator[Difference]:
    """Floats within the tolerance, and all else exactly."""
    if stored == recomputed:
        return
    if isinstance(stored, Mapping) and isinstance(recomputed, Mapping):
        for key in {**stored, **recomputed}:
            yield from _compare(f"{field}[{key}]", stored.get(key), recomputed.get(key))
    elif type(stored) is type(recomputed) is list and len(stored) == len(recomputed):
        yield from _compare(field, dict(enumerate(stored)), dict(enumerate(recomputed)))
    elif not (
        isinstance(stored, float)
        and isinstance(recomputed, float)
        and isclose(stored, recomputed, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    ):
        yield Difference(field, _plain(stored), _plain(recomputed))


def _plain(value: Any) -> str:
    """Text, as a stored value may be one that JSON cannot hold."""
    if value is None:
        return "absent"
    if isinstance(value, Mapping):
        return f"{value['quantity']} shares" if "quantity" in value else "present"
    return shown(value)


class _Past:
    """The market data and the accounts, rolled forward from one decision to the next."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.names = names_by_id(connection)
        self._panel = Panel()
        self._accounts: dict[int, tuple[int, Account]] = {}

    def check(self, decision_id: int) -> tuple[list[Difference], str]:
        try:
            decision = get_decision(self._connection, decision_id)
            inputs = self._inputs(decision)
            every = _differences(self._recorded(decision), inputs, propose(inputs))
            found = list(islice(every, _MOST_DIFFERENCES))
        except StoreError:
            raise
        except MinvarError as error:
            return [], f"It cannot be recomputed: {error}"
        except UNREADABLE as error:
            return [], f"Its record cannot be read ({shown(repr(error))})."
        if found and decision.version != __version__:
            return found, f"Version {shown(decision.version)} made it, and this is {__version__}."
        return found, ""

    def _recorded(self, decision: Decision) -> _Recorded:
        orders = orders_of(self._connection, decision.id)
        proposed = [order.as_sent() for order in orders if order.replaces is None]
        return _Recorded(decision, weights_of(self._connection, decision.id), proposed)

    def _inputs(self, decision: Decision) -> Inputs:
        connection, details = self._connection, decision.details
        self._panel = advance_panel(connection, self._panel, decision.batch_id)
        panel = view_on(self._as_priced(decision), decision.mandate.named_on)
        state, targets = None, None
        universe, calendar = Universe(decision.mandate, decision.left_out), decision.calendar
        if decision.previous_id is not None:
            previous = get_decision(connection, decision.previous_id)
            chosen = chosen_weights(connection, previous.id).seen_in(panel, previous.named_on)
            targets = chosen.target
            if details["continued"]:
                state = stored_state(previous, chosen, universe, decision.history_start, calendar)
        working = {symbol: Decimal(shares) for symbol, shares in details["working"].items()}
        return Inputs(
            self.names[decision.portfolio_id],
            universe,
            decision.day,
            decision.attempt,
            decision.history_start,
            panel,
            calendar,
            state,
            replay_days=[date.fromisoformat(day) for day in details["replay_days"]],
            previous_targets=targets,
            account=replace(self._account(decision), working=working),
            given_prices={
                symbol: (date.fromisoformat(day), Decimal(price))
                for symbol, (day, price) in details["given_prices"].items()
            },
            frozen=decision.frozen,
        )

    def _as_priced(self, decision: Decision) -> Panel:
        """The market data in the decision's currency, and with its ticks."""
        mandate = decision.mandate
        if "units" not in decision.details and mandate.sizing.price_band is not None:
            rows = weights_of(self._connection, decision.id)
            ticks = with_first_ticks({row.symbol: row.price for row in rows if row.price})
            return self._panel.with_instruments([(decision.day, one) for one in ticks])
        return in_currency(self._panel, mandate.currency) if mandate.currency else self._panel

    def _account(self, decision: Decision) -> Account:
        owner, empty = decision.portfolio_id, (0, Account(ZERO))
        known = self._accounts.get(owner, empty)
        summed_to, account = known if known[0] <= decision.ledger_id else empty
        account = account.after(
            entries_between(self._connection, owner, summed_to, decision.ledger_id)
        )
        # In the order of a live run, as sums of Decimals depend on it in the last digit.
        account = replace(account, positions=dict(sorted(account.positions.items())))
        self._accounts[owner] = decision.ledger_id, account
        return account
