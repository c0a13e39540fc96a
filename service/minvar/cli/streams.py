"""Standard streams that cannot stop a command, whoever reads them and in whatever encoding."""

import codecs
import errno
import io
import os
import sys
from typing import Any, TextIO

_SPELL_OUT = "minvar.spell_out"
_IN_ASCII = {"−": "-", "→": "->", "σ": "sigma", "ψ": "psi", "\u0302": "-hat"}
# Windows reports a closed pipe as an invalid argument.
_READER_GONE = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)


class _Pipe(io.FileIO):
    """Drops what is written once the reader has gone, as `head` does after its lines."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            return len(data)


def protect_streams() -> None:
    codecs.register_error(_SPELL_OUT, _spell_out)
    if sys.stdout is sys.__stdout__:
        sys.stdout = _protected(sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _protected(sys.stderr)


def _protected(stream: TextIO | None) -> TextIO:
    if stream is None:
        return io.TextIOWrapper(io.FileIO(os.devnull, "w"), "utf-8", _SPELL_OUT)
    if isinstance(stream, io.TextIOWrapper) and stream.isatty():
        stream.reconfigure(errors=_SPELL_OUT)
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, _SPELL_OUT, line_buffering=True)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end
