"""Which of a table's corporate actions are news, and which stored ones they correct.

A day's action has three parts that arrive apart: a split, a dividend, and a reorganisation (a
rename, merger, spin-off or delisting). News of one part leaves the others as they are.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from itertools import takewhile

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.marketdata.cleaning.incoming import blank_absurd, with_gains_in_dividends
from minvar.marketdata.cleaning.update import describe_action
from minvar.marketdata.cleaning.window import Finding
from minvar.marketdata.listings import view_on
from minvar.marketdata.panel import ActionLog, ActionVersion, Panel
from minvar.marketdata.ratios import LARGEST_RATIO, exact_ratio, is_visible, shows_split
from minvar.marketdata.table import MarketTable
from minvar.trading.actions import PARTS, CorporateAction

_DIVIDEND_ROUNDING = Decimal("0.0002")
# An event that turns up this near to one that is on record is the same one, with another date.
_LONGEST_MOVE = timedelta(days=60)

_Part = tuple[str, ...]
_SPLIT, _DIVIDEND = ("ratio",), ("dividend",)
_REORGANISATION = ("payout", "received", "renamed_to")
_Actions = dict[tuple[date, str], CorporateAction]


@dataclass(frozen=True)
class ActionNews:
    """What a table's actions add to the stored ones."""

    actions: list[CorporateAction]
    """By day. Each is all that then holds for its symbol and day."""
    factors: Matrix
    """By which each of the table's closes was divided for later splits."""
    findings: list[Finding]


def read_actions(table: MarketTable, panel: Panel) -> ActionNews:
    """An action that a table lacks stays, as vendors often fill in these columns late."""
    log, given, findings = panel.action_log, _Actions(), []

    def so_far(symbol: str, day: date) -> CorporateAction:
        return given.get((day, symbol)) or log.on(symbol, day)

    def put(action: CorporateAction) -> None:
        given[action.day, action.symbol] = action

    for gone in table.withdrawn:
        put(_without(so_far(gone.symbol, gone.day), _parts_of(gone)))
    listed, factors = _splits_and_dividends(table, log)
    for action in listed:
        put(action.completed_by(so_far(action.symbol, action.day)))
    given = {
        key: action if _is_news(action, log) else _with_stored_amounts(action, log)
        for key, action in given.items()
    }
    for event in table.reorganisations:
        versions = log.versions(event.symbol, event.day)
        if _includes(so_far(event.symbol, event.day), event):
            continue
        twins = _on_other_days(panel, event, table)
        if ruled := [a for a in (event, *twins) if _is_ruled_on(log.versions(a.symbol, a.day))]:
            if not any(_includes(version.action, event) for version in versions):
                findings.append(_against_ruling(event, log.on(event.symbol, ruled[0].day)))
            continue
        put(_reorganised(so_far(event.symbol, event.day), event))
        for twin in twins:
            put(_without_event(so_far(twin.symbol, twin.day), event))
    news = [given[key] for key in sorted(given) if given[key] != log.on(key[1], key[0])]
    return ActionNews(news, factors, findings)


def ending_actions(panel: Panel, ending: CorporateAction) -> list[CorporateAction]:
    """A ticker is given up once, so this takes the place of any other end of the same one."""
    that_day = _reopened(panel.action_log.on(ending.symbol, ending.day))
    return [ending.completed_by(that_day), *map(_reopened, _other_endings(panel, ending))]


def with_withdrawals(table: MarketTable, log: ActionLog, polls: Mapping[int, date]) -> MarketTable:
    """With what its source gave earlier and has since moved, replaced or called off.

    `polls` has the day of each batch from that source. A past action that is merely missing from
    a reply stays, and so does whatever came from elsewhere or was confirmed by an operator.
    """
    priced = table.days[table.filled_rows].tolist()
    if not priced or (table.splits is None and table.dividends is None):
        return table
    amounts, _ = _splits_and_dividends(with_gains_in_dividends(blank_absurd(table)[0]), log)
    listed, withdrawn = defaultdict(list), []
    for action in (*amounts, *table.reorganisations):
        listed[action.symbol].append(action)
    for stored in log.between(priced[0], date.max, table.symbols):
        its = listed[stored.symbol]
        if stored in its:
            continue
        for part in (_SPLIT, _DIVIDEND, _REORGANISATION):
            old, spell = _only(stored, part), _spell(log.versions(stored.symbol, stored.day), part)
            if old.is_nothing or spell[0].batch_id not in polls or any(v.ruled for v in spell):
                continue
            offers = [new for action in its if not (new := _only(action, part)).is_nothing]
            # In UTC, the evening before an ex-date may be that day already.
            announced = polls[spell[0].batch_id] <= old.day
            if _is_outdated(old, offers, log, priced[-1], announced=announced):
                withdrawn.append(old)
    return replace(table, withdrawn=tuple(withdrawn))


