import base64
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.report import charts
from tests.browser import browser_page
from tests.report.conftest import KIND, LATE, MARKUP, NAMES


@pytest.fixture(scope="module")
def page():
    with browser_page() as page:
        yield page


@pytest.fixture
def show(page, tmp_path):
    """Opens a result's report, checks what holds for all, and returns the ids of its sections."""

    def opened(result):
        mvdask.write_report(result, tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("script, img:not([src^='data:']), h2 b").count() == 0
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        for width in (390, 1200):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return set(page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)"))

    return opened


def cells(page, section, column):
    return page.locator(f"{section} td:nth-child({column})").all_text_contents()


def shares(texts):
    return [float(text.replace("−", "-").rstrip("%")) / 100 for text in texts]


def svg_of(page, section):
    url = page.locator(f"{section} img").first.get_attribute("src")
    return base64.b64decode(url.partition(",")[2]).decode()


def test_a_portfolios_report_shows_its_figures_and_names_as_text(page, show, portfolio, returns):
    assert show(portfolio) >= {"holdings", "wealth", "trades", "spectrum", "convergence"}
    names = cells(page, "#holdings", 1)
    assert sorted(names) == sorted(NAMES)
    x, covariance = portfolio.weights[names], returns[:"2022-11-30"][names].cov()
    assert shares(cells(page, "#holdings", 2)) == pytest.approx(list(x), abs=5.1e-5)
    risks = x * (covariance @ x) / (x @ covariance @ x)
    assert shares(cells(page, "#holdings", 4)) == pytest.approx(list(risks), abs=5.1e-5)
    bars = page.locator("#holdings td:nth-child(3) i").all()
    widths = np.array([bar.bounding_box()["width"] for bar in bars])
    np.testing.assert_allclose(widths / widths[0], x / x.iloc[0], atol=0.01)

    sectors = page.locator(".exposures", has_text=KIND)
    assert sorted(sectors.locator("td.name").all_text_contents()) == [MARKUP, "R&D"]
    assert sectors.get_by_text("at its limit").count() == 2
    assert page.locator("#excluded li").all_text_contents() == [LATE]
    assert "under 90% of the bars" in page.inner_text("#excluded")
    assert "sell 20.00%" in page.locator("#trades tr", has_text=LATE).inner_text()
    assert page.inner_text("#proof").startswith("Certified")


def test_a_frontiers_report_unfolds_to_every_point(page, show, frontier):
    assert show(frontier) >= {"frontier", "composition", "points", "holdings", "spectrum"}
    assert set(page.locator(".legend bdi").all_text_contents()[:8]) < set(NAMES)
    assert page.locator("#points tbody tr:visible").count() == 12
    page.get_by_text("6 more points").click()
    assert page.locator("#points tbody tr:visible").count() == 18
    expected = [point.annual_return for point in frontier.portfolios]
    assert shares(cells(page, "#points", 2)) == pytest.approx(expected, abs=5.1e-5)


def test_a_backtests_report_stands_beside_equal_weights(page, show, backtest):
    assert show(backtest) >= {"wealth", "composition", "rebalances", "turnover"}
    assert cells(page, "#wealth", 1) == ["Portfolio", "Equal weights"]
    gains = list((1 + backtest.returns).prod() - 1)
    assert shares(cells(page, "#wealth", 2)) == pytest.approx(gains, abs=5.1e-5)
    assert cells(page, "#rebalances", 1)[0] == "2022-05-20"


def test_strs_report_marks_the_cut_and_admits_the_gap_whatever_the_users_style(page, show, returns):
    result = mvdask.optimize(returns, method="str", compression=mvdask.Compression(rank=3))
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "#123456"}):
        show(result)
    svg = svg_of(page, "#spectrum")
    assert "cut: 3 kept" in svg and "#123456" not in svg and "mathdefault" not in svg
    assert page.inner_text("#proof").startswith("Not certified")


def test_results_with_no_panel_or_no_dates_have_reports(page, show, returns):
    assert "holdings" in show(mvdask.solve([0.1], covariance=[[0.04]]))
    assert page.locator("#headline dd").all_text_contents() == ["0.1", "0.04", "1"]
    undated = returns[NAMES].to_numpy()
    show(mvdask.backtest(undated, window=250, every=100, min_weight=-0.2))
    assert len(cells(page, "#rebalances", 1)) == 1


def test_a_long_wealth_curve_keeps_its_extremes():
    walk = pd.Series(np.random.default_rng(0).standard_normal(100_000).cumsum())
    x, y = charts._thinned(walk)
    assert len(x) <= 2002 and {walk.min(), walk.max(), walk.iloc[-1]} < set(y)
    assert (np.diff(x) > 0).all()


def test_a_notebook_shows_each_result_with_names_as_text(page, portfolio, frontier, backtest):
    page.goto("about:blank")
    page.set_content("".join(result._repr_html_() for result in (portfolio, frontier, backtest)))
    assert page.locator("script, img").count() == 0
    assert page.locator("b").all_text_contents() == ["Portfolio", "Frontier", "Backtest"]
    assert set(NAMES) < set(page.locator("td").all_text_contents())
    assert re.search(r"10 of 18 points.*Equal weights", page.inner_text("body"), re.S)
