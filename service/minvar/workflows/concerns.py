"""What about an account needs a person, and the way out. `trading.soundness` is the judge."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property, partial
from shlex import quote
from typing import Literal

import numpy as np
from sqlalchemy import Connection

from minvar.decision.inputs import managed_part
from minvar.decision.snapshot import Decision, Snapshot
from minvar.errors import ConflictError
from minvar.formats import LISTED, name_some
from minvar.marketdata.history import StoredHistory
from minvar.store.decisions import weights_of
from minvar.store.events import read_events
from minvar.store.ledger import entries_between, last_import, load_account, newest_entry_id
from minvar.store.orders import count_orders, orders_of, proposed_shares
from minvar.trading.account import ACTION_KINDS, ZERO, EntryKind
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.soundness import Finding, Plan, Remedy, Soundness
from minvar.trading.states import EXECUTING
from minvar.trading.tracking import TrackedOrder
from minvar.workflows.broker_books import broker_gap
from minvar.workflows.corporate_actions import unbooked_entries
from minvar.workflows.holdings import trusted_prices
from minvar.workflows.rebalance import require_units_as_bought
from minvar.workflows.unconfirmed import unconfirmed_orders, why_unconfirmed

Kind = Literal[
    "unconfirmed", "mismatched", "unvalued", "overdrawn", "overexposed", "uninvested",
    "off-target", "refused-again",
]  # fmt: skip
DOUBTS = ("unconfirmed", "mismatched", "unvalued")
"""While one of these stands the books may be wrong, and nothing else is judged."""
_INCOME = (*ACTION_KINDS, EntryKind.INTEREST)
_WEEK = timedelta(days=7)


@dataclass(frozen=True)
class Concern:
    """Something about the account that needs a person."""

    kind: Kind
    message: str
    """With the way out."""


def way_around_refusals(snapshot: Snapshot, orders: Sequence[TrackedOrder]) -> str | None:
    """None if many were refused, as the cause then lies with the account and not the symbols."""
    kept = snapshot.mandate.constraints.do_not_trade
    refused = [o for o in orders if o.status is OrderStatus.REFUSED and o.symbol not in kept]
    if not 0 < len(refused) <= LISTED:
        return None
    shorts = sorted({order.symbol for order in refused if order.side is Side.SELL_SHORT})
    options = [f"--bound {quote(f'{symbol}=0:')}" for symbol in shorts]
    if others := {order.symbol for order in refused}.difference(shorts):
        options.append(f"--do-not-trade {quote(','.join(sorted(others)))}")
    update = f"minvar portfolio update {quote(snapshot.portfolio.name)} {' '.join(options)}"
    return f"If the broker will go on refusing, plan without it: `{update}`."


class AccountCheck:
    """One portfolio's account, as the store has it. It neither writes nor calls a broker."""

    def __init__(self, connection: Connection, snapshot: Snapshot, next_day: date | None) -> None:
        self._connection, self._snapshot = connection, snapshot
        self._due_in = (next_day or snapshot.last_close) - snapshot.last_close
        self._name = quote(snapshot.portfolio.name)
        self._unbooked = unbooked_entries(connection, snapshot)
        whole = load_account(connection, snapshot.portfolio.id).after(self._unbooked)
        self._account = managed_part(whole, snapshot.mandate, snapshot.symbols)
        self._plan = plan = self._last_plan()
        symbols = sorted({*self._account.positions, *(plan.targets if plan else ())})
        dated = trusted_prices(connection, snapshot, symbols, whole.positions)
        self._prices = {symbol: price for symbol, (_, price) in dated.items()}

    @cached_property
    def soundness(self) -> Soundness | None:
        """None if a holding has no price."""
        if self._account.positions.keys() - self._prices.keys():
            return None
        mandate, instruments = self._snapshot.mandate, self._snapshot.panel.instruments
        return Soundness(self._account, self._prices, mandate, self._plan, instruments)

    @property
    def holds_up_rebalance(self) -> bool:
        return any(doubt.kind == "unconfirmed" for doubt in self._doubts)

    @property
    def needs_finishing(self) -> bool:
        """After an incomplete rebalance: unless a statement or a quiet day has overtaken it."""
        latest, review = self._snapshot.latest, self._snapshot.review
        # Without prices it is the weights that never arrived.
        if self._doubts or self._findings or latest is None or latest.equity is None:
            return True
        if review or self._imported_since(latest.ledger_id):
            return False
        return self.soundness is None or self.soundness.is_worth_trading

    def concerns(self) -> list[Concern]:
        """The gravest first."""
        found = [Concern(f.kind, f"{f.detail} {self.way_out(f.remedy)}") for f in self._findings]
        return (self._doubts or found) + self._refusals

    def describe(self) -> str:
        """All the concerns, with each way out once."""
        sentences = [doubt.message for doubt in self._doubts]
        if not sentences:
            sentences += [finding.detail for finding in self._findings]
            sentences += dict.fromkeys(self.way_out(finding.remedy) for finding in self._findings)
        return " ".join([*sentences, *(refusal.message for refusal in self._refusals)])

    def way_out(self, remedy: Remedy) -> str:
        name, snapshot = self._name, self._snapshot
        if remedy is Remedy.DEPOSIT:
            return f"No order would mend that. Pay in cash: `minvar deposit {name} AMOUNT`."
        if remedy is Remedy.SMALLER_ORDERS:
            return (
                "No order of the sizes allowed can invest it. Pay in more, or give `minvar "
                f"portfolio update {name}` one of: --fractional, a smaller --lot or "
                "--min-order-value, looser bounds, or a --cash-buffer that keeps the cash."
            )
        if snapshot.in_flight:
            return "The rebalance under way is to mend that."
        if unconfirmed_orders(self._connection, snapshot):
            return (
                f"If the orders that nobody reported on have filled, say so with `minvar fills "
                f"import {name} FILE`, and if not, with `minvar cancel {name} --confirm`."
            )
        steps = []
        if snapshot.portfolio.paused:
            steps.append(f"`minvar portfolio resume {name}`")
        if remedy is Remedy.UPGRADE:
            steps.append(f"`minvar portfolio update {name} --upgrade`")
        if self._due_in > timedelta():
            if snapshot.mandate.closed and not steps:
                return "The sale is tried again at the next close."
            steps.append(f"`minvar run {name} --again`")
        why = "Method revision 1 would send no order for that. " * (remedy is Remedy.UPGRADE)
        if not steps:
            return "The rebalance that is due is to mend that."
        return f"{why}To mend that: {', then '.join(steps)}."

    @cached_property
    def _doubts(self) -> list[Concern]:
        """Why the books cannot be judged."""
        unconfirmed = why_unconfirmed(self._connection, self._snapshot)
        found: dict[Kind, str | None] = {
            "unconfirmed": unconfirmed and unconfirmed[0].upper() + unconfirmed[1:],
            "mismatched": broker_gap(self._connection, self._snapshot) or self._unbooked_trades(),
            "unvalued": self._why_unvalued(),
        }
        return [Concern(kind, message) for kind, message in found.items() if message]

    def _unbooked_trades(self) -> str | None:
        """What a report of trades showed and could not book, unless a statement has come since."""
        read = partial(read_events, self._connection, portfolio_id=self._snapshot.portfolio.id)
        flagged = [event for event in read(kinds=["fills_flagged"]) if "unbooked" in event.payload]
        if not flagged or read(kinds=["positions_imported"], after=flagged[-1].id, limit=1):
            return None
        return str(flagged[-1].payload["reason"])

    @cached_property
    def _refusals(self) -> list[Concern]:
        """With a rebalance each day, the one under way would hide how the last one ended."""
        connection, flying = self._connection, self._snapshot.in_flight
        earlier = flying and flying.previous_id
        if not (flying and earlier and count_orders(connection, earlier)[OrderStatus.REFUSED]):
            return []
        tried = {(order.symbol, order.side) for order in orders_of(connection, flying.id)}
        again = [
            order
            for order in orders_of(connection, earlier)
            if order.status is OrderStatus.REFUSED and (order.symbol, order.side) in tried
        ]
        if not again:
            return []
        symbols = name_some({order.symbol for order in again})
        detail = (
            f"The broker refused the last orders in {symbols}: {again[0].reason or 'no reason'}."
        )
        way_out = way_around_refusals(self._snapshot, again)
        return [Concern("refused-again", f"{detail} {way_out}" if way_out else detail)]

    def _why_unvalued(self) -> str | None:
        held = self._account.positions
        if self._snapshot.adopted and (unpriced := held.keys() - self._prices.keys()):
            return (
                f"The account holds {name_some(unpriced)}, for which there is no price. Ingest "
                "one, import the positions with a price column, or list them in --do-not-trade."
            )
        try:
            require_units_as_bought(self._connection, self._snapshot, held)
        except ConflictError as error:
            return str(error)
        return None

    @cached_property
    def _findings(self) -> list[Finding]:
        latest, review, soundness = self._snapshot.latest, self._snapshot.review, self.soundness
        if soundness is None:
            return []
        if latest and latest.status in EXECUTING:
            return list(soundness.breaches())
        found = [*soundness.breaches(), *soundness.departures()]
        if review and not self._imported_since(review.ledger_id):
            # `--every auto` has weighed these very holdings, and chosen to keep them.
            return [finding for finding in found if finding.kind != "off-target"]
        return found

    def _imported_since(self, ledger_id: int) -> bool:
        return last_import(self._connection, self._snapshot.portfolio.id)[0] > ledger_id

    def _last_plan(self) -> Plan | None:
        """Of the last approved rebalance. If there is none to invest by, of a rejected one."""
        connection, snapshot = self._connection, self._snapshot
        both = (snapshot.adopted, snapshot.answered)
        decision = next((one for one in both if one and not one.mandate.closed), None)
        if decision is None or snapshot.mandate.closed:
            return None
        targets, values, cash = self._planned(decision)
        newest = newest_entry_id(connection, decision.portfolio_id)
        entries = entries_between(connection, decision.portfolio_id, decision.ledger_id, newest)
        income = sum((e.cash for e in (*entries, *self._unbooked) if e.kind in _INCOME), ZERO)
        sessions = snapshot.calendar.sessions(decision.day + timedelta(days=1), snapshot.today)

        def growth() -> Mapping[str, float]:
            symbols = sorted(values.keys() & set(snapshot.panel.symbols))
            returns = StoredHistory(snapshot.panel, symbols, sessions, snapshot.calendar)[:]
            return dict(zip(symbols, np.nanprod(1 + returns, axis=0).tolist(), strict=True))

        return Plan(
            decision.seen_in(snapshot.panel).mandate,
            targets,
            values,
            cash,
            len(sessions) / snapshot.calendar.days_per_year,
            income,
            self._due_in <= _WEEK,
            growth,
        )

    def _planned(self, decision: Decision) -> tuple[dict[str, float], dict[str, Decimal], Decimal]:
        """Its target weights, and the values and the cash had all filled, under today's tickers."""
        view, rows = self._snapshot.panel, weights_of(self._connection, decision.id)
        ordered = proposed_shares(self._connection, decision.id)
        working = decision.details.get("working", {})
        targets, values = defaultdict[str, float](float), defaultdict[str, Decimal](Decimal)
        gone, cash = view.delistings(self._snapshot.today), decision.cash
        for row in rows:
            symbol = view.successor(view.follow(row.symbol, decision.named_on))
            if symbol not in gone:
                targets[symbol] += row.target_weight
            if decision.equity is None:
                # It had no prices, and so planned weights alone.
                values[symbol] += Decimal(repr(row.target_weight))
            elif row.price:
                traded = ordered.get(row.symbol, ZERO) + Decimal(working.get(row.symbol, 0))
                values[symbol] += (row.held_shares + traded) * row.price
                cash -= traded * row.price
        return dict(targets), dict(values), cash if decision.equity else ZERO
