"""`audit replay`: does each decision follow from what was known when it was made?"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from functools import partial
from itertools import count, islice
from math import isclose
from typing import Any

from sqlalchemy import Connection

from minvar import __version__
from minvar.decision.decide import Universe, Waiting
from minvar.decision.inputs import Inputs, stored_calibration, stored_state
from minvar.decision.proposal import Proposal, propose
from minvar.decision.record import decision_figures, review_figures
from minvar.decision.snapshot import Decision, Review, WeightRow
from minvar.errors import MinvarError, StoreError
from minvar.formats import to_json
from minvar.marketdata.listings import view_on
from minvar.marketdata.panel import Panel
from minvar.marketdata.units import in_currency
from minvar.progress import Progress
from minvar.store.audit import UNREADABLE, look_up, records_by_batch
from minvar.store.decisions import chosen_weights, get_decision, weights_of
from minvar.store.ledger import entries_between
from minvar.store.market_data import advance_panel
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio, names_by_id
from minvar.store.reviews import get_review
from minvar.store.tables import decisions, reviews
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


_Comparison = tuple[str, Iterator[Difference]]
"""The version that made a record, and where the record differs."""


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
    """For a quiet day, that of the decision before it."""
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
    quiet_days: int = 0


def replay(service: Service, name: str | None = None, progress: Progress | None = None) -> Replay:
    """Recompute every decision and quiet day of one portfolio or of all, whatever came of it."""
    mismatches = []
    with service.database.read() as connection:
        portfolio_id = None if name is None else get_portfolio(connection, name).id
        made, quiet = (records_by_batch(connection, t, portfolio_id) for t in (decisions, reviews))
        names, done = names_by_id(connection), count(1)
        for listed, compare in ((made, _Past.of_decision), (quiet, _Past.of_review)):
            past = _Past(connection, names)
            for record_id, owner, day in listed:
                found, note = _checked(partial(compare, past, record_id))
                if found or note:
                    if listed is quiet:
                        record_id = look_up(connection, reviews.c.previous_id, record_id)
                        note = f"This is a quiet day after that decision. {note}".strip()
                    portfolio = shown(names.get(owner, owner))
                    mismatches.append(Mismatch(portfolio, record_id, shown(day), found, note))
                if progress:
                    progress(next(done), len(made) + len(quiet))
    return Replay(not mismatches, len(made), mismatches, len(quiet))


def _checked(compare: Callable[[], _Comparison]) -> tuple[list[Difference], str]:
    try:
        version, every = compare()
        found = list(islice(every, _MOST_DIFFERENCES))
    except StoreError:
        raise
    except (MinvarError, Waiting) as error:
        return [], f"It cannot be recomputed: {error}"
    except UNREADABLE as error:
        return [], f"Its record cannot be read ({shown(repr(error))})."
    if found and version != __version__:
        return found, f"Version {shown(version)} made it, and this is {__version__}."
    return found, ""


def _differences(recorded: _Recorded, inputs: Inputs, proposal: Proposal) -> Iterator[Difference]:
    decision, figures = recorded.decision, decision_figures(inputs, proposal)
    figures["state"] = json.loads(to_json(figures["state"]))
    for name, value in figures.items():
        yield from _compare(name, getattr(decision, name), value)
    verdicts = (one and vars(one) for one in (decision.verdict, proposal.verdict))
    yield from _compare("verdict", *verdicts)
    yield from _compare("weights", _by_symbol(recorded.rows), _by_symbol(proposal.rows))
    if proposal.orders != recorded.orders:
        # A weight that differs in its last digits can round to another number of shares.
        stored = {row.symbol: row.target_weight for row in recorded.rows}
        rows = [
            replace(row, target_weight=stored.get(row.symbol, row.target_weight))
            for row in proposal.rows
        ]
        yield from _compare("orders", _by_trade(recorded.orders), _by_trade(proposal.size(rows)))


def _quiet_differences(review: Review, proposal: Proposal) -> Iterator[Difference]:
    yield from _compare("quiet", True, proposal.is_quiet)
    for name, value in review_figures(proposal).items():
        yield from _compare(name, getattr(review, name), value)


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

    def __init__(self, connection: Connection, names: Mapping[int, str]) -> None:
        self._connection, self._names = connection, names
        self._panel = Panel()
        self._accounts: dict[int, tuple[int, Account]] = {}

    def of_decision(self, decision_id: int) -> _Comparison:
        decision = get_decision(self._connection, decision_id)
        inputs = self._inputs(decision)
        return decision.version, _differences(self._recorded(decision), inputs, propose(inputs))

    def of_review(self, review_id: int) -> _Comparison:
        review = get_review(self._connection, review_id)
        inputs = self._inputs(
            review.as_decision(get_decision(self._connection, review.previous_id))
        )
        return review.version, _quiet_differences(review, propose(inputs))

    def _recorded(self, decision: Decision) -> _Recorded:
        orders = orders_of(self._connection, decision.id)
        proposed = [order.as_sent() for order in orders if order.replaces is None]
        return _Recorded(decision, weights_of(self._connection, decision.id), proposed)

    def _inputs(self, decision: Decision) -> Inputs:
        connection, details = self._connection, decision.details
        self._panel = advance_panel(connection, self._panel, decision.batch_id)
        panel = view_on(self._as_priced(decision), decision.mandate.named_on)
        state, targets, previous = None, None, None
        universe, calendar = Universe(decision.mandate, decision.left_out), decision.calendar
        if decision.previous_id is not None:
            previous = get_decision(connection, decision.previous_id)
            chosen = chosen_weights(connection, previous.id).seen_in(panel, previous.named_on)
            targets = chosen.target
            if details["continued"]:
                state = stored_state(previous, chosen, universe, decision.history_start, calendar)
        working = {symbol: Decimal(shares) for symbol, shares in details["working"].items()}
        return Inputs(
            self._names[decision.portfolio_id],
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
            previous_day=previous.day if previous else None,
            calibration=stored_calibration(previous, decision.mandate) if previous else None,
            keeps_model="model_day" in details,
            causes=decision.verdict.given if decision.verdict else (),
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
