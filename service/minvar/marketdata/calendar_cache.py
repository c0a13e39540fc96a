"""What exchange_calendars has answered, kept on disk, as loading it takes most of a second.

An answer is filed under a digest of the question and of the code that gave it, and carries a
checksum. One that is missing or damaged, or cannot be stored, is simply worked out again.
"""

import json
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from minvar.formats import write_atomically

_LIBRARIES = ("exchange_calendars", "pandas", "pyluach", "korean_lunar_calendar")
_ASKERS: dict[str, Callable[..., Any]] = {}
_folder: Path | None = None


def use_folder(folder: Path | None) -> None:
    """Only the command does: a program that imports minvar may have calendars of its own."""
    global _folder
    _folder = folder


def usual_folder() -> Path | None:
    """None for a user without a home. CACHE_DIRECTORY is what systemd gives a service."""
    named = os.environ.get("CACHE_DIRECTORY") or os.environ.get("XDG_CACHE_HOME")
    with suppress(RuntimeError):
        base = Path(named.split(os.pathsep)[0]) if named else Path.home() / ".cache"
        if base.is_absolute():
            return base / "minvar" / "calendars"
    return None


def kept_on_disk(ask: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of `exchanges` whose arguments and answer read back from JSON as they were.

    Its first argument, if it has any, is the exchange.
    """
    _ASKERS[ask.__name__] = ask

    @wraps(ask)
    def answer(*arguments: str | int) -> Any:
        if _folder is None:
            return ask(*arguments)
        question = [ask.__name__, *arguments]
        path = _folder / _code_digest() / _digest(json.dumps(question).encode())
        if (kept := _read(path)) and kept[0] == question:
            return kept[1]
        found = ask(*arguments)
        text = json.dumps([question, found]).encode()
        with suppress(OSError):
            _folder.mkdir(0o700, parents=True, exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, _checksum(text) + b"\n" + text)
        return found

    return answer


def wrong_files(exchanges: Collection[str]) -> Iterator[Path]:
    """Those that would be believed about these exchanges, and differ from what the library says.

    A checksum shows damage, but not a file that someone rewrote together with its checksum.
    """
    if _folder is None or not exchanges:
        return
    for path in sorted((_folder / _code_digest()).glob("[0-9a-f]*")):
        match _read(path):
            case [[str(asker), *arguments], answer] if not arguments or arguments[0] in exchanges:
                with suppress(LookupError, TypeError, ValueError):
                    if answer == _ASKERS[asker](*arguments):
                        continue
                yield path


def _read(path: Path) -> Any:
    """The question and its answer, or None."""
    with suppress(OSError):
        checksum, _, text = path.read_bytes().partition(b"\n")
        if checksum == _checksum(text):
            return json.loads(text)
    return None


def _checksum(text: bytes) -> bytes:
    return _digest(_code_digest().encode() + text).encode()


def _digest(content: bytes) -> str:
    return sha256(content).hexdigest()[:32]


@cache
def _code_digest() -> str:
    """Of the libraries' top modules, which hold their versions and the holidays, and of our own."""
    origins = (spec.origin for spec in map(find_spec, _LIBRARIES) if spec and spec.origin)
    files = [file for origin in origins for file in sorted(Path(origin).parent.glob("*.py"))]
    files += [Path(__file__), Path(__file__).with_name("exchanges.py")]
    return _digest(b"".join(file.read_bytes() for file in files))
