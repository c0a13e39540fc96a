from decimal import Decimal

import pytest

from minvar.trading.account import Account
from minvar.trading.mandate import Mandate
from minvar.trading.soundness import Plan, Remedy, Soundness

EVEN = {"A": 250, "B": 250, "C": 250, "D": 250}
LEVERED = {"A": 700, "B": 600, "C": -300}
FIRST_REVISION = {"method_revision": 1}
BANDED = {"sizing": {"no_trade_band": "0.05"}}
CAPPED = {"constraints": {"max_gross": 1.6}}


def judge(planned=EVEN, held=None, cash=0, *, left=0, prices=None, years=0.0, income=0, **settings):
    """All cost 100 when the plan was made, which `left` that much cash."""
    mandate = Mandate.model_validate({"symbols": tuple(planned)} | settings)
    now = {symbol: Decimal(100) for symbol in EVEN} | {
        s: Decimal(p) for s, p in (prices or {}).items()
    }
    plan = Plan(
        mandate,
        {symbol: shares / sum(planned.values()) for symbol, shares in planned.items()},
        {symbol: Decimal(100 * shares) for symbol, shares in planned.items()},
        Decimal(left),
        years,
        Decimal(income),
        next_is_near=False,
        growth=lambda: {symbol: float(price / 100) for symbol, price in now.items()},
    )
    positions = {symbol: Decimal(shares) for symbol, shares in (held or planned).items()}
    soundness = Soundness(Account(Decimal(cash), positions), now, mandate, plan, {})
    return {f.kind: f.remedy for f in (*soundness.breaches(), *soundness.departures())}


SMALL = dict.fromkeys(EVEN, 3)
ORDINARY = {
    "nothing": {},
    "a fee": {"cash": -95},
    "a year's dividends": {"cash": 4_500, "income": 4_500, "years": 1},
    "a small deposit": {"cash": 2_000},
    "a buffer, after a crash": {
        "cash": 100_000,
        "left": 100_000,
        "prices": dict.fromkeys(EVEN, 70),
        "sizing": {"cash_buffer": "0.5"},
    },
    "rounding down": {"planned": SMALL, "cash": 300, "left": 300} | FIRST_REVISION,
    "less than a share": {"planned": SMALL, "cash": 90},
    "rounded shorts": {"planned": {"A": 13, "B": -2}, "cash": -60, "left": -60} | FIRST_REVISION,
    "a day's news": {"prices": {"A": 60}},
    "a year's drift": {"prices": {"A": 190, "B": 140, "C": 60}, "years": 1},
    "within the band": {"held": {"A": 290, "B": 290, "C": 210, "D": 210}} | BANDED,
    "drift at the bound": {"planned": LEVERED, "prices": {"C": 105}} | CAPPED,
}
AMISS = {
    "a withdrawal": ({"cash": -500}, {"overdrawn": Remedy.REBALANCE}),
    "a deposit": ({"cash": 5_000}, {"uninvested": Remedy.REBALANCE}),
    "a takeover": ({"cash": 10_000, "income": 10_000}, {"uninvested": Remedy.REBALANCE}),
    "a trade by hand": ({"held": EVEN | {"A": 350, "B": 150}}, {"off-target": Remedy.REBALANCE}),
    "a stock that triples": ({"prices": {"A": 300}}, {"off-target": Remedy.REBALANCE}),
    "a squeeze": (
        {"planned": LEVERED, "prices": {"C": 120}} | CAPPED,
        {"overexposed": Remedy.REBALANCE},
    ),
    "over the limit": (
        {"planned": LEVERED, "prices": {"C": 105}, "limits": {"gross": 1.6}},
        {"overexposed": Remedy.REBALANCE},
    ),
    "a deposit within the band": (
        {"cash": 8_000} | BANDED | FIRST_REVISION,
        {"uninvested": Remedy.UPGRADE},
    ),
    "a withdrawal within the band": (
        {"planned": LEVERED, "cash": -2_000} | BANDED | FIRST_REVISION,
        {"overdrawn": Remedy.UPGRADE},
    ),
    "a third that buys no lot": (
        {"planned": SMALL, "cash": 600, "left": 600, "sizing": {"lot": 10}},
        {"uninvested": Remedy.SMALLER_ORDERS},
    ),
    "nothing to sell": (
        {"cash": -500, "constraints": {"do_not_trade": tuple(EVEN)}},
        {"overdrawn": Remedy.DEPOSIT},
    ),
    "no equity": ({"cash": -100_001}, {"overdrawn": Remedy.DEPOSIT}),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_life_raises_nothing(case):
    assert judge(**ORDINARY[case]) == {}


@pytest.mark.parametrize("case", AMISS)
def test_what_is_amiss_is_named_with_a_remedy_that_would_help(case):
    situation, found = AMISS[case]
    assert judge(**situation) == found
