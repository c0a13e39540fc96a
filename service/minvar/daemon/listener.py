"""The API and the dashboard, on a thread beside the daemon."""

import socket
from threading import Thread

import uvicorn

from minvar.daemon.loop import Daemon
from minvar.errors import SettingsError
from minvar.settings import Settings
from minvar.web.access import check_binding
from minvar.web.app import create_app
from minvar.workflows.service import Service


def web_server(service: Service, daemon: Daemon) -> tuple[uvicorn.Server, Thread, str]:
    """Bind the port. Returns the server, the thread that will run it, and its address."""
    check_binding(service.settings)
    app = create_app(service, wake=daemon.wake, problems=daemon.problems)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=int(service.settings.stop_seconds / 2) or 1,
    )
    server, bound = uvicorn.Server(config), _bind(service.settings)
    host, port = bound.getsockname()[:2]
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    return server, Thread(target=server.run, args=([bound],), name="web", daemon=True), address


def _bind(settings: Settings) -> socket.socket:
    host, port = settings.host.strip("[]"), settings.port
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise SettingsError(
            f"Cannot listen on {host}, port {port}: {reason}. Choose another --port or --host, "
            "or run with --no-web."
        ) from None
