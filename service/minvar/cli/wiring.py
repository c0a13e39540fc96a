"""From a command's flags to settings and an open database."""

import getpass
import os
from typing import TYPE_CHECKING, Any

import typer

from minvar.formats import printable

if TYPE_CHECKING:
    from minvar.settings import Settings
    from minvar.workflows.service import Service


def settings_for(context: typer.Context, **flags: Any) -> "Settings":
    """The settings under the global options and the command's flags. Also sets up logging."""
    from minvar.logs import configure_logs
    from minvar.settings import load_settings

    settings = load_settings(**context.ensure_object(dict), **flags)
    configure_logs(settings.log_format)
    return settings


def open_service(
    context: typer.Context, on_behalf_of: str | None = None, **flags: Any
) -> "Service":
    """Open the database until the command ends, acting as the user who is logged in."""
    from minvar.workflows.service import Service

    actor = f"{printable(on_behalf_of)} (by {user_name()})" if on_behalf_of else user_name()
    service = Service.open(settings_for(context, **flags), actor)
    context.call_on_close(service.close)
    return service


def open_quietly(context: typer.Context) -> "Service":
    """For a short command that logs nothing: it loads no logger, and only the days it needs."""
    from minvar.settings import load_settings
    from minvar.workflows.service import Service

    service = Service.open(load_settings(**context.ensure_object(dict)), user_name())
    context.call_on_close(service.close)
    return service.reading_lazily()


def user_name() -> str:
    """Who is logged in, as the event log names them."""
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):
        # A container's user may have a number and no name. Windows has no numbers.
        return f"uid {os.getuid()}" if hasattr(os, "getuid") else "unknown user"
