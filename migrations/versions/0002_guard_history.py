"""Have the database itself refuse to change or delete history."""

from alembic import op

revision = "0002"
down_revision = "0001"

# Each table of history, and those of its columns that hold present state.
CHANGING = {
    "events": (),
    "batches": (),
    "observations": (),
    "actions": (),
    "weights": (),
    "fills": (),
    "ledger": (),
    "portfolios": (
        *("settings", "paused", "cash", "as_of"),
        *("actions_through", "actions_batch", "failure"),
    ),
    "decisions": ("status", "reason"),
    "orders": ("status", "filled", "reason", "broker_order_id"),
    "outbox": ("status", "attempts", "last_error"),
}


def upgrade() -> None:
    connection = op.get_bind()
    sqlite = connection.dialect.name == "sqlite"
    if not sqlite:
        op.execute(
            "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "
            "RAISE EXCEPTION USING ERRCODE = 'integrity_constraint_violation', "
            "MESSAGE = TG_TABLE_NAME || ' is append-only'; END $$"
        )
    for table, changing in CHANGING.items():
        columns = connection.exec_driver_sql(f"SELECT * FROM {table} LIMIT 0").keys()
        fixed = ", ".join(f'"{name}"' for name in columns if name not in changing)
        if sqlite:
            refusal = f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
        else:
            refusal = "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        removal = "DELETE" if sqlite else "DELETE OR TRUNCATE"
        op.execute(
            f"CREATE TRIGGER {table}_no_update BEFORE UPDATE OF {fixed} ON {table} {refusal}"
        )
        op.execute(f"CREATE TRIGGER {table}_no_delete BEFORE {removal} ON {table} {refusal}")
