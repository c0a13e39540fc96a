"""Telling people what needs them, through Apprise.

Each address has its own place in the event log, so one that is down misses nothing and makes no
other hear anything twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from shlex import quote

import structlog
from sqlalchemy import Connection, select

from minvar.errors import MissingExtraError, SettingsError
from minvar.formats import printable
from minvar.marketdata.wording import explain_held, name_held
from minvar.settings import Settings
from minvar.store.decisions import get_decision
from minvar.store.events import Event, get_mark, newest_event_id, read_events, set_mark
from minvar.store.portfolios import get_portfolio
from minvar.store.tables import portfolios
from minvar.store.value_traded import value_traded
from minvar.trading.states import EXECUTING, Status
from minvar.workflows.access import snapshot_for_run
from minvar.workflows.concerns import DOUBTS
from minvar.workflows.corporate_actions import unruled_actions
from minvar.workflows.service import Service
from minvar.workflows.status import Level, PortfolioStatus, all_statuses, describe_trading

_log = structlog.get_logger()

_HEADLINES = {
    "rebalance_proposed": "a rebalance needs approval",
    "rebalance_blocked": "a rebalance is blocked",
    "rebalance_incomplete": "a rebalance ended incomplete",
    "run_failed": "a run failed",
    "delivery_failed": "orders could not be delivered",
    "fills_flagged": "a fill is flagged",
    "portfolio_overdue": "a rebalance is overdue",
    "ruling_needed": "a split or dividend is held",
    "concern_raised": "the account needs attention",
    "concern_cleared": "a concern is cleared",
    "file_rejected": "a file was rejected",
}
_MOST_LINES = 20
_LONGEST_LINE = 800
_MOST_PARTS = 5
"""A notice is cut to this many times the service's limit: a backlog is not a hundred SMS."""
_SHORTEST_NOTICE = "A notice could not be sent. See `minvar status`."


@dataclass
class Sender:
    """One address of `notify_urls`."""

    send: Callable[[str], bool]
    """Sends a text, in parts if the service needs that, and tells whether all were taken."""
    room: int
    """How many characters of news it is sent at a time."""
    failed: bool = False
    """Whether the last notice was not taken."""


def open_senders(settings: Settings) -> list[Sender]:
    """One for each of `notify_urls`. Nothing is sent."""
    return [
        _sender(number, url.get_secret_value())
        for number, url in enumerate(settings.notify_urls, start=1)
    ]


def start_listening(service: Service, senders: Sequence[Sender]) -> None:
    """An address that is new hears of what happens from now on, and not of all history."""
    for number in range(1, len(senders) + 1):
        with service.database.write(service.actor) as transaction:
            if get_mark(transaction.connection, _cursor(number)) is None:
                set_mark(transaction, _cursor(number), newest_event_id(transaction.connection))


def send_news(service: Service, number: int, sender: Sender) -> bool:
    """Send all that the address has not heard, as one notice. False if it was not taken."""
    with service.database.lock(_cursor(number), wait=False) as held:
        if not held:
            return True
        with service.database.read() as connection:
            heard = get_mark(connection, _cursor(number)) or 0
            newest = newest_event_id(connection)
            text = digest(connection, heard, sender.room)
        if text and not _deliver(number, sender, text):
            return False
        if newest != heard:
            with service.database.write(service.actor) as transaction:
                set_mark(transaction, _cursor(number), newest)
    return True


def record_overdue(service: Service, statuses: Sequence[PortfolioStatus] | None = None) -> None:
    """Nothing happens when a rebalance is missed, so this makes an event of it, once.

    The same goes for a held split or dividend and for a concern, which are verdicts, not changes.
    """
    for status in all_statuses(service) if statuses is None else statuses:
        _record_concerns(service, status)
        if status.level > Level.OK and status.state != "failed":
            _record_rulings_needed(service, status.portfolio)
        if status.state != "overdue":
            continue
        mark, missed = f"overdue:{status.portfolio}", str(status.next_rebalance)
        with service.database.write(service.actor) as transaction:
            if get_mark(transaction.connection, mark) != missed:
                set_mark(transaction, mark, missed)
                transaction.record(
                    "portfolio_overdue",
                    {"day": status.next_rebalance, "reason": status.message},
                    portfolio_id=get_portfolio(transaction.connection, status.portfolio).id,
                )


