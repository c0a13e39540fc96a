"""Views for an auditor with only SQL.

A later migration that rebuilds a table under one of them must drop the view and create it again.
"""

from alembic import op

revision = "0003"
down_revision = "0002"


def _numbers(table: str, *columns: str) -> str:
    """SQLite keeps money as text, which would sort and compare by its letters."""
    return ", ".join(f"CAST({table}.{name} AS NUMERIC) AS {name}" for name in columns)


_DECISION = "p.name AS portfolio, d.day AS day, d.id AS decision_id"
_OF_PORTFOLIO = "JOIN portfolios p ON p.id = d.portfolio_id"

VIEWS = {
    "audit_decisions": f"""
        SELECT {_DECISION}, d.attempt, d.status, d.reason, d.simulated, d.created_at,
            e.actor AS approved_by, e.at AS approved_at, d.version, d.previous_id, d.batch_id,
            d.history_start, d.window_start, d.window_rows, d.psi, d.relative_loss, d.k, d.beta0,
            d.volatility_before, d.volatility_after, d.turnover, {_numbers("d", "equity", "cash")}
        FROM decisions d {_OF_PORTFOLIO}
        LEFT JOIN events e ON e.decision_id = d.id AND e.kind = 'rebalance_approved'
    """,
    "audit_weights": f"""
        SELECT {_DECISION}, d.status, w.symbol, w.previous_weight, w.target_weight, w.delta,
            w.model_weight, w.held_weight, {_numbers("w", "held_shares", "price")}
        FROM weights w JOIN decisions d ON d.id = w.decision_id {_OF_PORTFOLIO}
    """,
    "audit_orders": f"""
        SELECT {_DECISION}, o.client_order_id, o.symbol, o.side,
            {_numbers("o", "quantity", "price", "limit_price", "filled")},
            o.status, o.reason, o.replaces, o.broker_order_id
        FROM orders o JOIN decisions d ON d.id = o.decision_id {_OF_PORTFOLIO}
    """,
    # Of several corrections that name the same fill, the last stands.
    "audit_fills": f"""
        SELECT {_DECISION}, o.client_order_id, o.symbol, o.side, f.execution_id, f.trade_date,
            {_numbers("f", "quantity", "price", "fee")}, CAST(o.price AS NUMERIC) AS order_price,
            f.replaces, NOT EXISTS (
                SELECT 1 FROM fills later WHERE later.order_id = f.order_id AND (
                    later.replaces = f.execution_id
                    OR (later.replaces = f.replaces AND later.id > f.id)
                )
            ) AS stands
        FROM fills f JOIN orders o ON o.id = f.order_id
        JOIN decisions d ON d.id = o.decision_id {_OF_PORTFOLIO}
    """,
    "audit_ledger": f"""
        SELECT p.name AS portfolio, l.day, l.id AS entry_id, l.kind, l.symbol,
            {_numbers("l", "shares", "cash", "price")}, l.reference
        FROM ledger l JOIN portfolios p ON p.id = l.portfolio_id
    """,
    "audit_returns": """
        SELECT o.symbol, o.day, o.simple_return, o.close, o.quality, o.batch_id, o.replaced_in,
            b.source, b.created_at AS stored_at, b.actor AS stored_by, b.reason
        FROM (
            SELECT symbol, day, simple_return, close, quality, batch_id,
                LEAD(batch_id) OVER (PARTITION BY symbol, day ORDER BY batch_id) AS replaced_in
            FROM observations
        ) o JOIN batches b ON b.id = o.batch_id
    """,
    "audit_events": """
        SELECT e.id AS event_id, e.at, e.kind, e.actor, p.name AS portfolio, e.decision_id,
            e.payload, e.hash
        FROM events e LEFT JOIN portfolios p ON p.id = e.portfolio_id
    """,
}


def upgrade() -> None:
    for name, query in VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
