"""A command loads only the libraries that it uses."""

import subprocess
import sys

import pytest

PROGRAM = """
import atexit, sys
from minvar.cli.app import main
atexit.register(lambda: print(*sys.modules))
main()
"""
FOR_OTHER_COMMANDS = {"matplotlib", "fastapi", "uvicorn", "apscheduler", "httpx", "joblib"}


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("--help", {"numpy", "pandas", "pydantic", "sqlalchemy", "scipy", *FOR_OTHER_COMMANDS}),
        ("status", FOR_OTHER_COMMANDS),
    ],
)
def test_a_quick_command_loads_no_library_that_it_does_not_use(command, unused, tmp_path):
    arguments = [sys.executable, "-c", PROGRAM, command]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "typer" in loaded
    assert not loaded & unused
