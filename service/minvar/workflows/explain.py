"""Why a past decision came out as it did, or a day was quiet: in figures and in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from heapq import nlargest
from math import fsum
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from minvar.decision.decide import Universe
from minvar.decision.snapshot import Decision, Freeze, WeightRow
from minvar.decision.trigger import Cause, Verdict
from minvar.estimation.calibration import BAND
from minvar.estimation.dynamic_shrinkage import beta_from_psi, pack_stops, unpack_stops
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, State
from minvar.formats import counted, decimal_text, name_some, price_text
from minvar.marketdata.history import SetAside, StoredHistory
from minvar.marketdata.listings import view_on
from minvar.store.decisions import get_decision, latest_decision, lineage, weights_of
from minvar.store.events import read_events
from minvar.store.ledger import action_entries
from minvar.store.market_data import DataBatch, batches_in_window, load_panel
from minvar.store.orders import fills_of, orders_of
from minvar.store.portfolios import get_portfolio, names_by_id
from minvar.store.reviews import latest_review
from minvar.store.value_traded import value_traded
from minvar.trading.account import Entry, EntryKind
from minvar.trading.limits import Check
from minvar.trading.orders import Fill
from minvar.trading.states import Status
from minvar.trading.tracking import TrackedOrder, describe_shortfall, standing
from minvar.workflows.service import Service

_FEW = 3
_VISIBLE = 0.0005
_ROUNDING = 1e-12
_ORDERS_NAMED = 5
_RULES = {
    "non-overlapping": "blends its earlier weights with the least risky mix on the returns since "
    "the last rebalance",
    "overlapping": "blends its earlier weights with the least risky mix on all returns so far",
    "non-overlapping-reestimated": "blends its starting portfolio with the least risky mix of "
    "each period between rebalances, and works out the proportions afresh each time",
    "overlapping-reestimated": "blends its starting portfolio with the least risky mix as it "
    "looked at each rebalance, and works out the proportions afresh each time",
    "sample": "holds the mix that was least risky in this window",
    "target": "holds fixed weights, whatever the returns",
    "single-period": "blends its starting portfolio with the least risky mix in this window",
    "nonlinear": "holds the least risky mix in this window, after damping the noise in the data",
    "adaptive": "forecasts risk with more heed to recent returns, and moves towards the least "
    "risky mix only as far as the gain is worth the trading",
}
_FROM_HOLDINGS = (
    "forecasts risk with more heed to recent returns. One optimisation then weighs that risk "
    "against the trading needed from the weights held, within the constraints"
)
_LARGEST_CHANGES = 10
_LARGEST_RISKS = 5


@dataclass(frozen=True)
class Beta:
    """How much of a decision's model weights an earlier estimate still makes up."""

    day: date | None
    """Of the rebalance whose sample weights have this share. None for the shrinkage target."""
    share: float


@dataclass(frozen=True)
class Section:
    """A heading, and its sentences."""

    title: str
    lines: list[str]


@dataclass(frozen=True)
class Window:
    """The returns that a decision estimated from."""

    first_day: date
    last_day: date
    returns: int
    assets: int
    history_start: date
    newest_batch: int
    batches: list[DataBatch]
    """Those with rows in the window that the decision could see."""
    later_batches: list[DataBatch]
    """Those that have changed the window since."""
    set_aside: list[SetAside]
    """The doubtful and missing returns in it, which were not used."""


@dataclass(frozen=True)
class Estimate:
    """A figure that the strategy lacks is None."""

    strategy: str
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    betas: list[Beta]
    restarted: bool
    from_holdings: bool
    """Whether one optimisation over the weights held gave the target, with no model weights."""
    kept_from: date | None
    """Out of turn and too soon for another step: the day whose model weights it kept."""


@dataclass(frozen=True)
class StatusChange:
    status: Status
    at: datetime
    actor: str
    reason: str


