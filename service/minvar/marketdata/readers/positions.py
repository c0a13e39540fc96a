"""What an account holds, from a broker's statement or a plain table of symbols and shares."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path

from minvar.errors import DataError
from minvar.formats import name_some, printable
from minvar.marketdata.readers import statement_names as names
from minvar.marketdata.readers.cells import is_missing, is_number, key, read_symbol
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.readers.records import Record
from minvar.marketdata.readers.sections import (
    Section,
    StatementFile,
    amount_in,
    currency_of,
    open_statement,
)
from minvar.marketdata.table import NO_OPTIONS, ReadOptions
from minvar.trading.account import LARGEST, ZERO

# Vanguard has no row of cash: it keeps all in this fund.
_SETTLEMENT_FUND = "VMFXX"
_NO_PRICE = ("unavailable", "notapplicable")


@dataclass(frozen=True)
class Statement:
    """All that an account holds, according to someone else."""

    source: str
    positions: Mapping[str, Decimal]
    cash: Decimal | None = None
    """None takes it from `balances`, or without those leaves it as it is."""
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    values: Mapping[str, Decimal] = field(default_factory=dict)
    """The market value of each whole position, without its sign."""
    other_kinds: frozenset[str] = frozenset()
    """The symbols that it calls bonds, options or futures."""
    isins: Mapping[str, str] = field(default_factory=dict)
    currencies: Mapping[str, str] = field(default_factory=dict)
    """Of the prices and values, where it says."""
    balances: Mapping[str, Decimal] = field(default_factory=dict)
    """The cash that it shows, by currency. "" is one that it does not name."""
    day: date | None = None
    notes: tuple[str, ...] = ()


def read_statement(
    path: Path,
    options: ReadOptions = NO_OPTIONS,
    account: str | None = None,
    content: bytes | None = None,
) -> Statement:
    """`account` chooses among several in one file. With `content`, the path only names it."""
    file = open_statement(path, options, content)
    tables = _tables_of_holdings(file)
    reports = file.having("balances") or [s for s in file.having("") if s.has("ending cash")]
    accounts = file.of_accounts([*tables, *reports], account)
    rows, day = _newest([r for s in tables for r in s.records if r.cells["account"] in accounts])
    others = sum(len(section.records) for section in tables) - len(rows)
    passed = Counter({"rows of other accounts or days": others})
    cash_rows = _rows_of_cash(rows)
    holdings = defaultdict(list)
    for row in rows:
        if row in cash_rows:
            continue
        if _is_filler(row):
            passed["rows without a holding"] += 1
        else:
            holdings[file.symbol_in(row) or _unlisted_name(row)].append(row)
    balances = _reported_cash(file, reports, accounts) or _cash_in(cash_rows)

    positions, prices, values, other_kinds, currencies = {}, {}, {}, set(), {}
    added = []
    for symbol, its in holdings.items():
        parts = [row for row in its if key(row.cells.get("level", "")) != "lot"] or its
        passed["lots beside their sum"] += len(its) - len(parts)
        _require_parts_of_one(symbol, parts)
        positions[symbol] = sum(map(_signed_shares, parts), ZERO)
        if price := _price(symbol, parts[0]):
            prices[symbol] = price
        if value := abs(sum((_value(symbol, part) for part in parts), ZERO)):
            values[symbol] = value
        if _is_other_kind(parts[0]) or not file.symbol_in(parts[0]):
            other_kinds.add(symbol)
        if currency := currency_of(parts[0], "price", "value"):
            currencies[symbol] = currency
        if len(parts) > 1:
            added.append(symbol)
    return Statement(
        path.name,
        positions,
        prices=prices,
        values=values,
        other_kinds=frozenset(other_kinds),
        isins={s: isin for s, its in holdings.items() if (isin := file.isin_in(its[0]))},
        currencies=currencies,
        balances=balances,
        day=day or file.day,
        notes=(*_notes(tables, cash_rows, added), *file.passed_over([*tables, *reports], passed)),
    )


def _tables_of_holdings(file: StatementFile) -> list[Section]:
    if named := file.having("positions"):
        tables = named
    elif any(section.name for section in file.sections):
        raise DataError(
            f"{file.sheet.source} has no section of open positions. Export it with that section. "
            "If the account holds only cash, import a file with the one line symbol,shares."
        )
    else:
        # A Flex report's other sections have symbols and quantities too.
        tables = [s for s in file.sections if s.has("quantity") and s.has("symbol", "isin")]
        held = [section for section in tables if not section.lists_trades]
        if tables and not held:
            raise DataError(
                f"{file.sheet.source} lists trades, not positions. Give it to `minvar fills "
                "import`, or export the account's positions."
            )
        held.sort(key=lambda section: not section.has("price", "value"))
        tables = [section for section in held if section.keys == held[0].keys]
    for section in [one for one in tables if one.rows] if tables else [file.likeliest()]:
        section.require("isin" if section.has("isin") else "symbol")
        section.require("quantity", "shares")
    if not tables:
        raise DataError(f"{file.sheet.source} has no table of positions. Give symbol,shares rows.")
    return tables


def _newest(rows: list[Record]) -> tuple[list[Record], date | None]:
    """A Flex report may give the account on each day of its period."""
    days = [row.day("report date") for row in rows]
    newest = max(filter(None, days), default=None)
    return [row for row, day in zip(rows, days, strict=True) if day in (None, newest)], newest


def _label(row: Record) -> str:
    cells = (row.cells.get(name, "") for name in ("symbol", "product", "description"))
    return printable(next((cell for cell in cells if cell not in ("", "--", "null")), ""))


def _rows_of_cash(rows: Sequence[Record]) -> list[Record]:
    """A money-market fund beside a row of cash was bought, and must be sold like any holding."""
    cash, funds = [], []
    for row in rows:
        label, counted = _label(row), is_number(row.cells["quantity"])
        figures = (_figure(row, "quantity"), _figure(row, "value"))
        at_par = _figure(row, "price") == 1 or figures[0] == figures[1] > 0
        if counted and not at_par and label.strip("*").isalpha():
            continue  # CASH is a bank's ticker too.
        is_fund = names.MONEY_FUND.search(row.cells.get("description", ""))
        is_named = names.CASH.fullmatch(label) or key(row.cells["heading"]) == "coreaccount"
        if is_named or (is_fund and (label == _SETTLEMENT_FUND or not counted)):
            cash.append(row)
        elif is_fund and at_par:
            funds.append(row)
    return cash or funds


def _cash_in(rows: Sequence[Record]) -> dict[str, Decimal]:
    """Pending activity counts, as the positions already show the trades that it will pay for."""
    balances = defaultdict[str, Decimal](Decimal)
    for row in rows:
        # Fidelity has at times written pending activity one column too early.
        columns = ("value", "quantity", "price change")
        given = [column for column in columns if not is_missing(row.cells.get(column, ""))]
        if given or row.cells.get("value") == "--":
            column = (given or columns)[0]
            balances[currency_of(row, column)] += amount_in(row, column)
    if len(balances) == 2 and "" in balances:
        balances[max(balances)] += balances.pop("")
    return dict(balances)


def _reported_cash(
    file: StatementFile, reports: Sequence[Section], accounts: set[str]
) -> dict[str, Decimal]:
    """Interactive Brokers gives each currency's cash, unless the base currency is the only one."""
    balances = defaultdict[str, Decimal](Decimal)
    rows = [r for section in reports for r in section.records if r.cells["account"] in accounts]
    for row in _newest(rows)[0]:
        currency = currency_named(row.cells.get("currency", "")) or ""
        if row.cells.get("ending cash"):
            balances[currency] += amount_in(row, "ending cash")
        elif key(row.cells.get("cash item", "")) == "endingcash":
            balances[currency] += amount_in(row, "net amount")
    if len(balances) > 1:
        balances.pop("", None)
    return {currency or file.base_currency: cash for currency, cash in balances.items()}