def _is_outdated(
    old: CorporateAction,
    offers: Sequence[CorporateAction],
    log: ActionLog,
    last_close: date,
    *,
    announced: bool,
) -> bool:
    if same_day := [new for new in offers if new.day == old.day]:
        # A new amount takes the place of the old one by itself, but a new child would be added.
        return old.reorganises and old not in same_day
    if old.day > last_close or (announced and old.day == last_close):
        return True
    part = _parts_of(old)
    return any(
        abs(new.day - old.day) <= _LONGEST_MOVE
        and _only(log.on(new.symbol, new.day), part).is_nothing
        and (announced or replace(new, day=old.day) == old)
        for new in offers
    )


def _only(action: CorporateAction, part: _Part) -> CorporateAction:
    return CorporateAction(action.symbol, action.day, **{n: getattr(action, n) for n in part})


def _without(action: CorporateAction, part: _Part) -> CorporateAction:
    return _only(action, tuple(name for name in PARTS if name not in part))


def _parts_of(action: CorporateAction) -> _Part:
    parts = (_SPLIT, _DIVIDEND, _REORGANISATION)
    return tuple(name for part in parts if not _only(action, part).is_nothing for name in part)


def _spell(versions: Sequence[ActionVersion], part: _Part) -> list[ActionVersion]:
    """The newest versions in which the part is as it is now, oldest first."""
    alike = takewhile(
        lambda version: _only(version.action, part) == _only(versions[-1].action, part),
        reversed(versions),
    )
    return [*alike][::-1]


# Splits and dividends


def _splits_and_dividends(
    table: MarketTable, known: ActionLog
) -> tuple[list[CorporateAction], Matrix]:
    """All that the table lists, and the factor by which each close was divided for later splits."""
    given = {(action.day, action.symbol): action for action in table.announced}
    for _, _, action, factor in _entries(table, table.splits, neutral=1):
        given[action.day, action.symbol] = replace(action, ratio=exact_ratio(factor))
    days = table.days.tolist()
    stored = known.between(days[0], days[-1], table.symbols) if days else []
    splits = {(a.day, a.symbol): a for a in stored if a.ratio != 1}
    for gone in table.withdrawn:
        if gone.ratio != 1:
            splits.pop((gone.day, gone.symbol), None)
    for key, action in given.items():
        if action.ratio != 1 and action.symbol in table.symbols:
            splits[key] = action.completed_by(known.on(action.symbol, action.day))
    factors = _adjustment_factors(table, list(splits.values()))
    for row, column, action, cash in _entries(table, table.dividends, neutral=0):
        # A vendor who adjusts closes for a split does the same to dividends.
        dividend = Decimal(f"{cash * factors[row, column]:.12g}")
        key = action.day, action.symbol
        given[key] = replace(given.get(key, action), dividend=dividend)
    return list(given.values()), factors


def _entries(
    table: MarketTable, part: Matrix | None, neutral: int
) -> Iterator[tuple[int, int, CorporateAction, float]]:
    if part is None:
        return
    for row, column in np.argwhere(~np.isnan(part) & (part != 0) & (part != neutral)).tolist():
        symbol, day, value = table.symbols[column], table.days[row].item(), float(part[row, column])
        if value < 0 or (neutral and not 1 / LARGEST_RATIO <= value <= LARGEST_RATIO):
            raise DataError(
                f"{table.source} gives {symbol} a {'split' if neutral else 'dividend'} of "
                f"{value:g} on {day}, which cannot be. Correct that cell or leave it empty."
            )
        yield row, column, CorporateAction(symbol, day), value


def _adjustment_factors(table: MarketTable, splits: list[CorporateAction]) -> Matrix:
    factors = np.ones((len(table.days), len(table.symbols)))
    if table.closes is None:
        return factors
    for split in splits:
        column, ratio = table.symbols.index(split.symbol), float(split.ratio)
        priced = np.flatnonzero(table.closes[:, column] > 0)
        position = int(np.searchsorted(table.days[priced], np.datetime64(split.day)))
        if not 0 < position < len(priced):
            continue
        pair = priced[position - 1 : position + 1]
        before, after = table.closes[pair, column]
        true_move = _adjusted_move(table, pair.tolist(), column, ratio)
        if true_move is None and not is_visible(ratio):
            continue
        cash = float(split.dividend)
        if table.dividends is not None and table.dividends[pair[1], column] > 0:
            cash = table.dividends[pair[1], column]
        paid = cash / after if true_move is None else 0
        if not shows_split(after / before / (true_move or 1), ratio, paid):
            factors[: pair[1], column] *= ratio
    return factors


