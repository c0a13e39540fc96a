"""The value traded, the band and shares of risk in the views, and a view of quiet days."""

from alembic import op

revision = "0006"
down_revision = "0005"

_DECISION = "p.name AS portfolio, d.day AS day, d.id AS decision_id"
_OF_PORTFOLIO = "JOIN portfolios p ON p.id = d.portfolio_id"


def _real(column: str) -> str:
    """SQLite would divide whole numbers without a remainder."""
    return f"CAST({column} AS DOUBLE PRECISION)"


_FILLED = f"""
    SELECT sum({_real("f.quantity")} * {_real("f.price")})
    FROM orders o JOIN fills f ON f.order_id = o.id
    WHERE o.decision_id = d.id AND NOT EXISTS (
        SELECT 1 FROM fills later
        WHERE later.order_id = f.order_id AND later.replaces IS NOT NULL AND (
            later.replaces = f.execution_id OR (later.replaces = f.replaces AND later.id > f.id)
        )
    )
"""
_ON_ORDER = f"""
    SELECT sum(({_real("o.quantity")} - {_real("o.filled")}) * {_real("o.price")})
    FROM orders o
    WHERE o.decision_id = d.id AND o.status IN ('planned', 'queued', 'working', 'cancelling')
"""

VIEWS = {
    "audit_decisions": f"""
        SELECT {_DECISION}, d.attempt, d.status, d.reason, d.simulated, d.created_at,
            e.actor AS approved_by, e.at AS approved_at, d.version, d.previous_id, d.batch_id,
            d.history_start, d.window_start, d.window_rows, d.psi, d.relative_loss, d.k, d.beta0,
            d.volatility_before, d.volatility_after, d.turnover,
            CAST(d.equity AS NUMERIC) AS equity, CAST(d.cash AS NUMERIC) AS cash,
            CASE WHEN {_real("d.equity")} > 0 THEN
                (coalesce(({_FILLED}), 0) + coalesce(({_ON_ORDER}), 0)) / {_real("d.equity")}
            END AS value_traded,
            d.volatility_scale, d.volatility_low, d.volatility_high
        FROM decisions d {_OF_PORTFOLIO}
        LEFT JOIN events e ON e.decision_id = d.id AND e.kind = 'rebalance_approved'
    """,
    "audit_weights": f"""
        SELECT {_DECISION}, d.status, w.symbol, w.previous_weight, w.target_weight, w.delta,
            w.model_weight, w.held_weight, CAST(w.held_shares AS NUMERIC) AS held_shares,
            CAST(w.price AS NUMERIC) AS price, w.risk_share
        FROM weights w JOIN decisions d ON d.id = w.decision_id {_OF_PORTFOLIO}
    """,
    "audit_reviews": """
        SELECT p.name AS portfolio, r.day, r.id AS review_id, r.created_at, r.version,
            r.previous_id, r.batch_id, r.gain, r.threshold, r.volatility,
            CAST(r.equity AS NUMERIC) AS equity
        FROM reviews r JOIN portfolios p ON p.id = r.portfolio_id
    """,
}


def upgrade() -> None:
    sqlite = op.get_bind().dialect.name == "sqlite"
    for name, query in VIEWS.items():
        if sqlite:
            op.execute(f"DROP VIEW IF EXISTS {name}")
        # On PostgreSQL, replacing keeps the grants on a view, and users' own views of it.
        op.execute(f"CREATE {'' if sqlite else 'OR REPLACE '}VIEW {name} AS {query}")
