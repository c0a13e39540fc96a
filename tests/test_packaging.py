import subprocess
import sys

import pytest

from tests.support import ROOT, run_minvar, unavailable


def pip(*arguments):
    options = ["--no-deps", "--no-build-isolation", "--no-compile", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", *map(str, arguments), *options]
    subprocess.run(command, check=True, capture_output=True)


def test_an_install_from_git_has_every_committed_file(tmp_path):
    if not (ROOT / ".git").exists():
        unavailable("this is not a git checkout")
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path)
    listing = ["git", "ls-tree", "-r", "--name-only", "HEAD", "service", "migrations"]
    committed = subprocess.check_output(listing, cwd=ROOT, text=True).splitlines()
    package = tmp_path / "minvar"
    installed = {p.relative_to(package).as_posix() for p in package.rglob("*") if p.is_file()}
    assert installed == {name.removeprefix("service/minvar/") for name in committed}
    assert (tmp_path / "bin" / "minvar").exists()


@pytest.mark.long
def test_the_demo_runs_from_an_install_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    pip("install", ROOT, "--target", site)
    installed = {"PYTHONPATH": str(site), "MINVAR_DATABASE_URL": str(tmp_path / "mine.db")}
    where = [sys.executable, "-c", "import minvar; print(minvar.__file__)"]
    assert subprocess.check_output(where, env=installed, text=True).startswith(str(site))

    printed = run_minvar(tmp_path, "demo", env=installed).stdout
    assert "generated market" in printed and "minvar serve" in printed
    rows = [line.split() for line in printed.splitlines() if "%" in line]
    risk = {row[0]: float(row[3].rstrip("%")) for row in rows}
    turnover = {row[0]: float(row[4]) for row in rows}
    assert risk["shrinkage"] < min(risk["sample-gmv"], risk["equal-weights"])
    assert turnover["shrinkage"] < turnover["sample-gmv"]
    assert (tmp_path / "minvar-demo" / "minvar.db").exists()
    assert not (tmp_path / "mine.db").exists()


def test_an_editable_install_leaves_no_copy_of_the_migrations(tmp_path):
    pip("install", "--editable", ROOT, "--target", tmp_path)
    (link,) = tmp_path.glob("*.pth")
    assert link.read_text().splitlines() == [str(ROOT / "service")]
    assert not (tmp_path / "minvar").exists()
