"""How new values join the stored ones. `RULES` decides, and docs/data.md lists the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.action_checks import LARGE_YIELD
from minvar.marketdata.cells import (
    LONGEST_HALT,
    Cells,
    Mask,
    Quality,
    blank_cells,
    choose_cells,
    copy_cells,
    has_row,
    is_quarantined,
    is_ruled,
    is_usable,
    usable_closes,
)
from minvar.marketdata.cleaning.incoming import IncomingData
from minvar.marketdata.cleaning.window import (
    BILLION,
    AffectedWindow,
    Moves,
    at_or_before,
    at_rows,
    ignores_dividend,
    in_billionths,
    is_observed,
    is_one_of,
    is_void,
    log_returns,
    previous_rows,
    price_errors,
    same_price,
    same_return,
    shifted,
    starts_return,
    unbroken,
    unequal,
)
from minvar.marketdata.ratios import LEAST_VISIBLE, TENFOLD, is_unit_change

_SETTLED = (
    Quality.GOOD,
    Quality.ACCEPTED,
    Quality.REPLACED,
    Quality.JUMP,
    Quality.STALE,
    Quality.OTHER_UNIT,
)
_DISPUTED = (Quality.CONTRADICTED, Quality.SUSPECT_CLOSE)
# Closes that all differ by one factor of this size, in logarithms, were adjusted for a split.
_LEAST_SHIFT = 0.04
_SHIFT_NOISE = 0.005
_TWO_CENTS = 0.02
_EXACT = 0.001  # In billionths.


class Source(Enum):
    """Where a cell's return or close comes from."""

    STORED = "stored"
    NEW = "new"
    CLOSES = "from the closes"


STORED, NEW, CLOSES = Source


@dataclass(frozen=True)
class Rule:
    """One case of a cell. None leaves the return or the close to a later rule."""

    name: str
    simple_return: Source | None
    close: Source | None
    applies: Callable[["_Comparison"], Mask]


RULES = (
    # For the return, and for the close, the first of these that applies and names a source holds.
    Rule("Impossible value", STORED, STORED, lambda c: c.spoiling),
    Rule("Value ruled on", STORED, STORED, lambda c: c.upheld),
    Rule("Other unit, at the end", NEW, NEW, lambda c: c.unit_held),
    Rule("Other unit, earlier", STORED, STORED, lambda c: c.unit_refused),
    Rule("First value", NEW, NEW, lambda c: c.given & ~is_observed(c.stored)),
    Rule("Faulty stored value", NEW, NEW, lambda c: c.given & c.faulty),
    Rule("Corrected close", None, NEW, lambda c: c.corrected),
    Rule("Return of a corrected close", NEW, None, lambda c: c.offered & c.repriced),
    Rule("Return that lacks an action", STORED, None, lambda c: c.lacking_an_action),
    Rule("Different return", NEW, None, lambda c: c.different),
    Rule("Unsettled return", NEW, None, lambda c: c.offered & ~c.settled),
    Rule("Better close", None, NEW, lambda c: c.improves_close),
    Rule("Anything else", STORED, STORED, lambda c: c.given),
    # Then, on the result, where the table does not vouch for the return itself:
    Rule("No return yet", CLOSES, None, lambda c: c.links.lacking),
    Rule("Day inserted before", CLOSES, None, lambda c: c.links.interrupted),
    Rule("Close changed", CLOSES, None, lambda c: c.links.close_changed),
    Rule("Action changed", CLOSES, None, lambda c: c.links.action_changed),
)


def join(window: AffectedWindow, stored: Cells, incoming: IncomingData) -> tuple[Cells, Mask]:
    """The cells as `RULES` leave them, not yet judged, and the returns that the table gave."""
    comparison = _Comparison(window, stored, incoming)
    if (comparison.given & has_row(stored["quality"])).any():
        vouched = _take_new_values(comparison)
    else:
        # Only "First value" can apply, which spares a large new file all the comparisons.
        comparison.cells = choose_cells(comparison.given, incoming.cells, stored)
        vouched = ~np.isnan(incoming.cells["simple_return"])
    _bridge_halts(comparison.cells, incoming.open_rows)
    if is_observed(stored).any():
        _link_closes(comparison, vouched)
    return comparison.cells, vouched


