from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from minvar.errors import ConflictError, DataError
from minvar.trading.account import EntryKind
from minvar.workflows.fills import import_fills, read_fills
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.statements import (
    Statement,
    book_charge,
    import_positions,
    read_statement,
    transfer,
)
from minvar.workflows.verify import verify
from tests.cli.invoking import minvar
from tests.desk import Desk, make_prices
from tests.marketdata.readers.statements import POSITIONS
from tests.workflows.scenes import FILED

SCHWAB = "Date,Action,Symbol,Description,Quantity,Price,Fees & Comm,Amount"
ISINS = {"AAA": "US0000000002", "BBB": "US0000000010"}


@pytest.fixture
def new(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create(FILED)
    return desk


@pytest.fixture
def sent(new):
    new.run()
    new.next_day(feed=False)
    return new


def saved(*rows):
    (path := Path("statement.csv")).write_text("\n".join(rows) + "\n")
    return path


def history(desk, *rows, **options):
    return import_fills(desk.service, "core", read_fills(saved(*rows)), **options)


def take_over(desk, *rows, **options):
    return import_positions(desk.service, "core", read_statement(saved(*rows)), **options)


def buys(desk):
    return [f"{desk.day},Buy,{o.symbol},,{o.quantity},$100.00,$1.00," for o in desk.orders()]


def cost(desk):
    return sum(100 * order.quantity + 1 for order in desk.orders())


def test_a_history_fills_the_orders_once_and_accounts_for_each_other_row(sent):
    update_portfolio(sent.service, "core", {"other_holdings": ["DDD"]})
    rows = [
        *(SCHWAB, *buys(sent), "2023-05-02,Buy,AAA,,5,$1.00,,", f"{sent.day},Sell,ZZZ,,5,$1.00,,"),
        *(f"{sent.day},Buy,DDD,,5,$1.00,,", f"{sent.day},Credit Interest,,,,,,$1.50"),
        *(f"{sent.day},Cash Dividend,AAA,,,,,$9.00", f"{sent.day},Wire Received,,,,,,$70.00"),
    ]
    first, again = history(sent, *rows), history(sent, *rows)
    assert (first.fills, again.fills, again.repeats, sent.statuses()) == (2, 0, 2, ["settled"])
    assert sent.account().cash == 100_000 - cost(sent)
    said = " ".join(first.notes)
    for part in ("interest +1.50", "dividend +9.00", "transfer +70.00", "1 row from", "DDD, ZZZ"):
        assert part in said


def test_flex_books_commission_and_taxes_and_its_table_of_fills_is_a_repeat(sent):
    header = "Symbol,TradeID,TradeDate,Quantity,TradePrice,Taxes,IBCommission,Buy/Sell,"
    rows = [
        f"X{o.symbol},{o.id},{sent.day:%Y%m%d},{o.quantity},100,-0.25,-0.75,BUY,{o.client_order_id}"
        for o in sent.orders()
    ]
    assert history(sent, f"{header}OrderReference", *rows).fills == 2
    assert history(sent, f"{header}order", *rows).repeats == 2
    assert sent.account().cash == 100_000 - cost(sent)


def test_a_trade_by_hand_is_refused_or_flagged_until_a_statement_covers_it(sent):
    rows = [SCHWAB, *buys(sent), f"{sent.day},Sell,AAA,,5,$100.00,,"]
    with pytest.raises(DataError, match=r"line 4: the sale of 5 AAA .* fills no open order"):
        history(sent, *rows)
    assert sent.account().positions == {}
    reinvested = f"{sent.day},Reinvest Shares,BBB,,0.5,$100.00,,-$50.00"
    (warning,) = history(sent, *rows, reinvested, skip_unmatched=True).warnings
    assert "sale of 5 AAA" in warning and "0.5 BBB" in warning
    assert (sent.statuses(), len(sent.events("fills_flagged"))) == (["settled"], 1)
    import_positions(sent.service, "core", Statement("broker", {"AAA": Decimal(1)}, Decimal(0)))
    assert history(sent, *rows, reinvested).warnings == []


def test_trades_under_isins_wait_for_an_instruments_file(sent):
    rows = [
        "Date,Time,Product,ISIN,Quantity,Price,,Order ID",
        *(f"{sent.day},15:30,X,{ISINS[o.symbol]},{o.quantity},100,USD,a1" for o in sent.orders()),
    ]
    with pytest.raises(DataError, match="symbol,isin"):
        history(sent, *rows)
    sent.feed("symbol,isin\n" + "".join(f"{symbol},{isin}\n" for symbol, isin in ISINS.items()))
    assert history(sent, *rows).fills == 2
    take_over(sent, POSITIONS["degiro nl"].replace("XX0000000001", ISINS["BBB"]))
    assert (sent.account().positions, sent.account().cash) == ({"BBB": 100}, 500)


def test_charges_are_booked_once_from_a_history_or_by_hand(sent):
    for _ in range(2):
        book_charge(sent.service, "core", EntryKind.FEE, Decimal(-7), reference="May")
    with pytest.raises(ConflictError, match="on record with -7"):
        book_charge(sent.service, "core", EntryKind.FEE, Decimal(7), reference="May")
    labels = [
        "Service Fee,,,,,,-7",
        *["Margin Interest,,,,,,-2"] * 2,
        "Foreign Tax Paid,AAA,,,,,-1",
    ]
    rows = [f"{sent.day - timedelta(1)},{label}" for label in [*labels, "ADR Fee,ZZZ,,,,,-50"]]
    for _ in range(2):
        history(sent, SCHWAB, *rows, book_charges=True)
    charges = [(entry.kind, entry.cash) for entry in sent.ledger()[1:]]
    assert charges == [("fee", -7), ("interest", -2), ("interest", -2), ("tax", -1)]
    assert verify(sent.service).ok


def test_an_older_statement_erases_no_deposit_or_charge_even_before_the_first_rebalance(new):
    dated = f'"Positions for account A as of 06:00 PM ET, {new.day - timedelta(1):%m/%d/%Y}"'
    rows = [dated, "Symbol,Quantity,Market Value", "AAA,1,100", "Cash & Cash Investments,--,5"]
    assert take_over(new, *rows).day == new.day - timedelta(1)
    transfer(new.service, "core", Decimal(50_000))
    with pytest.raises(ConflictError, match="would erase the deposit"):
        take_over(new, *rows)
    new.next_day(feed=False)
    book_charge(new.service, "core", EntryKind.TAX, Decimal(-5))
    with pytest.raises(ConflictError, match="would erase the tax"):
        take_over(new, *rows, day=new.day - timedelta(1))
    assert new.account().cash == 50_000


def test_other_currencies_are_never_taken_for_the_portfolios(new):
    rows = ["symbol,shares,price,value,currency", "AAA,1,100,,USD", "ZZZ,1,900,,JPY"]
    with pytest.raises(DataError, match="--other-holdings ZZZ"):
        take_over(new, *rows)
    update_portfolio(new.service, "core", {"other_holdings": ["ZZZ"]})
    with pytest.raises(DataError, match=r"cash is 7\.00 EUR"):
        take_over(new, *rows, "Cash,,,7,EUR")
    notes = take_over(new, *rows, "Cash,,,7,EUR", "Cash,,,5,USD").notes
    assert (new.account().positions, new.account().cash) == ({"AAA": 1}, 5)
    assert "other-holdings: ZZZ" in notes[1] and "left out: 7.00 EUR" in notes[2]


def test_a_london_history_in_pence_fills_orders_under_their_suffixes(
    open_service, sqlite_url, clock
):
    desk = Desk(open_service(sqlite_url), clock, make_prices(symbols=("AAA.L", "BBB.L")) * 10)
    desk.feed("symbol,currency\nAAA.L,GBX\nBBB.L,GBX\n")
    desk.create(FILED | {"strategy.target": "equal", "symbols": ["AAA.L", "BBB.L"]})
    desk.run()
    desk.next_day(feed=False)
    rows = [
        "Action,Time,ISIN,Ticker,No. of shares,Price / share,Currency (Price / share),"
        "Total (GBP),Stamp duty reserve tax (GBP)",
        f"Market buy,{desk.day} 09:00:00,{ISINS['AAA']},AAA,100,1000,GBX,1005,5",
    ]
    assert (history(desk, *rows).fills, history(desk, *rows).fills) == (1, 0)
    assert (desk.account().positions, desk.account().cash) == ({"AAA.L": 100}, 100_000 - 1005)


def test_a_dry_run_shows_the_entries_and_stores_nothing(desk):
    desk.create(FILED)
    events = len(desk.events())
    shown = take_over(desk, POSITIONS["vanguard"], dry_run=True).entries
    assert [(entry.shares, entry.cash) for entry in shown] == [(100, 0), (0, -99_500)]
    assert (len(desk.events()), len(desk.ledger())) == (events, 1)
    desk.run()
    events = len(desk.events())
    shown = history(desk, SCHWAB, *buys(desk), dry_run=True).entries
    assert -sum(entry.cash for entry in shown) == cost(desk)
    assert (len(desk.events()), desk.statuses()) == (events, ["submitted"])
    assert history(desk, SCHWAB, *buys(desk)).entries == shown


def test_each_charge_has_a_command_that_takes_either_sign(new, sqlite_url):
    for command in (
        "fee core 10",
        "fee core -4",
        "interest core -1.5",
        "tax core 2 --reference Q1",
    ):
        printed = minvar(f"--database-url {sqlite_url} {command}").stdout
    assert printed == "core has 99,990.50 in cash.\n"
