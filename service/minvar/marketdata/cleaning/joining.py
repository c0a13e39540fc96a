"""How new values join the stored ones."""

from dataclasses import dataclass

import numpy as np

from minvar.marketdata.cells import (
    Cells,
    Mask,
    Quality,
    blank_cells,
    choose_cells,
    is_ruled,
    is_usable,
    usable_closes,
)
from minvar.marketdata.cleaning.incoming import (
    IncomingData,
)
from minvar.marketdata.cleaning.window import (
    BILLION,
    AffectedWindow,
    Moves,
    at_or_before,
    at_rows,
    in_billionths,
    is_observed,
    is_one_of,
    previous_rows,
    price_errors,
    same_price,
    same_return,
    shifted,
    unbroken,
    unequal,
)
from minvar.marketdata.ratios import (
    LEAST_VISIBLE,
)

_FAULTY = (Quality.CONFLICT, Quality.IMPOSSIBLE)
_SETTLED = (Quality.GOOD, Quality.ACCEPTED, Quality.REPLACED, Quality.JUMP, Quality.STALE)
# Closes that all differ by one factor of this size, in logarithms, were adjusted for a split.
_LEAST_SHIFT = 0.04
_SHIFT_NOISE = 0.005
_TWO_CENTS = 0.02
_EXACT = 0.001  # In billionths.
_KEEPS_QUALITY = (Quality.CONFLICT, Quality.IMPOSSIBLE, Quality.REPLACED)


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


@dataclass(frozen=True)
class Merged:
    cells: Cells
    vouched: Mask
    """The table or a ruling gives this return, so the closes need not."""


def merge(window: AffectedWindow, stored: Cells, incoming: IncomingData) -> Merged:
    new = incoming.cells
    given = is_observed(new)
    if not (given & is_observed(stored)).any():
        return Merged(choose_cells(given, new, stored), ~np.isnan(new["simple_return"]))
    _uphold_rulings(window, stored, new)
    _demote_shifted_closes(stored, new)
    given &= ~_spoiling(window, stored, new)

    equal = same_price(new["close"], stored["close"])
    offered = given & ~np.isnan(new["simple_return"])
    settled = is_one_of(stored, *_SETTLED)
    revised = offered & settled & ~same_return(new, stored)
    corrected = given & _corrects_traded_close(stored, incoming, revised, equal)
    repriced = corrected | shifted(corrected, 1)
    kept = _lacking_an_action(stored, incoming, revised, equal) & ~repriced
    window.report(
        "kept",
        kept,
        "Kept the stored returns of {}: they differ from these closes on single days, as they "
        "would by a dividend or split. If one is wrong, use `minvar data replace --return`.",
    )
    revised &= ~kept
    renewed = given & (~is_observed(stored) | is_one_of(stored, *_FAULTY))
    take_return = revised | renewed | (offered & (~settled | repriced))
    take_close = given & ~np.isnan(new["close"])
    take_close &= corrected | renewed | _improves_close(stored, incoming, revised, equal)

    cells = stored.copy()
    for name in ("simple_return", "rounding", "quality"):
        np.copyto(cells[name], new[name], where=take_return)
    np.copyto(cells["close"], new["close"], where=take_close)
    traded = new["traded"] | corrected | (equal & stored["traded"])
    np.copyto(cells["traded"], traded, where=take_close)
    cells["quality"][take_close & ~equal & is_one_of(new, Quality.CONFLICT)] = Quality.CONFLICT
    return Merged(cells, offered & (take_return | ~(incoming.from_closes | kept)))


def _spoiling(window: AffectedWindow, stored: Cells, new: Cells) -> Mask:
    """Impossible values for cells that hold sound ones."""
    spoiling = is_one_of(new, Quality.IMPOSSIBLE) & is_usable(stored["quality"])
    spoiling &= is_observed(stored)
    spoiling |= (new["close"] <= 0) & (usable_closes(stored) > 0)
    window.report("kept", spoiling, "Kept the stored values of {}: the new ones are impossible.")
    return spoiling


