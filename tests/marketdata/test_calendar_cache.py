"""A calendar is the same whether it comes from the library or from disk."""

import json
from datetime import date
from pathlib import Path

import exchange_calendars
import pytest

from minvar.marketdata import calendar_cache, exchanges
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.calendar_cache import kept_on_disk, usual_folder, wrong_files

YEAR = "XNYS", "2024-01-01", "2024-12-31"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(calendar_cache, "_folder", tmp_path / "calendars")
    return tmp_path / "calendars"


@pytest.fixture
def asked():
    return []


@pytest.fixture
def holidays(folder, asked, monkeypatch):
    monkeypatch.setattr(calendar_cache, "_ASKERS", {})

    @kept_on_disk
    def holidays(name, year):
        asked.append((name, year))
        return [f"{year}-12-25", name]

    return holidays


@pytest.mark.parametrize(
    ("ask", "arguments"),
    [
        (exchanges._codes.__wrapped__, ()),
        (exchanges._rules, ("XSHG",)),
        (exchanges._schedule, YEAR),
        (exchanges._exceptions.__wrapped__, ("XBOM", 2023, 2024)),
    ],
)
def test_each_answer_reads_back_as_the_library_gave_it(folder, ask, arguments):
    assert ask(*arguments) == ask(*arguments) == ask.__wrapped__(*arguments)
    assert len(list(folder.glob("*/*"))) == 1


def test_closes_are_the_librarys_through_early_closes_and_changes_of_the_clock():
    name, start, end = YEAR
    closes, ours = exchange_calendars.get_calendar(name, start=start, end=end).closes, Calendar()
    days = ours.sessions(date(2024, 1, 1), date(2024, 12, 31)).tolist()
    assert [ours.close(day) for day in days] == closes.tolist()


def test_a_question_is_asked_once_for_each_version_of_the_code(holidays, asked, monkeypatch):
    questions = [("XNYS", 2024), ("XNYS", 2025), ("XLON", 2024)]
    for name, year in questions * 2:
        assert holidays(name, year) == [f"{year}-12-25", name]
    assert asked == questions
    monkeypatch.setattr(calendar_cache, "_code_digest", lambda: "upgraded")
    holidays("XNYS", 2024)
    assert len(asked) == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda content, _: b"",
        lambda content, _: content[:-5],
        lambda content, _: content.replace(b"12-25", b"12-26"),
        lambda _, of_another: of_another,
    ],
)
def test_a_damaged_file_is_passed_over_and_written_again(holidays, folder, damage):
    holidays("XNYS", 2024)
    [path] = folder.glob("*/*")
    holidays("XNYS", 2025)
    [other] = set(folder.glob("*/*")) - {path}
    sound = path.read_bytes()
    path.write_bytes(damage(sound, other.read_bytes()))
    assert holidays("XNYS", 2024) == ["2024-12-25", "XNYS"]
    assert path.read_bytes() == sound


def test_a_file_rewritten_with_its_checksum_is_found_by_asking_again(holidays, folder):
    holidays("XNYS", 2024)
    [path] = folder.glob("*/*")
    assert not list(wrong_files({"XNYS"}))
    text = json.dumps([["holidays", "XNYS", 2024], []]).encode()
    path.write_bytes(calendar_cache._checksum(text) + b"\n" + text)
    assert list(wrong_files({"XNYS"})) == [path]
    assert not list(wrong_files({"XLON"}))


def test_a_folder_that_cannot_be_written_only_costs_time(holidays, folder):
    folder.touch()
    assert holidays("XNYS", 2024) == holidays("XNYS", 2024) == ["2024-12-25", "XNYS"]
    assert not list(wrong_files({"XNYS"}))


def test_a_user_without_a_home_has_no_folder(tmp_path, monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(Path, "home", homeless)
    monkeypatch.delenv("CACHE_DIRECTORY")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert usual_folder() == tmp_path / "minvar" / "calendars"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert usual_folder() is None
