"""Copies of batches that are quick to read. The next ingest makes those of the stored ones."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "packed_batches",
        sa.Column("batch_id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("symbols", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name="fk_packed_batches_batch_id"),
        sa.PrimaryKeyConstraint("batch_id", name="pk_packed_batches"),
    )
    if op.get_bind().dialect.name == "postgresql":
        # Compressing would take longer than all the rest of reading and writing it.
        op.execute("ALTER TABLE packed_batches ALTER content SET STORAGE EXTERNAL")
