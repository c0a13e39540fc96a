"""What the facts about instruments mean for a decision: its currency, its bounds, its refusals."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date
from decimal import Decimal
from shlex import quote as shell_word

from minvar.errors import ConflictError, SettingsError
from minvar.estimation.constraints import check_sectors
from minvar.formats import name_some
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.listings import MarketView, is_another
from minvar.marketdata.spellings import SymbolMap, by_spelling
from minvar.marketdata.units import by_unit, currencies_of, describe_units
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import MINOR_UNITS, SIGNS, Instrument, major_unit
from minvar.trading.mandate import Mandate


def with_instrument_limits(
    mandate: Mandate, instruments: Mapping[str, Instrument]
) -> tuple[Mandate, list[str]]:
    """With the constraints that follow from the facts about its symbols, and notes on them."""
    mandate, notes = _with_short_bans(with_sectors(mandate, instruments), instruments)
    if mandate.constraints.group_limits:
        placed = {symbol for symbol, one in instruments.items() if one.sector}
        if unplaced := set(mandate.symbols) - placed:
            notes.append(f"No sector is known, so in no group: {name_some(unplaced)}.")
    return mandate, notes


def with_sectors(mandate: Mandate, instruments: Mapping[str, Instrument]) -> Mandate:
    """With the members of each sector that has a limit."""
    if not (limits := mandate.constraints.group_limits):
        return mandate
    known = {symbol: one.sector for symbol, one in sorted(instruments.items()) if one.sector}
    check_sectors(limits, known.values())
    limited = {sector.casefold() for sector in limits}
    sectors = {symbol: sector for symbol, sector in known.items() if sector.casefold() in limited}
    return mandate.model_copy(update={"constraints": replace(mandate.constraints, sectors=sectors)})


def _with_short_bans(
    mandate: Mandate, instruments: Mapping[str, Instrument]
) -> tuple[Mandate, list[str]]:
    """With a least weight of 0 for each symbol that is not shortable, and a note on them."""
    rules, bounds = mandate.constraints, {}
    for symbol in () if rules.long_only else mandate.symbols:
        if symbol in instruments and instruments[symbol].shortable is False:
            low, high = rules.bounds.get(symbol, (None, None))
            least = rules.min_weight if low is None else low
            if least is None or least < 0:
                bounds[symbol] = 0.0, high
    if not bounds:
        return mandate, []
    rules = replace(rules, bounds={**rules.bounds, **bounds})
    note = f"Not shortable, so the least weight is 0: {name_some(bounds)}."
    return mandate.model_copy(update={"constraints": rules}), [note]


def default_currency(view: MarketView, symbols: Collection[str]) -> str | None:
    """The major unit of the symbols, if they are known to share one."""
    currencies = currencies_of(by_unit(view.instruments, symbols))
    return currencies[0] if len(currencies) == 1 else None


def check_currency(
    currency: str | None, view: MarketView, universe: Collection[str], held: Collection[str] = ()
) -> list[str]:
    """Refuse instruments whose amounts cannot be added up. Returns notes on their units."""
    units = by_unit(view.instruments, [*universe, *held])
    inside = currencies_of(quoted := by_unit(view.instruments, universe, currency))
    if len(inside) > 1:
        raise SettingsError(
            f"The universe has several currencies: {describe_units(units)}. There are no exchange "
            "rates yet, so choose those of one currency with --symbols. If a currency is wrong, "
            "ingest an instruments file with the right one."
        )
    if currency and inside and inside != [major_unit(currency)]:
        raise SettingsError(
            f"The portfolio's currency is {currency}, but its prices are in "
            f"{describe_units(quoted)}. There are no exchange rates "
            f"yet, so give --currency {SIGNS.get(inside[0], inside)[0]}, or other --symbols."
        )
    own = major_unit(currency) if currency else next(iter(inside or currencies_of(units)), None)
    if foreign := {unit: its for unit, its in units.items() if major_unit(unit) != own}:
        raise SettingsError(
            f"The account is in {own}, but holds shares in {describe_units(foreign)}. There are "
            "no exchange rates yet. To leave them out of equity, list them in --do-not-trade."
        )
    if currency is None and len(units) > 1:
        raise SettingsError(
            f"Prices in {describe_units(units)} have been added up as one unit. Name the unit of "
            f"the cash with `minvar portfolio update --currency {own}`."
        )
    minor = sorted(units.keys() & MINOR_UNITS.keys())
    if not minor:
        return []
    if currency is None:
        return [
            f"Prices are in {minor[0]}, and the cash still counts as {minor[0]} too. If it is in "
            f"{own}, run `minvar portfolio update --currency {own}`."
        ]
    notes = [
        f"Converted from {u} to {currency}: {name_some(units[u])}." for u in units if u != currency
    ]
    if unknown := set(universe).difference(*units.values()):
        notes.append(f"No currency is known, so taken to be in {currency}: {name_some(unknown)}.")
    return notes


def require_same_units(
    portfolio: str, held: Collection[str], then: Mapping[str, Decimal], now: Mapping[str, Decimal]
) -> None:
    """Shares that were paid for in one unit and are valued in another give a wrong equity."""
    if changed := [symbol for symbol in held if then.get(symbol, 1) != now.get(symbol, 1)]:
        raise ConflictError(
            f"The prices of {name_some(changed)} count in another unit than at the last rebalance, "
            "so the cash on the books may not fit them. State the account afresh with "
            f"`minvar positions import {shell_word(portfolio)} FILE --cash AMOUNT`."
        )


def require_one_spelling(
    portfolio: str,
    mandate: Mandate,
    view: MarketView,
    calendar: Calendar,
    held: Collection[str],
) -> None:
    """One stock under two names would be sold under the one and bought under the other."""
    universe, stored = mandate.symbols, set(view.symbols)
    outside = set(held).difference(universe)
    if unknown := sorted(outside - stored):
        symbols = SymbolMap(view, mandate.broker_keys, universe)
        for written in unknown:
            if (symbol := symbols.find(written)) != written:
                raise ConflictError(
                    f"The account holds {written}, whose prices are stored as {symbol}. Import the "
                    f"positions again with `minvar positions import {shell_word(portfolio)}`, "
                    "which now matches the two."
                )
    today = view.named_on or date.max
    for twins in by_spelling([*universe, *(outside & stored)]).values():
        if len(twins) > 1:
            lasts = {symbol: view.newest_day([symbol], today) or today for symbol in twins}
            old, new = sorted(twins, key=lambda s: (lasts[s], s not in held))[:2]
            day = min(calendar.after(lasts[old]), lasts[new])
            if not is_another(view, CorporateAction(old, day, renamed_to=new)):
                raise ConflictError(
                    f"{old} and {new} are one stock, stored under two spellings. Join them with "
                    f"`minvar data rename {shell_word(old)} {shell_word(new)} {day}`."
                )
