"""Is all well, what waits for a person, and what happens next."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from enum import IntEnum
from shlex import quote
from typing import Literal

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.decision.decide import Universe, Waiting
from minvar.decision.draft import Draft
from minvar.decision.due import Due, next_rebalance, require_clean_data
from minvar.decision.preparation import require_ready
from minvar.decision.snapshot import Snapshot
from minvar.decision.trigger import describe_quiet_day
from minvar.errors import MinvarError
from minvar.formats import counted, name_some
from minvar.marketdata.calendar import ending_notice
from minvar.marketdata.wording import ask_for_ruling
from minvar.store.decisions import latest_and_adopted
from minvar.store.events import read_events
from minvar.store.orders import count_orders, orders_of
from minvar.store.outbox import pending_messages
from minvar.store.portfolios import get_portfolio, portfolio_names
from minvar.store.value_traded import value_traded
from minvar.trading.orders import OrderStatus
from minvar.trading.soundness import Remedy
from minvar.trading.states import Status
from minvar.trading.tracking import describe_shortfall
from minvar.workflows.access import snapshot_for_run
from minvar.workflows.broker_books import why_blocked
from minvar.workflows.concerns import AccountCheck, Concern, Kind, way_around_refusals
from minvar.workflows.corporate_actions import unruled_actions
from minvar.workflows.rebalance import describe_closed, due_now, gather_inputs, is_wound_up
from minvar.workflows.service import Service

State = Literal[
    "ok", "due", "waiting", "working", "paused", "approval", "incomplete",
    "frozen", "ruling", "blocked", "overdue", "failed", "closed", Kind,
]  # fmt: skip


class Level(IntEnum):
    """The exit codes of monitoring plug-ins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2


_LEVELS: dict[State, Level] = {
    "approval": Level.WARNING,
    "incomplete": Level.WARNING,
    "frozen": Level.WARNING,
    "blocked": Level.CRITICAL,
    "overdue": Level.CRITICAL,
    "failed": Level.CRITICAL,
}


@dataclass(frozen=True)
class PortfolioStatus:
    """A row of `minvar status`."""

    portfolio: str
    state: State
    level: Level
    message: str
    strategy: str
    broker: str
    data_through: date | None
    data_age: int | None
    """Trading days by which the data trails the last close."""
    last_rebalance: date | None
    next_rebalance: date | None
    """None while the first is still to be made."""
    decision_id: int | None
    decision_status: Status | None
    outbox_backlog: int
    as_of: date | None
    concerns: Sequence[Concern] = ()
    """What about the account needs a person, the gravest first. Any of them raises the level."""
    cash_weight: float | None = None
    gross_exposure: float | None = None
    """Both are fractions of equity, and None if that is not known."""
    gain: float | None = None
    threshold: float | None = None
    """With `--every auto`, after a day without a trade: what one would gain, and must."""


def all_statuses(service: Service) -> list[PortfolioStatus]:
    """Of every portfolio, from one state of the database."""
    with service.database.read() as connection:
        return [status_of(service, connection, name) for name in portfolio_names(connection)]