def _take_new_values(comparison: "_Comparison") -> Mask:
    stored, new, cells = comparison.stored, comparison.new, comparison.cells
    comparison.compare()
    returns = _given_by_table(comparison, lambda rule: rule.simple_return)
    closes = _given_by_table(comparison, lambda rule: rule.close) & ~np.isnan(new["close"])
    for name in ("simple_return", "rounding", "quality"):
        np.copyto(cells[name], new[name], where=returns)
    np.copyto(cells["close"], new["close"], where=closes)
    traded = new["traded"] | comparison.corrected | (comparison.equal & stored["traded"])
    np.copyto(cells["traded"], traded, where=closes)
    for kind in (Quality.CONFLICT, Quality.SUSPECT_CLOSE):
        cells["quality"][closes & ~comparison.equal & is_one_of(new, kind)] = kind
    comparison.report_kept()
    partial = comparison.incoming.from_closes | comparison.lacking_an_action
    vouched: Mask = (returns & ~np.isnan(new["simple_return"])) | (comparison.offered & ~partial)
    return vouched


def _given_by_table(comparison: "_Comparison", source: Callable[[Rule], Source | None]) -> Mask:
    undecided, taken = comparison.given.copy(), np.zeros_like(comparison.given)
    for rule in RULES:
        if source(rule) in (STORED, NEW):
            chosen = undecided & rule.applies(comparison)
            undecided &= ~chosen
            if source(rule) is NEW:
                taken |= chosen
    return taken


class _Comparison:
    """How each new cell stands to the stored one. `cells` becomes the result."""

    stored: Cells
    given: Mask
    """The table has a value."""
    # The rest is set by `compare`.
    spoiling: Mask
    """An impossible value, where a return or a price is stored."""
    upheld: Mask
    """It only repeats what was ruled on."""
    unit_held: Mask
    unit_refused: Mask
    offered: Mask
    """The table has a return that may be taken."""
    settled: Mask
    """The stored return waits for no other data."""
    different: Mask
    repriced: Mask
    """The close of this day, or of the day before, is corrected."""

    def __init__(self, window: AffectedWindow, stored: Cells, incoming: IncomingData) -> None:
        self.window, self.stored, self.incoming = window, stored, incoming
        self.new = incoming.cells
        self.given = is_observed(self.new)
        self.cells = copy_cells(stored)

    def compare(self) -> None:
        """Correct the new cells by what the store knows, and compare them with it."""
        stored, new = self.stored, self.new
        self.upheld = _uphold_rulings(self.window, stored, new)
        self.unit_refused, self.unit_held = _find_other_units(self.window, stored, new, self.upheld)
        _demote_shifted_closes(stored, new, ~(self.unit_refused | self.unit_held | self.faulty))
        self.spoiling = is_one_of(new, Quality.IMPOSSIBLE) & is_usable(stored["quality"])
        self.spoiling |= is_void(new) & (stored["close"] > 0)
        self.admitted = self.given & ~self.spoiling & ~self.unit_refused
        self.offered = self.admitted & ~np.isnan(new["simple_return"])
        self.settled = is_one_of(stored, *_SETTLED)
        self.equal = same_price(new["close"], stored["close"])
        self.different = self.offered & self.settled & ~same_return(new, stored)
        self.repriced = self.corrected | shifted(self.corrected, 1)

    @cached_property
    def faulty(self) -> Mask:
        """A held close is faulty too if the new one is nowhere near it."""
        found = is_quarantined(self.stored["quality"])
        old, new = self.stored[found], self.new[found]
        far = np.abs(_log_ratio(new["close"], old["close"])) > TENFOLD
        far &= np.isnan(usable_closes(old))
        found[found.copy()] = far | is_one_of(old, Quality.CONFLICT, Quality.IMPOSSIBLE)
        return found

    @cached_property
    def corrected(self) -> Mask:
        """The new price is evidently as traded too, and differs."""
        stored, incoming, close = self.stored, self.incoming, self.stored["close"]
        differs = ~self.equal & ~np.isnan(close + self.new["close"])
        newest = incoming.presumed & self.different
        newest &= ~shifted(at_or_before(is_observed(stored)), -1)
        # If the price before it was not rescaled, neither was this one. But a slight rescaling can
        # leave one rounded price as it was and move the next by a cent.
        continued = same_price(shifted(close, 1, np.nan) * (1 + stored["simple_return"]), close)
        unscaled = shifted(self.equal, 1) & (shifted(stored["traded"], 1) | continued)
        marked = np.abs(close - self.new["close"]) > _TWO_CENTS
        unscaled &= self.different | (incoming.presumed & (marked | (differs.sum(axis=0) == 1)))
        found: Mask = stored["traded"] & differs & (incoming.labelled | unscaled | newest)
        return found & self.admitted & ~self.unit_held

    @cached_property
    def lacking_an_action(self) -> Mask:
        """A wrong price changes two returns in a row; a dividend or split changes only one."""
        stored, different = self.stored, self.different
        unadjusted = self.equal & stored["traded"] & ~self.incoming.labelled
        plain = self.incoming.from_closes | (unadjusted & shifted(unadjusted, 1))
        alone = different & ~shifted(different, 1) & ~shifted(different, -1)
        new, old = 1 + self.new["simple_return"], 1 + stored["simple_return"]
        found: Mask = plain & alone & ((old > new) | (old * LEAST_VISIBLE < new))
        found &= is_usable(stored["quality"]) & ~self.repriced & ~is_one_of(self.new, *_DISPUTED)
        if found.any():
            # A return over a gap differs for another reason once the gap is filled.
            known = starts_return(stored)
            start = previous_rows(known)
            filled = previous_rows(known | starts_return(self.new)) > start
            found &= ~(filled & at_rows(stored["close"] > 0, start))
        return found

    @cached_property
    def improves_close(self) -> Mask:
        stored, revised = self.stored, self.different & ~self.lacking_an_action
        wrong = is_one_of(stored, Quality.JUMP) & shifted(revised, -1)
        wrong |= is_one_of(stored, Quality.STALE)
        found: Mask = np.isnan(stored["close"]) | (wrong & revised & ~self.equal)
        found |= ~stored["traded"] & (self.incoming.labelled | revised)
        return found

    @cached_property
    def links(self) -> "_Links":
        return _Links(self.window, self.stored, self.cells)

    def report_kept(self) -> None:
        window, stored = self.window, self.stored
        window.report(
            "kept",
            self.spoiling & is_observed(stored),
            "Kept the stored values of {}: the new ones are impossible.",
        )
        window.report(
            "kept",
            self.lacking_an_action,
            "Kept the stored returns of {}: they differ from these closes on single days, as they "
            "would by a dividend or split. If they came from a wrong file, undo it with `minvar "
            "data revert BATCH`; if one is wrong, use `minvar data replace --return`.",
        )
        window.report(
            "kept",
            self.unit_refused,
            "Kept the stored values of {}: the new prices are in another unit.",
        )


