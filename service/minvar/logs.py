"""Logs go to standard error, for people or as JSON lines."""

import sys
from contextlib import suppress

import structlog


class _Logger(structlog.WriteLogger):
    def msg(self, message: str) -> None:
        # A full disk or a closed pipe must not end the thread that had something to say.
        with suppress(OSError):
            super().msg(message)

    debug = info = warning = error = critical = exception = msg


def configure_logs(log_format: str = "console") -> None:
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
