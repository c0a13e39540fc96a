"""Where a recomputed decision differs from the one on record."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isclose
from typing import Any

from minvar.formats import to_json
from minvar.store.decisions import Decision
from minvar.store.weights import WeightRow
from minvar.trading.orders import Order
from minvar.workflows.audit.problems import shown
from minvar.workflows.deciding.proposal import Inputs, Proposal, orders_for

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Difference:
    field: str
    stored: str
    recomputed: str


@dataclass(frozen=True)
class Recorded:
    decision: Decision
    rows: Sequence[WeightRow]
    orders: Sequence[Order]
    """As proposed, without those that replaced them after a split or for lack of cash."""


def differences(recorded: Recorded, inputs: Inputs, proposal: Proposal) -> Iterator[Difference]:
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
