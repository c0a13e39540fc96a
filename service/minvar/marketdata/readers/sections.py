"""A broker's statement as tables of records, whatever else stands around and between them.

Interactive Brokers tags each row with its section, or writes XML. The others put one table under
another, among titles, totals and legal text. Columns are found by `statement_names` alone.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from itertools import chain
from pathlib import Path
from xml.parsers import expat

from minvar.errors import DataError
from minvar.formats import listed, printable
from minvar.marketdata.readers import statement_names as names
from minvar.marketdata.readers.cells import (
    is_blank,
    is_comment,
    is_missing,
    is_number,
    is_total,
    is_units_row,
    key,
    key_without_unit,
    parse_number,
    plain,
    quoted,
    quoted_list,
    read_symbol,
    trim,
)
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.readers.dates import read_dates, written_date
from minvar.marketdata.readers.records import Record, Table, find_columns, no_column
from minvar.marketdata.readers.sheets import (
    Row,
    Sheet,
    cell_at,
    file_content,
    file_name,
    open_sheet,
)
from minvar.marketdata.table import ReadOptions
from minvar.trading.account import LARGEST, ZERO

ISIN = re.compile(r"[A-Z]{2}[A-Z0-9]{9}\d")

_ONCE = ("symbol", "quantity", "price", "value", "side", "order", "execution")
_AMOUNTS = ("price", "value", "net amount", "after tax", "cash change")
_KNOWN = {key(spelling) for spellings in names.COLUMNS.values() for spelling in spellings}
_FLEX_MARKS = ("BOF", "BOA", "BOS", "EOS", "EOA", "EOF", "MSG")
_ACCOUNT_TITLE = re.compile(
    r"(?:\w+ +for account )?(.*(?:\.\.\.|…|XXX-?)\w{3,4})(?: as of .*)?|"
    r"\w+ +for account (.+?) as of .*"
)
_DATE = r"\d{4}[-/]\d\d[-/]\d\d|\d\d?/\d\d?/\d{4}|[A-Z][a-z]+[- ]\d\d?[-,] ?\d{4}"
_DATED_TITLE = re.compile(rf"(?:Positions for .* as of|Date downloaded) .*?({_DATE})")
_AS_OF = re.compile(r"\bas of (\d[-/\d]{7,9}|[a-z]{3}-\d\d-\d{4})", re.I)
# For years Fidelity put quotes around only half of a cell: "Individual" X123.
_HALF_QUOTED = re.compile(rb'(?m)^( ?[\d/]{10},"[^"\n]*)"( \w+),')
_TIME = re.compile(r"(?<=\d)(;.*|,? ?\d\d:\d\d:\d\d.*|(?<=\d{8})[ ,]?\d{6}( [A-Z]{3})?)$")


@dataclass
class Section:
    """One table. Each row comes with the account and the heading under which it stands."""

    sheet: Sheet
    options: ReadOptions
    header: Row
    name: str = ""
    """Only Interactive Brokers names its sections."""
    rows: list[tuple[Row, str, str]] = field(default_factory=list)

    @property
    def role(self) -> str:
        """By its name. Empty where it has none, so that its columns must tell."""
        return names.SECTIONS.get(key(self.name), "other") if self.name else ""

    @cached_property
    def keys(self) -> set[str]:
        return set(map(key, self.header[1]))

    @cached_property
    def _labels(self) -> list[tuple[str, str]]:
        """Each column's name, and the currency with which that ends, as `Total (GBP)` does."""
        labels = []
        for label in map(plain, self.header[1]):
            ending = re.fullmatch(r"(.+?) ?[ (]([A-Z]{3})\)?", label)
            known = ending and currency_named(ending[2])
            labels.append((ending[1], known) if ending and known else (label, ""))
        return labels

    @cached_property
    def _found(self) -> dict[str, list[int]]:
        labels = [label for label, _ in self._labels]
        found = find_columns(labels, names.COLUMNS)
        is_narrow = len(labels) in (6, 7) and "day" not in found
        if found.get("product") == [0] and is_narrow and self._labels[-1][1]:
            found = {name: [at] for at, name in enumerate(names.DEGIRO_PORTFOLIO)} | found
        elif "product" in found and "symbol" in found and "net amount" in found:
            found.setdefault("quantity", found["net amount"])  # DEGIRO's "Amount" counts shares.
        if "currency" in found and "(" in labels[found["currency"][0]]:
            del found["currency"]  # That of one other column.
        if "order" in found and "product" not in found:
            # In a table of our own fills, these may be anything.
            vague = ("id", "time", "instrument", "transactiontype")
            found = {name: at for name, at in found.items() if key(labels[at[0]]) not in vague}
        return found

    @cached_property
    def costs(self) -> dict[str, int]:
        """The columns of fees and taxes, by their names in the file."""
        costs = {
            trim(self.header[1][index]): index
            for index, (label, _) in enumerate(self._labels)
            if names.COST.search(words := re.sub(r"(?<=[a-zB])(?=[A-Z][a-z])|_", " ", label))
            and not names.NO_COST.search(words)
        }
        totals = {name: index for name, index in costs.items() if key(name).startswith("total")}
        return totals if len(totals) == 1 and "tax" not in key(*totals) else costs

    def has(self, *columns: str) -> bool:
        """Whether it has any of them."""
        return any(column in self._found for column in columns)

    def cell(self, cells: list[str], column: str) -> str:
        """Of a row as it was written. Empty if there is no such column."""
        return trim(cell_at(cells, self._found[column][0])) if column in self._found else ""

    def require(self, column: str, called: str = "") -> None:
        if not self.has(column):
            place, spellings = self.sheet.place(self.header[0]), names.COLUMNS[column][:5]
            raise no_column(place, self.header[1], called or column, spellings)

    @cached_property
    def lists_trades(self) -> bool:
        """Whether its rows say what happened, rather than what is held."""
        if self.name:
            return self.role == "trades"
        sides = (self.cell(row[1], "side") for row, *_ in self.rows)
        return (
            self.has("order", "order reference", "broker order", "cash change")
            or not self.keys.isdisjoint(("tradeprice", "buysell", "transactiontype", "rundate"))
            or any(map(names.ACTIVITY.search, sides))
        )

    @cached_property
    def records(self) -> list[Record]:
        """Without totals. An amount's currency is under its own name and " currency"."""
        for column in _ONCE:
            if len(self._found.get(column, ())) > 1:
                place = self.sheet.place(self.header[0])
                raise DataError(f"{place} has the column {column!r} twice. Remove one.")
        columns = {column: indexes[0] for column, indexes in self._found.items()} | self.costs
        amounts = {name: columns[name] for name in (*_AMOUNTS, *self.costs) if name in columns}
        table = Table(self.sheet, self._usual_options())
        for row, account, heading in self.rows:
            if self._is_total(row[1]):
                continue
            cells = self._fitted(row)
            named = {"account": account, "heading": heading}
            named |= {column: trim(cells[index]) for column, index in columns.items()}
            for name, index in amounts.items():
                named[name], named[f"{name} currency"] = self._amount(row[0], cells, index)
            if "day" in named:
                texts = (named.get(column, "") for column in ("day", "side", "description"))
                as_of = _AS_OF.search(" ".join(texts))
                named["day"] = as_of[1] if as_of else _TIME.sub("", named["day"])
            table.add(row[0], named)
        return table.records

    def _usual_options(self) -> ReadOptions:
        """Where a file's few dates and numbers leave their form open, its broker's habit holds."""
        options = self.options
        if self.keys & names.MONTH_FIRST:
            options = replace(options, date_order=options.date_order or "mdy")
        elif self.has("product") and self.has("isin"):
            options = replace(options, date_order=options.date_order or "dmy")
        return replace(options, decimal=options.decimal or "point") if self.name else options

    def _is_total(self, cells: list[str]) -> bool:
        """A company may be called Total too."""
        if any(ISIN.fullmatch(trim(cell)) for cell in cells):
            return False
        if is_total(cells):
            return True
        labels = [
            next(filter(trim, cells), ""),
            self.cell(cells, "symbol"),
            self.cell(cells, "day"),
        ]
        is_named = any(names.TOTAL.fullmatch(trim(label)) for label in labels)
        return is_named and not is_number(self.cell(cells, "quantity"))

    def is_overflow(self, cells: list[str]) -> bool:
        """DEGIRO continues a long name or order id on a row of its own."""
        long = ("product", "description", "broker order")
        texts = {index for column in long for index in self._found.get(column, ())}
        filled = {index for index, cell in enumerate(cells) if trim(cell)}
        return self.has("product") and filled <= texts

    def _fitted(self, row: Row) -> list[str]:
        """With one more cell than there are names: DEGIRO's last column may have none."""
        line, cells = row
        width = max(index for index, (label, _) in enumerate(self._labels) if label) + 1
        if self.name or any(names.CASH.fullmatch(trim(cell)) for cell in cells[:4]):
            cells = cells + [""] * (width - len(cells))
        extra = cell_at(cells, width)
        if extra and (self.has("product") or currency_named(extra)):
            return self.sheet.fitted((line, cells), width + 1)
        return [*self.sheet.fitted((line, cells), width), ""]

    def _amount(self, line: int, cells: list[str], index: int) -> tuple[str, str]:
        """An amount and its currency, which brokers write in several places."""
        cell, (label, in_label) = trim(cells[index]), self._labels[index]
        if not trim(cell_at(self.header[1], index + 1)):
            beside = trim(cells[index + 1])
            if currency := currency_named(cell):
                return beside, currency
            if currency := currency_named(beside):
                return cell, currency
        own = self._currency_columns.get(key(label))
        unit = "" if own is None or is_missing(cell) else cells[own]
        if not (is_missing(unit) or currency_named(unit)):
            raise DataError(
                f"{self.sheet.place(line)}: {quoted(unit)} is not a currency. Give the code of "
                f"the currency of {quoted(label)}, such as USD."
            )
        if own is None and index and not trim(self.header[1][index - 1]):
            own = index - 1 if "exchange" in self.keys else None  # DEGIRO's oldest layout.
        number = parse_number(cell, "point") or parse_number(cell, "comma")
        stated = (cells[own] if own is not None else "", number.currency if number else "")
        return cell, next(filter(None, map(currency_named, stated)), in_label)

    @cached_property
    def _currency_columns(self) -> dict[str, int]:
        """`Currency (Total)` and `PriceCurrency`, under the key of the column that they serve."""
        found = (re.fullmatch("currency(.+)|(.+)currency", key(cell)) for cell in self.header[1])
        return {of[1] or of[2]: index for index, of in enumerate(found) if of}


