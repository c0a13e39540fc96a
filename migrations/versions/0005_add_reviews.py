"""Quiet days, the band and shares of risk, and requests. A day may have a second rebalance."""

import sqlalchemy as sa
from alembic import op

from minvar.store.columns import Document, Exact, Instant

revision = "0005"
down_revision = "0004"

_LIVE = "status NOT IN ('blocked', 'rejected', 'expired')"


def upgrade() -> None:
    # Seals leave out empty columns, so the old rows' seals hold.
    for name in ("volatility_scale", "volatility_low", "volatility_high"):
        op.add_column("decisions", sa.Column(name, sa.Double(), nullable=True))
    op.add_column("weights", sa.Column("risk_share", sa.Double(), nullable=True))
    op.add_column("portfolios", sa.Column("requested_after", sa.Integer(), nullable=True))
    op.add_column("portfolios", sa.Column("lost_protections", Document(), nullable=True))
    _unique_where("one_live_successor", "previous_id", _LIVE)
    _unique_where("one_live_first_decision", "portfolio_id", f"{_LIVE} AND previous_id IS NULL")
    op.drop_index("one_live_decision_a_day", "decisions")
    where = sa.text("replaces IS NOT NULL")
    op.create_index(
        "corrections", "fills", ["order_id"], sqlite_where=where, postgresql_where=where
    )
    _create_reviews()
    _guard_history()


def _unique_where(name: str, column: str, condition: str) -> None:
    where = sa.text(condition)
    op.create_index(
        name, "decisions", [column], unique=True, sqlite_where=where, postgresql_where=where
    )


def _create_reviews() -> None:
    parents = {
        "portfolio_id": "portfolios",
        "batch_id": "batches",
        "previous_id": "decisions",
        "ledger_id": "ledger",
    }
    op.create_table(
        "reviews",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("portfolio_id", sa.Integer(), nullable=False),
        sa.Column("day", sa.Date(), nullable=False),
        sa.Column("created_at", Instant(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.Column("batch_id", sa.Integer(), nullable=False),
        sa.Column("previous_id", sa.Integer(), nullable=False),
        sa.Column("ledger_id", sa.Integer(), nullable=False),
        sa.Column("history_start", sa.Date(), nullable=False),
        sa.Column("gain", sa.Double(), nullable=False),
        sa.Column("threshold", sa.Double(), nullable=False),
        sa.Column("volatility", sa.Double(), nullable=False),
        sa.Column("equity", Exact(), nullable=True),
        sa.Column("settings", Document(), nullable=False),
        sa.Column("details", Document(), nullable=False),
        *(
            sa.ForeignKeyConstraint([column], [f"{table}.id"], name=op.f(f"fk_reviews_{column}"))
            for column, table in parents.items()
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_reviews")),
        sa.UniqueConstraint("portfolio_id", "day", name=op.f("uq_reviews_portfolio_id_day")),
    )


def _guard_history() -> None:
    """The triggers name their columns, and so must learn of the new ones."""
    connection = op.get_bind()
    sqlite = connection.dialect.name == "sqlite"
    columns = connection.exec_driver_sql("SELECT * FROM decisions LIMIT 0").keys()
    fixed = ", ".join(f'"{name}"' for name in columns if name not in ("status", "reason"))
    for table, name, change in (
        ("decisions", "update", f"UPDATE OF {fixed}"),
        ("weights", "update", "UPDATE"),
        ("reviews", "update", "UPDATE"),
        ("reviews", "delete", "DELETE" if sqlite else "DELETE OR TRUNCATE"),
    ):
        trigger, refusal = (
            f"{table}_no_{name}",
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()",
        )
        if sqlite:
            refusal = f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
        op.execute(f"DROP TRIGGER IF EXISTS {trigger}" + ("" if sqlite else f" ON {table}"))
        op.execute(f"CREATE TRIGGER {trigger} BEFORE {change} ON {table} {refusal}")
