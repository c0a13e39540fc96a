from decimal import Decimal

import pytest

from minvar.trading.instruments import Instrument
from minvar.trading.ticks import market_tick


@pytest.mark.parametrize(
    ("facts", "price", "tick"),
    [
        ({"calendar": "XTKS"}, "2999.9", "1"),
        ({"calendar": "XTKS"}, "3012.4", "5"),
        ({"currency": "KRW"}, "712345", "1000"),
        ({"calendar": "XHKG", "currency": "CNY"}, "312.3", "0.2"),
        ({"calendar": "weekdays", "currency": "EUR"}, "187.33", "0.1"),
        ({"currency": "GBX"}, "412.37", "0.2"),
        ({"calendar": "XLON"}, "4.1237", "0.002"),
        ({"calendar": "XNYS", "currency": "USD"}, "25.5", None),
        ({}, "25.5", None),
    ],
)
def test_a_tick_follows_the_market_and_the_price(facts, price, tick):
    assert market_tick(Decimal(price), Instrument("A", **facts)) == (tick and Decimal(tick))
