"""The version of a database's schema, and the way to the current one."""

from functools import cache
from pathlib import Path

from sqlalchemy import Connection, inspect

from minvar.errors import StoreError
from minvar.store.engine import begin_writing

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the scripts inside the package; a clone has them at its top.
_MIGRATIONS = next(
    folder
    for folder in (_PACKAGE / "migrations", _PACKAGE.parents[1] / "migrations")
    if (folder / "env.py").is_file()
)


@cache
def revisions() -> list[str]:
    """Oldest first. Read from the file names, as importing Alembic would slow every command."""
    return sorted(path.name[:4] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))


def head() -> str:
    """The revision that this version of minvar needs."""
    return revisions()[-1]


def stored_revision(connection: Connection) -> str | None:
    """None for a database that minvar has not set up."""
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def describe_mismatch(label: str, found: str) -> str:
    """What to tell the user of a database whose revision is not the head."""
    if found in revisions():
        return (
            f"The database {label} has an older schema ({found}; this version needs {head()}). "
            "Back it up, then run: minvar db upgrade"
        )
    return (
        f"The database {label} has schema {found}, which this version does not know. It belongs "
        "to a newer minvar or to another program."
    )


def upgrade(
    connection: Connection, label: str, lock_timeout: float, to: str = "head"
) -> str | None:
    """Migrate in one transaction, under the write lock. Returns the former revision."""
    from alembic import command
    from alembic.config import Config

    sqlite = connection.dialect.name == "sqlite"
    if sqlite:
        # Rebuilding a table with foreign keys on would delete or refuse its children.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
    try:
        begin_writing(connection, lock_timeout)
        found = stored_revision(connection)
        if found is None:
            _refuse_name_clash(connection, label)
        elif found not in revisions():
            raise StoreError(describe_mismatch(label, found))
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        command.upgrade(config, to)
        if sqlite and (broken := connection.exec_driver_sql("PRAGMA foreign_key_check").first()):
            raise StoreError(f"Not upgraded: a row of {broken[0]} refers to a missing row.")
        connection.commit()
        return found
    finally:
        # Keep a connection without foreign keys out of the pool.
        connection.invalidate()


def _refuse_name_clash(connection: Connection, label: str) -> None:
    from minvar.store.tables import metadata

    if taken := sorted(set(inspect(connection).get_table_names()) & set(metadata.tables)):
        raise StoreError(
            f"The database {label} already has tables that are not minvar's: {', '.join(taken)}. "
            "Give minvar a database of its own."
        )
