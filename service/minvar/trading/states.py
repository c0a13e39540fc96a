"""The life of a rebalance: each status that it can have, and which may follow which."""

from enum import StrEnum

from minvar.errors import ConflictError


class Status(StrEnum):
    PROPOSED = "proposed"
    APPROVED = "approved"
    SUBMITTED = "submitted"
    SETTLED = "settled"
    INCOMPLETE = "incomplete"
    BLOCKED = "blocked"
    REJECTED = "rejected"
    EXPIRED = "expired"


TRANSITIONS: dict[Status, tuple[Status, ...]] = {
    Status.PROPOSED: (Status.APPROVED, Status.BLOCKED, Status.REJECTED, Status.EXPIRED),
    # Orders can go stale before they ever reach the broker.
    Status.APPROVED: (Status.SUBMITTED, Status.INCOMPLETE),
    Status.SUBMITTED: (Status.SETTLED, Status.INCOMPLETE),
    # A late fill can complete a rebalance, and a cancelled fill can undo that.
    Status.INCOMPLETE: (Status.SETTLED,),
    Status.SETTLED: (Status.INCOMPLETE,),
    Status.BLOCKED: (),
    Status.REJECTED: (),
    Status.EXPIRED: (),
}

EXECUTING = (Status.APPROVED, Status.SUBMITTED)
IN_FLIGHT = (Status.PROPOSED, *EXECUTING)
ADOPTED = (*EXECUTING, Status.SETTLED, Status.INCOMPLETE)
"""Approved at some time, so that the recursion builds on it."""


def check_transition(current: Status, following: Status) -> None:
    """Raise ConflictError unless TRANSITIONS allows the move."""
    if following not in TRANSITIONS[current]:
        raise ConflictError(f"A rebalance that is {current} cannot become {following}.")