@dataclass
class StatementFile:
    """The tables of a file, and what it says outside them."""

    sheet: Sheet
    options: ReadOptions
    sections: list[Section] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    """Titles, headings and footers."""
    facts: dict[str, str] = field(default_factory=dict)
    """Such as the period and the base currency, by key."""

    @property
    def day(self) -> date | None:
        """The day that its title, footer or period gives."""
        titled = (found[1] for text in self.texts if (found := _DATED_TITLE.match(text)))
        text = next(titled, "") or self.facts.get("period", "").split(" - ")[-1]
        if not written_date(text):
            return None
        order = "mdy" if self.texts else self.options.date_order
        return read_dates({text: self.sheet.source}, order)[0][0]

    def having(self, *roles: str) -> list[Section]:
        return [section for section in self.sections if section.role in roles]

    def likeliest(self) -> Section:
        """The table whose header an error should quote."""
        if not self.sections:
            return Section(self.sheet, self.options, self.sheet.head[0])
        return max(self.sections, key=lambda section: sum(map(section.has, names.COLUMNS)))

    @property
    def base_currency(self) -> str:
        return currency_named(self.facts.get("basecurrency", "")) or ""

    def symbol_in(self, row: Record) -> str:
        """The row's ticker, or else its ISIN. Empty if it has neither."""
        if row.cells.get("symbol", "") in ("", "-", "--", "null"):
            return row.cells["isin"] if ISIN.fullmatch(row.cells.get("isin", "")) else ""
        return read_symbol(row.text("symbol"), row.place)

    def isin_in(self, row: Record) -> str:
        symbol = row.cells.get("symbol", "")
        found = (row.cells.get("isin", ""), symbol, self._isins.get(symbol, ""))
        return next(filter(ISIN.fullmatch, found), "")

    @cached_property
    def _isins(self) -> dict[str, str]:
        """By symbol, from a section that lists the instruments."""
        rows = (one.cells for section in self.having("instruments") for one in section.records)
        return {
            row.get("symbol", ""): row["isin"]
            for row in rows
            if ISIN.fullmatch(row.get("isin", ""))
        }

    def of_accounts(self, sections: Sequence[Section], wanted: str | None) -> set[str]:
        """The accounts whose rows count: the only one in these sections, or those wanted."""
        found = {record.cells["account"] for section in sections for record in section.records}
        accounts = sorted(account for account in found if not is_missing(account))
        source, all_of = self.sheet.source, quoted_list(accounts) or "none that it names"
        if wanted is None and len(accounts) > 1:
            raise DataError(
                f"{source} covers the accounts {all_of}. Choose with --account, by enough of the "
                "name or number to tell it from the others, or add up several with --account A,B."
            )
        chosen = set()
        for part in map(key, wanted.split(",")) if wanted is not None else ():
            meant = [one for one in accounts if part == key(one)]
            meant = meant or [one for one in accounts if part and part in key(one)]
            if len(meant) != 1:
                raise DataError(
                    f"--account {quoted(wanted or '')} does not name one of the accounts in "
                    f"{source}: {all_of}."
                )
            chosen.update(meant)
        return chosen if len(accounts) > 1 else found

    def passed_over(self, used: Sequence[Section], rows: Counter[str]) -> list[str]:
        """A note on all that was not read. `rows` counts what a reader left out of `used`."""
        totals = sum(len(section.rows) - len(section.records) for section in used)
        counts = Counter({"totals": totals, "lines of text": len(self.texts)}) + rows
        others = dict.fromkeys(
            printable(section.name) or f"line {section.header[0]}"
            for section in self.sections
            if section.rows and not any(section is one for one in used)
        )
        parts = [f"{what} ({count:,})" for what, count in counts.items()]
        if others:
            parts.append(f"other sections ({listed([*others], most=12)})")
        return [f"Passed over: {', '.join(parts)}."] if parts else []

    def begin(self, header: Row, name: str = "") -> Section:
        self.sections.append(Section(self.sheet, self.options, header, name))
        return self.sections[-1]


