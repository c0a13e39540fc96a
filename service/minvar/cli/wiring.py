"""From a command's flags to settings and an open database."""

from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from minvar.settings import Settings
    from minvar.workflows.service import Service


def settings_for(context: typer.Context, **flags: Any) -> "Settings":
    from minvar.settings import load_settings

    return load_settings(**context.ensure_object(dict), **flags)


def open_service(context: typer.Context, **flags: Any) -> "Service":
    """Open the database until the command ends, acting as the user who is logged in."""
    from minvar.workflows.service import Service

    service = Service.open(settings_for(context, **flags), _user_name())
    context.call_on_close(service.close)
    return service


def _user_name() -> str:
    import getpass
    import os

    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container's user may have a number and no name.
        return f"uid {os.getuid()}"
