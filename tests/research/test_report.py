import re
from importlib.resources import files
from itertools import combinations

import numpy as np
from matplotlib.colors import to_rgb

import minvar
from minvar.estimation.spec import STRATEGIES
from minvar.research.charts import COLOURS, looks_of
from tests.estimation.samples import case_returns

# Full colour vision, protanopia, deuteranopia and tritanopia, on linear RGB (Machado, Oliveira and
# Fernandes, 2009).
VISIONS = np.array(
    [
        np.eye(3),
        [[0.1523, 1.0526, -0.2049], [0.1145, 0.7863, 0.0992], [-0.0039, -0.0481, 1.0520]],
        [[0.3673, 0.8606, -0.2280], [0.2801, 0.6725, 0.0474], [-0.0118, 0.0429, 0.9689]],
        [[1.2555, -0.0767, -0.1788], [-0.0784, 0.9308, 0.1476], [0.0047, 0.6914, 0.3039]],
    ]
)
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def report(folder, returns, strategies, title="returns", **options):
    minvar.backtest(returns, strategies, **options).write_report(folder / "r.html", title)
    return (folder / "r.html").read_text("utf-8")


def charts(page):
    return re.findall(r'<svg [^>]*aria-label="([^"]*)"', page)


def test_the_page_has_every_chart_needs_nothing_else_and_keeps_names_as_text(tmp_path):
    returns = case_returns().rename(columns={"AAA": "<script>", "BBB": r"$\frac{$"})
    page = report(tmp_path, returns, ["overlapping", "sample"], "<b>x", window=40, every=25)
    assert charts(page) == [
        "Wealth",
        "Drawdown",
        "Rolling volatility",
        "Turnover, target to target",
        "Value traded",
        "Shrinkage intensity ψ",
        "Estimated relative loss r̂",
        "Weights of overlapping",
        "Weights of sample",
    ]
    assert "<script" not in page and "<b>" not in page
    assert "&lt;script&gt;" in page and r"$\frac{$" in page
    links = re.findall(r'(?:href|src)="\s*(.{5})', page)
    assert links and all(link.startswith(("#", "data:")) for link in links)


def test_one_rebalance_on_the_last_row_of_an_array_still_gives_a_page(tmp_path):
    page = report(tmp_path, case_returns().to_numpy(), "sample", window=150, every=1)
    assert charts(page) == ["Wealth", "Drawdown", "Weights of sample"]
    assert "<td>n/a</td>" in page


def least_difference(colours):
    """The CIE76 distance of the nearest two, in the vision that confuses them most."""
    rgb = np.array([to_rgb(colour) for colour in colours])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (TO_XYZ @ np.clip(VISIONS @ linear.T, 0, 1)).T / TO_XYZ.sum(axis=1)[:, None]
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).swapaxes(0, 1)
    lab = np.stack([116 * y, 500 * (x - y), 200 * (y - z)], axis=-1)
    return min(np.linalg.norm(one - other, axis=-1).min() for one, other in combinations(lab, 2))


def test_colour_blind_readers_can_tell_the_lines_apart():
    assert least_difference(["#d62728", "#2ca02c"]) < 10, "a red and a green that they confuse"
    assert least_difference(COLOURS[:3]) > 50
    assert least_difference(COLOURS) > 15
    looks = looks_of(STRATEGIES).values()
    assert len({look.colour for look in looks}) == len(looks)
    assert len({look.outline for look in looks}) == len(looks)


def test_the_dashboard_has_the_same_colours():
    styles = (files("minvar.web") / "static/base.css").read_text()
    light, dark = re.findall(r"--first: (#\w+); --second: (#\w+)", styles)
    assert light == COLOURS[:2]
    assert set(dark) < set(COLOURS) and least_difference(dark) > 50
