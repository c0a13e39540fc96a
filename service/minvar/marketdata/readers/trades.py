"""What happened in an account, from a broker's history or a table of fills of our own orders."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from pathlib import Path

from minvar.errors import DataError
from minvar.formats import printable
from minvar.marketdata.readers import statement_names as names
from minvar.marketdata.readers.cells import (
    is_missing,
    is_number,
    key,
    parse_number,
    quoted,
    read_symbol,
)
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.readers.records import Record
from minvar.marketdata.readers.sections import (
    Section,
    StatementFile,
    amount_in,
    currency_of,
    open_statement,
)
from minvar.marketdata.table import ReadOptions
from minvar.trading.account import ZERO
from minvar.trading.instruments import major_unit, same_currency, unit_factor
from minvar.trading.matching import Trade
from minvar.trading.orders import OrderStatus, Side, StatusReport

_OUR_ID = re.compile(r"mv-\S+")
_SIGNS = {side.value: side.sign for side in Side} | {"bot": 1, "sld": -1, "sshort": -1}
_FILLED = ("", "filled", "partial", "partially_filled", "executed")
_ENDINGS = {
    "cancelled": OrderStatus.CANCELLED,
    "canceled": OrderStatus.CANCELLED,
    "refused": OrderStatus.REFUSED,
    "rejected": OrderStatus.REFUSED,
    "expired": OrderStatus.EXPIRED,
}
# Interactive Brokers may list the same shares as executions, as orders, as lots and in sums.
_SUMS = re.compile(r".*summary|(closed)?lot|washsale")
_FIGURE = r"[\d.,]+(?:['\u2019\s]\d{3}\b[\d.,]*)*"
_DESCRIBED = re.compile(
    rf"(?:{names.BUY}|{names.SELL}) (?P<quantity>{_FIGURE}) ([^@]*@|zu je) ?"
    rf"(?P<price>{_FIGURE}) (?P<unit>\w+)",
    re.I,
)
_PAYER = re.compile(r"(\S[^()]{0,20}?) ?\(([A-Z]{2}\w{9}\d)\)")
_NOT_BOOKED = ("internal", "action", "buy", "sell")
"""Kinds of row that are passed over. A purchase or sale here is half of a corporate action."""
_INTERNAL = "sweeps, exchanges of currency and corporate actions"
_REPEATS = "sums and repeats of other rows"
_CENT = Decimal("0.01")
_MOST_COSTS = Decimal("0.03")
"""Of a trade's value. A larger gap to its net amount is not taken for a fee."""


@dataclass(frozen=True)
class FillLine:
    """A fill as people write it: perhaps without a date or an id of its own."""

    place: str
    client_order_id: str
    quantity: Decimal
    price: Decimal
    execution_id: str = ""
    trade_date: date | None = None
    fee: Decimal = Decimal(0)
    symbol: str | None = None
    sign: int | None = None
    replaces: str | None = None


@dataclass(frozen=True)
class Activity:
    """A row of a history that is no trade."""

    place: str
    day: date
    kind: str
    """fee, interest, tax, dividend, transfer or other; or shares, if it moves those."""
    label: str
    amount: Decimal
    """What it adds to the cash, or to the shares."""
    currency: str = ""
    symbol: str = ""
    isin: str = ""


@dataclass(frozen=True)
class Note:
    """Something about the file that its user should know."""

    text: str


Line = FillLine | StatusReport | Trade | Activity | Note


def read_trades(
    path: Path, content: bytes, options: ReadOptions, account: str | None = None
) -> list[Line]:
    """`account` chooses among several in one file."""
    file = open_statement(path, options, content)
    tables = _tables_of_activity(file)
    accounts = file.of_accounts(tables, account)
    history = _History(file)
    for section in tables:
        rows = [row for row in section.records if row.cells["account"] in accounts]
        history.passed["rows of other accounts"] += len(section.records) - len(rows)
        history.read(section, rows)
    return [*history.lines, *map(Note, file.passed_over(tables, history.passed))]