def open_statement(path: Path, options: ReadOptions, content: bytes | None = None) -> StatementFile:
    """`content` is that of the path, if it has been read already."""
    content, source = file_content(path) if content is None else content, file_name(path)
    if b"<FlexQueryResponse" in content[:4000].replace(b"\0", b""):
        return _from_xml(content, source, options)
    if b"Run Date,Account," in content[:4000]:
        content = _HALF_QUOTED.sub(rb'\1\2",', content)
    file = StatementFile(open_sheet(content, source, options), options)
    rows = [row for row in file.sheet.rows() if not is_blank(row[1])]
    if any(trim(cell_at(cells, 1)) == "Header" for _, cells in rows[:20]):
        _split_by_tags(file, rows)
    else:
        _split_by_headers(file, rows)
    return file


def amount_in(row: Record, column: str) -> Decimal:
    """0 if it is missing."""
    amount = row.decimal(column) or ZERO
    if abs(amount) >= LARGEST:
        raise DataError(f"{row.place_of(column)}: the number is out of range.")
    return amount


def currency_of(row: Record, *columns: str) -> str:
    """That of the first of these columns to have one, or else the row's. Empty if none is given."""
    own = filter(None, (row.cells.get(f"{column} currency") for column in columns))
    return next(own, "") or currency_named(row.cells.get("currency", "")) or ""


