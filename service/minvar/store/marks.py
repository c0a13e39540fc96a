"""Small named values that processes share, such as a reader's place in the event log."""

from typing import Any

from sqlalchemy import Connection, select

from minvar.store.tables import marks
from minvar.store.transaction import Transaction


def get_mark(connection: Connection, name: str) -> Any:
    return connection.scalar(select(marks.c.value).where(marks.c.name == name))


def set_mark(transaction: Transaction, name: str, value: Any) -> None:
    transaction.connection.execute(marks.delete().where(marks.c.name == name))
    if value is not None:
        row = {"name": name, "value": value, "at": transaction.now}
        transaction.connection.execute(marks.insert(), row)


def clear_marks(transaction: Transaction, prefix: str) -> None:
    """Remove every mark whose name starts so."""
    transaction.connection.execute(marks.delete().where(marks.c.name.startswith(prefix)))