def _tables_of_activity(file: StatementFile) -> list[Section]:
    """Those of trades come first."""
    plain = file.having("")
    trades = [s for s in plain if s.has("order") or (_is_history(s) and s.lists_trades)]
    # With a date and a signed quantity, a table needs no column of sides.
    trades = trades or [s for s in plain if _is_history(s) and not s.has("value", "report date")]
    payments = [
        section
        for section in plain
        if section.has("day")
        and (section.has("cash change") or (section.has("type") and section.has("net amount")))
        and not section.has("quantity", "order")
    ]
    tables = [*file.having("trades"), *trades, *payments]
    tables += file.having("payments", "levies", "transfers")
    if tables:
        return tables
    section = file.likeliest()
    if not section.name and not section.has("value"):
        needed = ("day", "quantity", "price") if section.has("symbol", "isin") else ()
        for column in (*needed, "order"):
            section.require(column, "trade_date" if column == "day" else "")
    raise DataError(
        f"{file.sheet.source} lists no trades. Export the account's trades or transactions. "
        "Positions come in through `minvar positions import`."
    )


def _is_history(section: Section) -> bool:
    """Whether its rows can be matched without our order ids."""
    return section.has("symbol", "isin") and all(map(section.has, ("day", "quantity", "price")))


class _History:
    """Gathers the lines of a file's tables."""

    def __init__(self, file: StatementFile) -> None:
        self._file = file
        self.lines: list[Line] = []
        self.passed = Counter[str]()

    def read(self, section: Section, rows: Sequence[Record]) -> None:
        if section.has("cash change") and not section.has("quantity"):
            self._read_cash_account(rows)
            return
        costs = _Costs(section, self._file.base_currency)
        is_history = _is_history(section) or bool(section.name) or not section.has("order")
        # A report may have an execution both among its trades and among its confirmations.
        above = {line.ids for line in self.lines if isinstance(line, Trade) and line.ids}
        for row in self._finest(rows):
            if not is_history or (_OUR_ID.fullmatch(row.text("order")) and not section.name):
                self.lines += _reports_in(row, costs)
            elif section.role == "levies":
                self._read_levy(row)
            elif _ids(row) in above and section.role == "trades":
                self.passed[_REPEATS] += 1
            else:
                self._read_row(section, row, costs)

    def _finest(self, rows: Sequence[Record]) -> list[Record]:
        def level(row: Record) -> str:
            return key(row.cells.get("level", ""))

        def subject(row: Record) -> tuple[str | None, ...]:
            return tuple(map(row.cells.get, ("symbol", "isin")))

        single = [row for row in rows if not _SUMS.fullmatch(level(row))]
        executed = {subject(row) for row in single if level(row) != "order"}
        finest = [row for row in single if level(row) != "order" or subject(row) not in executed]
        self.passed[_REPEATS] += len(rows) - len(finest)
        return finest

    def _read_row(self, section: Section, row: Record, costs: "_Costs") -> None:
        label = row.cells.get("side") or row.cells.get("type") or section.name
        kind, quantity = _kind(label), amount_in(row, "quantity")
        status = row.cells.get("status", "").lower().replace(" ", "_")
        has_no_side = not row.cells.get("side") and section.role in ("", "trades")
        if kind == "other" and has_no_side and (quantity or amount_in(row, "price")):
            kind = "sell" if quantity < 0 else "buy"
        if status not in _FILLED:
            self.passed[f"orders that are {quoted(status)}"] += 1
            return
        if kind in ("buy", "sell") and not _is_reorganisation(row):
            if _is_other_kind(row):
                self.passed["trades in bonds, options, futures and currencies"] += 1
            else:
                self.lines.append(self._trade(row, label, 1 if kind == "buy" else -1, costs))
            return
        if kind in _NOT_BOOKED or _is_in_money_fund(row, kind):
            self.passed[_INTERNAL] += 1
        elif quantity and (kind != "dividend" or is_missing(row.cells.get("net amount", ""))):
            self._add(row, "shares", label, quantity)
        else:
            self._add(row, kind, label, _net_amount(row, label), costs.currency(row, "net amount"))
        # Trading 212 gives the tax on a dividend, and the fee for a deposit, in the same row.
        for column, cost, currency in costs.of(row) if kind not in ("fee", "tax") else ():
            self._add(row, "tax" if _kind(column) == "tax" else "fee", column, -cost, currency)

    def _trade(self, row: Record, label: str, sign: int, costs: "_Costs") -> Trade:
        quantity, price = amount_in(row, "quantity"), amount_in(row, "price")
        day, symbol = row.day("day"), self._file.symbol_in(row)
        if not (quantity and day and (symbol or row.cells.get("description"))):
            raise DataError(f"{row.place}: a trade needs a symbol, a date and a quantity.")
        has_side = bool(row.cells.get("side"))
        coded = "Ca" in row.cells.get("codes", "").split(";")
        cancels = coded or bool(names.CANCELS.search(label))
        if quantity < 0 < sign and not cancels:
            raise DataError(f"{row.place}: {quoted(label)} does not fit {quantity} shares.")
        references = (row.cells.get(name, "") for name in ("order", "order reference"))
        trade = Trade(
            row.place,
            day,
            symbol or printable(row.cells["description"]),
            -sign if cancels and not has_side else sign,
            abs(quantity),
            price,
            currency=_currency_of_price(row, abs(quantity) * price),
            isin=self._file.isin_in(row),
            ids=_ids(row),
            client_order_id=next(filter(_OUR_ID.fullmatch, references), ""),
            cancels=cancels,
        )
        return costs.charged(row, trade)

    def _add(self, row: Record, kind: str, label: str, amount: Decimal, currency: str = "") -> None:
        description = row.cells.get("description", "")
        symbol, isin = self._file.symbol_in(row), self._file.isin_in(row)
        if not symbol and (payer := _PAYER.match(description)):
            symbol, isin = payer[1].upper(), payer[2]
        if names.MONEY_FUND.search(description):
            kind, symbol, isin = "interest" if kind == "dividend" else kind, "", ""
        if not amount:
            self.passed["rows without an amount"] += 1
            return
        if not (day := row.day("day") or row.day("report date")):
            raise DataError(f"{row.place}: the date is missing. Add it, or remove the row.")
        label = printable(label)[:60]
        self.lines.append(Activity(row.place, day, kind, label, amount, currency, symbol, isin))

    def _read_levy(self, row: Record) -> None:
        """Most are part of a trade's Comm/Fee. Those charged on a whole day's trades are not."""
        if not (symbol := self._file.symbol_in(row)):
            self.passed[_REPEATS] += 1
            return
        amount, day = amount_in(row, "net amount"), row.day("day")
        trades = (line for line in self.lines if isinstance(line, Trade))
        if sum(t.fee for t in trades if (t.symbol, t.day) == (symbol, day)) >= -amount > 0:
            self.passed["taxes that a trade's fee includes"] += 1
        else:
            self._add(row, "tax", row.cells.get("description", ""), amount, currency_of(row))

    def _read_cash_account(self, rows: Sequence[Record]) -> None:
        """DEGIRO's account statement has a trade in words, and its fee on another row."""
        trades, fees = [], defaultdict(list)
        for row in rows:
            label, order = row.cells.get("description", ""), row.cells.get("broker order", "")
            amount, currency = amount_in(row, "cash change"), currency_of(row, "cash change")
            kind = _kind(label)
            if described := _DESCRIBED.match(label):
                trades.append((order, self._described_trade(row, described, kind)))
            elif kind in ("buy", "sell") and order and amount:
                raise _not_borne_out(row, label)
            elif kind == "fee" and order:
                fees[order].append((row, kind, label, amount, currency))
            elif kind in _NOT_BOOKED:
                self.passed[_INTERNAL] += 1
            else:
                self._add(row, kind, label, amount, currency)
        for order, trade in trades:
            own = [fee for fee in fees[order] if fee[-1] == major_unit(trade.currency)]
            fees[order] = [fee for fee in fees[order] if fee not in own]
            self.lines.append(replace(trade, fee=-sum((fee[3] for fee in own), ZERO)))
        for fee in (fee for its in fees.values() for fee in its):
            self._add(*fee)

    def _described_trade(self, row: Record, described: re.Match[str], kind: str) -> Trade:
        """The words need not have the columns' decimal mark, so the amount must bear them out."""
        unit, day = currency_named(described["unit"]) or "", row.day("day")
        paid = abs(amount_in(row, "cash change")) / unit_factor(unit, major_unit(unit))
        for mark in ("comma", "point"):
            numbers = [parse_number(described[name], mark) for name in ("quantity", "price")]
            quantity, price = (Decimal(number.text()) if number else ZERO for number in numbers)
            if day and quantity and abs(quantity * price - paid) <= 1 + paid / 1000:
                isin, sign = self._file.isin_in(row), 1 if kind == "buy" else -1
                return Trade(row.place, day, isin, sign, quantity, price, currency=unit, isin=isin)
        raise _not_borne_out(row, described[0])