def _split_by_tags(file: StatementFile, rows: Iterable[Row]) -> None:
    """An Activity statement starts each row with its section, and with Header, Data or Total."""
    current: dict[str, Section] = {}
    account = ""
    for line, cells in rows:
        name, tag, rest = trim(cells[0]), trim(cell_at(cells, 1)), cells[2:]
        if tag == "Header" and not is_blank(rest):
            current[name] = file.begin((line, rest), name)
        elif tag != "Data" or is_blank(rest):
            continue
        elif name not in current:
            raise DataError(
                f"{file.sheet.place(line)} comes before the header of {quoted(name)}. "
                "Export the statement again."
            )
        elif "fieldname" in current[name].keys:
            file.facts[key(rest[0])] = trim(cell_at(rest, 1))
            account = file.facts.get("account", "").split(" (")[0]
        else:
            current[name].rows.append(((line, rest), account, ""))
    if any(section.has("account") for section in file.having("trades", "positions")):
        # The title of a consolidated statement names only the first of its accounts.
        for section in file.sections:
            section.rows = [(row, "", "") for row, *_ in section.rows]


def _split_by_headers(file: StatementFile, rows: Sequence[Row]) -> None:
    section, account, heading = None, "", ""
    for name, row in _without_flex_marks(rows):
        cells = row[1]
        filled = [text for cell in cells if (text := trim(cell))]
        if _is_header(filled, cells, section):
            if not section or (cells, name) != (section.header[1], section.name):
                section = file.begin(row, name)
        elif section and (is_units_row(cells) or section.is_overflow(cells)):
            continue
        elif section and not _is_text(filled, cells, section, file):
            section.rows.append((row, account, heading))
        elif not is_comment(cells):
            file.texts.append(text := ", ".join(filled))
            if titled := _ACCOUNT_TITLE.fullmatch(text[:300]):
                account = titled[1] or titled[2]
            elif names.HEADINGS.fullmatch(key(text)):
                heading = text
            elif _is_listed_account(text, file):
                account, heading = text, ""


