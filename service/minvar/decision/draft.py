"""A proposal on its way to the record: held against the limits, and with notes for its reader."""

from dataclasses import dataclass
from datetime import timedelta
from math import fsum

from minvar.decision.due import Due
from minvar.decision.inputs import (
    Inputs,
)
from minvar.decision.proposal import Proposal
from minvar.decision.snapshot import Snapshot
from minvar.formats import counted, name_some
from minvar.trading.account import Account
from minvar.trading.limits import Check, Exposure, check_against_broker, check_limits, exposure_of
from minvar.trading.states import Status


@dataclass(frozen=True)
class Draft:
    """A decision that is not on record yet."""

    inputs: Inputs
    proposal: Proposal
    checks: list[Check]
    notes: list[str]
    ledger_id: int

    @property
    def blocked_by(self) -> str:
        return " ".join(
            f"Over the {check.name} limit of {check.limit:,.10g}: {check.detail}."
            for check in self.checks
            if not check.passed
        )


def check(
    snapshot: Snapshot, inputs: Inputs, proposal: Proposal, at_broker: Account | None
) -> list[Check]:
    """Each limit that applies, passed or not. `at_broker` is the broker's own books, if shown."""
    limits, valued = inputs.mandate.limits, proposal.valuation
    if valued.equity is None:
        gross = fsum(abs(row.target_weight) for row in proposal.rows)
        return check_limits(limits, Exposure(proposal.turnover, gross))
    between = snapshot.calendar.sessions_between
    age_on = {day: between(day, snapshot.last_close) for day in set(valued.price_days.values())}
    ages = {symbol: age_on[day] for symbol, day in valued.price_days.items()}
    turnover, gross = exposure_of(proposal.orders, valued.account, valued.prices, valued.equity)
    checks = check_limits(limits, Exposure(turnover, gross, proposal.orders, ages))
    if at_broker is not None:
        checks += check_against_broker(
            limits,
            inputs.account,
            at_broker,
            valued.equity,
            inputs.portfolio,
            inputs.mandate.other_holdings,
        )
    return checks


def notes_since_last(snapshot: Snapshot, due: Due) -> list[str]:
    """What has happened since the last approved decision that a reader of this one should know."""
    adopted, notes = snapshot.adopted, []
    first = adopted.day + timedelta(days=1) if adopted else due.history_start
    sessions = snapshot.calendar.sessions(first, due.day)
    if due.mandate.zero_halts and (halts := snapshot.panel.bridged(due.mandate.symbols, sessions)):
        notes.append(f"Bridged {counted(sum(halts.values()), 'halted day')}: {name_some(halts)}.")
    if lost := snapshot.lost_protections:
        notes.append(f"It needs approval, as an update took away: {', '.join(lost)}.")
    if adopted and adopted.status is Status.INCOMPLETE:
        notes.append(
            f"The rebalance of {adopted.day} was incomplete. These orders take it that nothing "
            "filled beyond the fills on record."
        )
    return notes
