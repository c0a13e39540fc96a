"""What tests of every layer share: real data, a settable clock, and the real command."""

import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"


def unavailable(reason):
    """Skip on a developer's machine; fail in CI, which must have everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        unavailable(f"the real prices in ../shared/data/{name} are absent")
    return path


class FakeClock:
    def __init__(self, now=datetime(2024, 6, 28, 22, tzinfo=UTC)):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, **span):
        self.now += timedelta(**span)


def clean_environment(**extra):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("MINVAR_", "APCA_"))}
    return inherited | extra


def run_minvar(folder, *arguments, check=True, env=None):
    """Run the command in a process of its own."""
    done = subprocess.run(
        [sys.executable, "-m", "minvar", *map(str, arguments)],
        cwd=folder,
        env=clean_environment(**(env or {})),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done