def _log_ratio(new: Matrix, old: Matrix) -> Matrix:
    both = (new > 0) & (old > 0)
    ratio: Matrix = np.log(np.divide(new, old, out=np.ones(both.shape), where=both))
    return ratio


def _find_other_units(
    window: AffectedWindow, stored: Cells, new: Cells, upheld: Mask
) -> tuple[Mask, Mask]:
    """The new cells in another unit that give way to stored ones, and those that are held.

    The trusted history stays in use. Where nothing would be held otherwise, the newest close
    is, for it sizes the next orders and nothing shows which of the two units is right.
    """
    trusted = np.where(upheld, np.nan, usable_closes(stored))
    shift = _log_ratio(new["close"], trusted)
    refused, held = np.zeros(shift.shape, bool), np.zeros(shift.shape, bool)
    for column in np.flatnonzero((np.abs(shift) > TENFOLD).any(axis=0)).tolist():
        old, its, raw = stored[:, column], new[:, column], shift[:, column]
        net, priced = raw + window.later_splits(column), its["close"] > 0
        compared = priced & ~np.isnan(trusted[:, column])
        foreign = compared & (np.abs(net) > TENFOLD) & (is_unit_change(net) | is_unit_change(raw))
        last = np.flatnonzero(compared)[-1]
        if foreign[last]:
            tail = np.arange(len(old)) > last
            held[:, column] = priced & ~compared & ~upheld[:, column]
            if not (has_row(old["quality"]) | held[:, column])[tail].any():
                held[last, column] = True
        # The return into the first close after such a stretch is as wrong as the stretch.
        leaving = (
            shifted(foreign, 1) & compared & (np.abs(log_returns(its["simple_return"])) > TENFOLD)
        )
        refused[:, column] = (foreign | leaving) & ~held[:, column]
    held &= is_one_of(new, Quality.GOOD, Quality.CLOSE_ONLY, *_DISPUTED)
    new["simple_return"][held & is_one_of(new, *_DISPUTED)] = np.nan
    repeated = held & same_return(new, stored)
    new["simple_return"][repeated] = stored["simple_return"][repeated]
    new["quality"][held] = Quality.OTHER_UNIT
    return refused, held


