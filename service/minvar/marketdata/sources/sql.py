"""The `sql` source: a query on the user's own database, in a transaction that cannot write."""

import math
import sqlite3
import time
from dataclasses import replace
from datetime import date
from itertools import chain
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, exc, make_url, text

from minvar.errors import DataError
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.sources.polling import Poll, TransientError
from minvar.marketdata.table import MarketTable

OPTIONS = ()

_SQLITE_MAY_PASS = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_INTERRUPT")


def fetch(poll: Poll) -> MarketTable:
    """Run the query, with :since as the first day wanted, and read its rows as a file."""
    if not poll.settings.query:
        raise poll.needs("a query")
    options = read_options(poll.settings.read)
    query, engine = poll.settings.query, _engine(poll)
    content = poll.retrying(lambda: _result(poll, engine, query))
    table = read_market_bytes(content, f"{poll.label} ({engine.dialect.name}://)", options)
    source = f"{poll.label} ({engine.dialect.name})"
    # The first note is about the text that carried the rows here.
    return replace(table, source=source, understood=("SQL query", *table.understood[1:]))


def _engine(poll: Poll) -> Engine:
    address, timeout = poll.url, poll.settings.timeout_seconds
    try:
        url = make_url(address) if "://" in address else URL.create("sqlite", database=address)
        if url.drivername in ("postgres", "postgresql"):
            url = url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite":
            uri = f"{Path(url.database or '').resolve().as_uri()}?mode=ro"
            return create_engine(
                "sqlite://",
                creator=lambda: sqlite3.connect(uri, timeout=timeout, uri=True),
                poolclass=NullPool,
            )
        has_timeout = url.get_backend_name() in ("postgresql", "mysql", "mariadb")
        arguments = {"connect_timeout": math.ceil(timeout)} if has_timeout else {}
        return create_engine(url, connect_args=arguments, poolclass=NullPool)
    except ImportError as error:
        raise poll.needs(f"the driver {error.name} installed, or a url with another one") from None
    except (exc.ArgumentError, ValueError):
        raise poll.needs("a database url such as postgresql://user:password@host/name") from None


def _result(poll: Poll, engine: Engine, query: str) -> bytes:
    since = poll.since or date(1900, 1, 1)
    parameters = {"since": since.isoformat() if engine.dialect.name == "sqlite" else since}
    try:
        with engine.connect() as connection:  # Closing it rolls back.
            _restrict(connection, poll.timeout())
            result = connection.execute(
                text(query), parameters, execution_options={"stream_results": True}
            )
            if not result.returns_rows or (first := result.fetchone()) is None:
                raise DataError(f"{poll.label}: the query gave no rows. Check it and the database.")
            return poll.as_csv(list(result.keys()), chain([first], result))
    except exc.StatementError as error:
        cause = str(error.orig).strip().partition("\n")[0]
        code = getattr(error.orig, "sqlite_errorname", None)
        if code == "SQLITE_INTERRUPT":
            cause = "it took longer than timeout_seconds"
        if isinstance(error, exc.OperationalError) and code in (None, *_SQLITE_MAY_PASS):
            raise TransientError(f"{poll.label}: the query failed: {cause}") from None
        raise DataError(
            f"{poll.label}: the query failed: {cause}. Check the url and the query, which may "
            "only read and has one parameter at most, :since."
        ) from None


def _restrict(connection: Connection, timeout: float) -> None:
    """Forbid writing, and have the database itself end a slow query."""
    match connection.dialect.name:
        case "sqlite":
            connection.exec_driver_sql("PRAGMA query_only = ON")
            deadline, driver = time.monotonic() + timeout, connection.connection.driver_connection
            assert driver is not None
            driver.set_progress_handler(lambda: time.monotonic() > deadline, 10_000)
        case "postgresql":
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            connection.exec_driver_sql(f"SET LOCAL statement_timeout = {math.ceil(timeout * 1000)}")
        case "mysql" | "mariadb":
            connection.exec_driver_sql("START TRANSACTION READ ONLY")
