"""The first release, from git, so that a figure can be given as a ratio to it in the same run."""

import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

COMMIT = "6f68d35"
_ROOT = Path(__file__).resolve().parents[1]


class Used(NamedTuple):
    seconds: float
    processor_seconds: float


@dataclass(frozen=True)
class Checkout:
    """A tree of minvar's source, run with this environment's libraries."""

    root: Path = _ROOT

    @property
    def environment(self) -> dict[str, str]:
        paths = os.pathsep.join([str(self.root / "service"), str(self.root)])
        return os.environ | {"PYTHONPATH": paths}

    def minvar(self, *arguments: str, exit_codes: tuple[int, ...] = (0,)) -> Used:
        """Run a command in a new process, and time it."""
        command = [sys.executable, "-m", "minvar", *arguments]
        before, started = _children_seconds(), time.perf_counter()
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        if done.returncode not in exit_codes:
            raise SystemExit(f"minvar {' '.join(arguments)} failed: {done.stderr}")
        return Used(time.perf_counter() - started, _children_seconds() - before)


@contextmanager
def released() -> Iterator[Checkout]:
    """In a scratch folder, compiled as an installed package would be."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "-C", _ROOT, "archive", "-o", archive, COMMIT], check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        for root in (Path(folder), _ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", root / "service"], check=True)
        yield Checkout(Path(folder))


def _children_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime
