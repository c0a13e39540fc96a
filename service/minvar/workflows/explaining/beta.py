"""The β coefficients: how much of a decision's weights each earlier estimate still makes up."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from sqlalchemy import Connection

from minvar.decision.allocation import Universe
from minvar.estimation.recursion import beta_from_psi
from minvar.estimation.strategies.chain import pack_stops, unpack_stops
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, State
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.history import StoredHistory
from minvar.store.audit.lookups import lineage
from minvar.store.decisions import Decision
from minvar.store.market import load_panel
from minvar.workflows.service import Service


@dataclass(frozen=True)
class Beta:
    day: date | None
    """Of the rebalance whose sample weights have this share. None for the target."""
    share: float


def betas_of(service: Service, connection: Connection, decision: Decision) -> list[Beta]:
    """The target first, then oldest to newest. Empty for a strategy without the recursion."""
    if decision.psi is None or decision.beta0 is None:
        return []
    if decision.mandate.strategy.name.endswith("-reestimated"):
        path = _recomputed_path(service, connection, decision)
    else:
        path = _recorded_path(connection, decision)
    days = [None, *(day for day, _ in path)]
    shares = beta_from_psi([psi for _, psi in path]).tolist()
    return [Beta(day, share) for day, share in zip(days, shares, strict=True)]


def calendar_then(decision: Decision) -> Calendar:
    """With the closures that were set when it was made."""
    return get_calendar(decision.mandate.calendar, tuple(decision.details["closures"]))


def _recorded_path(connection: Connection, decision: Decision) -> list[tuple[date, float]]:
    """Each ψ since the recursion last began from the target."""
    path = []
    for link in lineage(connection, decision):
        own = {"day": link.day.isoformat(), "psi": link.psi, "restarted": link.details["restarted"]}
        # After a change of universe, the replayed steps stand in for the earlier decisions.
        for made in [own, *reversed(link.details["replayed"])]:
            path.append((date.fromisoformat(made["day"]), made["psi"]))
            if made["restarted"]:
                return path[::-1]
    return path[::-1]


def _recomputed_path(
    service: Service, connection: Connection, decision: Decision
) -> list[tuple[date, float]]:
    """These strategies revise every earlier ψ at each step, and store only the last."""
    panel = service.market.current(connection)
    corrected = panel.changed_since(decision.batch_id)
    if corrected and corrected <= decision.day:
        panel = load_panel(connection, decision.batch_id)
    universe, calendar = Universe(decision.mandate, decision.left_out), calendar_then(decision)
    symbols, sessions = universe.estimated, calendar.sessions(decision.history_start, decision.day)
    history = StoredHistory(panel, symbols, sessions, calendar, decision.mandate.zero_halts)
    stops = unpack_stops(decision.state["carried"]["stops"])
    before = None
    if earlier := stops[:-1]:
        # Of a state they read only where the rebalances fell, and that its loss was not 0.
        carried = {"loss": 1.0, "stops": pack_stops(earlier)}
        before = State(earlier[-1], np.zeros(len(symbols)), carried)
    with blas_threads(len(symbols)):
        psis = universe.step(before, history, Cache()).diagnostics.psi_path
    return [(sessions[stop - 1].item(), psi) for stop, psi in zip(stops, psis, strict=True)]
