"""A portfolio's situation in one line, the same from `run`, `status` and the dashboard."""

from collections import Counter
from datetime import date
from shlex import quote

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.formats import counted
from minvar.store.orders import count_orders
from minvar.store.outbox import pending_messages
from minvar.trading.orders import OrderStatus
from minvar.trading.states import Status
from minvar.workflows.deciding.rebalance import Draft
from minvar.workflows.snapshot import Snapshot


def describe_decision(connection: Connection, snapshot: Snapshot) -> str:
    """Where the latest decision stands, and what would move it on."""
    decision, name = snapshot.latest, quote(snapshot.portfolio.name)
    if decision is None:
        return "no decision yet."
    counts = count_orders(connection, decision.id)
    size = f"turnover {decision.turnover:.3f}, {counted(counts.total(), 'order')}"
    head = f"the rebalance of {decision.day}"
    again = f"`minvar run {name} --again`"
    match decision.status:
        case Status.PROPOSED:
            return (
                f"{head} waits for approval ({size}). See `minvar orders {name}`, then "
                f"`minvar approve {name}` or `minvar reject {name} --reason TEXT`."
            )
        case Status.APPROVED | Status.SUBMITTED:
            return f"{head} is {decision.status} ({size}): {_awaited(connection, snapshot, counts)}"
        case Status.SETTLED:
            return f"{head} is settled ({size})."
        case Status.BLOCKED:
            return f"{head} is blocked. {decision.reason} Once that is put right: {again}."
    return f"{head} is {decision.status}: {decision.reason}."


def describe_rest(connection: Connection, snapshot: Snapshot, next_day: date) -> str:
    return f"{describe_decision(connection, snapshot)} Nothing is due until {next_day}."


def describe_pause(snapshot: Snapshot) -> str:
    resume = f"minvar portfolio resume {quote(snapshot.portfolio.name)}"
    return f"paused: nothing is decided or sent until `{resume}`."


def describe_draft(draft: Draft) -> str:
    proposal = draft.proposal
    blocked = f" It would be blocked. {draft.blocked_by}" if draft.blocked_by else ""
    return (
        f"would rebalance on {draft.inputs.day} (turnover {proposal.turnover:.3f}, "
        f"{counted(len(proposal.orders), 'order')}). Nothing was stored or sent.{blocked}"
    )


def _awaited(connection: Connection, snapshot: Snapshot, counts: Counter[OrderStatus]) -> str:
    mandate, name = snapshot.mandate, quote(snapshot.portfolio.name)
    for message in pending_messages(connection, snapshot.portfolio.id):
        if message.last_error:
            return f"delivery has failed and will be tried again. {message.last_error}"
        return "its orders wait in the outbox for the next run."
    tally = ", ".join(f"{counts[status]} {status}" for status in OrderStatus if counts[status])
    hint = ""
    if not broker_class(mandate.broker).can_poll:
        hint = f" Report fills with `minvar fills import {name} FILE`."
        if counts[OrderStatus.CANCELLING]:
            hint += f" Confirm the cancellations with `minvar cancel {name} --confirm`."
    return f"{tally}.{hint} What is unfilled after {mandate.order_days} trading days is given up."