@dataclass(frozen=True)
class ExplainedFill:
    fill: Fill
    stands: bool
    """False once it has been corrected or cancelled."""


@dataclass(frozen=True)
class Explanation:
    """All that is on record about one decision."""

    portfolio: str
    decision_id: int
    day: date
    attempt: int
    status: Status
    simulated: bool
    version: str
    previous_id: int | None
    window: Window
    estimate: Estimate
    volatility_before: float | None
    volatility_after: float
    turnover: float
    equity: Decimal | None
    cash: Decimal
    largest_changes: list[WeightRow]
    """From the previous target, or with `estimate.from_holdings` from the weight held."""
    binding: list[str]
    checks: list[Check]
    approval: str
    approved_by: str | None
    """None unless approved. With automatic approval, whoever ran the rebalance."""
    timeline: list[StatusChange]
    broker: str
    orders: list[TrackedOrder]
    fills: list[ExplainedFill]
    notes: list[str]
    method_revision: int
    frozen: dict[str, Freeze]
    corporate_actions: list[Entry]
    """What they did to the account since the decision that this one builds on."""
    value_traded: float | None
    """Of equity: the fills that stand, and what is still on order. None without prices."""
    volatility_scale: float | None
    """By which both forecasts were scaled. Like the band, None under method revision 1."""
    volatility_low: float | None
    volatility_high: float | None
    largest_risks: list[WeightRow]
    verdict: Verdict | None
    """With `--every auto`: why it traded."""
    closing: bool
    """Whether it sells everything, without an estimate, as the portfolio was closed."""

    def sections(self) -> list[Section]:
        """The same in plain words. Short, however many assets and decisions there are."""
        return _sections_of(self)


@dataclass(frozen=True)
class QuietDay:
    """A close at which `--every auto` found no reason to trade."""

    portfolio: str
    day: date
    gain: float
    threshold: float
    volatility: float
    """The scaled forecast for a year, of the weights held."""
    equity: Decimal | None
    previous_id: int
    previous_day: date
    batch_id: int
    version: str
    frozen: dict[str, Freeze]

    def sections(self) -> list[Section]:
        """The same in plain words."""
        return [Section("Quiet day", list(_quiet_day(self)))]


class WeightChange(NamedTuple):
    """A symbol's move from `start` to its target weight."""

    row: WeightRow
    start: float

    @property
    def size(self) -> float:
        return self.row.target_weight - self.start


def weight_changes(rows: Sequence[WeightRow], from_holdings: bool) -> list[WeightChange]:
    """Largest first. A decision that optimised over the weights held starts from those."""
    changes = [
        WeightChange(row, row.held_weight)
        if from_holdings and row.held_weight is not None
        else WeightChange(row, row.previous_weight)
        for row in rows
    ]
    return sorted(changes, key=lambda change: -abs(change.size))


def last_quiet_day(connection: Connection, name: str, through: date | None) -> QuietDay | None:
    """The newest up to that day, unless a decision was made on it or since."""
    portfolio_id = get_portfolio(connection, name).id
    review = latest_review(connection, portfolio_id, through or date.max)
    decided = latest_decision(connection, portfolio_id, through=through)
    if review is None or (decided and decided.day >= review.day):
        return None
    previous = get_decision(connection, review.previous_id)
    return QuietDay(
        portfolio=name,
        day=review.day,
        gain=review.gain,
        threshold=review.threshold,
        volatility=review.volatility,
        equity=review.equity,
        previous_id=previous.id,
        previous_day=previous.day,
        batch_id=review.batch_id,
        version=review.version,
        frozen=review.as_decision(previous).frozen,
    )


