"""A file that another process has begun to read gives what it would have given here."""

import subprocess
import sys

import pytest

PROGRAM = """
import pathlib
from minvar.cli import large_files
from minvar.errors import DataError
from minvar.marketdata.readers import read_market, read_options

large_files._LARGE_BYTES, large_files.usable_cores = 1, lambda: 2
read_here = []
large_files.read_market = lambda *given: read_here.append(given[0].name) or read_market(*given)
for path in map(pathlib.Path, ["good.csv", "bad.csv", "absent.csv"]):
    with large_files.reader_with_head_start(path, read_options({})) as read:
        try:
            print(read(path).prices.tolist())
        except DataError as error:
            print(error)
print(*read_here)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_its_values_come_from_there_and_its_errors_from_here(tmp_path):
    (tmp_path / "good.csv").write_text("date,A\n2024-01-02,100.5\n2024-01-03,101.5\n")
    (tmp_path / "bad.csv").write_text("date,A\n2024-01-02,100.5\n2024-01-03,101.5\n2024-01-04,1x\n")
    printed = subprocess.check_output(
        [sys.executable, "-u", "-c", PROGRAM], cwd=tmp_path, text=True
    )
    good, bad, absent, read_here = printed.splitlines()
    assert good == "[[100.5], [101.5]]"
    assert "bad.csv, line 4" in bad
    assert "absent.csv cannot be read" in absent
    assert read_here == "bad.csv absent.csv"
