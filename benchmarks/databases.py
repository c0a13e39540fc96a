"""Scratch databases of either kind."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from tests.postgres import running_postgres

DATABASES = ("sqlite", "postgresql")


def database_maker(kind: str, folder: Path, stack: ExitStack) -> Callable[[], str]:
    if kind == "postgresql":
        return stack.enter_context(running_postgres()).new_database
    numbers = count()
    return lambda: str(folder / f"{next(numbers)}.db")