def status_of(service: Service, connection: Connection, name: str) -> PortfolioStatus:
    """Reads only: it neither writes nor calls a broker."""
    portfolio = get_portfolio(connection, name)
    latest, adopted = latest_and_adopted(connection, portfolio.id)
    data_day = data_age = earliest = unruled = soundness = review = None
    concerns: list[Concern] = []
    try:
        snapshot = snapshot_for_run(service, connection, name)
        earliest = None if is_wound_up(connection, snapshot) else next_rebalance(snapshot)
        if data_day := snapshot.data_day(snapshot.last_close):
            data_age = snapshot.calendar.sessions_between(data_day, snapshot.last_close)
        account = AccountCheck(connection, snapshot, earliest)
        state, message = _situation(service, connection, snapshot, earliest, account)
        concerns, soundness, review = account.concerns(), account.soundness, snapshot.review
        if unruled := unruled_actions(connection, snapshot):
            state = "ruling" if state in ("ok", "due") else state
            message = " ".join([message, *ask_for_ruling(unruled, [message])])
        if concerns:
            state = concerns[0].kind if state in ("ok", "closed") else state
            message = f"{message} {account.describe()}"
        if snapshot.lost_protections and not snapshot.in_flight:
            lost = ", ".join(snapshot.lost_protections)
            message = f"{message} The next rebalance needs approval, as an update loosened {lost}."
        if notice := ending_notice(snapshot.calendar, service.clock()):
            message = f"{message} {notice}"
    except MinvarError as error:
        # Such as a calendar whose holidays have run out. The other portfolios are still shown.
        state, message = "failed", str(error)
    return PortfolioStatus(
        name,
        state,
        _LEVELS.get(state, Level.WARNING if unruled or concerns else Level.OK),
        message,
        portfolio.mandate.strategy.name,
        portfolio.mandate.broker,
        data_day,
        data_age,
        adopted.day if adopted else None,
        earliest,
        latest.id if latest else None,
        latest.status if latest else None,
        len(pending_messages(connection, portfolio.id)),
        portfolio.as_of,
        concerns,
        soundness.cash_weight if soundness else None,
        soundness.gross if soundness else None,
        review.gain if review else None,
        review.threshold if review else None,
    )


def _situation(
    service: Service,
    connection: Connection,
    snapshot: Snapshot,
    earliest: date | None,
    account: AccountCheck,
) -> tuple[State, str]:
    if snapshot.portfolio.failure:
        return "failed", snapshot.portfolio.failure
    if snapshot.portfolio.paused:
        return "paused", describe_pause(snapshot)
    if flying := snapshot.in_flight:
        message = describe_decision(connection, snapshot)
        return "approval" if flying.status is Status.PROPOSED else "working", message
    if is_wound_up(connection, snapshot):
        return "closed", describe_closed(snapshot)
    lingering = _lingering(snapshot, account)
    if earliest and earliest > snapshot.last_close:
        message = describe_rest(connection, snapshot, earliest)
        if lingering == "incomplete" and not account.concerns():
            message = f"{message} {account.way_out(Remedy.REBALANCE)}"
        if not lingering and (frozen := _still_frozen(connection, snapshot)):
            return "frozen", f"{message} {frozen}"
        return lingering or "ok", message
    state, message = _while_due(connection, snapshot, earliest, account)
    if lingering:
        message = f"{describe_decision(connection, snapshot)} Now {message}"
    # Otherwise orders of unknown fate would stop it for good, with no more than a warning.
    can_be_late = account.holds_up_rebalance or not lingering
    if can_be_late and _is_overdue(service, connection, snapshot, earliest):
        return "overdue", message
    return lingering or state, message


def _lingering(snapshot: Snapshot, account: AccountCheck) -> State | None:
    """What the latest decision has left for a person to see to."""
    status = snapshot.latest.status if snapshot.latest else None
    if status is Status.BLOCKED and not snapshot.review:
        return "blocked"
    return "incomplete" if status is Status.INCOMPLETE and account.needs_finishing else None


def _still_frozen(connection: Connection, snapshot: Snapshot) -> str | None:
    """What the last rebalance or quiet day could not trade, and newer data has not put right."""
    adopted, day = snapshot.previous, snapshot.decision_day(snapshot.today)
    if not (adopted and day):
        return None
    looked = snapshot.review.as_decision(adopted) if snapshot.review else adopted
    if not (then := looked.frozen):
        return None
    mandate = adopted.mandate.model_copy(update={"excluded": snapshot.mandate.excluded})
    due = Due(day, Universe(mandate, adopted.left_out), adopted.history_start)
    now = gather_inputs(connection, snapshot, due).frozen
    still = sorted(then.keys() & now.keys() - snapshot.panel.delistings(day).keys())
    return f"Frozen: {name_some(still)}, as {now[still[0]].reason}" if still else None