def explain(service: Service, connection: Connection, decision: Decision) -> Explanation:
    """From the record alone, but for the β of a `-reestimated` strategy, which are recomputed."""
    rows = weights_of(connection, decision.id)
    changes = weight_changes(rows, decision.mandate.decides_from_holdings)
    risky = [row for row in rows if row.risk_share]
    orders, timeline = orders_of(connection, decision.id), _timeline(connection, decision)
    previous = get_decision(connection, decision.previous_id) if decision.previous_id else None
    return Explanation(
        portfolio=names_by_id(connection)[decision.portfolio_id],
        decision_id=decision.id,
        day=decision.day,
        attempt=decision.attempt,
        status=decision.status,
        simulated=decision.simulated,
        version=decision.version,
        previous_id=decision.previous_id,
        window=_window(connection, decision),
        estimate=Estimate(
            decision.mandate.strategy.name,
            decision.psi,
            decision.relative_loss,
            decision.k,
            decision.beta0,
            _betas_of(service, connection, decision),
            decision.details["restarted"],
            decision.mandate.decides_from_holdings,
            decision.model_day if "model_day" in decision.details else None,
        ),
        volatility_before=decision.volatility_before,
        volatility_after=decision.volatility_after,
        turnover=decision.turnover,
        equity=decision.equity,
        cash=decision.cash,
        largest_changes=[
            one.row for one in changes[:_LARGEST_CHANGES] if abs(one.size) > _ROUNDING
        ],
        binding=list(decision.details["binding"]),
        checks=[Check(**check) for check in decision.details["checks"]],
        approval=_approval(connection, decision),
        approved_by=next((c.actor for c in timeline if c.status is Status.APPROVED), None),
        timeline=timeline,
        broker=decision.mandate.broker,
        orders=orders,
        fills=[
            ExplainedFill(fill, fill in standing(fills))
            for fills in fills_of(connection, orders).values()
            for fill in fills
        ],
        notes=list(decision.details["notes"]),
        method_revision=decision.mandate.method_revision,
        frozen=decision.frozen,
        corporate_actions=action_entries(
            connection,
            decision.portfolio_id,
            previous.ledger_id if previous else 0,
            decision.ledger_id,
        ),
        value_traded=value_traded(connection, decision.id),
        volatility_scale=decision.volatility_scale,
        volatility_low=decision.volatility_low,
        volatility_high=decision.volatility_high,
        largest_risks=nlargest(_LARGEST_RISKS, risky, key=lambda row: row.risk_share or 0),
        verdict=decision.verdict,
        closing=decision.mandate.closed,
    )


def _betas_of(service: Service, connection: Connection, decision: Decision) -> list[Beta]:
    """The shrinkage target first, then oldest to newest. Empty without the recursion."""
    if decision.psi is None or decision.beta0 is None:
        return []
    if decision.mandate.strategy.name.endswith("-reestimated"):
        path = _recomputed_path(service, connection, decision)
    else:
        path = _recorded_path(connection, decision)
    days = [None, *(day for day, _ in path)]
    shares = beta_from_psi([psi for _, psi in path]).tolist()
    return [Beta(day, share) for day, share in zip(days, shares, strict=True)]


def _recorded_path(connection: Connection, decision: Decision) -> list[tuple[date, float]]:
    """Each ψ since the recursion last began from the shrinkage target."""
    path = []
    for link in lineage(connection, decision):
        if link.psi is None:
            # It kept the model weights of the one before.
            continue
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
    corrected = view_on(panel, decision.day).changed_since(decision.batch_id)
    if corrected and corrected <= decision.day:
        panel = load_panel(connection, decision.batch_id)
    universe, calendar = Universe(decision.mandate, decision.left_out), decision.calendar
    symbols, sessions = universe.estimated, calendar.sessions(decision.history_start, decision.day)
    history = StoredHistory(
        view_on(panel, decision.mandate.named_on),
        symbols,
        sessions,
        calendar,
        decision.mandate.zero_halts,
    )
    stops = unpack_stops(decision.state["carried"]["stops"])
    before = None
    if earlier := stops[:-1]:
        # Of a state they read only where the rebalances fell, and that its loss was not 0.
        carried = {"loss": 1.0, "stops": pack_stops(earlier)}
        before = State(earlier[-1], np.zeros(len(symbols)), carried)
    with blas_threads(len(symbols)):
        psis = universe.step(before, history, Cache()).diagnostics.psi_path
    return [(sessions[stop - 1].item(), psi) for stop, psi in zip(stops, psis, strict=True)]


