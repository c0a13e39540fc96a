"""`audit verify`: is the record as minvar wrote it?"""

import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice

from sqlalchemy import Connection

from minvar.errors import SettingsError
from minvar.formats import name_some
from minvar.store.audit import checks as audit_checks
from minvar.store.audit.checks import Head
from minvar.store.audit.lookups import count_decisions
from minvar.store.audit.rows import any_bytes_as_text
from minvar.store.market_batches import Progress
from minvar.workflows.audit.history import HistoryCheck
from minvar.workflows.audit.present import present_problems
from minvar.workflows.audit.problems import Problem, shown
from minvar.workflows.service import Service

MOST_PROBLEMS = 20


@dataclass(frozen=True)
class Verification:
    ok: bool
    head: Head | None
    """None if tables or columns are missing, so that nothing could be checked."""
    known_head_event: int | None
    problems: list[Problem]
    """Oldest first. The check stops at `MOST_PROBLEMS`."""
    warnings: list[str]


def verify(
    service: Service, known_head: str | None = None, progress: Progress | None = None
) -> Verification:
    """`known_head` is any head printed earlier: all history up to it must still be there."""
    known_head = None if known_head is None else _checked_hash(known_head)
    with service.database.read() as connection, any_bytes_as_text(connection):
        if missing := list(audit_checks.missing_parts(connection)):
            lost = [Problem(table, f"Someone removed {part}.") for table, part in missing]
            return Verification(False, None, None, lost, [])
        head = audit_checks.chain_head(connection)
        with closing(_problems(connection, head, progress or (lambda *_: None))) as found:
            problems = list(islice(found, MOST_PROBLEMS))
        known = None if known_head is None else audit_checks.event_with_hash(connection, known_head)
        if known_head is not None and known is None:
            fault = (
                f"No event has the hash {known_head}. Events were cut off the end, the chain was "
                "rewritten, or the hash is of another database."
            )
            problems.insert(0, Problem("events", fault))
        return Verification(not problems, head, known, problems, _warnings(connection, head))


def _problems(connection: Connection, head: Head, progress: Progress) -> Generator[Problem]:
    total, sound = head.event_id + count_decisions(connection), True
    for problem in HistoryCheck(connection, lambda event: progress(event, total)).problems():
        sound = False
        yield problem
    # Against damaged history, every status that depends on it would look wrong as well.
    if sound:
        done = count(head.event_id + 1)
        yield from present_problems(connection, lambda: progress(next(done), total))


def _checked_hash(text: str) -> str:
    if not re.fullmatch("[0-9a-f]{64}", digest := text.strip().lower()):
        raise SettingsError(
            f"--head {shown(text)!r} is not a hash. Give all 64 digits, as `minvar audit verify` "
            "or an export's manifest showed them."
        )
    return digest


def _warnings(connection: Connection, head: Head) -> list[str]:
    warnings = []
    if missing := audit_checks.missing_triggers(connection):
        warnings.append(
            f"The triggers that refuse changes to history are missing or off: {name_some(missing)}."
        )
    if not head.event_id:
        warnings.append("The database has no events. Is it the one that you meant?")
    return warnings
