"""What is kept of a draft: enough to explain it, and to make it again."""

from dataclasses import asdict
from typing import Any

from minvar import __version__
from minvar.decision.draft import Draft
from minvar.decision.inputs import Inputs
from minvar.decision.proposal import Proposal
from minvar.decision.snapshot import Decision, Snapshot
from minvar.marketdata.units import factors_into
from minvar.trading.instruments import names_at


def decision_columns(snapshot: Snapshot, draft: Draft) -> dict[str, Any]:
    """The fields of a `Decision`, but for its id, time and status."""
    inputs, proposal, mandate = draft.inputs, draft.proposal, draft.inputs.mandate
    ordered = [order.symbol for order in proposal.orders]
    details = {
        "notes": draft.notes,
        "binding": proposal.binding,
        "checks": draft.checks,
        "restarted": proposal.diagnostics.restarted,
        "replayed": [
            {"day": day, "psi": past.psi, "restarted": past.restarted}
            for day, past in proposal.replayed
        ],
        "set_aside": proposal.set_aside,
        "broker_names": names_at(mandate.broker_keys, inputs.panel.instruments, ordered),
    }
    if proposal.verdict:
        details["verdict"] = asdict(proposal.verdict)
    if inputs.keeps_model:
        details["model_day"] = inputs.sessions[proposal.state.rows - 1].item().isoformat()
    return {
        **_common_columns(snapshot, draft),
        **decision_figures(inputs, proposal),
        "attempt": inputs.attempt,
        "simulated": snapshot.simulated,
        "settings": mandate.model_dump(mode="json"),
        "details": details | _input_details(draft),
    }


def review_columns(snapshot: Snapshot, draft: Draft, previous: Decision) -> dict[str, Any]:
    """The fields of a quiet day's `Review`, but for its id and time."""
    settings = draft.inputs.mandate.model_dump(mode="json").items()
    return {
        **_common_columns(snapshot, draft),
        **review_figures(draft.proposal),
        "settings": {
            key: value for key, value in settings if (key, value) not in previous.settings.items()
        },
        "details": _input_details(draft),
    }


def decision_figures(inputs: Inputs, proposal: Proposal) -> dict[str, Any]:
    """The results among a decision's columns, which a replay must give again."""
    made, risk = proposal.diagnostics, proposal.risk
    state: dict[str, Any] = {"rows": proposal.state.rows, "carried": proposal.state.carried}
    if risk.calibration:
        state["calibration"] = asdict(risk.calibration)
    return {
        "window_start": inputs.sessions[-made.span].item(),
        "window_rows": made.sample_rows,
        **{name: getattr(made, name) for name in ("psi", "relative_loss", "k", "beta0")},
        "volatility_before": risk.before,
        "volatility_after": risk.after,
        "volatility_scale": risk.calibration.scale if risk.calibration else None,
        **dict(zip(("volatility_low", "volatility_high"), risk.band, strict=True)),
        "turnover": proposal.turnover,
        "equity": proposal.valuation.equity,
        "cash": inputs.account.cash,
        "state": state,
    }


def review_figures(proposal: Proposal) -> dict[str, Any]:
    """Likewise for a quiet day."""
    verdict = proposal.verdict
    return {
        "gain": verdict and verdict.gain,
        "threshold": verdict and verdict.threshold,
        "volatility": proposal.risk.held,
        "equity": proposal.valuation.equity,
    }


def _common_columns(snapshot: Snapshot, draft: Draft) -> dict[str, Any]:
    return {
        "portfolio_id": snapshot.portfolio.id,
        "day": draft.inputs.day,
        "version": __version__,
        "batch_id": draft.inputs.panel.batch_id,
        "previous_id": snapshot.adopted.id if snapshot.adopted else None,
        "ledger_id": draft.ledger_id,
        "history_start": draft.inputs.history_start,
    }


def _input_details(draft: Draft) -> dict[str, Any]:
    """The inputs that no table holds."""
    inputs, symbols = draft.inputs, [row.symbol for row in draft.proposal.rows]
    return {
        "continued": inputs.state is not None,
        "replay_days": inputs.replay_days,
        "closures": inputs.calendar.closure_setting,
        "left_out": inputs.universe.left_out,
        "frozen": inputs.frozen,
        "working": inputs.account.working,
        "given_prices": inputs.given_prices,
        "units": factors_into(inputs.mandate.currency, inputs.panel, symbols),
    }
