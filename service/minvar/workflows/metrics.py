"""Prometheus metrics. All come from the database, so that every replica tells the same."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from functools import cache
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import Connection, func, select

from minvar.errors import StoreError
from minvar.store.events import get_mark
from minvar.store.tables import events
from minvar.workflows.concerns import Kind
from minvar.workflows.recent_statuses import recent_statuses
from minvar.workflows.service import Service
from minvar.workflows.status import PortfolioStatus, State

_PATIENCE_SECONDS = 5
"""Half of the time that Prometheus gives a scrape by default."""
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_FAILURES = (
    "run_failed",
    "delivery_failed",
    "rebalance_blocked",
    "rebalance_incomplete",
    "fills_flagged",
    "file_rejected",
)


def _timestamp(day: date | None) -> float | None:
    return datetime.combine(day, time(), UTC).timestamp() if day else None


_PER_PORTFOLIO: dict[str, tuple[str, Callable[[PortfolioStatus], float | None]]] = {
    "minvar_portfolio_level": (
        "0 well, 1 warning, 2 critical, as from `minvar status`.",
        lambda status: status.level,
    ),
    "minvar_data_age_trading_days": (
        "Trading days by which the data trails the last close.",
        lambda status: status.data_age,
    ),
    "minvar_last_rebalance_timestamp_seconds": (
        "The trading day of the last approved rebalance, at 00:00 UTC.",
        lambda status: _timestamp(status.last_rebalance),
    ),
    "minvar_next_rebalance_timestamp_seconds": (
        "The trading day of the next rebalance, at 00:00 UTC.",
        lambda status: _timestamp(status.next_rebalance),
    ),
    "minvar_cash_weight": ("Cash, as a fraction of equity.", lambda status: status.cash_weight),
    "minvar_gross_exposure": (
        "Longs plus shorts, as a fraction of equity.",
        lambda status: status.gross_exposure,
    ),
    "minvar_gain_over_threshold": (
        "With `--every auto`, how near a trade was at the last close. It trades above 1.",
        lambda status: status.gain and status.threshold and status.gain / status.threshold,
    ),
    "minvar_approvals_waiting": (
        "1 while a rebalance waits for approval.",
        lambda status: status.decision_status == "proposed",
    ),
    "minvar_outbox_backlog": (
        "Messages that have not reached the broker.",
        lambda status: status.outbox_backlog,
    ),
}


@dataclass
class _Reading(Collector):
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


def render_metrics(service: Service) -> bytes:
    """The text format. While the database is away, `minvar_database_up 0` is all it holds."""
    try:
        recent = recent_statuses(service, _PATIENCE_SECONDS)
        behind = "Portfolios whose figures are still being worked out, and so are old or absent."
        families: list[Metric] = [
            GaugeMetricFamily("minvar_portfolios_behind", behind, recent.behind)
        ]
        with service.database.read() as connection:
            families += [_failures(connection), *_sources(service, connection)]
        of_portfolios = "".join(_portfolios(recent.statuses))
    except StoreError:
        families, of_portfolios = [], ""
    up = GaugeMetricFamily("minvar_database_up", "1 if the database answers.", bool(families))
    return generate_latest(_Reading([up, *families])) + of_portfolios.encode()


def _portfolios(statuses: Sequence[PortfolioStatus]) -> Iterator[str]:
    """Written here, as the library takes seconds for the 40 lines each of 10,000 portfolios."""
    named = [(status.portfolio.translate(_ESCAPES), status) for status in statuses]
    yield _heading("minvar_portfolio_state", "1 for the state that it is in.")
    for name, status in named:
        yield name.join(_flags("state", get_args(State), frozenset([status.state])))
    yield _heading("minvar_portfolio_concern", "1 for each that is raised.")
    for name, status in named:
        yield name.join(
            _flags("concern", get_args(Kind), frozenset(c.kind for c in status.concerns))
        )
    for metric, (meaning, measure) in _PER_PORTFOLIO.items():
        yield _heading(metric, meaning)
        for name, status in named:
            if (value := measure(status)) is not None:
                yield f'{metric}{{portfolio="{name}"}} {float(value)!r}\n'


def _heading(metric: str, meaning: str) -> str:
    return generate_latest(_Reading([GaugeMetricFamily(metric, meaning)])).decode()


@cache
def _flags(label: str, values: tuple[str, ...], raised: frozenset[str]) -> list[str]:
    """A line for each value, cut where the portfolio's name goes."""
    lines = (
        f'minvar_portfolio_{label}{{portfolio="\0",{label}="{value}"}} {float(value in raised)}\n'
        for value in values
    )
    return "".join(lines).split("\0")


def _failures(connection: Connection) -> Metric:
    query = select(events.c.kind, func.count()).where(events.c.kind.in_(_FAILURES))
    counts = dict(connection.execute(query.group_by(events.c.kind)).all())
    family = CounterMetricFamily("minvar_failures", "Failures on record.", labels=["kind"])
    for kind in _FAILURES:
        family.add_metric([kind], counts.get(kind, 0))
    return family


def _sources(service: Service, connection: Connection) -> Iterator[Metric]:
    up = GaugeMetricFamily("minvar_source_up", "1 if its last fetch worked.", labels=["source"])
    success = GaugeMetricFamily(
        "minvar_source_last_success_timestamp_seconds", "When a fetch worked.", labels=["source"]
    )
    for name in service.settings.sources:
        if mark := get_mark(connection, f"source:{name}"):
            up.add_metric([name], not mark["error"])
            if mark["last_success"]:
                success.add_metric([name], datetime.fromisoformat(mark["last_success"]).timestamp())
    yield from (up, success)