def digest(connection: Connection, after: int, room: int = _MOST_LINES * _LONGEST_LINE) -> str:
    """A line for each piece of news after that event, newest first. Empty if there is none.

    What does not fit in `room` characters is counted in a last line.
    """
    events = read_events(connection, after=after, kinds=list(_HEADLINES))
    if not events:
        return ""
    names = dict(connection.execute(select(portfolios.c.id, portfolios.c.name)).all())
    news: dict[tuple[str, str], str] = {}
    for event in reversed(events):
        subject = names[event.portfolio_id] if event.portfolio_id else event.payload["file"]
        if (detail := _detail(connection, event, subject)) is not None:
            line = f"{subject}: {_HEADLINES[event.kind]} ({event.at:%Y-%m-%d %H:%M} UTC). {detail}"
            # A failed delivery is also a failed run, and a fault that comes and goes is one fault.
            news.setdefault((subject, detail), printable(line)[: min(room, _LONGEST_LINE)])
    lines = list(news.values())[:_MOST_LINES]
    lines = lines[: sum(length <= room for length in accumulate(map(len, lines)))]
    if len(news) > len(lines):
        lines.append(f"... and {len(news) - len(lines)} more. See `minvar status`.")
    return "\n".join(lines)


def _deliver(number: int, sender: Sender, text: str) -> bool:
    """A text that is refused twice gives way to one short line, lest it hold up all later news.

    Apprise does not know every limit, and does not tell a refusal from an outage. An address that
    is down takes neither text, and so misses nothing.
    """
    taken = sender.send(text)
    if not taken and sender.failed and sender.send(_SHORTEST_NOTICE):
        _log.warning("notice refused, and a short one sent instead", address=number, notice=text)
        taken = True
    sender.failed = not taken
    return taken


def _record_concerns(service: Service, status: PortfolioStatus) -> None:
    """Once when each is raised, and once when it is cleared."""
    mark, raised = f"concerns:{status.portfolio}", {c.kind: c.message for c in status.concerns}
    with service.database.read() as connection:
        told = set(get_mark(connection, mark) or ())
    if raised.keys() <= told and not _cleared(status, told):
        return
    with service.database.write(service.actor) as transaction:
        told = set(get_mark(transaction.connection, mark) or ())
        cleared = _cleared(status, told)
        news = [("concern_cleared", kind, f"It is no longer {kind}.") for kind in sorted(cleared)]
        news += [
            ("concern_raised", kind, text) for kind, text in raised.items() if kind not in told
        ]
        set_mark(transaction, mark, sorted((told | raised.keys()) - cleared) or None)
        portfolio_id = get_portfolio(transaction.connection, status.portfolio).id
        for event, kind, reason in news:
            payload = {"concern": kind, "reason": reason}
            transaction.record(event, payload, portfolio_id=portfolio_id)


def _cleared(status: PortfolioStatus, told: set[str]) -> set[str]:
    """The account is not judged in full while orders are at work, or the books are in doubt."""
    raised = {concern.kind for concern in status.concerns}
    if status.state == "failed":
        return set()
    if status.decision_status in EXECUTING or not raised.isdisjoint(DOUBTS):
        return told.intersection(DOUBTS) - raised
    return told - raised


def _record_rulings_needed(service: Service, name: str) -> None:
    with service.database.read() as connection:
        snapshot = snapshot_for_run(service, connection, name)
        unruled = {name_held(held): held for held in unruled_actions(connection, snapshot)}
        if unruled.keys() <= set(get_mark(connection, f"unruled:{name}") or ()):
            return
    with service.database.write(service.actor) as transaction:
        told = get_mark(transaction.connection, f"unruled:{name}") or ()
        set_mark(transaction, f"unruled:{name}", list(unruled))
        for held in (held for key, held in unruled.items() if key not in told):
            payload = {"day": held.action.day, "reason": explain_held(held)}
            transaction.record("ruling_needed", payload, portfolio_id=snapshot.portfolio.id)


def _sender(number: int, url: str) -> Sender:
    try:
        import apprise
    except ImportError:
        raise MissingExtraError("The setting notify_urls", "notify") from None
    target = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
    if not target.add(url):
        raise SettingsError(
            f"Address {number} of notify_urls is not an Apprise URL. They look like "
            "mailtos://USER:PASSWORD@example.com or slack://TOKEN/CHANNEL."
        )
    for server in target:
        # By default Apprise passes a long text on whole, for the service to refuse.
        if server.overflow_mode == "upstream":
            server.overflow_mode = apprise.OverflowMode.SPLIT

    def send(text: str) -> bool:
        # Declared as text, it is escaped for services that take HTML.
        return bool(
            target.notify(text, "minvar needs attention", notify_type="warning", body_format="text")
        )

    return Sender(send, _MOST_PARTS * min(server.body_maxlen for server in target))


def _cursor(number: int) -> str:
    return f"notices:{number}"


def _detail(connection: Connection, event: Event, name: str) -> str | None:
    """None for a proposal that no longer waits for anybody."""
    if event.kind != "rebalance_proposed":
        return str(event.payload["reason"])
    decision = get_decision(connection, event.decision_id or 0)
    if decision.status is not Status.PROPOSED:
        return None
    trading = describe_trading(decision.turnover, value_traded(connection, decision.id))
    return (
        f"It is of {decision.day}, with {trading}. See "
        f"`minvar orders {quote(name)}`, then `minvar approve {quote(name)}`."
    )
