"""Renames, shares received in mergers and spin-offs, and what is known of instruments."""

import sqlalchemy as sa
from alembic import op

from minvar.store.columns import Document

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    # Seals leave out empty columns, so the old rows' seals hold.
    op.add_column("actions", sa.Column("received", Document(), nullable=True))
    op.add_column("actions", sa.Column("renamed_to", sa.Text(), nullable=True))
    op.create_table(
        "instruments",
        sa.Column("batch_id", sa.Integer(), nullable=False),
        sa.Column("symbol", sa.Text(), nullable=False),
        sa.Column("day", sa.Date(), nullable=False),
        sa.Column("facts", Document(), nullable=False),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name=op.f("fk_instruments_batch_id")),
        sa.PrimaryKeyConstraint("batch_id", "symbol", name=op.f("pk_instruments")),
    )
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP TRIGGER IF EXISTS actions_no_update")
        removal, refusal = "DELETE", "BEGIN SELECT RAISE(ABORT, '{} is append-only'); END"
    else:
        op.execute("DROP TRIGGER IF EXISTS actions_no_update ON actions")
        removal, refusal = (
            "DELETE OR TRUNCATE",
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()",
        )
    for table, name, change in (
        ("actions", "update", "UPDATE"),
        ("instruments", "update", "UPDATE"),
        ("instruments", "delete", removal),
    ):
        op.execute(
            f"CREATE TRIGGER {table}_no_{name} BEFORE {change} ON {table} {refusal.format(table)}"
        )
