"""The tutorial's commands print what it says, with a real daemon beside them."""

import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from markdown_it import MarkdownIt

from tests.cli.invoking import minvar
from tests.daemon.driving import eventually
from tests.support import ROOT, clean_environment

LOG = Path("daemon.log")


def agrees(quoted, printed):
    """`...` stands for any text. Spacing, line breaks and a table's rule do not count."""
    quoted, printed = (" ".join(text.replace("─", "").split()) for text in (quoted, printed))
    pattern = ".*".join(re.escape(piece.strip()) for piece in quoted.split("..."))
    return re.fullmatch(pattern, printed)


def wait_for_the_log(quoted):
    with suppress(AssertionError):
        eventually(lambda: agrees(quoted, LOG.read_text()))
    assert agrees(quoted, LOG.read_text()), f"{quoted}\nis not in\n{LOG.read_text()}"


def start_daemon(stack):
    daemon = subprocess.Popen(
        [sys.executable, "-m", "minvar", "serve"],
        env=clean_environment(MINVAR_PORT="0", MINVAR_INBOX_QUIET_SECONDS="0.1"),
        stderr=stack.enter_context(LOG.open("w")),
    )
    stack.enter_context(daemon)
    stack.callback(daemon.kill)
    return daemon


def steps_in(block):
    """Each command after a prompt, with the lines that follow it."""
    _, *steps = re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)
    return [step.split("\n", 1) for step in steps]


def test_the_tutorial_can_be_followed():
    blocks = MarkdownIt().parse((ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    with ExitStack() as stack:
        for block in blocks:
            if block.info == "python":
                exec(block.content, {})
            elif block.info == "log":
                wait_for_the_log(block.content)
            for command, quoted in steps_in(block.content):
                match shlex.split(command):
                    case ["mv", source, target]:
                        shutil.move(source, target)
                    case ["minvar", "serve"]:
                        daemon = start_daemon(stack)
                        wait_for_the_log(quoted)
                    case words:
                        assert words[0] == "minvar"
                        result = minvar(shlex.join(words[1:]), int(words[1] == "status"))
                        assert agrees(quoted, result.output), f"{command}\n{result.output}"
        daemon.send_signal(signal.SIGINT)
        assert daemon.wait(30) == 0
    assert Path("record/manifest.json").exists()
