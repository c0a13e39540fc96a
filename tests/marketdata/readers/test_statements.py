from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest

from minvar.errors import DataError
from minvar.marketdata.readers.positions import read_statement
from minvar.marketdata.readers.trades import Activity, FillLine, Note
from minvar.trading.matching import Trade
from minvar.workflows.fills import read_fills
from tests.marketdata.readers.statements import AAA, BBB, HISTORIES, POSITIONS, SCHWAB_ACCOUNTS

TICKERS = {AAA: "AAA", BBB: "BBB"}
SCHWAB = "Date,Action,Symbol,Description,Quantity,Price,Fees & Comm,Amount\n"
FLEX = "Symbol,TradeDate,Quantity,TradePrice,CurrencyPrimary,IBCommission,IBCommissionCurrency\n"


def saved(text):
    (path := Path("statement.csv")).write_text(text, "utf-8")
    return path


def lines(text, kind=Trade):
    return [line for line in read_fills(saved(text)) if isinstance(line, kind)]


@pytest.mark.parametrize("layout", POSITIONS)
def test_positions_and_cash_are_read_from_each_layout(layout):
    read = read_statement(saved(POSITIONS[layout]))
    symbol = AAA if "degiro" in layout else "AAA"
    assert (read.positions, read.prices) == ({symbol: 100}, {symbol: 50})
    assert (read.values, list(read.balances.values())) == ({symbol: 5000}, [500])
    undated = layout.startswith(("degiro", "vanguard", "fidelity monthly"))
    assert read.day == (None if undated else date(2024, 3, 5))


@pytest.mark.parametrize("layout", HISTORIES)
def test_trades_and_all_their_costs_are_read_from_each_layout(layout):
    trades = sorted(lines(HISTORIES[layout]), key=lambda trade: trade.day)
    found = [
        (t.day, TICKERS.get(t.symbol, t.symbol), t.sign * t.quantity, t.price, t.fee, t.remark)
        for t in trades
    ]
    assert found == [
        (date(2024, 3, 4), "AAA", 100, 50, 1.5, ""),
        (date(2024, 3, 5), "BBB", -20, 80, 1, ""),
    ]
    assert lines(HISTORIES[layout], Activity) == []


def test_what_is_passed_over_is_named():
    assert read_statement(saved(POSITIONS["fidelity"])).notes == (
        "Read as cash: Pending Activity, SPAXX**.",
        "Added up from several rows: AAA.",
        "Passed over: lines of text (2).",
    )
    (note,) = lines(HISTORIES["ibkr activity"], Note)
    assert "currencies (1)" in note.text and "Change in Dividend Accruals" in note.text


def test_one_of_several_accounts_must_be_chosen():
    path = saved(SCHWAB_ACCOUNTS)
    with pytest.raises(DataError, match=r"'Individual ...111', 'Roth IRA ...222'.*--account"):
        read_statement(path)
    with pytest.raises(DataError, match="does not name one"):
        read_statement(path, account="333")
    roth, both = (read_statement(path, account=wanted) for wanted in ("roth", "111,222"))
    assert (roth.positions, roth.balances) == ({"AAA": 7}, {"$": 9})
    assert (both.positions, both.balances) == ({"AAA": 107}, {"$": 509})


def test_a_pie_has_shares_but_no_prices():
    read = read_statement(
        saved(
            '"Slice","Name","Invested value","Value","Result","Owned quantity"\n'
            '"AAA","Alpha",90,95.5,5.5,"1.9366"\n"Total","My pie",90,95.5,5.5,"-"\n'
        )
    )
    assert (read.positions, read.prices) == ({"AAA": Decimal("1.9366")}, {})
    assert "one pie" in read.notes[0]


def test_shorts_lots_a_bought_money_fund_and_a_bank_called_cash_are_holdings():
    read = read_statement(
        saved(
            "Symbol,Description,Quantity,Price,Market Value,Open Date,Side\n"
            "AAA,ALPHA,60,50,3000,2020-01-02,Short\nAAA,ALPHA,40,50,2000,2021-01-04,Short\n"
            "CASH,A BANK,3,70,210,,\nZZZXX,PRIME MONEY MARKET,900,1,900,,\n"
            "Cash & Cash Investments,--,--,--,(25.00),,\n"
        )
    )
    assert (read.positions, read.balances) == ({"AAA": -100, "CASH": 3, "ZZZXX": 900}, {"": -25})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,shares\nAAA,1\nBRK B,\n", "line 3: the number of shares is missing"),
        ("symbol,shares,price\nAAA,1,5\nBBB\n", "line 3 has 1 cells"),
        ("symbol,shares\nAAA,1\nAAA,1\n", "line 3: AAA is listed twice"),
        ("symbol,shares,currency,type\nAAA,1,USD,a\nAAA,1,EUR,b\n", "in another currency"),
        (POSITIONS["schwab"].replace("$500.00", "five"), "'five' is not a number"),
        ("symbol,weight\nAAA,1\n", "line 1 has no column 'shares'"),
        (HISTORIES["schwab"], "lists trades"),
        (HISTORIES["degiro de"], "lists trades"),
        (HISTORIES["ibkr transaction history"], "no section of open positions"),
        (POSITIONS["ibkr flex xml"][:-60], "cut off"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><FlexQueryResponse a="&b;"/>', "document type"),
    ],
)
def test_what_cannot_be_positions_is_refused(text, cause):
    with pytest.raises(DataError, match=cause):
        read_statement(saved(text))