def _without_flex_marks(rows: Sequence[Row]) -> Iterator[tuple[str, Row]]:
    """Each row with its section's name, where a Flex report has the records or codes for that."""
    marked = bool(rows) and trim(rows[0][1][0]) in (*_FLEX_MARKS[:3], "HEADER")
    name = ""
    for line, cells in rows:
        first = trim(cells[0]) if marked else ""
        if first in ("HEADER", "DATA") and not is_blank(cells[2:]):
            yield trim(cell_at(cells, 1)), (line, cells[2:])
        elif first == "BOS":
            name = trim(cell_at(cells, 1))
        elif first not in _FLEX_MARKS:
            yield name, (line, cells)


def _is_header(filled: Sequence[str], cells: list[str], above: Section | None) -> bool:
    # A first header may have a year among its names.
    if is_comment(cells) or (above and any(is_number(c) or written_date(c) for c in filled)):
        return False
    if sum(not _KNOWN.isdisjoint((key(cell), key_without_unit(cell))) for cell in filled) > 1:
        return True
    wordy = len(filled) > 2 and all(cell != cell.upper() and len(cell) < 40 for cell in filled)
    return wordy and above is not None and len(cells) != len(above.header[1])


def _is_text(filled: list[str], cells: list[str], section: Section, file: StatementFile) -> bool:
    """A lone symbol is no text, but a row that has lost its numbers."""
    if is_comment(cells):
        # A whole row that starts with # may be a fill with a number.
        return len(cells) != len(section.header[1]) or len(filled) == 1
    text = filled[0]
    if len(filled) > 1:
        is_prose = len(text.split()) > 7 and not any(map(is_number, filled))
        return is_prose or bool(_DATED_TITLE.match(text))
    is_name = text in (section.cell(cells, "symbol"), section.cell(cells, "order"))
    return bool(
        len(text.split()) > 2
        or (text != text.upper() and not is_name)
        or _ACCOUNT_TITLE.fullmatch(text[:300])
        or (names.HEADINGS.fullmatch(key(text)) and not text.isupper())
        or _is_listed_account(text, file)
    )


def _is_listed_account(text: str, file: StatementFile) -> bool:
    """Fidelity's monthly statement lists its accounts first, and then uses them as headings."""
    summaries = (section for section in file.sections[:1] if not section.has("symbol"))
    rows = chain.from_iterable(section.rows for section in summaries if section.has("account"))
    return len(file.sections) > 1 and any(text in map(trim, row[1]) for row, *_ in rows)


def _from_xml(content: bytes, source: str, options: ReadOptions) -> StatementFile:
    """Each list of elements is a section, with their attributes as its columns."""
    file = StatementFile(
        Sheet(source, lambda: iter([(1, ["FlexQueryResponse"])]), separator="XML"), options
    )
    lists: dict[str, list[tuple[int, dict[str, str]]]] = {}
    path: list[tuple[str, dict[str, str]]] = []
    parser = expat.ParserCreate()

    def enter(tag: str, attributes: dict[str, str]) -> None:
        if tag == "FlexStatement":
            file.facts["period"] = attributes.get("toDate", "")
        elif path and path[-1][0] == "FlexStatement":
            lists.setdefault(tag, [])
            if tag == "AccountInformation":
                file.facts["basecurrency"] = attributes.get("currency", "")
        elif len(path) > 1 and path[-2][0] == "FlexStatement":
            implied = {"accountId": path[-2][1].get("accountId", ""), "levelOfDetail": tag}
            row = parser.CurrentLineNumber, implied | attributes
            lists.setdefault(path[-1][0], []).append(row)
        path.append((tag, attributes))

    def refuse_declarations(*_: object) -> None:
        # Without a document type there are no entities, to blow up or to read other files.
        raise DataError(
            f"{source} declares a document type, as no Flex report does. Export it again."
        )

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: path.pop()
    parser.StartDoctypeDeclHandler = refuse_declarations
    try:
        parser.Parse(content.lstrip(), True)
    except DataError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # The last two: its encoding.
        raise DataError(f"{source} is cut off or damaged ({error}). Export it again.") from None
    for name, elements in lists.items():
        columns = list(dict.fromkeys(column for _, row in elements for column in row))
        section = file.begin((elements[0][0] if elements else 1, columns), name)
        section.rows = [((n, [row.get(c, "") for c in columns]), "", "") for n, row in elements]
    return file
