import re

import minvar
from tests.estimation.samples import case_returns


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