def _demote_shifted_closes(stored: Cells, new: Cells, compared: Mask) -> None:
    both = compared & new["traded"] & stored["traded"]
    shift = np.zeros(both.shape)
    shift[both] = _log_ratio(new["close"][both], stored["close"][both])
    alike = np.abs(shift - shifted(shift, 1, 0)) < _SHIFT_NOISE
    new["traded"] &= ~at_or_before(alike & (np.abs(shift) > _LEAST_SHIFT))


def _uphold_rulings(window: AffectedWindow, stored: Cells, new: Cells) -> Mask:
    """Put the ruling in place of a value that only repeats what was ruled on."""
    upheld = np.zeros(new.shape, bool)
    for row, column in np.argwhere(is_ruled(stored["quality"]) & is_observed(new)):
        former = window.panel.overruled.get((window.symbols[column], window.sessions[row].item()))
        if former is None:
            continue
        offered, ruling = new[row, column : column + 1], stored[row, column]
        repriced = np.abs(former["close"] - ruling["close"]) > 0
        by_price = repriced | np.isnan(offered["simple_return"])
        repeats = same_return(offered, former)
        repeats |= by_price & same_price(offered["close"], former["close"])
        if not repeats.any():
            continue
        new[row, column], upheld[row, column] = ruling, True
        wrong_prices = former["close"][repeats & repriced & (former["close"] > 0)]
        later = row + 1 + np.flatnonzero(is_observed(new[row + 1 :, column]))[:1]
        if len(wrong_prices):
            # The table's next return starts from the price that was replaced.
            growth = 1 + new["simple_return"][later, column]
            new["simple_return"][later, column] = growth * wrong_prices[0] / ruling["close"] - 1
    return upheld


def _bridge_halts(cells: Cells, open_rows: Mask) -> None:
    """Zero returns inside short gaps between two prices. The next day carries the whole move."""
    priced, observed = cells["close"] > 0, is_observed(cells)
    previous = previous_rows(observed)
    resumed = priced & at_rows(priced, previous) & unbroken(previous, open_rows)
    for row, column in np.argwhere(resumed[1:] & ~observed[:-1]):
        cells[previous[row + 1, column] + 1 : row + 1, column] = halted_cell()


def halted_cell() -> Cells:
    """A day on which the symbol did not trade."""
    cell = blank_cells(1)
    cell["simple_return"], cell["quality"] = 0, Quality.BRIDGED
    return cell


def _link_closes(comparison: _Comparison, vouched: Mask) -> None:
    """Apply the rules that take a return from the closes.

    Where the two closes may be on different scales, the result is only a candidate.
    """
    window, stored, cells = comparison.window, comparison.stored, comparison.cells
    links = comparison.links
    wanted = np.any([r.applies(comparison) for r in RULES if r.simple_return is CLOSES], axis=0)
    wanted &= ~vouched
    wanted[: window.first_row] = False
    wanted &= links.now.priced
    chosen = wanted & ~np.isnan(links.now.plain)
    if chosen.any():
        chosen &= links.joinable(comparison.incoming.open_rows)
    if chosen.any():
        _put_links(links, chosen)
    for row, column in np.argwhere(wanted & links.interrupted & ~chosen):
        # The days that came have returns but no closes. The candidate is the rest of the move.
        between = cells["simple_return"][links.before.previous[row, column] + 1 : row, column]
        growth = 1 + stored["simple_return"][row, column]
        cells["simple_return"][row, column] = growth / np.prod(1 + between[between > -1]) - 1
        if usable_closes(cells[row, column]) > 0:
            cells["quality"][row, column] = Quality.NO_OVERLAP
    unused = links.repriced & ~links.corrected & cells["traded"] & ~chosen
    window.report(
        "close only",
        unused & (links.repriced.sum(axis=0) == 1) & ~vouched,
        "Stored the traded close of {}, but not a new return: the stored closes around it are "
        "adjusted. If this is a correction, ingest a file that includes the days around it.",
    )


