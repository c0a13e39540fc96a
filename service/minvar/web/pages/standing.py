"""One portfolio at a glance, as the overview and its own page show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from sqlalchemy import Connection

from minvar.decision.snapshot import Decision, Freeze, Portfolio, Snapshot
from minvar.marketdata.schedule import Schedule
from minvar.store.orders import count_orders
from minvar.store.value_traded import value_traded
from minvar.trading.states import EXECUTING, Status
from minvar.web.advice import Step, steps_in
from minvar.workflows.access import take_snapshot
from minvar.workflows.concerns import DOUBTS, Kind
from minvar.workflows.holdings import Holdings, holdings_of
from minvar.workflows.service import Service
from minvar.workflows.status import Level, PortfolioStatus, status_of

_HOLDING_NOTHING_UP = {"ok", "frozen", "ruling", *get_args(Kind)} - set(DOUBTS)


@dataclass(frozen=True)
class Standing:
    """One portfolio at a glance."""

    snapshot: Snapshot
    status: PortfolioStatus
    holdings: Holdings
    orders: int
    """Of the latest decision."""
    value_traded: float | None
    """Of the rebalance in flight, if there is one."""

    @property
    def portfolio(self) -> Portfolio:
        return self.snapshot.portfolio

    @property
    def proposal(self) -> Decision | None:
        latest = self.snapshot.latest
        return latest if latest and latest.status is Status.PROPOSED else None

    @property
    def under_way(self) -> Decision | None:
        latest = self.snapshot.latest
        return latest if latest and latest.status in EXECUTING else None

    @property
    def held(self) -> list[str]:
        return [position.symbol for position in self.holdings.positions]

    @property
    def steps(self) -> list[Step]:
        """The pages that do what its message advises."""
        return steps_in(self.status.message, self.portfolio.name)

    @property
    def auto(self) -> bool:
        """Whether it looks at each close, and trades only when that pays."""
        return Schedule.parse(self.portfolio.mandate.every).is_auto

    @property
    def needs_a_person(self) -> bool:
        return needs_a_person(self.status)

    @property
    def on_schedule(self) -> bool:
        """Some states need a person, but hold up no rebalance."""
        return self.status.state in _HOLDING_NOTHING_UP and not self.portfolio.closed

    @property
    def goes_on(self) -> bool:
        rests = self.status.state in ("paused", "closed")
        return self.on_schedule or not (self.needs_a_person or rests)

    @property
    def tone(self) -> str | None:
        """Of its notice, where the state alone would make light of it."""
        if self.status.level is Level.CRITICAL:
            return "bad"
        return "warn" if self.needs_a_person or self.snapshot.lost_protections else None

    @property
    def frozen(self) -> Mapping[str, Freeze]:
        """What the last rebalance could not trade, unless all is well since."""
        adopted = self.snapshot.adopted
        return adopted.frozen if adopted and self.status.state != "ok" else {}


def needs_a_person(status: PortfolioStatus) -> bool:
    """A pause lowers the level, but must not hide a proposal."""
    return status.level > Level.OK or status.decision_status is Status.PROPOSED


def standing_of(
    service: Service, connection: Connection, name: str, status: PortfolioStatus | None = None
) -> Standing:
    snapshot = take_snapshot(service, connection, name)
    latest, flying = snapshot.latest, snapshot.in_flight
    orders = count_orders(connection, latest.id).total() if latest else 0
    traded = value_traded(connection, flying.id) if flying else None
    status = status or status_of(service, connection, name)
    return Standing(snapshot, status, holdings_of(service, connection, name), orders, traded)