def _sections_of(told: Explanation) -> list[Section]:
    parts = {
        "Decision": _decision(told),
        "Why now": _why_now(told.verdict) if told.verdict else (),
        "Data": _data(told),
        "Corporate actions": _corporate_actions(told.corporate_actions),
        "Estimate": _estimate(told),
        "Risk": _risk(told),
        "Trading": _trading(told),
        "Largest changes": _changes(told),
        "Constraints": told.binding or ["None held the weights back."],
        "Limits": _limits(told),
        "Approval and progress": _progress(told),
        "Orders and fills": _orders(told),
        "Notes": told.notes,
    }
    if told.closing:
        for title in ("Data", "Estimate", "Risk", "Constraints"):
            del parts[title]
    return [Section(title, lines) for title, part in parts.items() if (lines := list(part))]


def _decision(told: Explanation) -> Iterator[str]:
    again = f" (attempt {told.attempt})" if told.attempt > 1 else ""
    yield (
        f"Decision {told.decision_id} of {told.portfolio}, on the close of {told.day}{again}, "
        f"is {told.status}."
    )
    if told.equity is not None:
        yield f"The account was worth {told.equity:,.2f}, of which {told.cash:,.2f} was cash."
    if told.closing:
        yield "It sells everything, without an estimate."
    builds = f", building on decision {told.previous_id}" if told.previous_id else ""
    stepped = " It was simulated on past data, with --as-of." if told.simulated else ""
    yield f"Made by minvar {told.version}, method revision {told.method_revision}{builds}.{stepped}"


def _why_now(verdict: Verdict) -> Iterator[str]:
    yield f"It called for a trade because {', and '.join(verdict.causes)}."
    if Cause.FIRST not in verdict.causes:
        yield _gain(verdict.gain, verdict.threshold)


def _gain(gain: float, threshold: float) -> str:
    return (
        f"The gain from trading, net of its penalty, was {gain:z.3%} of the least variance. "
        f"The threshold is {threshold:.3%}."
    )


def _quiet_day(told: QuietDay) -> Iterator[str]:
    yield f"{told.portfolio} looked at the close of {told.day}, and did not trade."
    yield _gain(told.gain, told.threshold)
    yield "There was no transfer, no change of universe, and no breach that a trade could mend."
    worth = "" if told.equity is None else f", and the account was worth {told.equity:,.2f}"
    yield f"Forecast volatility of the weights held was {told.volatility:.2%} a year{worth}."
    if told.frozen:
        yield f"Frozen for want of a trusted price: {name_some(told.frozen)}."
    yield (
        f"Made by minvar {told.version} on the data up to batch {told.batch_id}. The last "
        f"rebalance was decision {told.previous_id}, of {told.previous_day}."
    )


def _data(told: Explanation) -> Iterator[str]:
    window = told.window
    yield (
        f"{window.returns:,} daily returns of {window.assets:,} assets, from {window.first_day} "
        f"to {window.last_day}."
    )
    yield f"They came in {_batches(window.batches)}."
    if window.later_batches:
        yield (
            "Data for these days was corrected or added afterwards, which this decision did not "
            f"see: {_batches(window.later_batches)}."
        )


def _batches(batches: Sequence[DataBatch]) -> str:
    named = ", ".join(f"batch {batch.id} ({batch.source})" for batch in batches[-_FEW:])
    return f"{len(batches):,} batches, most recently {named}" if batches[:-_FEW] else named


