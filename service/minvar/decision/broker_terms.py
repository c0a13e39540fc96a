"""Narrowing a decision to what the broker will take.

Only the decision's own inputs change. They are stored with it, so a replay needs no broker.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from math import ceil, lcm

from minvar.decision.inputs import Inputs
from minvar.decision.snapshot import Freeze
from minvar.errors import ConflictError
from minvar.estimation.spec import Constraints
from minvar.formats import name_some
from minvar.trading.instruments import names_at
from minvar.trading.mandate import Sizing
from minvar.trading.orders import Side
from minvar.trading.sizing import instrument_of, limit_price, lot_of
from minvar.trading.terms import AssetTerms, TradingTerms

_Assets = Mapping[str, AssetTerms]
_Notes = list[str]


def names_to_ask_for(inputs: Inputs) -> dict[str, str]:
    """The broker's name for each symbol that the decision could trade."""
    mandate = inputs.mandate
    symbols = sorted({*mandate.symbols, *inputs.account.positions})
    named = names_at(mandate.broker_keys, inputs.panel.instruments, symbols)
    return {s: named.get(s, s) for s in symbols if s not in mandate.constraints.do_not_trade}


def narrowed(inputs: Inputs, terms: TradingTerms | None) -> tuple[Inputs, _Notes]:
    """With the terms as constraints and sizing rules, and a note on each that narrows anything."""
    mandate, notes = inputs.mandate, list(terms.notes if terms else ())
    # An order in another holding's symbol would mix its shares with ours.
    foreign = set(mandate.other_holdings).intersection(mandate.symbols)
    foreign -= {*inputs.account.positions, *mandate.constraints.do_not_trade}
    if terms is None and not foreign:
        return inputs, notes
    terms = terms or TradingTerms()
    assets = {
        symbol: terms.assets.get(name, AssetTerms())
        for symbol, name in names_to_ask_for(inputs).items()
        if symbol not in foreign
    }
    untradable = {symbol for symbol, asset in assets.items() if not asset.tradable}
    assets = {symbol: asset for symbol, asset in assets.items() if asset.tradable}
    _note(notes, "Among the account's other holdings, so not traded", foreign)
    _note(notes, "Not tradable at the broker, so kept as held", untradable)
    if (foreign or untradable) and not mandate.closed and assets.keys().isdisjoint(mandate.symbols):
        raise ConflictError(
            f"No symbol of the universe can be traded. {' '.join(notes)} If the broker spells "
            "them its own way, give its names in an instruments file."
        )
    owed = _shorts_outside(inputs, untradable)
    kept = sorted({*mandate.constraints.do_not_trade, *foreign, *untradable} - owed.keys())
    rules = replace(mandate.constraints, do_not_trade=tuple(kept))
    sizing = _sizing(inputs, assets, terms, notes)
    # Keeping a holding outside the universe takes it out of equity, and so moves all weights.
    inputs = _with(
        replace(inputs, frozen={**owed, **inputs.frozen}) if owed else inputs, rules, sizing
    )
    return _with(inputs, _with_short_limits(inputs, assets, terms, notes), sizing), notes


def _with(inputs: Inputs, rules: Constraints, sizing: Sizing) -> Inputs:
    if (rules, sizing) == (inputs.mandate.constraints, inputs.mandate.sizing):
        return inputs
    mandate = inputs.mandate.model_copy(update={"constraints": rules, "sizing": sizing})
    return replace(inputs, universe=replace(inputs.universe, mandate=mandate))


def _shorts_outside(inputs: Inputs, untradable: set[str]) -> dict[str, Freeze]:
    """Frozen, where a long is left out of equity: a short's proceeds are in the cash."""
    valued = inputs.valuation
    reason = "the broker does not trade it, so the short cannot be covered."
    return {
        symbol: Freeze(reason, valued.prices.get(symbol), valued.price_days.get(symbol))
        for symbol in sorted(untradable.difference(inputs.mandate.symbols))
        if inputs.account.positions[symbol] < 0
    }


def _with_short_limits(
    inputs: Inputs, assets: _Assets, terms: TradingTerms, notes: _Notes
) -> Constraints:
    """A short that may not be raised can be kept or covered."""
    rules, held, bounds = inputs.mandate.constraints, inputs.valuation.weights or {}, {}
    for symbol in () if rules.long_only else inputs.mandate.symbols:
        if symbol in assets and (terms.why_no_shorts or not assets[symbol].shortable):
            low, high = rules.bounds.get(symbol, (None, None))
            least = rules.min_weight if low is None else low
            floor = min(0.0, held.get(symbol, 0.0))
            if least is None or least < floor:
                bounds[symbol] = floor, None if high is None else max(high, floor)
    if bounds and terms.why_no_shorts:
        notes.append(f"No short is opened or raised, as {terms.why_no_shorts}.")
    else:
        _note(notes, "The broker lends no shares, so no short is opened or raised in", bounds)
    return replace(rules, bounds={**rules.bounds, **bounds})


def _sizing(inputs: Inputs, assets: _Assets, terms: TradingTerms, notes: _Notes) -> Sizing:
    sizing, prices = inputs.mandate.sizing, inputs.valuation.prices
    if sizing.fractional and sizing.price_band is not None and not terms.fractional_limit_orders:
        sizing = sizing.model_copy(update={"fractional": False})
        notes.append("The broker takes no limit order for a fraction, so shares are whole.")
    least_value = max(sizing.min_order_value, terms.least_order_value)
    lots, ticks, too_small = {}, {}, False
    for symbol in sorted(assets.keys() & prices.keys()):
        asset, price = assets[symbol], prices[symbol]
        instrument = instrument_of(symbol, inputs.panel.instruments)
        own = lot_of(sizing, instrument, long=True)
        takes_ours = not (asset.share_step and own % asset.share_step)
        large_enough = asset.least_shares <= max(own, least_value / price)
        if not (takes_ours and large_enough and (own >= 1 or asset.fractional)):
            lots[symbol] = _common_lot(own, asset)
        too_small |= lots.get(symbol, own) * price < least_value
        limits = (limit_price(side, price, sizing, instrument) for side in (Side.BUY, Side.SELL))
        if asset.tick and any(limit and limit % asset.tick for limit in limits):
            ticks[symbol] = asset.tick
    _note(notes, "In whole shares, as the broker asks", [s for s, n in lots.items() if n == 1])
    _note(notes, "In lots, as the broker asks", [f"{s} ({n})" for s, n in lots.items() if n > 1])
    _note(notes, "On the broker's ticks", [f"{s} ({tick})" for s, tick in ticks.items()])
    changes: dict[str, object] = {"lots": sizing.lots | lots, "ticks": sizing.ticks | ticks}
    if too_small and least_value > sizing.min_order_value:
        changes["min_order_value"] = least_value
        notes.append(f"The broker takes no order worth less than {least_value:,.2f}.")
    return sizing.model_copy(update=changes)


def _common_lot(own: Decimal, asset: AssetTerms) -> int:
    """The smallest whole multiple of our step and the broker's that is a large enough order."""
    lot = lcm(*(step.as_integer_ratio()[0] for step in (own, asset.share_step or Decimal(1))))
    return lot * max(1, ceil(asset.least_shares / lot))


def _note(notes: _Notes, remark: str, names: Collection[str]) -> None:
    if names:
        notes.append(f"{remark}: {name_some(names)}.")
