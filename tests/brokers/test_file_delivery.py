import errno
import itertools
import os
import shutil

import pytest

from minvar.brokers.base import BrokerError
from minvar.brokers.file import FileBroker
from minvar.trading.orders import OrderStatus
from tests.brokers.samples import batch, config, order, statuses, submit


def consume(folder):
    """Take every visible file, at any depth, as a greedy consumer would."""
    paths = [path for path in folder.rglob("[!.]*") if path.is_file()]
    taken = [(path.name, path.read_bytes()) for path in paths]
    for path in paths:
        path.unlink()
    return taken


def test_each_file_appears_once_and_whole_wherever_the_process_dies(tmp_path, monkeypatch):
    outbox, deaths = tmp_path / "outbox", []

    def remembering(call):
        # What SIGKILL would leave behind: no clean-up code gets to run on these copies.
        def wrapper(*arguments):
            deaths.append(shutil.copytree(outbox, tmp_path / str(len(deaths))))
            return call(*arguments)

        return wrapper

    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace"):
            patch.setattr(os, name, remembering(getattr(os, name)))
        submit(FileBroker(config(outbox)), batch())
    expected, early = sorted(consume(outbox)), set()
    for folder in deaths:
        taken = consume(folder)
        early.add(len(taken))
        for _ in range(2):
            submit(FileBroker(config(folder)), batch(retry=True))
            taken += consume(folder)
        assert sorted(taken) == expected
        assert not list(folder.glob(".minvar/.drafts/*"))
    assert early == {0, 1, 2, 3}


def test_a_retry_under_other_options_reports_what_was_first_written(tmp_path):
    orders = [order(quantity="1.5")]
    submit(FileBroker(config(tmp_path)), batch(orders))
    consume(tmp_path)
    again = submit(FileBroker(config(tmp_path, format="ibkr")), batch(orders, retry=True))
    assert statuses(again) == {"mv-1": OrderStatus.WORKING}
    assert consume(tmp_path) == []


def test_other_orders_under_a_used_id_are_not_dropped_in_silence(tmp_path):
    submit(FileBroker(config(tmp_path)), batch())
    with pytest.raises(BrokerError, match="already carried other orders"):
        submit(FileBroker(config(tmp_path)), batch([order(9)]))


def test_a_damaged_receipt_stops_delivery(tmp_path):
    submit(FileBroker(config(tmp_path)), batch())
    next(tmp_path.rglob(".receipt")).write_text("")
    with pytest.raises(BrokerError, match="may have left already"):
        submit(FileBroker(config(tmp_path)), batch(retry=True))


def test_odd_portfolio_names_stay_inside_the_outbox_and_apart(tmp_path):
    names = ["Core", "core", "co re", "co/re", "../core", ".", "CON", "基金", "年金", "x" * 999]
    for name in names:
        submit(FileBroker(config(tmp_path / "out", format="json")), batch(portfolio=name))
    assert len({path.name.lower() for path in (tmp_path / "out").glob("[!.]*.json")}) == len(names)
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failing_disk_publishes_nothing_until_it_is_mended(tmp_path, monkeypatch, code):
    calls = itertools.count()

    def fail_on_the_second_file(_):
        if next(calls) == 2:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail_on_the_second_file)
    with pytest.raises(BrokerError, match=os.strerror(code)):
        submit(FileBroker(config(tmp_path)), batch())
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    submit(FileBroker(config(tmp_path)), batch(retry=True))
    assert len(consume(tmp_path)) == 3


def test_check_tries_the_folder_and_leaves_no_file(tmp_path):
    assert str(tmp_path) in FileBroker(config(tmp_path)).check()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    (tmp_path / "taken").touch()
    with pytest.raises(BrokerError, match="writable folder"):
        FileBroker(config(tmp_path / "taken")).check()
