"""Install the lowest versions that pyproject.toml allows in a scratch environment, and use them.

python .ci/lowest.py [FOLDER]     FOLDER keeps the environment, to look into a failure
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("MINVAR_", "PYTHON"))}
INSTALL = ("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile")
# What each extra brings. `fix` is left out: it has to be compiled, and allows one release only.
EXTRAS = {
    "dask": "minvar.research.cluster",
    "notify": "apprise",
    "parquet": "pyarrow.parquet",
    "skfolio": "minvar.research.skfolio",
    "yahoo": "yfinance",
}
# Commands import their libraries late, and the demo needs only some of them.
IMPORT_ALL = """
import importlib, pkgutil, minvar.errors, openpyxl, psycopg
for module in pkgutil.walk_packages(minvar.__path__, "minvar."):
    try:
        if module.name not in ("minvar.__main__", "minvar.migrations.env"):
            importlib.import_module(module.name)
    except minvar.errors.MissingExtraError:
        pass
    except ModuleNotFoundError as error:
        if error.name != "quickfix":
            raise
"""
COMMANDS = (
    "audit verify",
    "audit replay auto",
    "doctor",
    "backtest generated-prices.csv --strategy adaptive --long-only --report report.html",
)
PAGES = ("/", "/data", "/portfolios/auto", "/v1/portfolios", "/openapi.json", "/metrics", "/readyz")


def lowest(requirements: list[str]) -> list[str]:
    pins = []
    for requirement in requirements:
        if not (bound := re.match(r"([^>]+)>=([^,]+)", requirement)):
            sys.exit(f"{requirement} has no lower bound in pyproject.toml.")
        pins.append(f"{bound[1]}=={bound[2]}")
    return pins


def run(*command: str) -> None:
    if subprocess.run(command, env=ENVIRONMENT, check=False).returncode:
        sys.exit("That failed on the lowest versions. Raise a bound in pyproject.toml.")


def serve(python: str) -> None:
    """The daemon must start, answer on each page, and stop without having logged a fault."""
    command = [python, "-m", "minvar", "serve", "--port", "0"]
    environment = ENVIRONMENT | {"MINVAR_LOG_FORMAT": "json"}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            first = daemon.stderr.readline()
            print(first, end="")
            for page in PAGES:
                direct.open(json.loads(first)["address"] + page, timeout=60).read()
        finally:
            daemon.terminate()
            print(log := daemon.stderr.read(), end="")
    if daemon.returncode or '"level": "error"' in log:
        sys.exit("The daemon failed on the lowest versions. Raise a bound in pyproject.toml.")


def check(folder: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    venv.create(folder, with_pip=True)
    python = str(folder / "bin" / "python")
    run(python, *INSTALL, str(ROOT), *lowest(project["dependencies"]))
    run(python, "-c", IMPORT_ALL)
    run(python, "-m", "minvar", "demo")
    os.chdir("minvar-demo")
    for command in COMMANDS:
        run(python, "-m", "minvar", *command.split())
    serve(python)

    # These come last, as they may need newer versions of the libraries above.
    extras = [one for name in EXTRAS for one in project["optional-dependencies"][name]]
    run(python, *INSTALL, *lowest(extras))
    run(python, "-c", f"import {', '.join(EXTRAS.values())}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="minvar-lowest-") as scratch:
        kept = Path(sys.argv[1] if sys.argv[1:] else f"{scratch}/venv").resolve()
        os.chdir(scratch)
        check(kept)
        os.chdir(ROOT)
