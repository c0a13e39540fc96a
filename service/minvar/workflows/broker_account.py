"""A broker's account and activities, under the portfolio's symbols."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from minvar.brokers.base import Activity, BrokerAccount, BrokerError
from minvar.formats import name_some, printable
from minvar.marketdata.listings import MarketView
from minvar.marketdata.spellings import SymbolMap
from minvar.trading.account import Account
from minvar.trading.mandate import Mandate


def in_our_symbols(
    account: BrokerAccount, mandate: Mandate, view: MarketView, held: Collection[str]
) -> Account:
    """Raises if an open order leaves it unknown what the portfolio's part will come to hold."""
    symbols = _symbols(mandate, view, held)
    found = symbols.find_all([*account.positions, *account.working, *account.unsized])
    if unsized := {found[s] for s in account.unsized}.difference(mandate.other_holdings):
        raise BrokerError(
            f"An open order in {name_some(unsized)} is not for a number of shares, so the "
            "account's exposure is unknown. Let it fill or cancel it, or list its symbol in "
            "--other-holdings."
        )
    positions, working = (
        {found[written]: shares for written, shares in part.items()}
        for part in (account.positions, account.working)
    )
    return Account(account.cash, positions, working)


def activities_in_our_symbols(
    activities: Sequence[Activity], mandate: Mandate, view: MarketView, held: Collection[str]
) -> list[Activity]:
    """Each keeps the ticker of its day, as the ledger does, unless it is of another holding."""
    symbols, others = _symbols(mandate, view, held), mandate.other_holdings

    def named(one: Activity) -> Activity:
        if not one.symbol:
            return one
        symbol = symbols.find(printable(one.symbol))
        today = view.follow(symbol, one.day)
        return replace(one, symbol=today if today in others and today not in held else symbol)

    return list(map(named, activities))


def _symbols(mandate: Mandate, view: MarketView, held: Collection[str]) -> SymbolMap:
    ours = {*mandate.symbols, *held, *mandate.other_holdings}
    return SymbolMap(view, mandate.broker_keys, ours)
