"""From a message's advice, which names commands, to the pages that do the same."""

import re
import shlex
from typing import NamedTuple, get_args

from minvar.web.links import DATA, instrument_link, portfolio_link, upload_link, with_query
from minvar.workflows.rulings import RulingKind

_ON_A_SYMBOL = set(get_args(RulingKind)) - {"revert"}
_PLACEHOLDERS = ("SYMBOL", "OLD", "TARGET", "PARENT", "NAME")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_PRICES = "Upload prices"


class Step(NamedTuple):
    label: str
    link: str
    acts: bool = True
    """Whether the page is of use to operators only."""


def step_for(command: str, portfolio: str | None = None) -> Step | None:
    """None if only a shell can do it. `portfolio` stands in where the command names none."""
    try:
        words = shlex.split(command)
    except ValueError:
        return None
    match words:
        case ["minvar", "data", kind, symbol, *rest] if kind in _ON_A_SYMBOL and _is_name(symbol):
            day = next(filter(_DATE.fullmatch, rest), None)
            link = with_query(instrument_link(symbol), day=day, ruling=kind, portfolio=portfolio)
            return Step("See the data", link, acts=False)
        case ["minvar", "data", kind, *_] if kind not in ("fetch", "export"):
            return Step("See the data", with_query(DATA, portfolio=portfolio), acts=False)
        case ["minvar", "ingest", *_]:
            return Step(_PRICES, upload_link("prices"))
        case ["minvar", "fills", "import", *rest]:
            return Step("Upload trades", upload_link("trades", _named(rest, portfolio)))
        case ["minvar", "positions", "import", *rest] if "--from-broker" not in rest:
            return Step("Upload positions", upload_link("positions", _named(rest, portfolio)))
        case ["minvar", verb, *rest] if (name := _named(rest, portfolio)) and "--as-of" not in rest:
            page = portfolio_link(name)
            again = "yes" if "--again" in rest else None
            return {
                "run": Step("Run now", with_query(f"{page}/run", again=again)),
                "deposit": Step("Transfer", f"{page}/transfer"),
                "withdraw": Step("Transfer", f"{page}/transfer"),
                "cancel": Step(
                    "Confirm cancellations" if "--confirm" in rest else "Cancel", f"{page}/cancel"
                ),
            }.get(verb)
    return None


def steps_in(message: str, portfolio: str) -> list[Step]:
    """A step of each kind that a portfolio's message advises. Its data is seen on one page."""
    found = {}
    for step in filter(None, (step_for(part, portfolio) for part in message.split("`")[1::2])):
        found[step.label] = (
            step if step.acts else step._replace(link=with_query(DATA, portfolio=portfolio))
        )
    if re.search(r"\bIngest\b", message):
        found[_PRICES] = Step(_PRICES, upload_link("prices"))
    return sorted(found.values(), key=lambda step: step.acts)


def _is_name(word: str) -> bool:
    return bool(word) and word not in _PLACEHOLDERS and not word.startswith("--")


def _named(words: list[str], otherwise: str | None) -> str | None:
    return words[0] if words and _is_name(words[0]) else otherwise
