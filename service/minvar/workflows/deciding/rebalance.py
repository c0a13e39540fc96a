"""Making a decision and putting it on record."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from math import fsum
from typing import Any

from minvar import __version__
from minvar.brokers.base import BrokerAccount
from minvar.decision.allocation import Waiting
from minvar.errors import ConflictError
from minvar.estimation.degeneracy import ShortSampleError
from minvar.formats import counted, name_some
from minvar.store.accounts import newest_entry_id
from minvar.store.decisions import Decision, add_decision, latest_decision
from minvar.store.orders import add_orders
from minvar.store.portfolios import set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import Account
from minvar.trading.limits import Check, Exposure, check_against_broker, check_limits, exposure_of
from minvar.trading.states import Status
from minvar.workflows.deciding.approval import adopt, drop_proposal
from minvar.workflows.deciding.due import Due
from minvar.workflows.deciding.estimate_cache import Estimates
from minvar.workflows.deciding.inputs import gather_inputs, require_clean_data
from minvar.workflows.deciding.proposal import Inputs, Proposal, propose
from minvar.workflows.service import Service
from minvar.workflows.setup.mandates import check_fit, check_known
from minvar.workflows.snapshot import Snapshot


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


def draft_decision(
    service: Service, snapshot: Snapshot, due: Due, ask_broker: Callable[[], BrokerAccount | None]
) -> Draft:
    """Compute outside any write transaction, so that other portfolios are not held up."""
    portfolio_id, mandate = snapshot.portfolio.id, due.mandate
    reading = (mandate.doubts, mandate.zero_halts, snapshot.calendar, due.history_start)
    basis = (mandate.strategy, due.universe.estimated, *reading)
    fresh = Estimates(basis, len(mandate.symbols))
    estimates = service.estimates.take(portfolio_id, fresh, snapshot.panel)
    try:
        require_clean_data(snapshot, due, estimates.checked_through)
        with service.database.read() as connection:
            inputs = gather_inputs(connection, snapshot, due)
            ledger_id = newest_entry_id(connection, portfolio_id)
        inputs.require_sure_equity()
    except Waiting:
        service.estimates.keep(portfolio_id, estimates)
        raise
    if snapshot.adopted is None:
        # The portfolio may have been created before there was data to check it against.
        check_known(mandate, {*snapshot.panel.symbols, *inputs.account.positions})
        check_fit(mandate, snapshot.calendar, due.day)
    at_broker = ask_broker()
    try:
        proposal = propose(inputs, estimates.cache)
    except ShortSampleError as error:
        # Days that were set aside can leave a sample short for a while.
        if mandate.zero_halts or snapshot.adopted is None:
            raise
        raise Waiting(str(error)) from None
    estimates.batch_id, estimates.checked_through = snapshot.panel.batch_id, due.day
    service.estimates.keep(portfolio_id, estimates)
    checks = _checks(snapshot, inputs, proposal, at_broker)
    notes = [*due.notes, *_history_notes(snapshot, due), *proposal.notes]
    return Draft(inputs, proposal, checks, notes, ledger_id)


def record_decision(transaction: Transaction, snapshot: Snapshot, draft: Draft) -> Decision:
    """Store the proposal, and block it or, if approval is automatic, approve it."""
    connection, portfolio_id, proposal = (
        transaction.connection,
        snapshot.portfolio.id,
        draft.proposal,
    )
    # The portfolio's lock rules this out, unless the database restarted and lost it.
    latest = latest_decision(connection, portfolio_id)
    if latest != snapshot.latest or newest_entry_id(connection, portfolio_id) != draft.ledger_id:
        raise ConflictError("Another process changed the portfolio while it decided. Run again.")
    decision = add_decision(transaction, _columns(snapshot, draft), proposal.rows)
    if snapshot.portfolio.actions_through is None:
        batch = decision.batch_id
        set_portfolio(transaction, portfolio_id, actions_through=decision.day, actions_batch=batch)
    ids: dict[str, Any] = {"portfolio_id": portfolio_id, "decision_id": decision.id}
    add_orders(transaction, proposal.orders, day=decision.day, **ids)
    summary = {"day": decision.day, "status": Status.PROPOSED, "reason": ""}
    counts = {"turnover": decision.turnover, "orders": len(proposal.orders)}
    approval = {"approval": snapshot.mandate.approval, "blocked": bool(draft.blocked_by)}
    transaction.record("rebalance_proposed", summary | counts | approval, **ids)
    if draft.blocked_by:
        return drop_proposal(transaction, decision, Status.BLOCKED, draft.blocked_by)
    if snapshot.mandate.approval == "auto":
        return adopt(transaction, snapshot, decision, "approval is automatic")
    return decision


def _checks(
    snapshot: Snapshot, inputs: Inputs, proposal: Proposal, at_broker: BrokerAccount | None
) -> list[Check]:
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
        theirs = Account(at_broker.cash, at_broker.positions, at_broker.working)
        checks += check_against_broker(limits, inputs.account, theirs, valued.equity)
    return checks


def _history_notes(snapshot: Snapshot, due: Due) -> list[str]:
    adopted, notes = snapshot.adopted, []
    first = adopted.day + timedelta(days=1) if adopted else due.history_start
    sessions = snapshot.calendar.sessions(first, due.day)
    if due.mandate.zero_halts and (
        bridged := snapshot.panel.bridged(due.mandate.symbols, sessions)
    ):
        notes.append(
            f"Bridged {counted(sum(bridged.values()), 'halted day')}: {name_some(bridged)}."
        )
    if adopted and adopted.status is Status.INCOMPLETE:
        notes.append(
            f"The rebalance of {adopted.day} was incomplete. These orders take it that nothing "
            "filled beyond the fills on record."
        )
    return notes


def _columns(snapshot: Snapshot, draft: Draft) -> dict[str, Any]:
    inputs, proposal = draft.inputs, draft.proposal
    figures = proposal.diagnostics
    return {
        "portfolio_id": snapshot.portfolio.id,
        "day": inputs.day,
        "attempt": inputs.attempt,
        "simulated": snapshot.simulated,
        "version": __version__,
        "batch_id": inputs.panel.batch_id,
        "previous_id": snapshot.adopted.id if snapshot.adopted else None,
        "history_start": inputs.history_start,
        "window_start": inputs.sessions[-figures.span].item(),
        "window_rows": figures.sample_rows,
        "psi": figures.psi,
        "relative_loss": figures.relative_loss,
        "k": figures.k,
        "beta0": figures.beta0,
        "volatility_before": proposal.volatility_before,
        "volatility_after": proposal.volatility_after,
        "turnover": proposal.turnover,
        "equity": proposal.valuation.equity,
        "cash": inputs.account.cash,
        "ledger_id": draft.ledger_id,
        "settings": inputs.mandate.model_dump(mode="json"),
        "state": {"rows": proposal.state.rows, "carried": proposal.state.carried},
        "details": {
            "notes": draft.notes,
            "binding": proposal.binding,
            "checks": draft.checks,
            "restarted": figures.restarted,
            "continued": inputs.state is not None,
            "replay_days": inputs.replay_days,
            "replayed": [
                {"day": day, "psi": past.psi, "restarted": past.restarted}
                for day, past in proposal.replayed
            ],
            "closures": inputs.calendar.closure_setting,
            "set_aside": proposal.set_aside,
            "left_out": inputs.universe.left_out,
            "frozen": inputs.frozen,
            "working": inputs.account.working,
            "given_prices": inputs.given_prices,
        },
    }