class _Costs:
    """The fees and taxes in the columns of a table."""

    def __init__(self, section: Section, base_currency: str) -> None:
        self._columns, self._base_currency = section.costs, base_currency
        self._signed = {
            column
            for column in section.costs
            if key(column) in names.SIGNED_COSTS
            and any(row.cells[column].startswith("-") for row in section.records)
        }

    def currency(self, row: Record, column: str) -> str:
        return currency_of(row, column, "net amount") or self._base_currency

    def of(self, row: Record) -> Iterator[tuple[str, Decimal, str]]:
        """Each column, cost and currency. Most brokers write a cost with either sign."""
        for column in self._columns:
            if amount := amount_in(row, column):
                cost = -amount if column in self._signed else abs(amount)
                yield column, cost, self.currency(row, column)

    def charged(self, row: Record, trade: Trade) -> Trade:
        """The trade with its costs, held against the cash that it moved."""
        unit = major_unit(trade.currency)
        gross = trade.quantity * trade.price * unit_factor(trade.currency, unit)
        paid = "after tax" if amount_in(row, "after tax") else "net amount"
        net, paid_in = abs(amount_in(row, paid)), self.currency(row, paid)
        costs = sum((cost for _, cost, _ in self.of(row)), ZERO)

        def is_own(currency: str) -> bool:
            if not unit and currency and currency == self._base_currency:
                return not (net and _is_converted(net - trade.sign * costs, gross))
            return not (currency and unit) or same_currency(currency, unit)

        fee, foreign = ZERO, defaultdict[str, Decimal](Decimal)
        for _, cost, currency in self.of(row):
            if is_own(currency):
                fee += cost * unit_factor(currency, unit)
            else:
                foreign[currency] += cost
        if is_own(paid_in):
            trade = _by_net_amount(replace(trade, fee=fee), gross, net)
        else:
            # The net amount shows the rate at which the broker changed this very trade.
            if net and (before_costs := net - trade.sign * foreign[paid_in]) > 0:
                rate = (gross + trade.sign * fee) / before_costs
                fee += round(foreign.pop(paid_in) * rate, 2)
            trade = replace(trade, fee=fee)
        if unpaid := [f"{cost:f} {currency}" for currency, cost in foreign.items() if cost]:
            remark = (
                f"{row.place}: costs of {' and '.join(unpaid)} are not booked, as there is no "
                f"rate to {unit}. If they were paid from this cash, book them with `minvar fee`."
            )
            trade = replace(trade, remark=remark)
        return trade


