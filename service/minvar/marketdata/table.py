"""Market data as read from one file or source, before any check against the store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from minvar.errors import SettingsError
from minvar.estimation.types import Matrix
from minvar.marketdata.panel import rescale
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. None means: tell from the file, or refuse."""

    kind: Literal["prices", "returns", "actions"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    units: Literal["fraction", "percent"] | None = None
    prices: Literal["adjusted", "traded"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    symbol: str | None = None
    close_column: str | None = None
    layout: Literal["wide"] | None = None


NO_OPTIONS = ReadOptions()

_CHOICES = {
    "kind": ("prices", "returns", "actions"),
    "date_order": ("dmy", "mdy"),
    "decimal": ("point", "comma"),
    "units": ("fraction", "percent"),
    "prices": ("adjusted", "traded"),
    "layout": ("wide",),
}


def read_options(values: Mapping[str, str | None]) -> ReadOptions:
    """Check options given as text. None and empty text mean that one was not given."""
    known = [field.name for field in fields(ReadOptions)]
    checked: dict[str, Any] = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name not in known:
            raise SettingsError(f"{key!r} is not a reading option. Known: {', '.join(known)}.")
        if value and value.strip():
            checked[name] = _checked(name, value.strip())
    return ReadOptions(**checked)


def _checked(name: str, value: str) -> str:
    if name in _CHOICES:
        if value.lower() not in _CHOICES[name]:
            flag = name.replace("_", "-")
            raise SettingsError(f"--{flag} takes {' or '.join(_CHOICES[name])}, not {value!r}.")
        return value.lower()
    if name == "encoding":
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise SettingsError(
                f"--encoding {value!r} is unknown. Try utf-8, cp1252 or shift_jis."
            ) from None
    return value


@dataclass(frozen=True)
class Conflict:
    """One symbol and day given twice, with different values. The table holds the last."""

    symbol: str
    day: date
    values: tuple[float, ...]
    place: str
    field: str = "prices"
    """The matrix of the table that the values belong to."""


@dataclass(frozen=True)
class MarketTable:
    """Each matrix has shape (days, symbols), with NaN where the source gives nothing.

    A matrix is None when the source has no such column at all.
    """

    source: str
    """A file name, or a URL without its secrets."""
    digest: str
    """SHA-256 in hex: of a file's bytes, or of the values that a polled source gave."""
    days: NDArray[np.datetime64]
    """Ascending and distinct, as datetime64[D]."""
    symbols: tuple[str, ...]
    """Sorted and distinct."""
    returns: Matrix | None = None
    """Simple returns, as fractions."""
    prices: Matrix | None = None
    """Adjusted or unlabelled closes: only ratios within this table mean anything."""
    closes: Matrix | None = None
    """Closes known to be as traded."""
    dividends: Matrix | None = None
    """Cash per share on the ex-date; NaN or 0 on other days."""
    splits: Matrix | None = None
    """New shares per old share on the ex-date; NaN or 1 on other days."""
    capital_gains: Matrix | None = None
    """A fund's distributions of gains, per share. Some vendors count them in `dividends` too."""
    instants: NDArray[np.datetime64] | None = None
    """For each day, the time of day in UTC with which its row was stamped, or NaT."""
    reorganisations: tuple[CorporateAction, ...] = ()
    """Renames, mergers, spin-offs and delistings. They may lie outside the table."""
    announced: tuple[CorporateAction, ...] = ()
    """Splits and dividends with an ex-date after their symbol's last finished day."""
    withdrawn: tuple[CorporateAction, ...] = ()
    """The parts of stored actions that this source gave once, and has taken back."""
    instruments: tuple[Instrument, ...] = ()
    """What the source says of instruments besides their prices, such as the currency."""
    conflicts: tuple[Conflict, ...] = ()
    understood: tuple[str, ...] = ()
    """How the source was read (layout, encoding, units, what was skipped), a phrase each."""
    notes: tuple[str, ...] = ()
    """What the user must always be told, such as a reading that was inferred. A sentence each."""
    adjusted: frozenset[str] = frozenset()
    """Symbols whose returns allow for splits, by a column's name or by a column of splits."""
    declared_adjusted: bool = False
    """The user calls `prices` adjusted, perhaps for actions after the table's last day."""

    @property
    def matrices(self) -> dict[str, Matrix]:
        """Those that the source has, by field name."""
        names = ("returns", "prices", "closes", "dividends", "splits", "capital_gains")
        return {name: matrix for name in names if (matrix := getattr(self, name)) is not None}

    @property
    def quoted(self) -> list[Matrix]:
        """The returns and prices, as opposed to the actions."""
        return [part for part in (self.returns, self.prices, self.closes) if part is not None]

    @property
    def has_only_facts(self) -> bool:
        """Whether it only describes instruments, as an instruments file does."""
        return bool(self.instruments) and not len(self.days) and not self.reorganisations

    @property
    def dated_actions(self) -> dict[str, tuple[CorporateAction, ...]]:
        """The lists of actions that it has beside its matrices, by field name."""
        names = ("reorganisations", "announced", "withdrawn")
        return {name: actions for name in names if (actions := getattr(self, name))}

    def with_actions_of(self, is_kept: Callable[[str], bool]) -> "MarketTable":
        """With only some symbols in those lists."""
        kept: dict[str, Any] = {
            name: tuple(action for action in actions if is_kept(action.symbol))
            for name, actions in self.dated_actions.items()
        }
        return replace(self, **kept)

    @property
    def filled(self) -> NDArray[np.bool_]:
        """The cells with a return or a price."""
        filled = np.zeros((len(self.days), len(self.symbols)), bool)
        for part in self.quoted:
            filled |= ~np.isnan(part)
        return filled

    @property
    def filled_symbols(self) -> list[str]:
        """Those with any return or price."""
        return [self.symbols[column] for column in np.flatnonzero(self.filled.any(axis=0))]

    @property
    def filled_rows(self) -> NDArray[np.bool_]:
        """The days with a return or a price."""
        return np.asarray(self.filled.any(axis=1))

    @property
    def stamps(self) -> list[tuple[date, datetime | None]]:
        """Each day, and its time in UTC if it has one."""
        instants = [None] * len(self.days) if self.instants is None else self.instants.tolist()
        return list(zip(self.days.tolist(), instants, strict=True))

    def between(self, first: date | None, last: date | None) -> "MarketTable":
        """The days from `first` to `last`, both included. None leaves that end open."""
        first, last = first or date.min, last or date.max
        keep = (self.days >= np.datetime64(first)) & (self.days <= np.datetime64(last))
        matrices: dict[str, Any] = {name: matrix[keep] for name, matrix in self.matrices.items()}
        matrices["instants"] = None if self.instants is None else self.instants[keep]
        conflicts = tuple(item for item in self.conflicts if first <= item.day <= last)
        return replace(self, days=self.days[keep], conflicts=conflicts, **matrices)

    def scaled(self, factors: Mapping[str, Decimal]) -> "MarketTable":
        """With the prices and the cash of these symbols in another unit."""
        if not factors:
            return self
        scale = np.array([float(factors.get(symbol, 1)) for symbol in self.symbols])
        amounts: dict[str, Any] = {
            name: rescale(matrix, scale)
            for name, matrix in self.matrices.items()
            if name not in ("returns", "splits")
        }
        for name, actions in self.dated_actions.items():
            amounts[name] = tuple(a.scaled(factors.get(a.symbol, Decimal(1))) for a in actions)
        return replace(self, **amounts)

    def only(self, symbols: Sequence[str]) -> "MarketTable":
        """These symbols, on the days on which one of them has a value."""
        if len(symbols) == len(self.symbols):
            return self
        columns = np.isin(self.symbols, symbols)
        rows = np.zeros(len(self.days), bool)
        for matrix in self.matrices.values():
            rows |= ~np.isnan(matrix[:, columns]).all(axis=1)
        kept: dict[str, Any] = {name: m[np.ix_(rows, columns)] for name, m in self.matrices.items()}
        return replace(
            self,
            days=self.days[rows],
            symbols=tuple(symbols),
            instants=None if self.instants is None else self.instants[rows],
            conflicts=tuple(item for item in self.conflicts if item.symbol in symbols),
            adjusted=self.adjusted.intersection(symbols),
            **kept,
        )
