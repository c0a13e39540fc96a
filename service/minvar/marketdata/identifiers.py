"""Which stored instrument a row of a statement means, by its ISIN or by its ticker."""

from collections import defaultdict
from collections.abc import Collection

from minvar.errors import DataError
from minvar.formats import name_some
from minvar.marketdata import exchanges
from minvar.marketdata.listings import MarketView
from minvar.marketdata.spellings import SymbolMap, spelling_key
from minvar.trading.mandate import Mandate


class Identifiers:
    """A `SymbolMap` that knows ISINs too."""

    def __init__(self, view: MarketView, mandate: Mandate, universe: Collection[str]) -> None:
        self._spellings = SymbolMap(view, mandate.broker_keys, universe)
        self._others = {spelling_key(name): name for name in mandate.other_holdings}
        self._stored, self._universe = {*view.symbols, *view.listings.claims}, set(universe)
        self._by_isin = defaultdict[str, list[str]](list)
        for symbol, instrument in view.instruments.items():
            if instrument.isin:
                self._by_isin[instrument.isin].append(symbol)
        self.with_isin = {symbol for symbols in self._by_isin.values() for symbol in symbols}
        self._by_stem = defaultdict[str, list[str]](list)
        for symbol in set(universe or view.symbols) - self.with_isin:
            if "." in symbol and exchanges.suggested_by(symbol):
                self._by_stem[spelling_key(symbol.rpartition(".")[0])].append(symbol)

    def find(self, written: str, isin: str = "") -> str:
        """The symbol as it is written, if nothing is known of it. Raises if it is ambiguous.

        One of the other holdings goes by the name under which it was declared.
        """
        if other := self._others.get(spelling_key(written)) or self._others.get(isin):
            return other
        listings = self._by_isin.get(isin or written, [])
        listings = [symbol for symbol in listings if symbol in self._universe] or listings
        if len(listings) == 1:
            return listings[0]
        symbol = self._spellings.find(written)
        if listings and symbol not in listings:
            raise DataError(
                f"The ISIN {isin or written} is that of {name_some(listings)}. Keep only one of "
                "them in the portfolio's --symbols, or write its symbol in the statement."
            )
        # Brokers that give an ISIN leave the exchange out of the ticker: VOD for VOD.L.
        suffixed = self._by_stem.get(spelling_key(symbol), []) if isin else []
        return suffixed[0] if len(suffixed) == 1 and symbol not in self._stored else symbol


def ask_for_isins(isins: Collection[str]) -> str:
    """What to do about those that no stored instrument has."""
    return (
        f"No stored instrument has the ISIN {name_some(isins)}. Run `minvar ingest` on a file "
        "with the columns symbol,isin, and import again."
    )
