import shlex
from functools import cache

import typer.testing
from typer.testing import CliRunner

from minvar.cli.app import app

# Typer would build the whole tree of commands again for each call.
typer.testing._get_command = cache(typer.main.get_command)


def minvar(command, exit_code=0):
    """Run a command in this process and folder. A user's error is raised, not printed."""
    result = CliRunner().invoke(app, shlex.split(command, comments=True), catch_exceptions=False)
    assert exit_code in (None, result.exit_code), f"minvar {command}\n{result.output}"
    return result
