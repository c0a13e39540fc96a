"""Copies of batches that are quick to read. `minvar db upgrade` goes on to make them."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "packed_batches",
        sa.Column("batch_id", sa.Integer(), nullable=False),
        sa.Column("part", sa.Text(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("symbols", sa.LargeBinary(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name="fk_packed_batches_batch_id"),
        sa.PrimaryKeyConstraint("part", "batch_id", name="pk_packed_batches"),
    )
    if op.get_bind().dialect.name == "postgresql":
        # Compressing would take longer than all the rest of reading and writing it.
        op.execute("ALTER TABLE packed_batches ALTER content SET STORAGE EXTERNAL")
