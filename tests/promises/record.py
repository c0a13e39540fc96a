"""Record what a release promises. Run it on the release's own commit, and keep the older ones.

    python -m tests.promises.record COMMIT

The folder COMMIT gets a database of generated data, what the release did with it next, and the
release's commands, flags, routes, columns and Python names.
"""

import argparse
import gzip
import json
import sqlite3
import tempfile
from contextlib import chdir, closing
from pathlib import Path

from minvar.settings import Settings
from minvar.workflows.replay import replay
from minvar.workflows.service import Service
from minvar.workflows.verify import verify
from tests.promises.interface import interface_of
from tests.promises.story import CREDENTIALS, go_on, live
from tests.support import FakeClock
from tests.workflows.audit.story import CLOSURE


def record(target):
    clock, settings = FakeClock(), Settings(credentials=CREDENTIALS)
    with closing(Service.open(settings, "operator", clock)) as service:
        live(service, clock)
        for report in (verify(service), replay(service)):
            if not report.ok:
                raise SystemExit(f"The new database fails its audit: {report}")
    with closing(sqlite3.connect("minvar.db")) as connection:
        connection.execute("VACUUM")
    content = Path("minvar.db").read_bytes()
    if str(Path.cwd()).encode() in content:
        raise SystemExit("The new database holds a path of this machine.")
    settings = Settings(credentials=CREDENTIALS, closures=[CLOSURE])
    with closing(Service.open(settings, "operator", clock)) as service:
        interface, sequel = interface_of(service), go_on(service, clock)
    target.mkdir()
    (target / "minvar.db.gz").write_bytes(gzip.compress(content, mtime=0))
    (target / "interface.txt").write_text("\n".join(interface) + "\n")
    (target / "next.json").write_text(json.dumps(sequel, indent=1) + "\n")


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("commit", help="the release's short hash")
    target = Path(__file__).resolve().parent / options.parse_args().commit
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        record(target)


if __name__ == "__main__":
    main()
