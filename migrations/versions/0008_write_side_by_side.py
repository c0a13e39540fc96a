"""The daemons' agenda, and what PostgreSQL needs for portfolios to be written side by side."""

import sqlalchemy as sa
from alembic import op

from minvar.store.columns import Instant

revision = "0008"
down_revision = "0007"

_NUMBERED = ("decisions", "reviews", "outbox", "orders", "fills", "ledger")
_CHAIN_LOCK = int.from_bytes(b"mvchain")
# `listed` has an array for each event: kind, actor, portfolio, decision, payload and seal. Its
# very text ends what is hashed, as in `event_hash`. All that can be is done before the lock.
_APPEND_EVENTS = f"""
CREATE FUNCTION append_events(moment text, listed json) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    texts text[] := ARRAY(SELECT json_array_elements(listed)::text);
    fields jsonb[] := texts::jsonb[];
    hashes text[];
    newest integer;
    previous text;
BEGIN
    PERFORM pg_advisory_xact_lock({_CHAIN_LOCK});
    SELECT id, hash INTO newest, previous FROM events ORDER BY id DESC LIMIT 1;
    newest := coalesce(newest, 0);
    previous := coalesce(previous, repeat('0', 64));
    FOR n IN 1 .. cardinality(texts) LOOP
        previous := encode(sha256(convert_to(
            '["' || previous || '", "' || moment || '", ' || (newest + n)::text || ', '
            || substr(texts[n], 2), 'UTF8'
        )), 'hex');
        hashes[n] := previous;
    END LOOP;
    INSERT INTO events (id, at, kind, actor, portfolio_id, decision_id, payload, seal, hash)
    SELECT newest + place, moment::timestamptz, field ->> 0, field ->> 1, (field ->> 2)::integer,
        (field ->> 3)::integer, field ->> 4, field ->> 5, digest
    FROM unnest(fields, hashes) WITH ORDINALITY AS given (field, digest, place);
    RETURN newest + cardinality(texts);
END $$
"""


def upgrade() -> None:
    op.create_table(
        "agenda",
        sa.Column("portfolio_id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("claims", sa.Integer(), nullable=False),
        sa.Column("seen_event", sa.Integer(), nullable=False),
        sa.Column("rests_from", Instant(), nullable=True),
        sa.Column("rests_until", Instant(), nullable=True),
        sa.ForeignKeyConstraint(["portfolio_id"], ["portfolios.id"], name="fk_agenda_portfolio_id"),
        sa.PrimaryKeyConstraint("portfolio_id", name="pk_agenda"),
    )
    op.create_index("ix_agenda_state_portfolio_id", "agenda", ["state", "portfolio_id"])
    if op.get_bind().dialect.name == "postgresql":
        for table in _NUMBERED:
            op.execute(f"CREATE SEQUENCE {table}_ids AS integer")
            op.execute(f"SELECT setval('{table}_ids', max(id)) FROM {table}")
        op.get_bind().exec_driver_sql(_APPEND_EVENTS)
