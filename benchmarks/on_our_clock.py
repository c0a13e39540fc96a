"""A daemon, or the set-up for one, on the time that stands in the file `clock`.

`benchmarks.daemons` runs this as a script, with either today's source or the release's.
"""

import json
import mmap
import struct
import sys
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

from minvar.cli.app import collect_garbage_rarely
from minvar.logs import configure_logs
from minvar.settings import Settings
from minvar.workflows.service import Service

try:
    from minvar.daemon.process import serve
    from minvar.workflows.portfolios import create_portfolio
except ModuleNotFoundError:
    from minvar.daemon.runner import serve
    from minvar.workflows.setup.portfolios import create_portfolio


def main() -> None:
    collect_garbage_rarely()
    configure_logs("json")
    with Path("clock").open("rb") as file:
        shared = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def clock() -> datetime:
        return datetime.fromtimestamp(struct.unpack("d", shared)[0], UTC)

    with closing(Service.open(Settings(), "benchmark", clock)) as service:
        if sys.argv[1] == "serve":
            serve(service, web=False)
        else:
            for name, settings in json.load(sys.stdin).items():
                create_portfolio(service, name, Decimal(1_000_000), settings)


if __name__ == "__main__":
    main()
