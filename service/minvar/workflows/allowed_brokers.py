"""Where a request over the network may send a portfolio's orders.

A broker's options can name a folder or a file on the server, an address, an account, or the
credentials to use there. An operator's token must not be enough to choose those.
"""

from collections.abc import Mapping

from minvar.brokers.options import check_options
from minvar.brokers.registry import broker_class
from minvar.errors import ForbiddenError
from minvar.formats import name_some
from minvar.settings import Settings
from minvar.trading.mandate import Mandate

_ANY = "*"
_HARMLESS = {
    "paper": (),
    "file": ("format", "currency", "locate_required"),
    "webhook": ("timeout",),
    "alpaca": ("timeout",),
    "fix": ("timeout", "heartbeat", "locate_required"),
}
"""The options that are free. With no other, a built-in broker goes where the settings say."""


def require_allowed_broker(settings: Settings, old: Mandate | None, new: Mandate) -> None:
    """Call it before the broker is opened, which may already use its address and credentials.

    The options count as a whole, or one allowed address could be given another's credentials.
    """
    if old and (old.broker, old.broker_options) == (new.broker, new.broker_options):
        return
    kind = broker_class(new.broker)
    # A plug-in may have taken the name `fix`, and nothing is known of a plug-in's options.
    built_in = kind.__module__.startswith("minvar.brokers.")
    harmless = _HARMLESS.get(new.broker, ()) if built_in else ()

    def guarded(options: Mapping[str, str]) -> dict[str, str]:
        return {name: value for name, value in options.items() if name not in harmless}

    asked = guarded(new.broker_options)
    unchanged = old and old.broker == new.broker and guarded(old.broker_options) == asked
    if unchanged or (built_in and not asked):
        return
    check_options({k: v for k, v in asked.items() if k != "credentials"}, kind.option_names)
    for allowed in settings.allowed_brokers.values():
        if allowed.broker == new.broker and _fits(asked, guarded(allowed.options)):
            return
    options = f" with these values of {name_some(asked)}" if asked else ""
    raise ForbiddenError(
        f"The settings do not allow a request to choose the {new.broker} broker{options}, as that "
        "decides where orders go. Use `minvar portfolio` on the server, or add a table "
        f'[allowed_brokers.NAME] to minvar.toml, with broker = "{new.broker}" and exactly these '
        "options, and restart."
    )


def _fits(asked: Mapping[str, str], allowed: Mapping[str, str]) -> bool:
    """To leave out an option, such as the account, would change the destination too."""
    return all(allowed.get(name) in (_ANY, asked.get(name, "")) for name in {*asked, *allowed})
