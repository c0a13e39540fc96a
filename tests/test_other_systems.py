"""What minvar does for Windows and macOS, as far as Linux can stand in for them."""

import errno
import fcntl
import sys
from pathlib import Path

import pytest

from minvar.daemon.loop import Daemon
from minvar.formats import write_atomically
from minvar.settings import load_settings
from tests.daemon.driving import settle


@pytest.mark.parametrize("failure", [None, errno.ENOTSUP, errno.EIO])
def test_macos_is_asked_to_flush_the_drive(failure, monkeypatch):
    asked, path = [], Path("orders.csv")

    def control(_handle, request):
        asked.append(request)
        if failure:
            raise OSError(failure, "refused")

    with monkeypatch.context() as macos:
        macos.setattr(sys, "platform", "darwin")
        macos.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        macos.setattr(fcntl, "fcntl", control)
        if failure == errno.EIO:
            with pytest.raises(OSError, match="refused"):
                write_atomically(path, "text")
        else:
            write_atomically(path, "text")
            assert asked == [51, 51]
    assert path.exists() == (failure != errno.EIO)


def test_sqlite_is_asked_to_flush_the_drive(open_service, sqlite_url):
    with open_service(sqlite_url).database.read() as connection:
        assert connection.exec_driver_sql("PRAGMA fullfsync").scalar() == 1


def test_the_inbox_waits_for_a_file_that_windows_calls_in_use(
    open_service, sqlite_url, clock, monkeypatch
):
    def in_use(_path, _target):
        error = PermissionError(errno.EACCES, "in use")
        error.winerror = 32
        raise error

    daemon = Daemon(open_service(sqlite_url))
    daemon.tick()
    Path("inbox/prices.csv").write_text("junk\n")
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setattr(Path, "rename", in_use)
        settle(daemon, clock)
    assert not Path("inbox/rejected").exists()
    settle(daemon, clock)
    assert Path("inbox/rejected/prices.csv").exists()


def test_settings_may_begin_with_a_byte_order_mark():
    Path("minvar.toml").write_text("port = 8001\r\n", "utf-8-sig")
    Path(".env").write_text("MINVAR_WORKERS=2\r\n", "utf-8-sig")
    settings = load_settings()
    assert (settings.port, settings.workers) == (8001, 2)
