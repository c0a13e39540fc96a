"""Portfolios: their status and settings, and creating, changing, pausing and closing them."""

from datetime import date, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import Field, StrictBool

from minvar.errors import SettingsError
from minvar.store.portfolios import all_portfolios, get_portfolio
from minvar.trading.mandate import Mandate
from minvar.web.api.decisions import RunOutcome
from minvar.web.api.mandates import MandateSettings, differences, naming_fields
from minvar.web.api.writes import NO_DRY_RUN, NO_QUERY, Writing, keyed
from minvar.web.backend import Visiting
from minvar.web.links import Name, portfolio_link
from minvar.web.schemas import (
    NO_FIELDS,
    NO_REMARK,
    Amount,
    Body,
    Exact,
    Label,
    NoFields,
    Remark,
    Reply,
    Symbol,
    Trial,
)
from minvar.workflows import portfolios as workflows
from minvar.workflows.recent_statuses import recent_statuses
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.service import Service
from minvar.workflows.status import Level, PortfolioStatus

router = APIRouter(tags=["portfolios"])


class NewPortfolio(Body):
    name: Label
    cash: Amount
    mandate: MandateSettings = MandateSettings()
    paused: StrictBool = Field(
        False, description="Decide nothing until resumed, as when positions are still to come."
    )


class Amendment(Body):
    mandate: MandateSettings = MandateSettings()
    add: list[Symbol] = Field([], description="To the universe.")
    remove: list[Symbol] = Field([], description="From the universe.")
    upgrade: StrictBool = Field(False, description="Move to the newest method revision.")


class ServiceStatus(Reply):
    level: Level
    """0 all is well, 1 something waits for a person, 2 something is blocked, failed or overdue."""
    problems: list[str]
    """Faults of the daemon itself."""
    portfolios: list[PortfolioStatus]


class Portfolio(Reply):
    id: int
    name: str
    created_at: datetime
    paused: bool
    cash: Exact
    as_of: date | None
    failure: str | None
    mandate: Mandate
    closed: bool
    """It sells all that it may, and then rests."""


class SettingChange(Reply):
    setting: str
    """Its path in the mandate, such as `constraints.max_weight`."""
    old: Any
    new: Any


class Amended(Reply):
    portfolio: Portfolio
    changes: list[SettingChange]
    lost_protections: list[str]
    """By their command-line options. If there are any, the next rebalance needs approval."""
    notes: list[str]


@router.get("/status")
def status(visit: Visiting) -> ServiceStatus:
    """Is all well, what waits for a person, and what happens next."""
    statuses, problems = recent_statuses(visit.service).statuses, visit.problems()
    worst = Level.CRITICAL if problems else max((s.level for s in statuses), default=Level.OK)
    return ServiceStatus(level=worst, problems=problems, portfolios=statuses)


@router.get("/portfolios")
def portfolios(visit: Visiting) -> list[Portfolio]:
    with visit.service.database.read() as connection:
        return [Portfolio.model_validate(each) for each in all_portfolios(connection)]


@router.post("/portfolios", status_code=201, **keyed(Portfolio))
def create_portfolio(write: Writing, new: NewPortfolio, how: Annotated[Trial, Query()]) -> Response:
    """Unless it is created paused, it is due at once."""

    def work(service: Service) -> Portfolio:
        settings, _ = new.mandate.changes_to(Mandate())
        created = workflows.create_portfolio(
            service,
            new.name,
            new.cash,
            settings,
            paused=new.paused,
            remote=True,
            dry_run=how.dry_run,
        )
        return Portfolio.model_validate(created)

    with naming_fields():
        response = write.once(work, dry_run=how.dry_run, status=201)
    if not how.dry_run:
        response.headers["Location"] = f"/v1{portfolio_link(new.name)}"
        write.visit.wake_daemon()
    return response


@router.get("/portfolios/{name}")
def portfolio(visit: Visiting, name: Name) -> Portfolio:
    return _read(visit.service, name)


@router.patch("/portfolios/{name}", **keyed(Amended))
def update_portfolio(
    write: Writing, name: Name, amendment: Amendment, how: Annotated[Trial, Query()]
) -> Response:
    """Change settings or the universe, from the next decision on. A waiting proposal expires."""
    if not amendment.model_fields_set:
        raise SettingsError("Give something to change: mandate, add, remove or upgrade.")

    def work(service: Service) -> Amended:
        changes, resets = amendment.mandate.changes_to(_read(service, name).mandate)
        done = workflows.update_portfolio(
            service,
            name,
            changes,
            amendment.add,
            amendment.remove,
            resets,
            upgrade=amendment.upgrade,
            remote=True,
            dry_run=how.dry_run,
        )
        changed = differences(done.old, done.new)
        return Amended(
            portfolio=Portfolio.model_validate(done.portfolio),
            changes=[SettingChange(setting=path, old=old, new=new) for path, old, new in changed],
            lost_protections=list(done.lost),
            notes=list(done.notes),
        )

    with naming_fields():
        response = write.once(work, dry_run=how.dry_run)
    write.visit.wake_daemon()
    return response


@router.post("/portfolios/{name}/pause", **keyed(Portfolio, NO_DRY_RUN))
def pause(write: Writing, name: Name, remark: Remark = NO_REMARK) -> Response:
    """Decide and send nothing until resumed. Orders that the broker has stay with it."""
    return write.once(lambda service: _set_paused(service, name, True, remark))


@router.post("/portfolios/{name}/resume", **keyed(Portfolio, NO_DRY_RUN))
def resume(write: Writing, name: Name, remark: Remark = NO_REMARK) -> Response:
    response = write.once(lambda service: _set_paused(service, name, False, remark))
    write.visit.deliver(name)
    return response


@router.post("/portfolios/{name}/close", **keyed(RunOutcome, NO_QUERY))
def close_portfolio(write: Writing, name: Name, _: NoFields = NO_FIELDS) -> Response:
    """Sell everything, and then rest. The sale is a rebalance, with its approval and limits."""

    def work(service: Service) -> RunOutcome:
        closed = workflows.close_portfolio(service, name)
        return RunOutcome.of(run_portfolio(service, name, Request(closed.as_of)))

    try:
        return write.once(work)
    finally:
        write.visit.wake_daemon()


@router.post("/portfolios/{name}/reopen", **keyed(Portfolio, NO_QUERY))
def reopen_portfolio(write: Writing, name: Name, _: NoFields = NO_FIELDS) -> Response:
    """It is due at once, with the settings that it had."""

    def work(service: Service) -> Portfolio:
        workflows.reopen_portfolio(service, name)
        return _read(service, name)

    response = write.once(work)
    write.visit.wake_daemon()
    return response


def _set_paused(service: Service, name: str, paused: bool, remark: Remark) -> Portfolio:
    workflows.pause_portfolio(service, name, paused, remark.reason)
    return _read(service, name)


def _read(service: Service, name: str) -> Portfolio:
    with service.database.read() as connection:
        return Portfolio.model_validate(get_portfolio(connection, name))
