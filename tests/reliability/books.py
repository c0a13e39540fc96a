"""What a run left behind, and what is wrong with it."""

from collections import Counter
from math import inf

from sqlalchemy import func, select

from minvar.store.tables import batches, decisions, fills, orders, portfolios, positions, weights
from minvar.workflows.replay import replay
from minvar.workflows.verify import verify

WEIGHT_TOLERANCE = 1e-12

_NAME, _DAY = portfolios.c.name, decisions.c.day
_DECIDED = portfolios.join(decisions, decisions.c.portfolio_id == portfolios.c.id)
_ORDERED = portfolios.join(orders, orders.c.portfolio_id == portfolios.c.id)
_QUERIES = {
    "batches": select(batches.c.id, batches.c.observations),
    "decisions": select(_NAME, _DAY, *decisions.c["attempt", "status"]).select_from(_DECIDED),
    "weights": select(_NAME, _DAY, *weights.c["symbol", "target_weight"]).select_from(
        _DECIDED.join(weights)
    ),
    "orders": select(
        *orders.c["client_order_id", "symbol", "side", "quantity", "price", "status", "filled"]
    ),
    "fills": select(orders.c.client_order_id, func.count())
    .join_from(orders, fills)
    .group_by(orders.c.client_order_id),
    "positions": select(_NAME, *positions.c["symbol", "shares"]).join_from(portfolios, positions),
    "cash": select(_NAME, portfolios.c.cash),
}


def books_of(site):
    """All that must not depend on when, or by which process, the work was done."""
    books = {name: sorted(site.rows(query)) for name, query in _QUERIES.items()}
    return books | {"files": sorted(site.consumer.files.items())}


def weight_gap(books, expected):
    pairs = zip(books["weights"], expected["weights"], strict=False)
    return max(abs(a[-1] - b[-1]) if a[:-1] == b[:-1] else inf for a, b in pairs)


def differences(books, expected):
    """Moments summed day by day and moments rebuilt after a restart differ in their last bits."""
    gap = weight_gap(books, expected)
    return [f"weights differ by {gap}"] * (not gap < WEIGHT_TOLERANCE) + [
        f"{name} differ, first in {min(set(books[name]) ^ set(rows), key=str)}"
        for name, rows in expected.items()
        if name != "weights" and books[name] != rows
    ]


def faults_of(site):
    """For a site whose orders have all been sent."""
    faults = [problem.message for problem in verify(site.service).problems]
    faults += map(str, replay(site.service).mismatches)
    sent = select(orders.c.client_order_id).select_from(_ORDERED)
    ours = {name for (name,) in site.rows(sent.where(_NAME.not_like("paper%")))}
    accepted = site.accepted()
    faults += [
        f"order {name} was taken {accepted[name]} times"
        for name in sorted(ours | accepted.keys())
        if accepted[name] != (name in ours)
    ]
    for name, server in (("alpaca", site.alpaca), ("fix", site.fix)):
        held = Counter()
        for _, symbol, shares in site.rows(_QUERIES["positions"].where(_NAME.startswith(name))):
            held[symbol] += shares
        if held != Counter(server.positions):
            faults.append(f"the positions are not those at {name}")
    return faults + [f"the FIX acceptor rejected {fields}" for fields in site.fix.rejected]
