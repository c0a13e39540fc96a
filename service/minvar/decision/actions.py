"""What the market's corporate actions mean for an account, live or in a backtest."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from math import isclose

import numpy as np

from minvar.marketdata.calendar import Calendar
from minvar.marketdata.listings import MarketView
from minvar.trading.account import ZERO
from minvar.trading.actions import CorporateAction
from minvar.trading.entitlements import Entitlement

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class AccountActions:
    """The market's actions, as one account takes part in them."""

    panel: MarketView
    calendar: Calendar
    simulated_on: Callable[[date], date | None]
    """The day of the account's last rebalance up to a date, if that was made on old data."""

    def entitlements(
        self, actions: Sequence[CorporateAction], tickers: Collection[str]
    ) -> Iterator[Entitlement]:
        """Those that can touch the account, which goes by the tickers of each day."""
        panel = self.panel
        reach = {*tickers, *(new for a in panel.listings.events for new in a.successors)}
        for action in actions:
            day = action.day
            if action.renamed_to:
                yield Entitlement(action, reused_on=self.reused_on(action))
            elif (ticker := panel.ticker_on(action.symbol, day)) in reach:
                received = tuple((panel.ticker_on(name, day), n) for name, n in action.received)
                on_its_day = replace(action, symbol=ticker, received=received)
                priced = [*action.successors, *([action.symbol] if action.ratio != 1 else [])]
                yield Entitlement(
                    on_its_day,
                    {panel.ticker_on(s, day): self._price_after(s, action) for s in priced},
                    self.reused_on(on_its_day),
                    self.in_the_prices(action),
                )

    def whole_tickers(self) -> set[str]:
        """Those that have no fractions, even in an account that takes them."""
        whole = (s for s, one in self.panel.instruments.items() if one.fractional is False)
        return {ticker for symbol in whole for ticker in self.panel.tickers_of(symbol)}

    def reused_on(self, action: CorporateAction) -> date:
        return self.panel.listings.reused_on(action.symbol, action.day) or date.max

    def in_the_prices(self, action: CorporateAction) -> bool:
        """A simulation that bought at adjusted prices has had the split, dividend or spin-off."""
        if action.payout is not None:
            return False
        panel, symbols, eve = self.panel, [action.symbol], action.day - _DAY
        days = np.array([self.calendar.on_or_before(eve), action.day], "datetime64[D]")
        before, after = panel.closes(symbols, days)[:, 0]
        if not isclose(after / before, 1 + panel.returns(symbols, days)[1, 0], rel_tol=1e-9):
            return False
        sized_on = self.simulated_on(eve)
        quote = panel.quotes(symbols, sized_on).get(action.symbol) if sized_on else None
        if quote is None or quote.traded:
            return False
        ticker = panel.ticker_on(action.symbol, quote.day)
        return np.datetime64(quote.day) not in panel.once_newest(ticker)

    def _price_after(self, name: str, action: CorporateAction) -> Decimal:
        """What a fraction of a share is paid out at."""
        quote = self.panel.quotes([name], action.day).get(name)
        if quote is None or quote.day == action.day or name != action.symbol:
            return quote.price if quote else ZERO
        return quote.price * action.ratio.denominator / action.ratio.numerator
