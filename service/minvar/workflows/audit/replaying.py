"""`audit replay`: does each decision follow from what was known when it was made?"""

from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import islice

from sqlalchemy import Connection

from minvar import __version__
from minvar.decision.allocation import Universe
from minvar.errors import MinvarError, StoreError
from minvar.marketdata.panel import Panel
from minvar.store.audit.lookups import decisions_by_batch, entries_between, names_by_id
from minvar.store.audit.rows import UNREADABLE
from minvar.store.decisions import Decision, get_decision
from minvar.store.market import advance_panel
from minvar.store.market_batches import Progress
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio
from minvar.store.weights import chosen_weights, weights_of
from minvar.trading.account import ZERO, Account
from minvar.workflows.audit.comparing import Difference, Recorded, differences
from minvar.workflows.audit.problems import shown
from minvar.workflows.deciding.inputs import frozen_in, stored_state
from minvar.workflows.deciding.proposal import Inputs, propose
from minvar.workflows.explaining.beta import calendar_then
from minvar.workflows.service import Service

_MOST_DIFFERENCES = 10


@dataclass(frozen=True)
class Mismatch:
    portfolio: str
    decision_id: int
    day: str
    differences: list[Difference]
    """The first few. Empty if the decision could not be recomputed at all."""
    note: str = ""


@dataclass(frozen=True)
class Replay:
    ok: bool
    decisions: int
    mismatches: list[Mismatch]


def replay(service: Service, name: str | None = None, progress: Progress | None = None) -> Replay:
    """Recompute every decision of one portfolio or of all, whatever became of it."""
    mismatches = []
    with service.database.read() as connection:
        portfolio_id = None if name is None else get_portfolio(connection, name).id
        listed, past = decisions_by_batch(connection, portfolio_id), _Past(connection)
        for done, (decision_id, owner, day) in enumerate(listed, start=1):
            found, note = past.check(decision_id)
            if found or note:
                portfolio = shown(past.names.get(owner, owner))
                mismatches.append(Mismatch(portfolio, decision_id, shown(day), found, note))
            if progress:
                progress(done, len(listed))
    return Replay(not mismatches, len(listed), mismatches)


class _Past:
    """The market data and the accounts, rolled forward from one decision to the next."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.names = names_by_id(connection)
        self._panel = Panel()
        self._accounts: dict[int, tuple[int, Account]] = {}

    def check(self, decision_id: int) -> tuple[list[Difference], str]:
        try:
            decision = get_decision(self._connection, decision_id)
            inputs = self._inputs(decision)
            every = differences(self._recorded(decision), inputs, propose(inputs))
            found = list(islice(every, _MOST_DIFFERENCES))
        except StoreError:
            raise
        except MinvarError as error:
            return [], f"It cannot be recomputed: {error}"
        except UNREADABLE as error:
            return [], f"Its record cannot be read ({shown(repr(error))})."
        if found and decision.version != __version__:
            return found, f"Version {shown(decision.version)} made it, and this is {__version__}."
        return found, ""

    def _recorded(self, decision: Decision) -> Recorded:
        orders = orders_of(self._connection, decision.id)
        proposed = [order.as_sent() for order in orders if order.replaces is None]
        return Recorded(decision, weights_of(self._connection, decision.id), proposed)

    def _inputs(self, decision: Decision) -> Inputs:
        connection, details = self._connection, decision.details
        self._panel = advance_panel(connection, self._panel, decision.batch_id)
        state, targets = None, None
        universe, calendar = Universe(decision.mandate, decision.left_out), calendar_then(decision)
        if decision.previous_id is not None:
            chosen = chosen_weights(connection, decision.previous_id)
            targets = chosen.target
            if details["continued"]:
                previous = get_decision(connection, decision.previous_id)
                state = stored_state(previous, chosen, universe, decision.history_start, calendar)
        working = {symbol: Decimal(shares) for symbol, shares in details["working"].items()}
        return Inputs(
            self.names[decision.portfolio_id],
            universe,
            decision.day,
            decision.attempt,
            decision.history_start,
            self._panel,
            calendar,
            state,
            replay_days=[date.fromisoformat(day) for day in details["replay_days"]],
            previous_targets=targets,
            account=replace(self._account(decision), working=working),
            given_prices={
                symbol: (date.fromisoformat(day), Decimal(price))
                for symbol, (day, price) in details["given_prices"].items()
            },
            frozen=frozen_in(decision),
        )

    def _account(self, decision: Decision) -> Account:
        owner, empty = decision.portfolio_id, (0, Account(ZERO))
        known = self._accounts.get(owner, empty)
        summed_to, account = known if known[0] <= decision.ledger_id else empty
        account = account.after(
            entries_between(self._connection, owner, summed_to, decision.ledger_id)
        )
        # In the order of a live run, as sums of Decimals depend on it in the last digit.
        account = replace(account, positions=dict(sorted(account.positions.items())))
        self._accounts[owner] = decision.ledger_id, account
        return account
