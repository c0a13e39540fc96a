"""Holding a broker's history against a portfolio: its trades, and its other rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from shlex import quote

from minvar.brokers.registry import broker_class
from minvar.decision.snapshot import Snapshot
from minvar.errors import DataError
from minvar.formats import counted, listed, name_some
from minvar.marketdata.identifiers import Identifiers, ask_for_isins
from minvar.marketdata.readers.trades import Activity
from minvar.store.decisions import decision_summaries, first_decision_day
from minvar.store.ledger import entries_since, last_import, load_account, post
from minvar.store.orders import fills_of, orders_of
from minvar.store.outbox import sending_days
from minvar.store.transaction import Transaction
from minvar.trading.account import CHARGE_KINDS, TRANSFER_KINDS, Entry, EntryKind
from minvar.trading.instruments import MINOR_UNITS, in_nearer_unit, same_currency, unit_factor
from minvar.trading.matching import Candidate, Trade, match_trades
from minvar.trading.orders import Fill
from minvar.trading.states import ADOPTED

_FROM_STATEMENT = "statement: "
"""Starts the reference of a charge that was booked from one."""
_BOOKED_BY_HAND_WITHIN = timedelta(days=7)


class History:
    """Sorts out a history's rows: the portfolio's own, those from before it, and other people's."""

    def __init__(
        self, transaction: Transaction, snapshot: Snapshot, trades: Sequence[Trade]
    ) -> None:
        self._transaction, self._connection = transaction, transaction.connection
        self._snapshot, self._portfolio = snapshot, snapshot.portfolio
        self._trades = trades
        self.repeats = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._name = quote(snapshot.portfolio.name)
        self._imported = last_import(self._connection, self._portfolio.id)[1]
        self._candidates = self._orders_since(min((t.day for t in trades), default=date.max))
        held = load_account(self._connection, self._portfolio.id).positions
        ordered = (candidate.symbol for candidate in self._candidates)
        self._ours = {*snapshot.symbols, *held, *ordered}
        self._identifiers = Identifiers(snapshot.panel, snapshot.mandate, self._ours)
        self._earlier = 0
        self._foreign: list[str] = []
        self._unbooked: list[str] = []

    def fills(self, *, skip_unmatched: bool) -> list[Fill]:
        """What the trades add to the record."""
        ours = [trade for trade in map(self._as_ordered, self._trades) if trade]
        matches = match_trades(ours, self._candidates, self._imported)
        unmatched = [(t, reason) for t, reason in matches.unmatched if self._concerns_us(t)]
        if not skip_unmatched:
            self._refuse(unmatched)
        self._unbooked += [f"{trade} ({trade.place})" for trade, _ in unmatched]
        self.repeats += matches.repeats
        self.warnings += matches.remarks
        if matches.corrected:
            self.notes.append(f"Corrected by the statement: {listed(matches.corrected)}.")
        if matches.fills and broker_class(self._snapshot.mandate.broker).can_poll:
            raise DataError(
                f"The {self._snapshot.mandate.broker} broker reports its own fills, which would "
                f"count twice. Nothing was recorded. Fetch them with `minvar run {self._name}`, or "
                "if it cannot tell, import the account's positions."
            )
        return matches.fills

    def take(self, rows: Sequence[Activity], *, book_charges: bool) -> None:
        """Book the rows that are no trades, or say what was left of them."""
        rows = [replace(row, symbol=self._symbol(row)) if row.symbol else row for row in rows]
        by_kind = defaultdict[str, list[Activity]](list)
        currency = self._snapshot.currency or self._traded_in()
        for row in filter(self._concerns_us, rows):
            if row.kind == "shares":
                self._unbooked.append(f"{row.label} of {row.amount:f} {row.symbol} ({row.place})")
            elif row.currency and currency and not same_currency(row.currency, currency):
                by_kind["foreign"].append(row)
            else:
                amount = row.amount * unit_factor(row.currency, currency)
                kind = "charge" if row.kind in CHARGE_KINDS else row.kind
                by_kind[kind].append(replace(row, amount=amount, currency=""))
        charges = self._not_in_ledger(by_kind["charge"])
        if book_charges and charges:
            self._book(charges)
        remarks = {
            "Booked: {}.": charges if book_charges else [],
            "Not booked: {}. To book them, import again with --book-charges.": (
                [] if book_charges else charges
            ),
            "Not in the ledger: {}. Book those that are the portfolio's with `minvar deposit` or "
            "`minvar withdraw`.": self._not_in_ledger(by_kind["transfer"]),
            "Passed over, as dividends are booked from market data: {}.": by_kind["dividend"],
            "Not booked, as there are no exchange rates: {}.": by_kind["foreign"],
            "Not understood, and not booked: {}.": by_kind["other"],
        }
        self.notes += [text.format(_in_sum(its)) for text, its in remarks.items() if its]

    def report(self) -> None:
        """Say what was passed over, and flag what leaves the books short of the account."""
        if self._earlier:
            since = "its last statement of positions" if self._imported > date.min else "it began"
            self.notes.append(f"Passed over {counted(self._earlier, 'row')} from before {since}.")
        if self._foreign:
            self.notes.append(
                f"Passed over {counted(len(self._foreign), 'row')} of what is not the portfolio's: "
                f"{name_some(set(self._foreign))}."
            )
        if self._unbooked:
            reason = (
                f"The account's shares changed by what is not booked: {listed(self._unbooked)}. "
                f"Bring the books up to date with `minvar positions import {self._name} FILE`."
            )
            self.warnings.append(reason)
            payload = {"reason": reason, "unbooked": len(self._unbooked)}
            self._transaction.record("fills_flagged", payload, portfolio_id=self._portfolio.id)

    def _orders_since(self, day: date) -> list[Candidate]:
        """Those of the rebalances that may have traded on that day or later."""
        snapshot, days = self._snapshot, self._snapshot.mandate.order_days
        summaries = decision_summaries(self._connection, self._portfolio.id)
        adopted = [(one["id"], one["day"]) for one in summaries if one["status"] in ADOPTED]
        ends = [decided for _, decided in adopted[1:]] + [date.max]
        # Orders may outlast the next rebalance, and a cancellation may come weeks later.
        reach = day - timedelta(days=31 + 2 * days)
        candidates = []
        for (decision_id, decided), superseded in zip(adopted, ends, strict=False):
            if superseded < reach:
                continue
            orders = orders_of(self._connection, decision_id)
            fills = fills_of(self._connection, orders)
            sent_on = sending_days(self._connection, [decision_id])
            due = {d: snapshot.calendar.after(d, days) for d in {decided, *sent_on.values()}}
            for order in orders:
                name, symbol = order.client_order_id, snapshot.panel.follow(order.symbol, order.day)
                last = due[sent_on.get(name, decided)]
                candidates.append(Candidate(order, symbol, decided, last, superseded, fills[name]))
        return candidates

    def _symbol(self, row: Trade | Activity) -> str:
        return self._snapshot.panel.follow(self._identifiers.find(row.symbol, row.isin), row.day)

    @cached_property
    def _by_name(self) -> dict[str, Candidate]:
        """By client order id, and the newest of each instrument by its symbol."""
        names = ((one, (one.order.client_order_id, one.symbol)) for one in self._candidates)
        return {name: one for one, its in names for name in its}

    def _as_ordered(self, trade: Trade) -> Trade | None:
        """Under our name and in our unit. None if it plainly fills no order."""
        trade = replace(trade, symbol=self._symbol(trade))
        if (own := self._by_name.get(trade.client_order_id)) and trade.symbol not in self._ours:
            trade = replace(trade, symbol=own.symbol)
        if not (ordered := self._by_name.get(trade.symbol)):
            self._require_known_isin(trade)
            return trade
        currency = self._snapshot.currency
        if trade.currency and currency and not same_currency(trade.currency, currency):
            if not self._concerns_us(trade):
                return None
            raise DataError(
                f"{trade.place}: {trade} is in {trade.currency}, and the portfolio in {currency}. "
                "There are no exchange rates, so give it in a table of fills. Nothing was recorded."
            )
        facts = self._snapshot.panel.instruments.get(trade.symbol)
        in_pence = MINOR_UNITS.keys() & {trade.currency, facts.currency if facts else ""}
        price = in_nearer_unit(trade.price, Decimal("0.01" if in_pence else 1), ordered.order.price)
        return replace(trade, price=price)

    def _require_known_isin(self, trade: Trade) -> None:
        """Without ISINs of our own, each trade would pass for somebody else's."""
        others = self._snapshot.mandate.other_holdings
        if trade.symbol != trade.isin or trade.symbol in (*self._ours, *others):
            return
        for one in self._candidates:
            in_time = max(one.decided, self._imported) <= trade.day <= one.superseded
            unnamed = one.symbol not in self._identifiers.with_isin
            if in_time and unnamed and one.order.side.sign == trade.sign and one.room:
                raise DataError(
                    f"{trade.place}: {trade} may fill the order for {one.symbol}. "
                    f"{ask_for_isins([trade.isin])} Nothing was recorded."
                )

    @cached_property
    def _first_day(self) -> date:
        """Of what the ledger does not take from a statement of positions."""
        if self._imported > date.min:
            return self._imported + timedelta(days=1)
        created = self._snapshot.calendar.local_date(self._portfolio.created_at)
        decided = first_decision_day(self._connection, self._portfolio.id) or created
        return min(created, decided + timedelta(days=1))

    def _concerns_us(self, row: Trade | Activity) -> bool:
        """Counts the row if it does not."""
        others = self._snapshot.mandate.other_holdings
        if row.day < self._first_day:
            self._earlier += 1
        elif row.symbol in others or (row.symbol and row.symbol not in self._ours):
            self._foreign.append(row.symbol)
        else:
            return True
        return False

    def _refuse(self, unmatched: Sequence[tuple[Trade, str]]) -> None:
        if not unmatched:
            return
        (trade, reason), more = unmatched[0], len(unmatched) - 1
        raise DataError(
            f"{trade.place}: {trade} {reason}"
            + (f", and {more:,} more cannot be matched" if more else "")
            + ". Nothing was recorded. Report a fill by its client_order_id and an execution_id, "
            "and import again. If it was traded outside minvar, record the others with "
            f"--skip-unmatched, and then run `minvar positions import {self._name} FILE`."
        )

    def _traded_in(self) -> str | None:
        """The currency of the history's trades in what we ordered, for a portfolio without one."""
        stated = (t.currency for t in self._trades if self._symbol(t) in self._by_name)
        return next((MINOR_UNITS.get(unit, unit) for unit in stated if unit), None)

    def _not_in_ledger(self, rows: Sequence[Activity]) -> list[Activity]:
        """An entry accounts for one row of its amount: of its day, or near it if made by hand."""
        if not rows:
            return []
        since = min(row.day for row in rows) - _BOOKED_BY_HAND_WITHIN
        entries = defaultdict[tuple[str, Decimal], list[Entry]](list)
        for entry in entries_since(self._connection, self._portfolio.id, since, after=0):
            kind = "transfer" if entry.kind in TRANSFER_KINDS else entry.kind
            entries[kind, entry.cash].append(entry)
        left = list(rows)
        for within in (timedelta(0), _BOOKED_BY_HAND_WITHIN):
            for row in list(left):
                for entry in (alike := entries[row.kind, row.amount]):
                    exact = entry.reference.startswith(_FROM_STATEMENT)
                    if abs(entry.day - row.day) <= (timedelta(0) if exact else within):
                        alike.remove(entry)
                        left.remove(row)
                        break
        return left

    def _book(self, charges: Sequence[Activity]) -> None:
        entries = [
            Entry(
                EntryKind(row.kind),
                row.day,
                cash=row.amount,
                reference=f"{_FROM_STATEMENT}{row.label} {row.symbol}".strip(),
            )
            for row in sorted(charges, key=lambda row: row.day)
        ]
        post(self._transaction, self._portfolio.id, entries)
        payload = {"entries": entries}
        self._transaction.record("charges_booked", payload, portfolio_id=self._portfolio.id)


def _in_sum(rows: Sequence[Activity]) -> str:
    """As in "fee -3.00 (2 rows), interest +1.50 (1 row)"."""
    amounts = defaultdict[tuple[str, str], list[Decimal]](list)
    for row in rows:
        what = repr(row.label) if row.kind == "other" else row.kind
        amounts[what, row.currency].append(row.amount)
    sums = [
        f"{what} {sum(its):+,.2f} {currency}".strip() + f" ({counted(len(its), 'row')})"
        for (what, currency), its in amounts.items()
    ]
    return listed(sums, most=8)