def _lacking_an_action(stored: Cells, incoming: IncomingData, revised: Mask, equal: Mask) -> Mask:
    """A wrong price changes two returns in a row; a dividend or split changes only one."""
    unadjusted = equal & stored["traded"] & ~incoming.labelled
    plain = incoming.from_closes | (unadjusted & shifted(unadjusted, 1))
    alone = revised & ~shifted(revised, 1) & ~shifted(revised, -1)
    new, old = 1 + incoming.cells["simple_return"], 1 + stored["simple_return"]
    explicable = (old > new) | (old * LEAST_VISIBLE < new)
    lacking: Mask = plain & alone & explicable & is_usable(stored["quality"])
    return lacking


def _corrects_traded_close(
    stored: Cells, incoming: IncomingData, revised: Mask, equal: Mask
) -> Mask:
    """The new price is evidently as traded too, and differs."""
    close = stored["close"]
    differs = ~equal & ~np.isnan(close + incoming.cells["close"])
    newest = incoming.presumed & revised & ~shifted(at_or_before(is_observed(stored)), -1)
    # If the price before it was not rescaled, neither was this one. But a slight rescaling can
    # leave one rounded price as it was and move the next by a cent.
    continued = same_price(shifted(close, 1, np.nan) * (1 + stored["simple_return"]), close)
    unscaled = shifted(equal, 1) & (shifted(stored["traded"], 1) | continued)
    marked = np.abs(close - incoming.cells["close"]) > _TWO_CENTS
    unscaled &= revised | (incoming.presumed & (marked | (differs.sum(axis=0) == 1)))
    corrects: Mask = stored["traded"] & differs & (incoming.labelled | unscaled | newest)
    return corrects


def _improves_close(stored: Cells, incoming: IncomingData, revised: Mask, equal: Mask) -> Mask:
    wrong = is_one_of(stored, Quality.STALE) | (
        is_one_of(stored, Quality.JUMP) & shifted(revised, -1)
    )
    improves: Mask = np.isnan(stored["close"]) | (~stored["traded"] & (incoming.labelled | revised))
    improves |= wrong & revised & ~equal
    return improves


def _demote_shifted_closes(stored: Cells, new: Cells) -> None:
    both = new["traded"] & stored["traded"] & (new["close"] > 0) & (stored["close"] > 0)
    shift = np.log(np.divide(new["close"], stored["close"], out=np.ones(both.shape), where=both))
    alike = np.abs(shift - shifted(shift, 1, 0)) < _SHIFT_NOISE
    new["traded"] &= ~at_or_before(alike & (np.abs(shift) > _LEAST_SHIFT))


def _uphold_rulings(window: AffectedWindow, stored: Cells, new: Cells) -> None:
    """Put the ruling in place of a value that only repeats what was ruled on."""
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
        new[row, column] = ruling
        wrong_prices = former["close"][repeats & repriced & (former["close"] > 0)]
        later = row + 1 + np.flatnonzero(is_observed(new[row + 1 :, column]))[:1]
        if len(wrong_prices):
            # The table's next return starts from the price that was replaced.
            growth = 1 + new["simple_return"][later, column]
            new["simple_return"][later, column] = growth * wrong_prices[0] / ruling["close"] - 1


def bridge_halts(cells: Cells, open_rows: Mask) -> None:
    """Zero returns inside short gaps between two prices. The next day carries the whole move."""
    priced, observed = ~np.isnan(cells["close"]), is_observed(cells)
    previous = previous_rows(observed)
    resumed = priced & at_rows(priced, previous) & unbroken(previous, open_rows)
    bridge = blank_cells(1)
    bridge["simple_return"], bridge["quality"] = 0, Quality.BRIDGED
    for row, column in np.argwhere(resumed[1:] & ~observed[:-1]):
        cells[previous[row + 1, column] + 1 : row + 1, column] = bridge


