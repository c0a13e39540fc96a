"""An explanation in words that need no knowledge of the method."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from heapq import nlargest
from math import fsum
from typing import TYPE_CHECKING

from minvar.formats import decimal_text
from minvar.store.audit.lookups import Batch
from minvar.trading.states import Status
from minvar.trading.tracked import describe_shortfall
from minvar.workflows.explaining.beta import Beta

if TYPE_CHECKING:
    from minvar.workflows.explaining.explain import Explanation

_FEW = 3
_VISIBLE = 0.0005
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


@dataclass(frozen=True)
class Section:
    title: str
    lines: list[str]


def sections_of(told: "Explanation") -> list[Section]:
    parts = {
        "Decision": _decision(told),
        "Data": _data(told),
        "Estimate": _estimate(told),
        "Risk": _risk(told),
        "Largest changes": _changes(told),
        "Constraints": told.binding or ["None held the weights back."],
        "Limits": _limits(told),
        "Approval and progress": _timeline(told),
        "Orders and fills": _orders(told),
        "Notes": told.notes,
    }
    return [Section(title, lines) for title, part in parts.items() if (lines := list(part))]


def _decision(told: "Explanation") -> Iterator[str]:
    again = f" (attempt {told.attempt})" if told.attempt > 1 else ""
    yield (
        f"Decision {told.decision_id} of {told.portfolio}, on the close of {told.day}{again}, "
        f"is {told.status}."
    )
    if told.equity is not None:
        yield f"The account was worth {told.equity:,.2f}, of which {told.cash:,.2f} was cash."
    builds = f", building on decision {told.previous_id}" if told.previous_id else ""
    stepped = " It was simulated on past data, with --as-of." if told.simulated else ""
    yield f"Made by minvar {told.version}, method revision {told.method_revision}{builds}.{stepped}"


def _data(told: "Explanation") -> Iterator[str]:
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


def _batches(batches: Sequence[Batch]) -> str:
    named = ", ".join(f"batch {batch.id} ({batch.source})" for batch in batches[-_FEW:])
    return f"{len(batches):,} batches, most recently {named}" if batches[:-_FEW] else named


def _estimate(told: "Explanation") -> Iterator[str]:
    made = told.estimate
    yield f"The {made.strategy} strategy {_RULES[made.strategy]}."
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
        parts.append(f"{fsum(others):z.1%} from {_count(len(others), 'other estimate')}")
    return ", ".join(parts)


def _risk(told: "Explanation") -> Iterator[str]:
    before = told.volatility_before
    against = "" if before is None else f", against {before:.2%} for the previous weights"
    yield f"Forecast volatility is {told.volatility_after:.2%} a year{against}."
    yield "The forecast uses the returns that the weights were fitted to, so it tends to be low."


def _changes(told: "Explanation") -> Iterator[str]:
    yield f"All changes of weight, up and down, add up to {told.turnover:.2%} of the portfolio."
    for row in told.largest_changes:
        yield (
            f"{row.symbol}: from {row.previous_weight:z.2%} to {row.target_weight:z.2%} "
            f"({row.delta:+z.2%})"
        )


def _limits(told: "Explanation") -> Iterator[str]:
    if not told.checks:
        yield "No limit applied."
    for check in told.checks:
        verdict = "Within" if check.passed else "Over"
        yield f"{verdict} the {check.name} limit of {check.limit:,.10g}: {check.detail}."


def _timeline(told: "Explanation") -> Iterator[str]:
    for change in told.timeline:
        because = f": {change.reason.rstrip('.')}" if change.reason else ""
        by_a_person = change.status in (Status.PROPOSED, Status.REJECTED) or (
            change.status is Status.APPROVED and told.approval == "manual"
        )
        who = f" by {change.actor}" if by_a_person else ""
        yield f"{change.at:%Y-%m-%d %H:%M} UTC, {change.status}{who}{because}."
    if told.status is Status.PROPOSED:
        yield "It waits for approval."


def _orders(told: "Explanation") -> Iterator[str]:
    if not told.orders:
        yield "There were no orders."
        return
    tally = Counter(order.status for order in told.orders).most_common()
    states = ", ".join(f"{count:,} {status}" for status, count in tally)
    yield f"{_count(len(told.orders), 'order')} for the {told.broker} broker: {states}."
    if told.status is Status.INCOMPLETE and (shortfall := describe_shortfall(told.orders)):
        yield f"{shortfall}."
    if fills := [each.fill for each in told.fills if each.stands and each.fill.quantity]:
        value, fees = sum(f.quantity * f.price for f in fills), sum(f.fee for f in fills)
        yield f"{_count(len(fills), 'fill')} worth {value:,.2f}, with {fees:,.2f} in fees."
    if undone := sum(not each.stands for each in told.fills):
        yield f"The broker later corrected or cancelled {_count(undone, 'other fill')}."
    if len(told.orders) > _ORDERS_NAMED:
        yield f"The {_ORDERS_NAMED} largest:"
    for order in nlargest(_ORDERS_NAMED, told.orders, key=lambda o: o.quantity * o.price):
        yield (
            f"{order.side.replace('_', ' ')} {decimal_text(order.quantity)} {order.symbol} near "
            f"{order.price:,.2f}: {order.status}, {decimal_text(order.filled)} traded"
        )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
