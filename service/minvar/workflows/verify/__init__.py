"""`audit verify`: is the record as minvar wrote it?

`history` checks events and the rows that they seal, a stretch at a time, which `processes` shares
out. `state` checks what may be updated. Both report `problems`.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, islice
from typing import TYPE_CHECKING

from sqlalchemy import Connection

from minvar.errors import SettingsError
from minvar.formats import name_some
from minvar.marketdata.calendar_cache import wrong_files
from minvar.progress import Progress
from minvar.store import audit
from minvar.store.audit import UNREADABLE, Head, any_bytes_as_text
from minvar.store.tables import decisions
from minvar.workflows.verify.history import (
    Findings,
    check_events,
    unsealed_rows,
    unsealed_rows_since,
)
from minvar.workflows.verify.problems import MOST_PROBLEMS, Problem, shown
from minvar.workflows.verify.processes import checked_elsewhere, gather
from minvar.workflows.verify.state import present_problems

if TYPE_CHECKING:
    # The other processes import this module, and need none of what a service loads.
    from minvar.workflows.service import Service

__all__ = ["MOST_PROBLEMS", "Problem", "Verification", "shown", "verify"]

_EVENTS_PER_STRETCH = 250
# Starting a process takes as long as checking several.
_STRETCHES_PER_PROCESS = 8
_MOST_OTHER_PROCESSES = 3


@dataclass(frozen=True)
class Verification:
    """The verdict on a database."""

    ok: bool
    head: Head | None
    """None if tables or columns are missing, so that nothing could be checked."""
    known_head_event: int | None
    problems: list[Problem]
    """Oldest first. The check stops at `MOST_PROBLEMS`."""
    warnings: list[str]
    only_new: bool = False
    """Whether history up to the known head was taken on trust."""


def verify(
    service: "Service",
    known_head: str | None = None,
    progress: Progress | None = None,
    *,
    only_new: bool = False,
    processes: int = 1,
) -> Verification:
    """`known_head` is any head printed earlier: all history up to it must still be there.

    With `only_new` that history is not read again, unless the head is gone.
    """
    known_head = None if known_head is None else _checked_hash(known_head)
    url = service.settings.database_url.get_secret_value()
    with service.database.read() as connection, any_bytes_as_text(connection):
        if missing := list(audit.missing_parts(connection)):
            lost = [Problem(table, f"Someone removed {part}.") for table, part in missing]
            return Verification(False, None, None, lost, [])
        head = audit.chain_head(connection)
        known = None if known_head is None else audit.event_with_hash(connection, known_head)
        trusted = known if only_new and known else None
        problems = _problems(connection, url, trusted, processes, progress or (lambda *_: None))
        if known_head is not None and known is None:
            fault = (
                f"No event has the hash {known_head}. Events were cut off the end, the chain was "
                "rewritten, or the hash is of another database."
            )
            problems.insert(0, Problem("events", fault))
        warnings = _warnings(connection, head)
        return Verification(not problems, head, known, problems, warnings, trusted is not None)


def _problems(
    connection: Connection, url: str, trusted: int | None, processes: int, progress: Progress
) -> list[Problem]:
    # The trusted event is among them: its hash must be its own, and not copied from an earlier one.
    stretches = audit.event_stretches(connection, trusted, _EVENTS_PER_STRETCH)
    total = len(stretches) + (0 if trusted else audit.count_rows(connection, decisions))
    done = count(1)

    def step() -> None:
        progress(min(next(done), total), total)

    others = min(processes - 1, _MOST_OTHER_PROCESSES, len(stretches) // _STRETCHES_PER_PROCESS)
    found, present = Findings(), None
    with checked_elsewhere(url, stretches, others) as handed:
        if handed:
            # Meanwhile. It may stumble over damaged history, and then counts for nothing.
            with suppress(*UNREADABLE):
                present = _present(connection, trusted, step)
        for findings in gather(stretches, handed, partial(check_events, connection)):
            found.add(findings)
            step()
            if len(found.problems) >= MOST_PROBLEMS:
                return found.problems[:MOST_PROBLEMS]
    if trusted:
        unsealed = unsealed_rows_since(connection, found, trusted)
    else:
        unsealed = unsealed_rows(connection, found)
    # Against damaged history, every status that depends on it would look wrong as well.
    if problems := _first(chain(found.problems, unsealed)):
        return problems
    try:
        return _present(connection, trusted, step) if present is None else present
    except UNREADABLE:
        if not trusted:
            raise
        return [Problem("events", "A row from before the head cannot be read. Verify in full.")]


def _present(
    connection: Connection, trusted: int | None, checked: Callable[[], None]
) -> list[Problem]:
    problems = audit.reading_fast(
        connection, lambda: _first(present_problems(connection, trusted, checked))
    )
    for path in () if trusted else wrong_files(_exchanges(connection)):
        fault = f"{path} differs from what exchange_calendars says. Delete it."
        problems.append(Problem("calendars", fault))
    return problems


def _exchanges(connection: Connection) -> set[str]:
    """Those by whose trading days data was stored, or a portfolio goes."""
    names = audit.batch_calendars(connection)
    for portfolio in audit.portfolio_states(connection):
        with suppress(*UNREADABLE):
            names.add(json.loads(portfolio.settings)["calendar"])
    return {part for name in names for part in str(name).split("+")}


def _first(problems: Iterator[Problem]) -> list[Problem]:
    return list(islice(problems, MOST_PROBLEMS))


def _checked_hash(text: str) -> str:
    if not re.fullmatch("[0-9a-f]{64}", digest := text.strip().lower()):
        raise SettingsError(
            f"The head {shown(text)!r} is not a hash. Give all 64 digits, as `minvar audit verify` "
            "or an export's manifest showed them."
        )
    return digest


def _warnings(connection: Connection, head: Head) -> list[str]:
    warnings = []
    if missing := audit.missing_triggers(connection):
        warnings.append(
            f"The triggers that refuse changes to history are missing or off: {name_some(missing)}."
        )
    if not head.event_id:
        warnings.append("The database has no events. Is it the one that you meant?")
    return warnings