def _is_filler(row: Record) -> bool:
    """Schwab's lines on a futures account, and Vanguard's for an account that is empty."""
    if _label(row).startswith("Futures "):
        return not is_number(row.cells["quantity"])
    return not _label(row) and not any(
        _figure(row, name) for name in ("quantity", "value", "price")
    )


def _unlisted_name(row: Record) -> str:
    """Bonds and deposits may have nothing but a description."""
    return read_symbol(_label(row)[:64].replace(",", " "), row.place)


def _is_other_kind(row: Record) -> bool:
    kind = row.cells.get("asset class") or row.cells["heading"]
    return bool(names.NOT_SHARES.fullmatch(key(kind)))


def _require_parts_of_one(symbol: str, rows: Sequence[Record]) -> None:
    """Rows are added up only where the file shows why there are several."""
    first = rows[0]
    for row in rows[1:]:
        if len({(currency_of(one, "price"), _is_other_kind(one)) for one in (first, row)}) > 1:
            raise DataError(
                f"{row.place}: {symbol} is listed again, in another currency or asset class. "
                "Write one of the two under another symbol."
            )
        is_lot = "lot" in row.cells or key(row.cells.get("level", "")) == "lot"
        same = all(row.cells.get(name) == first.cells.get(name) for name in ("account", "type"))
        if same and not is_lot:
            raise DataError(f"{row.place}: {symbol} is listed twice. Give its total once.")


def _signed_shares(row: Record) -> Decimal:
    shares, side = row.decimal("quantity"), row.text("side").lower()
    if shares is None or abs(shares) >= LARGEST:
        raise DataError(f"{row.place}: the number of shares is missing or out of range.")
    if side not in ("", "long", "short") or (side == "long" and shares < 0):
        raise DataError(f"{row.place}: the side {side!r} does not fit {shares} shares.")
    return -abs(shares) if "short" in (side, key(row.cells.get("type", ""))) else shares


def _price(symbol: str, row: Record) -> Decimal | None:
    price = None if key(row.cells.get("price", "")) in _NO_PRICE else row.decimal("price")
    if price is None or (not price and "value" in row.cells):
        return None
    if not 0 < price < LARGEST:
        raise DataError(f"{row.place}: the price of {symbol} must be above 0.")
    return price


def _value(symbol: str, row: Record) -> Decimal:
    """With the sign of the shares, so that a short part is set against a long one."""
    shares = _signed_shares(row)
    if value := _figure(row, "value"):
        return value.copy_sign(shares)
    multiplier = _figure(row, "multiplier")
    return ZERO if multiplier == 1 else shares * (_price(symbol, row) or ZERO) * multiplier


def _figure(row: Record, name: str) -> Decimal:
    """The size of an optional figure, or 0. Statements write "--" and the like for none."""
    cell = row.cells.get(name, "")
    return abs(amount_in(row, name)) if is_number(cell) and "%" not in cell else ZERO


def _notes(tables: Sequence[Section], cash: Sequence[Record], added: Sequence[str]) -> list[str]:
    remarks = {"Read as cash": set(map(_label, cash)), "Added up from several rows": set(added)}
    notes = [f"{remark}: {name_some(named)}." for remark, named in remarks.items() if named]
    if any("slice" in section.keys for section in tables):
        notes.append("This is one pie. Whatever the account holds outside it counts as not held.")
    return notes
