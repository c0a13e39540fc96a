import subprocess
import sys

import pytest

from tests.support import ROOT, run_minvar, unavailable


def pip(*arguments):
    command = [
        sys.executable,
        "-m",
        "pip",
        *map(str, arguments),
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run(command, check=True, capture_output=True)


def from_wheel(folder):
    pip("wheel", ROOT, "--wheel-dir", folder)
    return next(folder.glob("minvar-*.whl"))


def from_git(folder):
    if not (ROOT / ".git").exists():
        unavailable("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_the_demo_runs_from_an_install_outside_the_checkout(source, tmp_path):
    site = tmp_path / "site"
    pip("install", source(tmp_path), "--target", site)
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
