"""Which stored instrument a broker's or another vendor's symbol means."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from minvar.errors import DataError
from minvar.formats import name_some
from minvar.marketdata import exchanges
from minvar.marketdata.listings import MarketView

_SEPARATORS = re.compile(r"[ ./_-]+")


def spelling_key(symbol: str) -> str:
    """What XYZ B, XYZ-B, XYZ.B and XYZ/B have in common. The .L of BP.L is no share class."""
    stem, dot, suffix = symbol.upper().rpartition(".")
    if dot and exchanges.suggested_by(f"X.{suffix}"):
        return f"{_SEPARATORS.sub(' ', stem)}.{suffix}"
    return _SEPARATORS.sub(" ", symbol.upper())


def by_spelling(symbols: Iterable[str]) -> dict[str, list[str]]:
    """The symbols under their `spelling_key`."""
    found: dict[str, list[str]] = {}
    for symbol in sorted(set(symbols)):
        found.setdefault(spelling_key(symbol), []).append(symbol)
    return found


class SymbolMap:
    """From the symbols in a portfolio's statements to those of the market data."""

    def __init__(self, view: MarketView, brokers: Sequence[str], universe: Collection[str]) -> None:
        """`brokers` is `Mandate.broker_keys`."""
        self._stored, self._universe = {*view.symbols, *view.listings.claims}, set(universe)
        self._spelled = by_spelling(view.symbols)
        self._own, self._any = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        self._renamed = set()
        for symbol, instrument in view.instruments.items():
            if name := instrument.name_at(brokers):
                self._own[name.upper()].append(symbol)
                self._renamed.add(symbol)
            for name in set(instrument.broker_names.values()):
                self._any[name.upper()].append(symbol)

    def find(self, written: str) -> str:
        """The symbol as it is written, if nothing is known of it. Raises if it is ambiguous."""
        own = self._own.get(written.upper(), [])
        if written in self._universe and (written not in self._renamed or not own):
            return written
        meant = own or [written] * (written in self._stored)
        meant = (
            meant or self._any.get(written.upper()) or self._spelled.get(spelling_key(written), [])
        )
        meant = [symbol for symbol in meant if symbol in self._universe] or meant
        if len(meant) > 1:
            raise DataError(
                f"{written} may be any of {name_some(meant)}. Write one of these in its place, or "
                "give just one of them this `broker symbol` in an instruments file."
            )
        return meant[0] if meant else written

    def find_all(self, symbols: Iterable[str]) -> Mapping[str, str]:
        """Each symbol's match. Raises if two have the same."""
        written_as: dict[str, str] = {}
        for written in dict.fromkeys(symbols):
            other = written_as.setdefault(symbol := self.find(written), written)
            if other != written:
                raise DataError(f"{other} and {written} are both {symbol}. Give its total once.")
        return {written: symbol for symbol, written in written_as.items()}
