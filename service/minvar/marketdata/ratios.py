"""Split factors as exact ratios, and whether prices show a split or a change of unit."""

import math
import re
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from minvar.errors import SettingsError

LARGEST_RATIO = 1_000_000
_DECIMAL = r"(?:\d{1,9}(?:\.\d{0,12})?|\.\d{1,12})"
_VENDOR_NOISE = 5e-5
LEAST_VISIBLE = 1.2
TENFOLD = math.log(10)
"""Prices nearer than this, in logarithms, are in the same unit."""


def exact_ratio(factor: float) -> Fraction:
    """7.000007 is 7 and 0.3333 is 1/3, while a spin-off's 1.054 stays 527/500."""
    size = max(factor, 1 / factor)
    simple = Fraction(size).limit_denominator(10)
    if abs(simple / size - 1) <= _VENDOR_NOISE:
        return simple if factor >= 1 else 1 / simple
    if factor < 1:
        # Reverse splits are often written to three digits only.
        simple = 1 / Fraction(size).limit_denominator(2)
        if float(f"{float(simple):.3g}") == factor or float(f"{float(simple):.4g}") == factor:
            return simple
    return _nearest(factor)


def parse_ratio(text: str) -> Fraction:
    """NEW:OLD, or a factor."""
    try:
        new, colon, old = text.replace("/", ":").partition(":")
        factor = float(new) / (float(old) if colon else 1)
        if 1 / LARGEST_RATIO <= factor <= LARGEST_RATIO and float(new) > 0:
            return _nearest(factor) if colon else exact_ratio(factor)
    except (ValueError, ZeroDivisionError):
        pass
    raise SettingsError(f"--split {text!r} is not a ratio. Write NEW:OLD, as in 7:1 or 1:10.")


def parse_exchange_ratio(text: str) -> Fraction:
    """NEW:OLD, or a factor. Taken to the digit, as a merger's terms are seldom a simple ratio."""
    if re.fullmatch(rf"{_DECIMAL}([:/]{_DECIMAL})?", text):
        new, old, *_ = map(Fraction, [*re.split("[:/]", text), "1"])
        if new and old and 1 / LARGEST_RATIO <= new / old <= LARGEST_RATIO:
            return new / old
    raise SettingsError(f"--ratio {text!r} is not a ratio. Write NEW:OLD, as in 1:2, or 1.7234.")


def is_plausible_split(ratio: Fraction) -> bool:
    """Any reverse split, a ratio of small numbers, or a stock dividend of a round percentage."""
    simple = ratio.limit_denominator(20)
    if ratio < 1 or abs(simple / ratio - 1) <= _VENDOR_NOISE:
        return True
    return ratio <= Fraction(5, 4) and (100 % ratio.denominator == 0 or ratio.denominator == 40)


def is_visible(ratio: float) -> bool:
    """A split of this size stands out from an ordinary day's move."""
    return max(ratio, 1 / ratio) >= LEAST_VISIBLE


def shows_split(move: float, ratio: float, paid: float = 0) -> bool:
    """The ratio of two prices is nearer to what the split alone would give than to 1.

    `paid` is that day's dividend over the later price. A special dividend often comes with a
    reverse split that is meant to leave the traded price as it was.
    """
    return any(abs(math.log(m * ratio)) < abs(math.log(m)) for m in (move, move * (1 + paid)))


def is_unit_change(move: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The move, in logarithms, is a factor of 100, 1,000 and so on, give or take a quarter."""
    digits = np.abs(move) / TENFOLD
    found: NDArray[np.bool_] = (digits > 1.5) & (np.abs(digits - digits.round()) < 0.1)
    return found


def _nearest(factor: float) -> Fraction:
    """The nearest ratio of two numbers of at most a million."""
    ratio = Fraction(min(factor, 1 / factor)).limit_denominator(LARGEST_RATIO)
    return ratio if factor < 1 else 1 / ratio
