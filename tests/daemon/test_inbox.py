import gzip
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from minvar.daemon import inbox as inbox_module
from minvar.daemon.loop import Daemon
from minvar.errors import SettingsError
from tests.daemon.driving import logged, settle


class Post:
    """A desk that is a day ahead of its data, and the daemon that watches its inbox."""

    def __init__(self, desk):
        self.desk, self.daemon = desk, Daemon(desk.service)
        self.inbox = desk.service.settings.inbox
        desk.next_day(feed=False)

    def news(self, *symbols):
        table = self.desk.prices.iloc[: self.desk.row + 1]
        return table[list(symbols or table.columns)].to_csv()

    def drop(self, name, text=None):
        (self.inbox / name).parent.mkdir(exist_ok=True)
        (self.inbox / name).write_text(self.news() if text is None else text)
        return self.inbox / name

    def settle(self, seconds=0):
        self.desk.clock.advance(seconds=seconds)
        settle(self.daemon, self.desk.clock)

    def ingested(self):
        return [event.payload["source"] for event in self.desk.events("data_ingested")][1:]


@pytest.fixture
def post(make_desk):
    return Post(make_desk(lock_timeout_seconds=0.05))


def test_a_file_is_read_only_once_it_has_rested(post):
    lines = post.news().splitlines(keepends=True)
    for end in (10, 20, None):
        post.drop("a.csv", "".join(lines[:end]))
        post.desk.clock.advance(seconds=30)
        post.daemon.tick()
        assert (post.inbox / "a.csv").exists()
    post.settle()
    assert post.ingested() == ["a.csv"]
    assert (post.inbox / "processed/a.csv").read_text() == post.news()


def test_hidden_and_temporary_names_and_pipes_are_left_alone(post):
    names = [".a.csv", "a.csv.part", "a.TMP", "~$a.xlsx", "a.csv~", "a.crdownload"]
    paths = [post.drop(name) for name in names]
    os.mkfifo(post.inbox / "pipe.csv")
    post.settle()
    post.settle(600)
    assert sorted(post.inbox.iterdir()) == sorted([*paths, post.inbox / "pipe.csv"])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows open files")
def test_a_stalled_writer_holds_back_its_own_file_and_no_other(post, logs):
    with (post.inbox / "slow.csv").open("w") as slow:
        slow.write(post.news("AAA"))
        slow.flush()
        with post.drop("other.csv", post.news("BBB")).open():
            post.settle()
            post.settle(600)
        assert post.ingested() == ["other.csv"]
    post.settle()
    assert post.ingested() == ["other.csv", "slow.csv"]
    assert len(logged(logs, "still open for writing")) == 1


def test_text_that_stops_in_mid_line_is_given_longer_and_then_taken_with_a_warning(post, logs):
    post.drop("a.csv", post.news()[:-3])
    post.settle()
    post.settle()
    assert post.ingested() == []
    post.settle(15)
    assert post.ingested() == ["a.csv"]
    assert logged(logs, "no line break at the end; check the last value")


def test_an_archive_needs_no_last_line_break(post):
    (post.inbox / "a.csv.gz").write_bytes(gzip.compress(post.news().encode()))
    post.settle()
    assert post.ingested() == ["a.csv.gz"]


@pytest.mark.parametrize("first", [None, "junk\n"])
def test_a_file_that_changes_while_it_is_read_is_neither_stored_nor_rejected(
    post, monkeypatch, first
):
    def read_and_then_change(path, options, read=inbox_module.read_market):
        try:
            return read(path, options)
        finally:
            post.drop("a.csv", post.news("AAA"))

    path = post.drop("a.csv", first)
    monkeypatch.setattr(inbox_module, "read_market", read_and_then_change)
    post.settle()
    assert (post.ingested(), list(post.inbox.iterdir())) == ([], [path])