def _corporate_actions(entries: Sequence[Entry]) -> Iterator[str]:
    if paid := [entry.cash for entry in entries if entry.kind is EntryKind.DIVIDEND]:
        yield f"{counted(len(paid), 'dividend')}: {sum(paid):+,.2f} in cash."
    others = [entry for entry in entries if entry.kind is not EntryKind.DIVIDEND]
    for entry in others[-_LARGEST_CHANGES:]:
        shares = f"{'+' * (entry.shares > 0)}{decimal_text(entry.shares)} {entry.symbol}"
        cash = f" and {entry.cash:+,.2f} in cash" if entry.cash else ""
        yield f"{entry.day}, {entry.kind} ({entry.reference}): {shares}{cash}."
    if earlier := others[:-_LARGEST_CHANGES]:
        yield f"`minvar ledger` has the {len(earlier):,} before these."


def _estimate(told: Explanation) -> Iterator[str]:
    made = told.estimate
    rule = _FROM_HOLDINGS if made.from_holdings else _RULES[made.strategy]
    yield f"The {made.strategy} strategy {rule}."
    if made.kept_from:
        yield f"It was too soon for another step, so it kept the model weights of {made.kept_from}."
    if made.psi is not None:
        rest = "the starting portfolio" if made.restarted else "what it had learned before"
        yield (
            f"The new estimate got {made.psi:.2%} of the say (ψ = {made.psi:.4g}), and {rest} "
            f"{1 - made.psi:z.2%}."
        )
    if made.relative_loss is not None:
        yield (
            f"Estimates are noisy, so the variance is expected to be {made.relative_loss:.1%} "
            f"above the least that perfect knowledge would give (r̂ = {made.relative_loss:.4g})."
        )
    if made.k is not None:
        shared = "no error" if made.k == 1 else "errors, as their returns overlap"
        yield f"The old weights and the new estimate share {shared} (K = {made.k:.4g})."
    if made.betas:
        yield f"Before any constraints, the weights are a blend (β): {_blend(made.betas)}."


def _blend(betas: Sequence[Beta]) -> str:
    start, *samples = betas
    largest = nlargest(_FEW, samples, key=lambda beta: abs(beta.share))
    largest = [beta for beta in largest if abs(beta.share) >= _VISIBLE]
    parts = [f"{start.share:z.1%} from the starting portfolio"]
    parts += [f"{beta.share:.1%} from the estimate of {beta.day}" for beta in largest]
    if others := [beta.share for beta in samples if beta not in largest]:
        parts.append(f"{fsum(others):z.1%} from {counted(len(others), 'other estimate')}")
    return ", ".join(parts)


def _risk(told: Explanation) -> Iterator[str]:
    before = told.volatility_before
    against = "" if before is None else f", against {before:.2%} for the previous weights"
    yield f"Forecast volatility is {told.volatility_after:.2%} a year{against}."
    if told.volatility_scale is None:
        yield (
            "The forecast uses the returns that the weights were fitted to, so it tends to be low."
        )
        return
    yield (
        f"The next month's volatility should lie between {told.volatility_low:.2%} and "
        f"{told.volatility_high:.2%}, with a chance of {BAND:.0%}."
    )
    yield (
        f"These figures are scaled by {told.volatility_scale:.2f}, the trailing ratio of realised "
        "to forecast volatility. A new portfolio starts from the ratio that theory expects."
    )
    if largest := told.largest_risks:
        shares = (
            f"{row.symbol} {row.risk_share:z.1%} (weight {row.target_weight:z.1%})"
            for row in largest
        )
        yield f"The largest shares of risk: {', '.join(shares)}."


def _trading(told: Explanation) -> Iterator[str]:
    yield f"Turnover, the sum of all changes in target weights, is {told.turnover:.2%}."
    if told.value_traded is not None:
        yield f"The value traded is {told.value_traded:.2%} of equity{_still_open(told)}."