def _put_links(links: "_Links", chosen: Mask) -> None:
    cells, now = links.cells, links.now
    # A return that holds more than its closes show cannot simply be computed again.
    unsure = ~links.lacking & ~links.interrupted & ~links.followed & ~links.reopened
    returns = np.where(unsure, now.carry_over(links.stored, links.before), links.returns)
    returns = np.where(np.isnan(returns), links.returns, returns)
    quality = np.where(links.one_scale & ~unsure, Quality.GOOD, Quality.NO_OVERLAP).astype(np.uint8)
    if any(action.dividend for action in links.window.actions):
        price_only = now.price_returns(links.traded)
        ignored = ~unsure & ignores_dividend(returns, price_only, LARGE_YIELD)
        ignored &= np.abs(log_returns(price_only)) < np.log(LEAST_VISIBLE)
        returns[ignored], quality[ignored] = price_only[ignored], Quality.CONTRADICTED
    errors = price_errors(cells["close"])
    errors = (1 + returns) * (errors + at_rows(errors, now.previous, np.nan))
    cells["simple_return"][chosen] = returns[chosen]
    cells["rounding"][chosen] = in_billionths(errors[chosen])
    stays = is_one_of(cells, Quality.CONFLICT, Quality.IMPOSSIBLE)
    stays |= is_one_of(cells, Quality.REPLACED) & ~links.interrupted
    np.copyto(cells["quality"], quality, where=chosen & ~stays)


class _Links:
    """How each close stands to the one before it, in the store and after the change."""

    lacking: Mask
    """There is no return, or only a candidate."""
    interrupted: Mask
    """The stored return spans a halt or a gap, in which a value has now turned up."""
    close_changed: Mask

    def __init__(self, window: AffectedWindow, stored: Cells, cells: Cells) -> None:
        self.window, self.stored, self.cells = window, stored, cells
        self.now, self.before = now, before = Moves.of(window, cells), Moves.of(window, stored)
        self.traded = now.both(cells["traded"])
        self.returns = now.returns(window.actions, self.traded)
        self.repriced = unequal(cells["close"], stored["close"]) & ~np.isnan(stored["close"])
        self.corrected = self.repriced & stored["traded"] & cells["traded"]
        self.close_changed = now.either(self.corrected)

        # A stored return that follows from the stored closes shows that they share a scale.
        implied = before.returns(window.old_actions, before.both(stored["traded"]))
        self.unexplained = np.abs(implied - stored["simple_return"]) * BILLION
        self.followed = now.previous == before.previous
        self.followed &= self.unexplained <= stored["rounding"] + 1
        self.followed &= ~is_one_of(stored, Quality.NO_OVERLAP)
        rescaled = now.either(self.repriced & ~self.corrected)
        self.one_scale = self.traded | (self.followed & ~rescaled)
        self.one_scale &= ~(self.traded & now.hiding_splits(window.actions))

        self.interrupted = now.previous > before.previous
        self.interrupted &= ~np.isnan(before.plain) & ~np.isnan(stored["simple_return"])
        self.lacking = is_one_of(cells, Quality.NO_OVERLAP) | np.isnan(cells["simple_return"])
        self.lacking |= is_one_of(cells, Quality.AFTER_SUSPECT) & now.either(self.repriced)
        # What was in dispute has been corrected.
        self.reopened = is_one_of(cells, *_DISPUTED) & now.crossed(window.new_actions)
        self.reopened |= is_one_of(cells, Quality.SUSPECT_CLOSE) & self.close_changed

    @cached_property
    def action_changed(self) -> Mask:
        """Returns made from closes alone, across an action that only now applies to them."""
        # A vendor's adjusted return may hold a dividend too small to show beside the rounding.
        least = np.where(self.unexplained < _EXACT, _EXACT, self.stored["rounding"])
        matters = np.abs(self.returns - self.stored["simple_return"]) * BILLION > least
        acted = self.now.crossed(self.window.actions)
        found: Mask = (acted & self.followed & self.one_scale & matters) | self.reopened
        return found

    def joinable(self, open_rows: Mask) -> Mask:
        """A return may run between the two closes. A feed that was long silent starts afresh."""
        previous, silent = self.now.previous, np.cumsum(~open_rows)
        found: Mask = self.traded & (silent[:, None] - silent[previous] <= LONGEST_HALT)
        found |= unbroken(previous, open_rows) | ~np.isnan(self.stored["simple_return"])
        return found


def demote_adjusted_closes(window: AffectedWindow, cells: Cells) -> None:
    """Stored closes that pass smoothly over a newly recorded split were not as traded."""
    if not any(action.ratio != 1 for action in window.new_actions):
        return
    moves = Moves.of(window, cells)
    hiding = moves.hiding_splits(window.new_actions) & moves.both(cells["traded"])
    hiding &= ~np.isnan(cells["simple_return"])
    cells["traded"] &= ~shifted(at_or_before(hiding), -1)
    window.report(
        "adjusted closes",
        hiding,
        "The stored closes do not move with the split of {}, so the earlier ones now count as "
        "adjusted. If the split or its date is wrong, withdraw it at once with `minvar data "
        "action SYMBOL DATE`: it changes positions.",
    )
