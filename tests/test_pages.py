"""What a page from `to_html` holds. tests/test_browser.py moves its sliders."""

import gzip
import json
import re
from base64 import b64decode
from functools import partial
from html import unescape

import numpy as np
import pytest
from tqdm import tqdm

import coxnb
from coxnb import widgets
from coxnb.common import progress
from coxnb.common.errors import collect_warnings
from coxnb.widgets import design, grids

MODEL = "Surv(time, status) ~ trt + (1|centre)"


@pytest.fixture(scope="module")
def fit():
    trial = coxnb.simulate.trial(centres=12, patients=20, interaction_sd=0.6, seed=2)
    return coxnb.coxme("Surv(time, status) ~ trt + (1|centre) + (0 + trt|centre)", trial)


@pytest.fixture(scope="module")
def variance(fit):
    return widgets.variance_explorer(fit)


def views(page):
    """The stored views, each with its `html` and its `numbers`."""
    stored = json.loads(gzip.decompress(b64decode(re.search('data-views="(.*?)"', page)[1])))
    for view in stored["views"]:
        view["html"] = "".join(stored["pieces"][k] for slot in view["slots"] for k in slot or ())
        tiles = re.findall('>([^<]*)</div><div class="coxnb-number".*?>(.*?)<', view["html"])
        view["numbers"] = {unescape(name): value for name, value in tiles}
    return stored["views"]


def ticks(html):
    return re.findall("<g fill.*?</g>", html)


def test_every_view_is_the_librarys_fit_and_the_explorer_is_left_as_it_was(
    fit, variance, monkeypatch
):
    monkeypatch.setattr("coxnb.widgets.variance.LARGE_FIT", 0)
    before = variance._repr_mimebundle_()
    first, *others = views(variance.to_html())
    assert variance._repr_mimebundle_() == before and variance.fit is fit
    assert first["numbers"] == variance.numbers and 20 < len(others) < 60

    for view in (view for view in others if view["reads"][2] == "centre"):
        moved = view["set"].index(True)
        again = fit.refit(vfixed={fit.theta.index[moved]: float(view["reads"][moved]) ** 2})
        assert float(view["numbers"]["IPL"]) == pytest.approx(again.loglik.integrated, abs=0.0051)
        assert np.allclose(np.array(view["reads"][:2], float), again.theta**0.5, atol=0.006)
        assert ticks(view["html"])[1:] == ticks(first["html"])[1:]


def test_a_page_that_is_too_large_is_thinned_but_a_users_grid_is_not(monkeypatch):
    explorer = widgets.agreement_explorer(seed=2)
    explorer.move(studies=50, subjects=10)
    monkeypatch.setattr(explorer, "_grids", lambda: [{"slope1": [0.6, 0.8, 1, 1.2, 1.4]}])
    monkeypatch.setattr(grids, "MOST_BYTES", len(explorer.to_html()) - 1)
    assert [view["reads"] for view in views(explorer.to_html())] == [["1.00"], ["0.60"], ["1.40"]]
    assert len(views(explorer.to_html(grid={"slope1": np.linspace(0.5, 1.5, 6)}))) == 6


def test_a_setting_that_fails_keeps_its_message():
    explorer = widgets.stable_explorer()
    explorer.move(clusters=25)
    page = explorer.to_html(grid={"effect": [0.1, 1.6]})
    good, bad = views(page)
    assert good["numbers"] == explorer.numbers and "Pairs: 25" in page
    assert not bad["numbers"] and "opposite signs" in bad["html"]


def test_a_table_gives_each_pair_of_methods_with_its_names_as_text():
    names = ["</script><b>lab", "µg $ per $", "strip"]
    table = coxnb.simulate.measurements(2000, beta=(1.2, 0.8, 1), methods=names, seed=1)
    explorer = widgets.agreement_explorer(table)
    page = explorer.to_html(grid={"first": names[:2], "second": names})
    found = views(page)
    assert page.isascii() and page.count("</script>") == 1 and len(page) < 200_000
    assert not any("<b>lab" in text for text in [page, *(view["html"] for view in found)])
    assert len(found) == 4
    for view in found:
        first, second = view["reads"]
        assert view["numbers"]["Mean difference"] == f"{(table[first] - table[second]).mean():.3g}"


