import os
import subprocess
import sys

from tests.support import clean_environment

PROGRAM = """
import typer
from minvar.cli.app import app, main
from minvar.cli.output import print_csv, print_note, print_rows

@app.command()
def work():
    typer.echo("σ is −1 in 日本")
    print_csv(["ψ"], [])
    print_rows([{"σ": 1}], {"σ": "d"})
    print_note("ψ")
    open("finished", "w").close()

main()
"""


def run(folder, output, **env):
    command = [sys.executable, "-c", PROGRAM, "work"]
    environment = clean_environment(**env)
    return subprocess.run(
        command, cwd=folder, stdout=output, stderr=output, env=environment, check=True
    )


def test_work_goes_on_when_the_reader_has_gone(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        run(tmp_path, pipe)
    assert (tmp_path / "finished").exists()


def test_a_narrow_encoding_gets_letters_spelt_out_and_csv_in_utf8(tmp_path):
    lines = run(tmp_path, subprocess.PIPE, PYTHONIOENCODING="cp1252").stdout.splitlines()
    assert lines[:2] == [rb"sigma is -1 in \u65e5\u672c", "ψ".encode()]
