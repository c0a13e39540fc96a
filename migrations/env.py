"""Alembic's entry point, for `minvar db upgrade` and for the `alembic` command."""

from alembic import context
from sqlalchemy import Connection

from minvar.settings import load_settings
from minvar.store.engine import begin_writing, make_engine, parse_url
from minvar.store.tables import metadata


def migrate(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    migrate(given)
else:
    settings = load_settings()
    url = parse_url(settings.database_url.get_secret_value())
    with make_engine(url, settings.lock_timeout_seconds).connect() as own:
        if own.dialect.name == "sqlite":
            own.exec_driver_sql("PRAGMA foreign_keys = OFF")
        begin_writing(own, settings.lock_timeout_seconds)
        migrate(own)
        own.commit()