def _changes(told: Explanation) -> Iterator[str]:
    held = told.estimate.from_holdings and told.equity is not None
    for change in weight_changes(told.largest_changes, held):
        yield (
            f"{change.row.symbol}: from {change.start:z.2%}{' held' * held} to "
            f"{change.row.target_weight:z.2%} ({change.size:+z.2%})"
        )


def _still_open(told: Explanation) -> str:
    left = sum(order.remaining * order.price for order in told.orders if order.status.is_open)
    if not (left and told.equity):
        return ""
    if not any(order.filled for order in told.orders):
        return ", as ordered: nothing has filled yet"
    return f", counting {left / told.equity:.2%} that has yet to fill"


def _limits(told: Explanation) -> Iterator[str]:
    if not told.checks:
        yield "No limit applied."
    for check in told.checks:
        verdict = "Within" if check.passed else "Over"
        yield f"{verdict} the {check.name} limit of {check.limit:,.10g}: {check.detail}."


def _progress(told: Explanation) -> Iterator[str]:
    for change in told.timeline:
        because = f": {change.reason.rstrip('.')}" if change.reason else ""
        by_a_person = change.status in (Status.PROPOSED, Status.REJECTED) or (
            change.status is Status.APPROVED and told.approval == "manual"
        )
        who = f" by {change.actor}" if by_a_person else ""
        yield f"{change.at:%Y-%m-%d %H:%M} UTC, {change.status}{who}{because}."
    if told.status is Status.PROPOSED:
        yield "It waits for approval."


def _orders(told: Explanation) -> Iterator[str]:
    if not told.orders:
        yield "There were no orders."
        return
    tally = Counter(order.status for order in told.orders).most_common()
    states = ", ".join(f"{count:,} {status}" for status, count in tally)
    yield f"{counted(len(told.orders), 'order')} for the {told.broker} broker: {states}."
    if told.status is Status.INCOMPLETE and (shortfall := describe_shortfall(told.orders)):
        yield f"{shortfall}."
    if fills := [each.fill for each in told.fills if each.stands and each.fill.quantity]:
        value, fees = sum(f.quantity * f.price for f in fills), sum(f.fee for f in fills)
        yield f"{counted(len(fills), 'fill')} worth {value:,.2f}, with {fees:,.2f} in fees."
    if undone := sum(not each.stands for each in told.fills):
        yield f"The broker later corrected or cancelled {counted(undone, 'other fill')}."
    if len(told.orders) > _ORDERS_NAMED:
        yield f"The {_ORDERS_NAMED} largest:"
    for order in nlargest(_ORDERS_NAMED, told.orders, key=lambda o: o.quantity * o.price):
        yield (
            f"{order.side.replace('_', ' ')} {decimal_text(order.quantity)} {order.symbol} near "
            f"{price_text(order.price)}: {order.status}, {decimal_text(order.filled)} traded"
        )


def _window(connection: Connection, decision: Decision) -> Window:
    batches = batches_in_window(connection, decision)
    return Window(
        decision.window_start,
        decision.day,
        decision.window_rows,
        len(decision.mandate.symbols),
        decision.history_start,
        decision.batch_id,
        [batch for batch in batches if batch.id <= decision.batch_id],
        [batch for batch in batches if batch.id > decision.batch_id],
        [SetAside.from_stored(entry) for entry in decision.details.get("set_aside", ())],
    )


def _approval(connection: Connection, decision: Decision) -> str:
    """As it was asked for: a lost protection calls for a person, whatever the setting."""
    events = read_events(connection, decision_id=decision.id, kinds=["rebalance_proposed"])
    asked: str | None = next((event.payload.get("approval") for event in events), None)
    return asked or decision.mandate.approval


def _timeline(connection: Connection, decision: Decision) -> list[StatusChange]:
    kinds = [f"rebalance_{status}" for status in Status]
    return [
        StatusChange(Status(e.payload["status"]), e.at, e.actor, e.payload["reason"])
        for e in read_events(connection, decision_id=decision.id, kinds=kinds)
    ]
