"""Libraries' warnings join our own log. Their chatter, which quotes URLs with keys, does not."""

import logging
import re

import structlog

# Each repeats at every retry, with its address, a failure that we report once ourselves.
_SILENCED = ("apprise", "urllib3", "yfinance", "sqlalchemy.pool", "psycopg")
_URL = re.compile(r"(\w://)\S+")


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log = structlog.get_logger().bind(library=record.name)
        write = log.error if record.levelno >= logging.ERROR else log.warning
        fault = {"exc_info": record.exc_info} if record.exc_info else {}
        write(_URL.sub(r"\1***", record.getMessage()).strip(), **fault)


def forward_library_logs() -> None:
    logging.basicConfig(handlers=[_Forwarder(logging.WARNING)], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for name in _SILENCED:
        logging.getLogger(name).setLevel(logging.CRITICAL)