def link_closes(window: AffectedWindow, stored: Cells, merged: Merged, open_rows: Mask) -> None:
    """Compute each return that is missing, or whose closes or actions have changed.

    Where the two closes may be on different scales, the result is only a candidate.
    """
    cells, links = merged.cells, _Links(window, stored, merged.cells)
    now = links.now
    joined = ~np.isnan(now.plain) & unbroken(now.previous, open_rows) & ~merged.vouched
    chosen = joined & (links.lacking | now.either(links.corrected) | links.missing_an_action())
    # A return that holds more than its closes show cannot simply be computed again.
    unsure = ~links.lacking & ~links.followed
    returns = np.where(unsure, now.carry_over(stored, links.before), links.returns)
    returns = np.where(np.isnan(returns), links.returns, returns)
    if chosen.any():
        errors = price_errors(cells["close"])
        errors = (1 + returns) * (errors + at_rows(errors, now.previous, np.nan))
        cells["simple_return"][chosen] = returns[chosen]
        cells["rounding"][chosen] = in_billionths(errors[chosen])
    quality = np.where(links.one_scale & ~unsure, Quality.GOOD, Quality.NO_OVERLAP).astype(np.uint8)
    np.copyto(cells["quality"], quality, where=chosen & ~is_one_of(cells, *_KEEPS_QUALITY))
    cells["quality"][links.halt_broken & ~joined & ~merged.vouched] = Quality.NO_OVERLAP
    unused = links.repriced & ~links.corrected & cells["traded"] & ~chosen
    window.report(
        "close only",
        unused & (links.repriced.sum(axis=0) == 1) & ~merged.vouched,
        "Stored the traded close of {}, but not a new return: the stored closes around it are "
        "adjusted. If this is a correction, ingest a file that includes the days around it.",
    )


class _Links:
    """How each close stands to the one before it, in the store and after the change."""

    def __init__(self, window: AffectedWindow, stored: Cells, cells: Cells) -> None:
        self.window, self.stored = window, stored
        self.now, self.before = now, before = Moves.of(window, cells), Moves.of(window, stored)
        traded, same_pair = now.both(cells["traded"]), now.previous == before.previous
        self.returns = now.returns(window.actions, traded)
        self.repriced = unequal(cells["close"], stored["close"]) & ~np.isnan(stored["close"])
        self.corrected = self.repriced & stored["traded"] & cells["traded"]

        # A stored return that follows from the stored closes shows that they share a scale.
        implied = before.returns(window.old_actions, before.both(stored["traded"]))
        self.unexplained = np.abs(implied - stored["simple_return"]) * BILLION
        self.followed = same_pair & (self.unexplained <= stored["rounding"] + 1)
        self.followed &= ~is_one_of(stored, Quality.NO_OVERLAP)
        self.one_scale = traded | (self.followed & ~now.either(self.repriced & ~self.corrected))
        self.one_scale &= ~(traded & now.hiding_splits(window.actions))

        # The stored return spans a halt, in which a value has now turned up.
        self.halt_broken = ~same_pair & at_rows(is_one_of(stored, Quality.BRIDGED), now.previous)
        self.halt_broken &= is_observed(stored)
        self.lacking = is_one_of(cells, Quality.NO_OVERLAP) | np.isnan(cells["simple_return"])
        self.lacking |= is_one_of(cells, Quality.AFTER_SUSPECT) & now.either(self.repriced)
        self.lacking |= self.halt_broken

    def missing_an_action(self) -> Mask:
        """Returns made from closes alone, across an action that only now applies to them."""
        acted = np.zeros_like(self.followed)
        for cell, _ in self.now.crossing(self.window.actions):
            acted[cell] = True
        # A vendor's adjusted return may hold a dividend too small to show beside the rounding.
        least = np.where(self.unexplained < _EXACT, _EXACT, self.stored["rounding"])
        matters = np.abs(self.returns - self.stored["simple_return"]) * BILLION > least
        missing: Mask = acted & self.followed & self.one_scale & matters
        return missing
