"""Logs go to standard error, for people or as JSON lines."""

import logging
import re
import sys
from contextlib import suppress

import structlog

# Each repeats at every retry, with its address, a failure that we report once ourselves.
_SILENCED = ("apprise", "urllib3", "yfinance", "sqlalchemy.pool", "psycopg")
_URL = re.compile(r"(\w://)\S+")


def configure_logs(log_format: str = "console") -> None:
    """`log_format` is "console" or "json"."""
    # Tracebacks are plain text: the rich kinds print local variables, which may be secrets.
    render: structlog.typing.Processor = structlog.processors.JSONRenderer(default=str)
    if log_format == "console":
        render = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
        )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            render,
        ],
        logger_factory=lambda *_: _Logger(sys.stderr),
    )


def forward_library_logs() -> None:
    """Send libraries' warnings to our log, without their URLs, which may hold secrets."""
    logging.basicConfig(handlers=[_Forwarder(logging.WARNING)], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for name in _SILENCED:
        logging.getLogger(name).setLevel(logging.CRITICAL)


class _Logger(structlog.WriteLogger):
    def msg(self, message: str) -> None:
        # A full disk or a closed pipe must not end the thread that had something to say.
        with suppress(OSError):
            super().msg(message)

    debug = info = warning = error = critical = exception = msg


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log = structlog.get_logger().bind(library=record.name)
        write = log.error if record.levelno >= logging.ERROR else log.warning
        fault = {"exc_info": record.exc_info} if record.exc_info else {}
        write(_URL.sub(r"\1***", record.getMessage()).strip(), **fault)