def _is_converted(paid: Decimal, gross: Decimal) -> bool:
    """Whether more lies between the two than a levy, or pence for pounds, would explain."""
    return all(abs(paid * scale - gross) > gross * _MOST_COSTS for scale in (1, 100))


def _currency_of_price(row: Record, gross: Decimal) -> str:
    """Its own, or that of a value which equals quantity × price."""
    if is_number(row.cells.get("value", "")) and abs(amount_in(row, "value")) == gross:
        return currency_of(row, "price", "value")
    return currency_of(row, "price")


def _not_borne_out(row: Record, words: str) -> DataError:
    return DataError(
        f"{row.place}: {quoted(words)} gives no quantity and price that come to the row's amount. "
        "Import the export of transactions, in place of the account statement."
    )


def _by_net_amount(trade: Trade, gross: Decimal, net: Decimal) -> Trade:
    """The net amount is exact, where the price may be rounded and a small levy has no column."""
    gap = trade.sign * (net - gross) - trade.fee
    if trade.cancels or not net or min(abs(gap), abs(net - gross)) < _CENT:
        return trade
    if not gross or abs(gap) <= trade.quantity * Decimal(5).scaleb(_last_digit(trade.price) - 1):
        scale = unit_factor(trade.currency, major_unit(trade.currency))
        return replace(
            trade, price=round(trade.price + trade.sign * gap / trade.quantity / scale, 8)
        )
    if 0 < gap <= gross * _MOST_COSTS:
        remark = f"{trade.place}: the amount shows {gap:,.2f} more in costs, which is booked too."
        return replace(trade, fee=trade.fee + gap, remark=remark)
    remark = (
        f"{trade.place}: the amount of {net:,.2f} does not fit the price and fees, which count."
    )
    return replace(trade, remark=remark)


