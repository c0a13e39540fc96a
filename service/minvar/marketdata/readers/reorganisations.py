"""The rows of an actions file that record renames, mergers, spin-offs and delistings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from shlex import quote as shell_word
from typing import Literal

import numpy as np

from minvar.errors import DataError
from minvar.marketdata.ratios import LARGEST_RATIO
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    is_missing,
    is_number,
    key,
    parse_number,
    quoted,
    quoted_list,
    ratio_sides,
    read_symbol,
)
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.readers.dates import not_a_date
from minvar.marketdata.readers.headers import Header
from minvar.marketdata.readers.records import Record, records_in
from minvar.marketdata.readers.sheets import Row, Sheet, cell_at
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.trading.account import LARGEST
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

_Kind = Literal["rename", "spin-off", "merger", "stock", "stock and cash", "cash", "worthless"]

_SPELLINGS: dict[_Kind, str] = {
    "rename": "rename renamed namechange symbolchange tickerchange changeofname changeofsymbol "
    "changeofticker tickerrename symbolrename newsymbol newticker",
    "spin-off": "spinoff spunoff spinout demerger",
    "merger": "merger merge merged acquisition acquired takeover",
    "stock": "stockmerger sharemerger mergerstock stockforstock stockswap shareexchange",
    "stock and cash": "stockandcashmerger cashandstockmerger stockcashmerger cashstockmerger "
    "mergerstockandcash mergercashandstock mixedmerger",
    "cash": "cashmerger mergercash cashacquisition cashbuyout buyout delist delisted delisting "
    "cashdelisting liquidation redemption",
    "worthless": "worthless worthlessremoval",
}
_KINDS = {
    word + plural: kind
    for kind, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}


def _with_symbol(words: str) -> tuple[str, ...]:
    return tuple(word + end for end in ("symbol", "ticker", "") for word in words.split())


_SUCCESSORS = {
    "new_symbol": (*_with_symbol("new successor to received other"), "renamedto", "into"),
    "acquirer": (*_with_symbol("acquirer acquiror buyer"), "acquiredby", "mergedinto"),
    "child": _with_symbol("child spinoff spunoff spinco"),
}
_TERMS = {
    "ratio": ("ratio", "exchangeratio", "shareratio", "conversionratio", "factor", "terms"),
    "cash": ("cash", "cashpershare", "cashamount", "cashrate", "cashcomponent", "payout"),
    "amount": ("amount",),
    "price": ("price",),
    "value": ("value", "rate"),
    "new_shares": ("newshares", "newrate", "acquirerrate", "numerator"),
    "old_shares": ("oldshares", "oldrate", "acquireerate", "sourcerate", "denominator"),
}
_COLUMNS = {
    "symbol": names.SYMBOLS,
    "old_symbol": _with_symbol("old from previous former target acquiree parent source"),
    "action": names.ACTION_TYPES,
    "currency": names.CURRENCIES,
    **_SUCCESSORS,
    **_TERMS,
}
_LEAST_LIKE_CASH = 5
_QUOTES = {*names.PRICES, *names.ROLES["returns"]} - {"price"}


@dataclass(frozen=True)
class ActionRows:
    """An actions file, taken apart."""

    tables: list[MarketTable]
    """One for each reorganisation, with its place as the source."""
    rest: Sheet | None
    """The file with those rows emptied, if it has splits or dividends too."""
    notes: tuple[str, ...]


def read_reorganisations(sheet: Sheet, header: Header, options: ReadOptions) -> ActionRows | None:
    """None for a file that lists none."""
    if options.close_column or options.layout or not _lists_any(sheet, header):
        return None
    columns = {**_COLUMNS, "date": (header.keys[header.date_column] or "date",)}
    records = records_in(sheet, columns, ["date"], options)
    tables = [_Event(one, kind, options).table() for one in records if (kind := _kind(one))]
    has_amounts = header.find(names.ROLES["dividends"] + names.ROLES["splits"]) is not None
    rest = None
    if has_amounts or len(tables) < len(records):
        rest = _without(sheet, header, {table.source for table in tables})
    known = {*names.DATES, *names.ACTION_WORDS, *chain.from_iterable(columns.values())}
    unused = [header.cells[at] for at in header.named if header.keys[at] not in known]
    notes = [f"Columns not used: {quoted_list(unused)}."] if unused else []
    return ActionRows(tables, rest, (*sheet.notes, *notes))


def _lists_any(sheet: Sheet, header: Header) -> bool:
    """A file of prices may have a column of events too, and OLD and NEW may be its tickers."""
    if _QUOTES.intersection(header.keys):
        return False
    if (action := header.find(names.ACTION_TYPES)) is not None:
        words = {key(cell) for cell in header.column(action)}
        if "price" in header.keys and "" in words:
            return False
        if words & {*_KINDS, *names.ACTION_WORDS}:
            return any(key(cell_at(cells, action)) in _KINDS for _, cells in sheet.rows())
    if action is not None or {"price", *names.ROLES["unlabelled"]}.intersection(header.keys):
        return False
    found = (header.find(spellings) for spellings in _SUCCESSORS.values())
    return any(
        header.keys[at].endswith(("symbol", "ticker")) or not any(map(is_number, header.column(at)))
        for at in found
        if at is not None and not all(map(is_missing, header.column(at)))
    )


def _kind(record: Record) -> _Kind | None:
    """None for a split or a dividend. Without a column of actions, the filled cells tell."""
    if "action" in record.cells:
        return _KINDS.get(key(record.cells["action"]))
    filled = {name for name, cell in record.cells.items() if not is_missing(cell)}
    if "child" in filled:
        return "spin-off"
    if "acquirer" in filled:
        return "merger"
    return "rename" if "new_symbol" in filled else None


def _without(sheet: Sheet, header: Header, places: set[str]) -> Sheet:
    """The rows stay, as dividends without an amount: their dates may show the order of all."""
    cells = {
        at: "" for at, name in enumerate(header.keys) if any(name in s for s in _TERMS.values())
    }
    if (action := header.find(names.ACTION_TYPES)) is not None:
        cells[action] = "dividend"

    def rows() -> Iterator[Row]:
        for line, row in sheet.rows():
            emptied = sheet.place(line) in places
            yield line, [cells.get(at, cell) for at, cell in enumerate(row)] if emptied else row

    return replace(sheet, rows=rows)


class _Event:
    """One row. Its `value` is whichever of the terms its kind of action still lacks."""

    def __init__(self, record: Record, kind: _Kind, options: ReadOptions) -> None:
        self._record, self._kind = record, kind
        if (day := record.day("date")) is None:
            raise not_a_date(record.place, record.cells["date"])
        self._day: date = day
        self._spare = self._filled(["value"])
        symbols = [self._symbol(name) for name in self._filled(["old_symbol", "symbol"], most=2)]
        symbols = symbols or [read_symbol(options.symbol or "", record.place)]
        own = {"rename": "new_symbol", "spin-off": "child"}.get(kind, "acquirer")
        named = self._filled([own, *_SUCCESSORS])
        # Beside a column of old symbols, the plain one may hold the new.
        others = [*map(self._symbol, named), *symbols[1:][: len(set(symbols)) - 1]]
        if not others and self._spare and (kind == "rename" or self._is_word("value")):
            others = [self._symbol(self._spare.pop())]
        self._old, self._new = symbols[0], others[0] if others else None
        self._cash_column: str | None = None

    def table(self) -> MarketTable:
        action = self._action()
        if self._old in action.successors:
            raise self._error(f"names {self._old} twice. Give two different symbols")
        unit = self._unit() if action.payout else None
        return MarketTable(
            self._record.place,
            "",
            np.array([self._day], "datetime64[D]"),
            (self._old,),
            reorganisations=(action,),
            instruments=(Instrument(self._old, currency=unit),) if unit else (),
        )

    def _action(self) -> CorporateAction:
        blank, kind = CorporateAction(self._old, self._day), self._kind
        if kind == "rename":
            new = self._successor("new symbol", "new_symbol", "rename {} NEW {}")
            if (self._has_ratio() and self._ratio() != 1) or self._cash():
                raise self._error("has a ratio or cash. Call it a merger, or leave those empty")
            return replace(blank, renamed_to=new)
        if kind == "spin-off":
            child = self._successor("child", "child", "spin-off {} CHILD {} --ratio NEW:OLD")
            shares = self._shares()
            if self._cash():
                raise self._error("has cash. Give that a row of its own, as a dividend")
            return replace(blank, received=((child, shares),))
        if kind in ("cash", "worthless") or (kind == "merger" and self._is_for_cash()):
            return replace(blank, payout=self._payout())
        acquirer = self._successor("acquirer", "acquirer", "merger {} ACQUIRER {} --ratio NEW:OLD")
        ratio_in_value = self._spare and not self._filled(["ratio", "new_shares"])
        received, cash = ((acquirer, self._shares()),), self._cash()
        if kind == "merger" and ratio_in_value and received[0][1] >= _LEAST_LIKE_CASH:
            raise self._error("has a value that may be cash or a ratio. Name its column as one")
        if cash and self._cash_column == "price" and kind != "stock and cash":
            raise self._error(
                "has a price, which may be the worth of its shares. Give any cash in a column "
                "cash, and leave the price empty"
            )
        if cash is None and kind == "stock and cash":
            raise self._error("has no cash. Give the cash per share in a column cash")
        return replace(blank, payout=cash or Decimal(0), received=received)

    def _is_for_cash(self) -> bool:
        """A merger's `price` or `amount` may be the worth of the shares that it brings."""
        return bool(self._filled(["cash"])) and not self._has_ratio()

    def _has_ratio(self) -> bool:
        return not all(map(self._is_zero, self._filled(["ratio", "new_shares", *self._spare])))

    def _payout(self) -> Decimal:
        if not all(map(self._is_zero, self._filled(["ratio", "new_shares"]))):
            raise self._error("has a ratio, but is for cash only. Call it a merger")
        cash = self._cash()
        if cash is None and self._kind != "worthless":
            raise self._error(
                "has no cash per share. Give it in a column cash, as 0 if holders get nothing; or "
                f"remove the row and run `{self._command('delist {} {}')}` to use the last close"
            )
        return cash or Decimal(0)

    def _successor(self, noun: str, column: str, command: str) -> str:
        if self._new is None:
            for_cash = "; if it was for cash, call it a cash merger" * (self._kind == "merger")
            raise self._error(
                f"names no {noun}. Add a column {column} with its symbol{for_cash}; or remove the "
                f"row and run `{self._command(command)}`"
            )
        return self._new

    def _shares(self) -> Fraction:
        if (ratio := self._ratio()) is None:
            raise self._error(
                f"has no ratio. Give the shares of {self._new} for those of {self._old} in a "
                "column ratio, as in 1:4"
            )
        return ratio

    def _ratio(self) -> Fraction | None:
        """To the digit, as a merger's terms are seldom a simple ratio."""
        record = self._record
        if not self._filled(["ratio"]) and self._filled(["new_shares"]):
            name, new, old = (
                "new_shares",
                record.decimal("new_shares"),
                record.decimal("old_shares"),
            )
            old = old if "old_shares" in record.cells else Decimal(1)
        elif found := self._filled(["ratio"]) or self._take_spare():
            name = found[0]
            new, old = ratio_sides(record.cells[name], record.mark(name)) or (None, Decimal(1))
            number = parse_number(record.cells[name], record.mark(name))
            if number and not number.currency:
                new = Decimal(number.text())
        else:
            return None
        if not (new and old and new > 0 and 1 / LARGEST_RATIO <= new / old <= LARGEST_RATIO):
            raise DataError(
                f"{record.place_of(name)}: {quoted(record.cells[name])} is not a ratio. Write "
                "new shares for old, as in 1:4 or 0.25."
            )
        return Fraction(new) / Fraction(old)

    def _cash(self) -> Decimal | None:
        for name in self._filled(["cash", "amount", "price"]) or self._take_spare():
            self._cash_column, cash = name, self._record.decimal(name)
            if cash is None or not 0 <= cash < LARGEST:
                raise DataError(
                    f"{self._record.place_of(name)}: give cash per share, zero or more."
                )
            return cash
        return None

    def _unit(self) -> str | None:
        record, name = self._record, self._cash_column or "cash"
        number = parse_number(record.cells[name], record.mark(name))
        marks = (number.currency if number else "", record.cells.get("currency", ""))
        return next(filter(None, map(currency_named, marks)), None)

    def _take_spare(self) -> list[str]:
        spare, self._spare = self._spare, []
        return spare

    def _filled(self, columns: Sequence[str], most: int = 1) -> list[str]:
        cells = self._record.cells
        return [
            name
            for name in columns
            # NA is a ticker.
            if not is_missing(cell := cells.get(name, "")) or (cell == "NA" and name == "symbol")
        ][:most]

    def _is_word(self, name: str) -> bool:
        cell = self._record.cells[name]
        return cell[0].isalpha() and not is_number(cell)

    def _is_zero(self, name: str) -> bool:
        return not self._record.cells[name].strip("0.,")

    def _symbol(self, name: str) -> str:
        return read_symbol(self._record.text(name), self._record.place_of(name))

    def _command(self, words: str) -> str:
        return "minvar data " + words.format(shell_word(self._old), self._day)

    def _error(self, fault: str) -> DataError:
        nouns = {
            "rename": "rename",
            "spin-off": "spin-off",
            "cash": "delisting",
            "worthless": "delisting",
        }
        noun = nouns.get(self._kind, "merger")
        return DataError(f"{self._record.place}: the {noun} of {self._old} {fault}.")
