"""Reading and checking `--broker-option` values, which are stored and so must hold no secret."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from minvar.errors import SettingsError

_SECRET_NAME = re.compile(r"secret|passw|passphrase|token|auth|key(?![a-z])|keyid", re.IGNORECASE)
# A signing key, an HTTP credential, or a URL with a login or a query.
_SECRET_VALUE = re.compile(r"whsec_|^(bearer|basic) \S|://[^/]*@|://.*\?", re.IGNORECASE)
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_LONGEST_TIMEOUT = 300


def check_options(options: Mapping[str, str], known: Sequence[str] | None) -> None:
    """Refuse what looks like a secret and, unless `known` is None, any name outside it."""
    for name, value in options.items():
        declared = name in (known or ())
        if _SECRET_VALUE.search(name):
            raise _secret_error("A broker option")
        if _SECRET_VALUE.search(value) or (_SECRET_NAME.search(name) and not declared):
            raise _secret_error(f"The broker option {name!r}")
        if known is not None and not declared:
            takes = ", ".join(known) or "no options"
            raise SettingsError(f"Unknown broker option {name!r}. This broker takes {takes}.")


def read_flag(options: Mapping[str, str], name: str) -> bool | None:
    """A yes-or-no option, or None if it is not given."""
    if name not in options:
        return None
    flag = _FLAGS.get(options[name].strip().lower())
    if flag is None:
        raise SettingsError(f"The broker option {name!r} must be true or false.")
    return flag


def read_folder(options: Mapping[str, str], default: Path) -> Path:
    """The option `folder`."""
    folder = options.get("folder", str(default))
    if not folder.strip() or "\0" in folder:
        raise SettingsError("The broker option 'folder' must be the path of a folder.")
    return Path(folder).expanduser()


def read_timeout(options: Mapping[str, str]) -> float:
    """The option `timeout`, in seconds."""
    try:
        seconds = float(options.get("timeout", "15"))
    except ValueError:
        seconds = 0
    if not 0 < seconds <= _LONGEST_TIMEOUT:
        raise SettingsError(
            f"The broker option 'timeout' must be seconds, above 0 and at most {_LONGEST_TIMEOUT}."
        )
    return seconds


def _secret_error(subject: str) -> SettingsError:
    return SettingsError(
        f"{subject} looks like a secret, and options are stored in the database. Put it under "
        "[credentials.<broker>] in minvar.toml, or in MINVAR_CREDENTIALS__<BROKER>__<KEY>."
    )
