import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from minvar.errors import SettingsError
from minvar.settings import Settings, load_settings, unknown_variables
from tests.support import ROOT, unavailable

DEPLOY = ROOT / "deploy"


def check_with(tool, *arguments):
    if not shutil.which(tool):
        unavailable(f"{tool} is not installed")
    done = subprocess.run([tool, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_defaults(settings, names):
    assert settings.model_dump(include=names) == Settings.model_construct().model_dump(
        include=names
    )


def test_the_example_configuration_has_every_setting_and_the_true_defaults():
    text = re.sub(r"^#(?=\S)", "", (DEPLOY / "minvar.toml").read_text(), flags=re.M)
    Path("minvar.toml").write_text(text)
    given = tomllib.loads(text)
    assert given.keys() == Settings.model_fields.keys()
    assert_defaults(load_settings(), {k for k, v in given.items() if not isinstance(v, dict)})


def test_the_manual_has_every_setting_and_its_true_default():
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \|", (ROOT / "docs/settings.md").read_text(), re.M)
    assert sorted(name for name, _ in rows) == sorted(Settings.model_fields)
    Path("minvar.toml").write_text("\n".join(f"{name} = {value}" for name, value in rows))
    assert_defaults(load_settings(), set(Settings.model_fields))


def test_flags_beat_variables_which_beat_the_files(monkeypatch):
    Path("minvar.toml").write_text("port = 1\nworkers = 1\npoll_seconds = 1\nstop_seconds = 1")
    Path(".env").write_text("MINVAR_PORT=2\nMINVAR_WORKERS=2\nMINVAR_POLL_SECONDS=2\nMINVAR_X=1")
    monkeypatch.setenv("MINVAR_PORT", "3")
    monkeypatch.setenv("MINVAR_WORKERS", "3")
    found = load_settings(port=4)
    assert (found.port, found.workers, found.poll_seconds, found.stop_seconds) == (4, 3, 2, 1)
    assert unknown_variables() == ["MINVAR_X"]


@pytest.mark.parametrize("text", ["a://x b://y", '["a://x", "b://y"]'])
def test_notice_addresses_are_words_or_json(monkeypatch, text):
    monkeypatch.setenv("MINVAR_NOTIFY_URLS", text)
    assert [url.get_secret_value() for url in load_settings().notify_urls] == ["a://x", "b://y"]


@pytest.mark.parametrize("line", ["poll_seconds = inf", "workers = 50", "pol_seconds = 1"])
def test_a_wrong_setting_is_named(line):
    Path("minvar.toml").write_text(line)
    with pytest.raises(SettingsError, match=line.split()[0]):
        load_settings()


def test_the_deployment_files_set_only_variables_that_exist():
    text = (DEPLOY / "Dockerfile").read_text() + (DEPLOY / "compose.yaml").read_text()
    names = {name.partition("__")[0].lower() for name in re.findall(r"MINVAR_(\w+)", text)}
    assert set() < names <= Settings.model_fields.keys()


def test_the_alert_rules_fire_when_they_should():
    assert "SUCCESS" in check_with("promtool", "check", "rules", DEPLOY / "alerts.yml")
    cases = Path(__file__).with_name("alert_cases.yml")
    assert "SUCCESS" in check_with("promtool", "test", "rules", cases)


def test_systemd_accepts_every_line_of_the_unit(tmp_path):
    text = (DEPLOY / "minvar.service").read_text()
    unit = tmp_path / "minvar.service"
    unit.write_text(text.replace("/opt/minvar/bin/minvar", sys.executable))
    assert "minvar.service" not in check_with("systemd-analyze", "verify", unit)
