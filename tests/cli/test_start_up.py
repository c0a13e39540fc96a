"""A command loads only the libraries that it uses."""

import subprocess
import sys
from datetime import date

from minvar.marketdata.calendar import Calendar

PROGRAM = """
import sys
from minvar.cli.app import main
for command in sys.argv[1:]:
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as exit:
        assert not exit.code, command
print(*sys.modules)
"""
FOR_OTHER_COMMANDS = {
    *("matplotlib", "fastapi", "uvicorn", "apscheduler", "httpx", "joblib", "alembic", "psycopg"),
    *("pandas", "exchange_calendars", "scipy.linalg", "structlog", "filelock"),
}
READING = (
    "status core",
    "positions show core",
    "orders core",
    "weights core",
    "history core",
    "portfolio list",
    "portfolio show core",
    "explain core",
    "data list",
)


def loaded_by(folder, *commands):
    arguments = [sys.executable, "-c", PROGRAM, *commands]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "typer" in loaded
    return loaded


def test_help_loads_no_library_but_that_of_the_command_line(tmp_path):
    unused = {"numpy", "pydantic", "sqlalchemy", "scipy", *FOR_OTHER_COMMANDS}
    assert not loaded_by(tmp_path, "--help") & unused


def test_commands_that_only_read_load_no_library_that_they_do_not_use(tmp_path, sqlite_url):
    days = Calendar().sessions(date(2024, 1, 2), date(2024, 3, 28))
    rows = (f"{day},{100 + n % 7},{50 + n % 5}\n" for n, day in enumerate(days))
    (tmp_path / "prices.csv").write_text("".join(["date,AAA,BBB\n", *rows]))
    create = "portfolio create core --cash 100000 --window 40"
    loaded_by(tmp_path, "ingest prices.csv", create, "run --as-of 2024-03-28", *READING)
    assert sorted(loaded_by(tmp_path, *READING) & FOR_OTHER_COMMANDS) == []
