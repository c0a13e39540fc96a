import signal

from tests.loopback import HANG
from tests.reliability.books import faults_of
from tests.reliability.probes import Fuse


def test_three_daemons_share_24_portfolios_and_one_is_killed(postgres, make_site):
    site = make_site(postgres.new_database(), workers=2)
    site.store_prices()
    site.move_to(site.row + 1)
    for number in range(24):
        broker = "paper" if number % 4 else "webhook"
        site.create(f"{broker}{number}", broker, {"sizing.wait_for_cash": False})
    victim = site.start(hurried=False, fuse=Fuse({"delivery": 90}))
    survivors = [site.start(hurried=False) for _ in range(2)]
    # All are up before there is work, so that each gets its share however slowly it starts.
    site.wait_until(lambda: all(daemon.logged("serving") for daemon in site.daemons))
    site.wait_until(lambda: sum(len(daemon.logged("waiting")) for daemon in site.daemons) >= 24)
    site.store_prices()
    site.wait_until(lambda: site.statuses() == {"settled": 18, "submitted": 6})

    assert victim.process.exitcode == -signal.SIGKILL and victim.gauges.delivery
    assert faults_of(site) == []
    repeats = len(site.receiver.requests) - len(site.receiver.messages)
    assert repeats <= victim.gauges.sending
    decided = [[entry["portfolio"] for entry in d.logged("decided")] for d in site.daemons]
    assert len(set().union(*decided)) == sum(map(len, decided))
    assert decided[0] and min(map(len, decided[1:])) >= 2
    # Each of the two batches is read at most once by each daemon.
    assert all(1 <= daemon.gauges.market_reads <= 2 for daemon in survivors)


def test_a_failing_and_a_hanging_portfolio_hold_up_no_other(postgres, make_site):
    site = make_site(postgres.new_database())
    site.receiver.fail_before, site.alpaca.down = [HANG], True
    for name in ("webhook", "alpaca"):
        site.create(name, name)
    for number in range(6):
        site.create(f"paper{number}")
    site.feed()
    daemons = [site.start(), site.start()]
    site.wait_until(lambda: site.receiver.requests and site.statuses()["settled"] == 6)
    site.next_day()
    site.wait_until(lambda: site.statuses() == {"settled": 6} and site.failures())

    assert list(site.failures()) == ["alpaca"]
    assert len(site.receiver.requests) == 1 and any(d.gauges.sending for d in daemons)
    # Each batch is read at most once by each daemon, however many portfolios use it.
    assert max(daemon.gauges.market_reads for daemon in daemons) == 2
