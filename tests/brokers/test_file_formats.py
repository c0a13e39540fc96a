import json
from decimal import Decimal

import pytest

from minvar.brokers.file import FileBroker
from minvar.brokers.fix_messages import read_messages
from minvar.errors import SettingsError
from minvar.trading.orders import OrderStatus, Side
from tests.brokers.samples import batch, config, order, statuses, submit

LIMIT = order(2, "BRK.B", Side.BUY_TO_COVER, "1E+2", limit_price=Decimal("10.250"))
PAIR = [order(1, side=Side.SELL_SHORT), LIMIT]


def read(folder, ending):
    (path,) = folder.glob(f"*.{ending}")
    return path.read_text()


def fix_fields(folder, ending, *tags):
    messages = read_messages(read(folder, ending).encode(), ending)
    return [[message.get(tag) for tag in tags] for message in messages]


def test_weights_and_orders_are_written_as_csv_and_json(tmp_path):
    reports = submit(FileBroker(config(tmp_path)), batch(PAIR))
    assert statuses(reports) == {"mv-1": OrderStatus.WORKING, "mv-2": OrderStatus.WORKING}
    assert read(tmp_path, "orders.csv").splitlines() == [
        "client_order_id,symbol,side,quantity,price,limit_price",
        "mv-1,AAA,sell_short,10,25.5,",
        "mv-2,BRK.B,buy_to_cover,100,25.5,10.25",
    ]
    assert read(tmp_path, "weights.csv").splitlines()[:2] == [
        "symbol,previous_weight,target_weight,delta",
        "AAA,0.1,-0.2,-0.30000000000000004",
    ]
    data = json.loads(read(tmp_path, "orders.json"))["data"]
    assert (data["portfolio"], data["day"], data["turnover"]) == ("Core", "2024-06-28", 0.6)
    assert (data["orders"][1]["quantity"], data["weights"][1]["target_weight"]) == ("100", 1.2)


def test_a_portfolio_without_prices_still_gets_its_weights(tmp_path):
    broker = FileBroker(config(tmp_path, format="csv,ibkr,fix"))
    assert submit(broker, batch([])) == []
    endings = sorted(path.name.split(".", 1)[1] for path in tmp_path.glob("core*"))
    assert endings == ["orders.csv", "weights.csv"]


def test_a_basket_has_basket_traders_columns(tmp_path):
    options = {"format": "ibkr", "account": "U1", "folder": str(tmp_path / "tws")}
    submit(FileBroker(config(tmp_path, **options)), batch(PAIR))
    assert read(tmp_path / "tws", "basket.csv").splitlines() == [
        "Action,Quantity,Symbol,SecType,Exchange,Currency,TimeInForce,OrderType,LmtPrice,"
        "BasketTag,Account",
        "SELL,10,AAA,STK,SMART,USD,DAY,MKT,,mv-1,U1",
        "BUY,100,BRK.B,STK,SMART,USD,DAY,LMT,10.25,mv-2,U1",
    ]


def test_fix_orders_have_the_required_tags_and_a_true_checksum(tmp_path):
    options = {"format": "fix", "sender_comp_id": "FUND", "locate_required": "no"}
    submit(FileBroker(config(tmp_path, **options)), batch(PAIR))
    assert fix_fields(tmp_path, "orders.fix", 35, 49, 34, 11, 55, 54, 38, 40, 44, 114, 60) == [
        ["D", "FUND", "1", "mv-1", "AAA", "5", "10", "1", None, "N", "20240628-22:00:00"],
        ["D", "FUND", "2", "mv-2", "BRK.B", "1", "100", "2", "10.25", None, "20240628-22:00:00"],
    ]


def test_cancels_get_their_own_files_and_are_not_called_confirmed(tmp_path):
    broker = FileBroker(config(tmp_path, format="csv, json, ibkr, fix"))
    assert not broker.cancel(batch(PAIR, id="c-1"))
    assert len(list(tmp_path.glob("core*"))) == 3
    assert json.loads(read(tmp_path, "cancels.json"))["type"] == "orders.cancel"
    assert "mv-2" in read(tmp_path, "cancels.csv")
    assert fix_fields(tmp_path, "cancels.fix", 35, 41) == [["F", "mv-1"], ["F", "mv-2"]]
    assert len({own for (own,) in fix_fields(tmp_path, "cancels.fix", 11)} - {"mv-1", "mv-2"}) == 2


@pytest.mark.parametrize(
    ("layout", "symbol", "quantity"),
    [
        ("fix", "ZZ\x0138=999", "1"),
        ("fix", "ZZ|38", "1"),
        ("fix", "ZZ=X", "1"),
        ("fix", "ZZÉ", "1"),
        ("ibkr", "ZZ,SELL", "1"),
        ("ibkr", "=ZZ()", "1"),
        ("ibkr", "ZZ ", "1"),
        ("ibkr", "ZZ", "1.5"),
        ("csv", "@ZZ", "1"),
        ("csv", "ZZ\nBUY", "1"),
    ],
)
def test_an_order_that_one_format_cannot_carry_is_in_no_file(tmp_path, layout, symbol, quantity):
    broker = FileBroker(config(tmp_path, format=f"json,{layout}"))
    bad, good = submit(broker, batch([order(1, symbol, quantity=quantity), order(2)]))
    assert (bad.status, good.status) == (OrderStatus.REFUSED, OrderStatus.WORKING)
    assert layout in bad.reason
    written = "".join(path.read_text() for path in tmp_path.glob("core*"))
    assert "ZZ" not in written and written.count("mv-2") == 2


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"format": "csv,xml"}, "xml"),
        ({"format": ""}, "format"),
        ({"folder": " "}, "folder"),
        ({"format": "fix", "account": "A\x0154=2"}, "account"),
        ({"format": "ibkr", "exchange": "A,B"}, "exchange"),
        ({"format": "fix", "locate_required": "maybe"}, "true or false"),
    ],
)
def test_a_wrong_option_is_named(options, named):
    with pytest.raises(SettingsError, match=named):
        FileBroker(config(**options))