def _last_digit(price: Decimal) -> int:
    """The power of ten to which a price may have been rounded: -2 at most."""
    return min(-2, int(price.normalize().as_tuple().exponent))


def _kind(label: str) -> str:
    found = names.ACTIVITY.search(label.replace("_", " "))
    return (found.lastgroup if found else None) or "other"


def _ids(row: Record) -> tuple[str, ...]:
    cells = (row.cells.get(column, "") for column in ("execution", "second id"))
    return tuple(dict.fromkeys("_".join(printable(c).split()) for c in cells if not is_missing(c)))


def _is_other_kind(row: Record) -> bool:
    kind = row.cells.get("asset class", "")
    # Flex calls currencies CASH, and gives them no ISIN. Fidelity's "Cash" means no margin.
    is_currency = kind == "CASH" or ("symbol" not in row.cells and row.cells.get("isin") == "")
    return is_currency or bool(names.NOT_SHARES.fullmatch(key(kind)))


def _is_in_money_fund(row: Record, kind: str) -> bool:
    """Such as the reinvestment of its interest."""
    return kind == "other" and bool(names.MONEY_FUND.search(row.cells.get("description", "")))


def _is_reorganisation(row: Record) -> bool:
    """DEGIRO writes a split or a new ISIN as a sale and a purchase at midnight, with no order."""
    return (row.cells.get("time"), row.cells.get("broker order")) == ("00:00", "")


def _net_amount(row: Record, label: str) -> Decimal:
    amount = amount_in(row, "net amount")
    return -abs(amount) if key(label) == "withdrawal" else amount


def _reports_in(row: Record, costs: _Costs) -> Iterator[FillLine | StatusReport]:
    order, status = row.text("order"), row.text("status").lower()
    quantity, price = row.decimal("quantity"), row.decimal("price")
    side = row.text("side").lower().replace(" ", "_")
    if not order:
        raise DataError(f"{row.place}: the client order id is missing.")
    if side and side not in _SIGNS:
        raise DataError(f"{row.place}: the side {side!r} is not buy or sell.")
    if status in _ENDINGS:
        if quantity and not row.text("execution"):
            raise DataError(
                f"{row.place}: it is unclear whether {quantity} shares were traded or {status}. "
                "Give a fill its execution_id, or leave the quantity empty."
            )
        yield StatusReport(order, _ENDINGS[status], row.text("reason"))
        if not quantity:
            return
    elif status not in _FILLED:
        raise DataError(
            f"{row.place}: the status {status!r} tells of no fill. Give filled, partial, "
            "cancelled, refused or expired, or leave the column out."
        )
    if quantity is None or price is None:
        raise DataError(f"{row.place}: a fill needs a quantity and a price.")
    own = list(costs.of(row))
    for column, _, currency in own:
        if currency and not same_currency(currency, currency_of(row, "price") or currency):
            raise DataError(
                f"{row.place_of(column)} is in {currency}, unlike the price. Convert it."
            )
    yield FillLine(
        row.place,
        order,
        abs(quantity),
        price,
        row.text("execution"),
        row.day("day"),
        sum((cost for _, cost, _ in own), ZERO),
        read_symbol(symbol, row.place) if (symbol := row.text("symbol")) else None,
        _SIGNS.get(side, -1 if quantity < 0 else None),
        row.text("replaces") or None,
    )