def _while_due(
    connection: Connection, snapshot: Snapshot, earliest: date | None, account: AccountCheck
) -> tuple[State, str]:
    if account.holds_up_rebalance:
        return "waiting", "waiting: a rebalance is due, but the books may be wrong."
    try:
        due = due_now(snapshot, earliest)
        require_clean_data(snapshot, due)
        require_ready(snapshot, gather_inputs(connection, snapshot, due))
    except Waiting as reason:
        return "waiting", f"waiting: {reason}"
    return "due", f"due on the data of {due.day}: `minvar run` or the daemon will decide."


def _is_overdue(
    service: Service, connection: Connection, snapshot: Snapshot, earliest: date | None
) -> bool:
    """A portfolio that rests where `--as-of` left it is a simulation, and is never overdue."""
    calendar, since = snapshot.calendar, snapshot.portfolio.created_at
    if earliest:
        since = calendar.close(calendar.on_or_before(earliest))
    elif day := snapshot.data_day(snapshot.last_close):
        since = min(since, calendar.close(calendar.after(day, snapshot.mandate.data_lag + 1)))
    if earliest and (snapshot.requested or snapshot.mandate.closed):
        # What is asked for out of turn may have to wait for the next close.
        kind = "portfolio_updated" if snapshot.mandate.closed else "portfolio_rebalance_requested"
        asked = read_events(connection, portfolio_id=snapshot.portfolio.id, kinds=[kind])
        since = max([since, *(calendar.next_close(event.at) for event in asked[-1:])])
    grace = timedelta(hours=service.settings.overdue_after_hours)
    if snapshot.simulated or service.clock() <= since + grace:
        return False
    if earliest and (lag := snapshot.mandate.data_lag):
        # Data that may trail the close is not late until it trails by more.
        due_on, closed = (
            calendar.on_or_before(earliest),
            calendar.last_closed(service.clock() - grace),
        )
        is_to_come = (snapshot.decision_day(snapshot.last_close) or date.min) < due_on
        return not is_to_come or calendar.sessions_between(due_on, closed) >= lag
    return True


def describe_decision(connection: Connection, snapshot: Snapshot) -> str:
    """Where the latest decision stands, and what would move it on."""
    decision, name = snapshot.latest, quote(snapshot.portfolio.name)
    if decision is None:
        return "no decision yet."
    counts = count_orders(connection, decision.id)
    trading = describe_trading(decision.turnover, value_traded(connection, decision.id))
    size = f"{trading}, {counted(counts.total(), 'order')}"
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
            reason = why_blocked(connection, snapshot, decision)
            return f"{head} is blocked. {reason} Once that is put right: {again}."
        case Status.INCOMPLETE:
            # The stored reason knows nothing of late fills.
            orders = orders_of(connection, decision.id)
            told = f"{head} is incomplete: {describe_shortfall(orders) or decision.reason}."
            return " ".join(filter(None, [told, way_around_refusals(snapshot, orders)]))
    return f"{head} is {decision.status}: {decision.reason}."


def describe_trading(turnover: float, traded: float | None) -> str:
    return f"turnover {turnover:.3f}" + ("" if traded is None else f", value traded {traded:.3f}")


def describe_rest(connection: Connection, snapshot: Snapshot, next_day: date) -> str:
    if review := snapshot.review:
        last = describe_quiet_day(review.day, review.gain, review.threshold)
    else:
        last = describe_decision(connection, snapshot)
    return f"{last} Nothing is due until {next_day}."


def describe_pause(snapshot: Snapshot) -> str:
    resume = f"minvar portfolio resume {quote(snapshot.portfolio.name)}"
    return f"paused: nothing is decided or sent until `{resume}`."


def describe_draft(draft: Draft) -> str:
    proposal = draft.proposal
    blocked = f" It would be blocked. {draft.blocked_by}" if draft.blocked_by else ""
    trading = describe_trading(proposal.turnover, proposal.value_traded)
    return (
        f"would rebalance on {draft.inputs.day} ({trading}, "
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
    days = counted(mandate.order_days, "trading day")
    return f"{tally}.{hint} What is unfilled after {days} is given up."