def _adjusted_move(table: MarketTable, pair: list[int], column: int, ratio: float) -> float | None:
    """The day's true move, with which even a small split can be seen or seen to be absent."""
    if table.prices is None or is_visible(ratio):
        return None
    before, after = table.prices[pair, column]
    return float(after / before) if before > 0 and after > 0 else None


def _is_news(action: CorporateAction, known: ActionLog) -> bool:
    """Whether its split or its dividend is."""
    versions = known.versions(action.symbol, action.day)
    # What an operator has overruled is no news either.
    ruled = any(version.ruled for version in _spell(versions, _SPLIT + _DIVIDEND))
    return not any(
        old.action.ratio == action.ratio
        and abs(old.action.dividend - action.dividend) <= action.dividend * _DIVIDEND_ROUNDING
        for old in (versions if ruled else versions[-1:])
    )


def _with_stored_amounts(action: CorporateAction, known: ActionLog) -> CorporateAction:
    stored = known.on(action.symbol, action.day)
    return replace(action, ratio=stored.ratio, dividend=stored.dividend)


# Reorganisations


def _includes(action: CorporateAction, event: CorporateAction) -> bool:
    same_end = (action.payout, action.renamed_to) == (event.payout, event.renamed_to)
    return (same_end or not event.ends_ticker) and set(event.received) <= set(action.received)


def _reorganised(action: CorporateAction, event: CorporateAction) -> CorporateAction:
    """A new end takes the place of the day's old one. Children are added to each other."""
    kept = _reopened(action) if event.ends_ticker else action
    received = dict(kept.received) | dict(event.received)
    return replace(event, received=tuple(sorted(received.items()))).completed_by(kept)


def _reopened(action: CorporateAction) -> CorporateAction:
    received = action.received if action.payout is None else ()
    return replace(action, payout=None, received=received, renamed_to=None)


def _without_event(action: CorporateAction, event: CorporateAction) -> CorporateAction:
    kept = _reopened(action) if event.ends_ticker else action
    received = tuple(one for one in kept.received if one[0] not in event.successors)
    return replace(kept, received=received)


def _other_endings(panel: Panel, ending: CorporateAction) -> list[CorporateAction]:
    """Those on other days by which the same instrument gives up the same ticker."""
    symbol, listings = ending.symbol, view_on(panel, date.max).listings

    def is_the_same(other: CorporateAction) -> bool:
        first, last = sorted([other.day, ending.day])
        returned = (a.renamed_to == symbol and first <= a.day < last for a in listings.events)
        return not any(returned) and (listings.reused_on(symbol, first) or last) >= last

    others = (a for a in listings.events if a.symbol == symbol and a.day != ending.day)
    return [other for other in others if other.ends_ticker and is_the_same(other)]


def _on_other_days(
    panel: Panel, event: CorporateAction, table: MarketTable
) -> list[CorporateAction]:
    """The stored versions of the event under another date, which the table does not list too."""

    def is_near(other: CorporateAction) -> bool:
        return abs(other.day - event.day) <= _LONGEST_MOVE

    twins = [
        other
        for other in view_on(panel, date.max).listings.events
        if other.symbol == event.symbol and other.payout is None and is_near(other)
        if set(dict(other.received)).intersection(event.successors)
    ]
    if event.ends_ticker:
        ends = _other_endings(panel, event)
        twins += [end for end in ends if is_near(end) or end.successors == event.successors]
    listed = {action.day for action in table.reorganisations if action.symbol == event.symbol}
    return [twin for twin in twins if twin.day not in listed]


def _is_ruled_on(versions: Sequence[ActionVersion]) -> bool:
    """Whether an operator has recorded the day's reorganisation, or withdrawn one."""
    ever = any(version.action.reorganises for version in versions)
    return ever and any(version.ruled for version in _spell(versions, _REORGANISATION))


def _against_ruling(event: CorporateAction, ruled: CorporateAction) -> Finding:
    message = (
        f"Left out {event.symbol} {event.day} ({describe_action(event)}): an operator has ruled "
        f"on it ({ruled.day}: {describe_action(ruled)}). Only another ruling changes that."
    )
    return Finding("action left out", message)
