"""Which of a table's values replace stored ones."""

from dataclasses import dataclass

import numpy as np

from minvar.marketdata.cells import (
    Cells,
    Mask,
    Quality,
    choose_cells,
    is_ruled,
    is_usable,
    usable_closes,
)
from minvar.marketdata.cleaning.grids import at_or_before, is_observed, is_one_of, shifted
from minvar.marketdata.cleaning.offer import Offer
from minvar.marketdata.cleaning.precision import same_price, same_return
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.ratios import LEAST_VISIBLE

_FAULTY = (Quality.CONFLICT, Quality.IMPOSSIBLE)
_SETTLED = (Quality.GOOD, Quality.ACCEPTED, Quality.REPLACED, Quality.JUMP, Quality.STALE)
# Closes that all differ by one factor of this size, in logarithms, were adjusted for a split.
_LEAST_SHIFT = 0.04
_SHIFT_NOISE = 0.005
_TWO_CENTS = 0.02


@dataclass(frozen=True)
class Merged:
    cells: Cells
    vouched: Mask
    """The table or a ruling gives this return, so the closes need not."""


def merge(scope: Scope, stored: Cells, offer: Offer) -> Merged:
    new = offer.cells
    given = is_observed(new)
    if not (given & is_observed(stored)).any():
        return Merged(choose_cells(given, new, stored), ~np.isnan(new["simple_return"]))
    _uphold_rulings(scope, stored, new)
    _demote_shifted_closes(stored, new)
    given &= ~_spoiling(scope, stored, new)

    equal = same_price(new["close"], stored["close"])
    offered = given & ~np.isnan(new["simple_return"])
    settled = is_one_of(stored, *_SETTLED)
    revised = offered & settled & ~same_return(new, stored)
    corrected = given & _corrects_traded_close(stored, offer, revised, equal)
    repriced = corrected | shifted(corrected, 1)
    kept = _lacking_an_action(stored, offer, revised, equal) & ~repriced
    scope.report(
        "kept",
        kept,
        "Kept the stored returns of {}: they differ from these closes on single days, as they "
        "would by a dividend or split. If one is wrong, use `minvar data replace --return`.",
    )
    revised &= ~kept
    renewed = given & (~is_observed(stored) | is_one_of(stored, *_FAULTY))
    take_return = revised | renewed | (offered & (~settled | repriced))
    take_close = given & ~np.isnan(new["close"])
    take_close &= corrected | renewed | _improves_close(stored, offer, revised, equal)

    cells = stored.copy()
    for name in ("simple_return", "rounding", "quality"):
        np.copyto(cells[name], new[name], where=take_return)
    np.copyto(cells["close"], new["close"], where=take_close)
    traded = new["traded"] | corrected | (equal & stored["traded"])
    np.copyto(cells["traded"], traded, where=take_close)
    cells["quality"][take_close & ~equal & is_one_of(new, Quality.CONFLICT)] = Quality.CONFLICT
    return Merged(cells, offered & (take_return | ~(offer.from_closes | kept)))


def _spoiling(scope: Scope, stored: Cells, new: Cells) -> Mask:
    """Impossible values for cells that hold sound ones."""
    spoiling = is_one_of(new, Quality.IMPOSSIBLE) & is_usable(stored["quality"])
    spoiling &= is_observed(stored)
    spoiling |= (new["close"] <= 0) & (usable_closes(stored) > 0)
    scope.report("kept", spoiling, "Kept the stored values of {}: the new ones are impossible.")
    return spoiling


def _lacking_an_action(stored: Cells, offer: Offer, revised: Mask, equal: Mask) -> Mask:
    """A wrong price changes two returns in a row; a dividend or split changes only one."""
    unadjusted = equal & stored["traded"] & ~offer.labelled
    plain = offer.from_closes | (unadjusted & shifted(unadjusted, 1))
    alone = revised & ~shifted(revised, 1) & ~shifted(revised, -1)
    new, old = 1 + offer.cells["simple_return"], 1 + stored["simple_return"]
    explicable = (old > new) | (old * LEAST_VISIBLE < new)
    lacking: Mask = plain & alone & explicable & is_usable(stored["quality"])
    return lacking


def _corrects_traded_close(stored: Cells, offer: Offer, revised: Mask, equal: Mask) -> Mask:
    """The new price is evidently as traded too, and differs."""
    close = stored["close"]
    differs = ~equal & ~np.isnan(close + offer.cells["close"])
    newest = offer.presumed & revised & ~shifted(at_or_before(is_observed(stored)), -1)
    # If the price before it was not rescaled, neither was this one. But a slight rescaling can
    # leave one rounded price as it was and move the next by a cent.
    continued = same_price(shifted(close, 1, np.nan) * (1 + stored["simple_return"]), close)
    unscaled = shifted(equal, 1) & (shifted(stored["traded"], 1) | continued)
    marked = np.abs(close - offer.cells["close"]) > _TWO_CENTS
    unscaled &= revised | (offer.presumed & (marked | (differs.sum(axis=0) == 1)))
    corrects: Mask = stored["traded"] & differs & (offer.labelled | unscaled | newest)
    return corrects


def _improves_close(stored: Cells, offer: Offer, revised: Mask, equal: Mask) -> Mask:
    wrong = is_one_of(stored, Quality.STALE) | (
        is_one_of(stored, Quality.JUMP) & shifted(revised, -1)
    )
    improves: Mask = np.isnan(stored["close"]) | (~stored["traded"] & (offer.labelled | revised))
    improves |= wrong & revised & ~equal
    return improves


def _demote_shifted_closes(stored: Cells, new: Cells) -> None:
    both = new["traded"] & stored["traded"] & (new["close"] > 0) & (stored["close"] > 0)
    shift = np.log(np.divide(new["close"], stored["close"], out=np.ones(both.shape), where=both))
    alike = np.abs(shift - shifted(shift, 1, 0)) < _SHIFT_NOISE
    new["traded"] &= ~at_or_before(alike & (np.abs(shift) > _LEAST_SHIFT))


def _uphold_rulings(scope: Scope, stored: Cells, new: Cells) -> None:
    """Put the ruling in place of a value that only repeats what was ruled on."""
    for row, column in np.argwhere(is_ruled(stored["quality"]) & is_observed(new)):
        former = scope.panel.overruled.get((scope.symbols[column], scope.sessions[row].item()))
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