def test_files_that_come_together_go_in_oldest_first_before_anything_is_decided(post):
    post.desk.create()
    os.utime(post.drop("z.csv", post.news("AAA", "BBB")), (0, 0))
    post.daemon.tick()
    post.desk.clock.advance(seconds=3)
    post.drop("a.csv", post.news("CCC", "DDD"))
    post.settle()
    assert post.ingested() == ["z.csv", "a.csv"]
    assert len(post.desk.targets()) == 4


def test_bad_files_are_set_aside_with_their_reason_and_no_namesake_is_lost(post):
    for text in ("junk\n", "more junk\n"):
        post.drop("a.csv", text)
        post.settle()
    post.drop("é" * 125 + ".csv", "junk\n")
    post.drop("good.csv")
    post.settle()
    kept = sorted(post.inbox.glob("rejected/**/a.csv"), key=Path.read_text)
    assert [path.read_text() for path in kept] == ["junk\n", "more junk\n"]
    assert all("no header row" in Path(f"{path}.reason.txt").read_text() for path in kept)
    assert len(post.desk.events("file_rejected")) == 3
    assert sorted(path.name for path in post.inbox.iterdir()) == ["processed", "rejected"]
    assert post.ingested() == ["good.csv"]


def test_a_locked_database_is_not_the_files_fault(post, sqlite_url, logs):
    path = post.drop("a.csv")
    with closing(sqlite3.connect(sqlite_url)) as other:
        other.execute("BEGIN IMMEDIATE")
        post.settle()
        post.settle()
    assert list(post.inbox.iterdir()) == [path]
    post.daemon.tick()
    assert post.ingested() == ["a.csv"]
    assert [entry["part"] for entry in logged(logs, "failing")] == ["database"]


def test_files_that_were_recorded_but_not_moved_are_not_recorded_again(post):
    in_the_way = [post.drop(name, "") for name in ("processed", "rejected")]
    paths = [post.drop("a.csv"), post.drop("bad.csv", "junk\n")]
    post.settle()
    assert all(path.exists() for path in paths)
    for path in in_the_way:
        path.unlink()
    settle(Daemon(post.desk.service), post.desk.clock)
    assert not any(path.exists() for path in paths)
    assert (post.ingested(), len(post.desk.events("file_rejected"))) == (["a.csv"], 1)


def test_a_folder_is_one_table_once_none_of_its_files_is_temporary(post):
    for symbol, name in [("AAA", "AAA.csv"), ("BBB", "BBB.csv.part")]:
        post.drop(f"day/{name}", post.news(symbol).replace(symbol, "Adj Close"))
    post.settle()
    post.settle(600)
    assert post.ingested() == []
    (post.inbox / "day/BBB.csv.part").rename(post.inbox / "day/BBB.csv")
    post.settle()
    assert post.desk.events("data_ingested")[-1].payload["new"] == 2
    assert (post.inbox / "processed/day/BBB.csv").exists()


def test_reading_options_come_from_the_settings(make_desk):
    post = Post(make_desk(inbox_read={"kind": "returns", "date_order": "dmy"}))
    post.drop("a.csv", "date,EEE\n01/02/2024,0.01\n02/02/2024,-0.02\n")
    post.settle()
    assert post.desk.events("data_ingested")[-1].payload["first_day"] == "2024-02-01"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inbox": "."}, "holds the working folder"),
        ({"outbox": "inbox/orders"}, "holds the outbox"),
        ({"inbox_read": {"kind": "bonds"}}, "takes prices or returns"),
    ],
)
def test_wrong_inbox_settings_are_refused_at_the_start(open_service, sqlite_url, settings, message):
    with pytest.raises(SettingsError, match=message):
        Daemon(open_service(sqlite_url, **settings))


def test_an_instruments_file_is_ingested_like_any_other(post):
    post.drop("instruments.csv", "symbol,lot\nAAA,100\n")
    post.settle()
    assert post.ingested() == ["instruments.csv"]
    assert post.desk.events("data_ingested")[-1].payload["instruments"] == 1