def test_bad_requests_are_refused_before_any_work(fit, variance, tmp_path, monkeypatch):
    monkeypatch.setattr(variance, "_view", None)
    many = np.linspace(0, 0.5, 80)
    for options, words in [
        ({"path": tmp_path / "fit.ipynb"}, "ending in .html"),
        ({"path": tmp_path / "absent/fit.html"}, "no such folder"),
        ({"grid": [0, 1]}, "must be a dict"),
        ({"grid": {"center": [0]}}, "Did you mean 'centre'"),
        ({"grid": {"centre": 0.5}}, "list of values"),
        ({"grid": {"centre": [-1]}}, "not on its slider"),
        ({"grid": dict.fromkeys(fit.theta.index, many)}, "6,400 combinations"),
    ]:
        with pytest.raises(coxnb.InputError, match=words):
            variance.to_html(**options)


def test_the_laplace_explorer_holds_its_axes_and_a_page_of_it_has_one_term(fit):
    explorer, (one, other) = widgets.laplace_explorer(fit), fit.theta.index
    with pytest.raises(coxnb.InputError, match=r"move\(term="):
        explorer.to_html(grid={"term": [one, other]})
    explorer.move(term=other, sd=0.3)
    assert f"Random term: {other}" in explorer.to_html(grid={"sd": [0.2, 0.4]})
    before = ticks(explorer._pictures.value)
    for sd in 0.1, explorer.controls["sd"].max:
        explorer.move(sd=sd)
        assert ticks(explorer._pictures.value) == before


def test_the_design_explorers_curves_and_map_agree_with_real_fits():
    explorer = widgets.design_explorer()
    explorer.move(groups=100, events=1, variance=2)
    true, laplace = explorer._shown.charts[0].marks[:2]
    exact = explorer.fit.refit(integration="quadrature")
    sd = exact.theta.item() ** 0.5 * np.array([0.7, 1, 1.3])
    table = explorer.fit.profile(grid=sd, method="quadrature").table
    for curve, heights, fit in (
        (true, table.corrected, exact),
        (laplace, table.laplace, explorer.fit),
    ):
        assert np.allclose(
            np.interp(sd, curve.x, curve.y), heights - fit.loglik.integrated, atol=0.2
        )
        assert curve.x[curve.y.idxmax()] ** 2 == pytest.approx(fit.theta.item(), rel=1e-3)

    assert all((np.diff(rows) >= 0).all() for rows in design.BIAS.values())
    for events, stored in zip(design.EVENTS[:3], design.BIAS[1][-1], strict=False):
        trial = coxnb.simulate.trial(
            centres=200, patients=2 * events, centre_sd=1, censored=0.5, seed=99
        )
        with collect_warnings():
            first, second = coxnb.coxme(MODEL, trial).check_laplace().variances.loc["centre"]
        assert 100 * (first / second - 1) == pytest.approx(stored, rel=0.2)


def test_in_jupyter_progress_is_one_display_that_ends_empty(variance, monkeypatch, capsys):
    shown = []

    class Handle:
        def __init__(self, bundle, **options):
            shown.append([bundle])

        def update(self, bundle, **options):
            shown[-1].append(bundle)

    monkeypatch.setattr("IPython.display.display", Handle)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, disable=False))  # whatever TQDM_DISABLE says
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_stream_of", "ipykernel".__eq__)
    variance.to_html(grid={"centre": [0.1, 0.2]})
    [bundles] = shown
    assert bundles[0]["text/plain"].startswith("Computing the page")
    assert not any(bundles[-1].values()) and not capsys.readouterr().err
