"""Changing a mandate: what an update merges, and which protections it takes away."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from minvar.trading.mandate import Mandate

_MERGED = ("sizing.lots", "constraints.bounds", "constraints.group_limits", "broker_options")
_NO_VALUE = ((None, None), "")
_LIMITS = ("order_value", "turnover", "gross", "price_age")
_CAPS = ("min_weight", "max_weight", "max_gross", "max_turnover")

_Span = tuple[float | None, float | None]


def amended(mandate: Mandate, changes: Mapping[str, Any], reset: Collection[str] = ()) -> Mandate:
    """Apply changes given by dotted path, such as {"strategy.window": 500}, after the resets.

    Settings with keys are merged by key, and a key without a value is taken out.
    """
    settings, defaults = mandate.model_dump(), Mandate().model_dump()
    broker = changes.get("broker", defaults["broker"] if "broker" in reset else mandate.broker)
    if broker != mandate.broker:
        reset = [*reset, "broker_options"]
    for path in reset:
        section, key = _place(settings, path)
        section[key] = setting_at(defaults, path)
    for path, value in changes.items():
        section, key = _place(settings, path)
        section[key] = _merged(section[key], value) if path in _MERGED and value else value
    settings["symbols"] = sorted(set(settings["symbols"]))
    new = Mandate.new(settings)
    return new.keeping_apart(new.kept_apart) if new.kept_apart else new


def setting_at(settings: Mapping[str, Any], path: str) -> Any:
    """The value at a dotted path in stored settings."""
    section, key = _place(settings, path)
    return section[key]


def lost_protections(old: Mandate, new: Mandate) -> list[str]:
    """The limits, bounds and untraded symbols that `old` has and `new` lacks, by their options.

    One that is only given another value is not lost, nor is the bound of a symbol that leaves.
    """
    then, now = old.constraints, new.constraints
    lost = ["--long-only"] * (then.long_only and not now.long_only)
    for prefix, before, after, names in (
        ("--limit-", old.limits, new.limits, _LIMITS),
        ("--", then, now, _CAPS),
    ):
        lost += [
            prefix + name.replace("_", "-")
            for name in names
            if getattr(before, name) is not None and getattr(after, name) is None
        ]
    staying = {s: span for s, span in then.bounds.items() if not new.symbols or s in new.symbols}
    lost += _opened("--bound", staying, now.bounds)
    lost += _opened("--group-limit", then.group_limits, now.group_limits)
    for option, kept, still in (
        ("--do-not-trade", then.do_not_trade, now.do_not_trade),
        ("--other-holdings", old.other_holdings, new.other_holdings),
    ):
        lost += [f"{option} {symbol}" for symbol in kept if symbol not in still]
    return lost


def _place(settings: Mapping[str, Any], path: str) -> tuple[Any, str]:
    section, _, key = path.rpartition(".")
    return settings[section] if section else settings, key


def _merged(old: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A sector may be written in any case."""
    replaced = {key.casefold() for key in given}
    kept = {key: value for key, value in old.items() if key.casefold() not in replaced}
    return kept | {key: value for key, value in given.items() if value not in _NO_VALUE}


def _opened(option: str, old: Mapping[str, _Span], new: Mapping[str, _Span]) -> Iterator[str]:
    spans = {name.casefold(): span for name, span in new.items()}
    for name, span in old.items():
        sides = zip(span, spans.get(name.casefold(), (None, None)), strict=True)
        if any(then is not None and now is None for then, now in sides):
            yield f"{option} {name}"