def test_a_table_of_our_fills_may_have_any_other_columns():
    text = "id,time,instrument,order_id,qty,price,fee,tax,2024\n1,09:30,Alpha Inc,mv-1,5,50,1,2,\n"
    assert lines(text, FillLine) == [FillLine("statement.csv, line 2", "mv-1", 5, 50, fee=3)]


def test_costs_beside_a_dividend_or_an_exchange_of_currency_are_rows_of_their_own():
    rows = lines(
        "Action,Time,Ticker,No. of shares,Price / share,Total,Withholding tax,Conversion fee\n"
        "Dividend (Ordinary),2024-03-04 10:00:00,AAA,10,0.85,8.50,1.50,\n"
        "Currency conversion,2024-03-04 10:00:00,,,,-0.30,,-0.30\n",
        Activity,
    )
    found = [(row.kind, str(row.amount)) for row in rows]
    assert found == [("dividend", "8.50"), ("tax", "-1.50"), ("fee", "-0.30")]


def test_a_trade_in_words_is_read_or_refused_and_never_passed_over():
    statement = HISTORIES["degiro account statement, de"]
    _, bought = lines(statement.replace("Kauf 100 zu je 50", "Kauf 1 000 zu je 5"))
    assert (bought.quantity, bought.price) == (1000, 5)
    with pytest.raises(DataError, match=r"line 3: .*Verkauf 20 Stück.* export of transactions"):
        lines(statement.replace("20 zu je", "20 Stück zu"))


def test_rows_whose_amount_is_in_no_known_column_are_counted():
    text = SCHWAB.replace("Amount", "Sum") + "03/04/2024,Advisor Fee,,,,,,-$9.00\n"
    assert lines(text, Note) == [Note("Passed over: rows without an amount (1).")]


def test_a_fee_is_not_taken_to_be_in_a_currency_that_cannot_be_read():
    with pytest.raises(DataError, match="line 2: 'Dollars US' is not a currency"):
        lines(HISTORIES["trading 212"].replace("50.00,USD", "50.00,Dollars US"))


def test_a_price_is_in_the_currency_of_the_value_that_it_makes():
    (trade,) = lines(
        "Date,Side,Symbol,Quantity,Price,Value USD,Fee EUR,Total EUR\n"
        "2024-03-04,Buy,AAA,100,50,-5000,-1.20,-4001.20\n"
    )
    assert (trade.currency, trade.fee, trade.remark) == ("USD", 1.5, "")


def test_positions_are_no_history():
    with pytest.raises(DataError, match="lists no trades"):
        read_fills(saved(POSITIONS["schwab"]))


def test_the_net_amount_mends_a_rounded_price_and_shows_a_levy_without_a_column():
    rounded, levied, odd = lines(
        SCHWAB + "03/04/2024,Buy,AAA,,200,$50.00,,-$10000.50\n"
        "03/04/2024,Sell,AAA,,10,$50.00,$1.00,$498.00\n03/04/2024,Buy,AAA,,10,$50.00,,-$900.00\n"
    )
    assert (rounded.price, rounded.fee) == (Decimal("50.0025"), 0)
    assert (levied.price, levied.fee) == (50, 2) and "1.00 more in costs" in levied.remark
    assert (odd.price, odd.fee) == (50, 0) and "does not fit" in odd.remark


def test_a_rebate_is_no_cost_and_a_fee_without_a_rate_is_named():
    paid, rebated, foreign = lines(
        FLEX + "AAA,20240304,1,50,USD,-1,USD\nAAA,20240304,1,50,USD,0.2,USD\n"
        "AAA,20240304,1,50,USD,-3,CHF\n"
    )
    assert (paid.fee, rebated.fee, foreign.fee) == (1, Decimal("-0.2"), 0)
    assert "3 CHF" in foreign.remark


@pytest.mark.parametrize(
    "text",
    [
        SCHWAB + "03/06/2024 as of 03/04/2024,Cancel Buy,AAA,,5,$50.00,,$250.00\n",
        "Run Date,Action,Symbol,Quantity,Price\n"
        "03/06/2024,BUY CANCEL CANCELLED TRADE as of Mar-04-2024 ALPHA,AAA,-5,50\n",
        "Symbol,TradeDate,Quantity,TradePrice,Buy/Sell\nAAA,20240304,-5,50,BUY (Ca.)\n",
        "Trades,Header,Symbol,Date/Time,Quantity,T. Price,Code\n"
        'Trades,Data,AAA,"2024-03-04, 09:30:00",-5,50,Ca\n',
    ],
)
def test_a_cancellation_is_no_sale(text):
    (trade,) = lines(text)
    assert str(trade) == "the cancelled buy of 5 AAA on 2024-03-04"


@pytest.mark.parametrize(
    ("action", "quantity", "kind"),
    [
        ("Credit Interest", "", "interest"),
        ("ADR Mgmt Fee", "", "fee"),
        ("NRA Tax Adj", "", "tax"),
        ("Qual Div Reinvest", "", "dividend"),
        ("DIVIDEND RECEIVED BEST BUY TAX EXEMPT", "0.000", "dividend"),
        ("MoneyLink Transfer", "", "transfer"),
        ("Reinvest Shares", "2", "shares"),
        ("Journaled Shares", "2", "shares"),
        ("Goodwill", "", "other"),
    ],
)
def test_a_row_that_is_no_trade_is_known_by_its_first_words(action, quantity, kind):
    (row,) = lines(f"{SCHWAB}03/04/2024,{action},AAA,,{quantity},,,$2.00\n", Activity)
    assert (row.kind, row.amount, row.symbol) == (kind, 2, "AAA")
