"""Brokers by name: the built-in ones, and those that other packages add by entry point."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from minvar.brokers.base import Broker
from minvar.errors import SettingsError

_GROUP = "minvar.brokers"
_BUILT_IN = {
    "paper": "minvar.brokers.paper:PaperBroker",
    "file": "minvar.brokers.file:FileBroker",
    "webhook": "minvar.brokers.webhook:WebhookBroker",
    "alpaca": "minvar.brokers.alpaca:AlpacaBroker",
    "fix": "minvar.brokers.fix.broker:FixBroker",
}


def broker_names() -> list[str]:
    """The built-in brokers, then the installed plug-ins. None of them is imported."""
    return [*_BUILT_IN, *sorted(entry_points(group=_GROUP).names - _BUILT_IN.keys())]


def broker_class(name: str) -> type[Broker]:
    """Import only the broker asked for. A plug-in cannot take a built-in's name, but for `fix`."""
    built_in = name in _BUILT_IN and not (name == "fix" and _has_fix_plug_in())
    point = EntryPoint(name, _BUILT_IN[name], _GROUP) if built_in else _plug_in(name)
    try:
        loaded = point.load()
    except Exception as error:
        raise SettingsError(
            f"The broker {name!r} cannot be loaded from {point.value}: {error!r}. "
            "Reinstall the package that provides it."
        ) from error
    if not (isinstance(loaded, type) and issubclass(loaded, Broker)):
        raise SettingsError(
            f"The broker {name!r} points to {point.value}, which must be a subclass of "
            "minvar.brokers.base.Broker."
        )
    return loaded


@cache
def _has_fix_plug_in() -> bool:
    """That name was free in the first release, and an upgrade must not reroute any orders."""
    return bool(entry_points(group=_GROUP, name="fix"))


def _plug_in(name: str) -> EntryPoint:
    points = {point.value: point for point in entry_points(group=_GROUP, name=name)}
    if not points:
        raise SettingsError(f"Unknown broker {name!r}. Known: {', '.join(broker_names())}.")
    if len(points) > 1:
        raise SettingsError(
            f"Several packages provide the broker {name!r} ({', '.join(sorted(points))}). "
            "Uninstall all but one."
        )
    return points.popitem()[1]
