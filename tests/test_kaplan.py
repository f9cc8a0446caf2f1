"""Kaplan-Meier curves against R (reference/kaplan.R), and against their definition."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import coxnb
from coxnb import CoxnbWarning, InputError, kaplan_meier

R = json.loads((Path(__file__).parent / "reference/kaplan.json").read_text())
ROW = np.arange(228)
LUNG = coxnb.datasets.load("lung").assign(
    w=0.5 + ROW % 4 * 0.7, count=1 + ROW % 3, entry=lambda d: np.floor(d.time * (ROW % 5) / 10)
)


def close(found, expected):
    np.testing.assert_allclose(
        np.ravel(found, "F"), np.array(expected, float), rtol=1e-8, atol=1e-12
    )


@pytest.mark.parametrize("name", R["curves"])
def test_curves_equal_r(name):
    case = R["curves"][name]
    km = kaplan_meier(case["formula"], LUNG, weights=case["weights"])
    for kind in ("survival", "se", "lower", "upper"):
        close(km.survival([90, 180, 365, 500], kind=kind), case[kind])
    close(km.median(), case["median"])
    # R's error of the restricted mean takes any weights as counts.
    counts = kaplan_meier(case["formula"], LUNG, weights=case["weights"], robust=False)
    close(counts.rmst(500)[["estimate", "se"]], case["rmst"])


@pytest.mark.parametrize("formula", R["logrank"])
def test_log_rank_equals_r(formula):
    close(kaplan_meier(formula, LUNG).logrank().statistic, R["logrank"][formula])


def test_weighted_log_rank_is_the_robust_score_test_or_that_of_repeated_rows():
    formula = "Surv(entry, time, status) ~ sex + strata(ph.ecog)"
    close(kaplan_meier(formula, LUNG, weights="w").logrank().statistic, R["robust"])
    repeated = kaplan_meier(formula, LUNG.loc[LUNG.index.repeat(LUNG["count"])])
    close(
        kaplan_meier(formula, LUNG, weights="count").logrank().statistic,
        repeated.logrank().statistic,
    )


def by_definition(rows, weights, times):
    """The curve at some times, and the area under it up to the last."""
    deaths = np.unique(rows.stop[rows.died])[:, None]
    dying = (rows.died.to_numpy() & (rows.stop.to_numpy() == deaths)) @ weights
    present = ((rows.start.to_numpy() < deaths) & (rows.stop.to_numpy() >= deaths)) @ weights
    curve = np.append(1, np.cumprod(1 - dying / present))
    widths = np.diff(np.minimum([0, *deaths.ravel(), np.inf], times[-1]))
    return np.append(curve[(deaths <= times).sum(axis=0)], curve @ widths)


def random_problem_agrees(seed):
    rng = np.random.default_rng(seed)
    n, times = rng.integers(8, 25), np.array([1, 2.5, 4, 6])
    start = rng.integers(5, size=n) * (seed % 2) * (np.arange(n) > 1) * 1.001
    rows = pd.DataFrame({"start": start, "stop": np.floor(start) + rng.integers(1, 7, n)})
    rows = rows.assign(died=rng.random(n) < 0.6, w=rng.uniform(0.2, 3, n), g=np.arange(n) % 2)
    rows.loc[:1, ["stop", "died"]] = 12, False
    km = kaplan_meier("Surv(start, stop, died) ~ g", rows, weights="w")
    for g, own in rows.groupby("g"):
        w = own.w.to_numpy()
        moved = [
            by_definition(own, w * (1 + 1e-30j * e), times).imag * 1e30 for e in np.eye(len(w))
        ]
        close([*km.survival(times)[g], km.rmst(6).estimate[g]], by_definition(own, w, times))
        found = [*km.survival(times, kind="se")[g], km.rmst(6).se[g]]
        np.testing.assert_allclose(found, np.linalg.norm(moved, axis=0), atol=1e-7)
        present = (own.start.to_numpy() < times[:, None]) & (own.stop.to_numpy() >= times[:, None])
        close(km.survival(times, kind="at_risk")[g], present @ w)


@pytest.mark.parametrize("seed", range(6))
def test_robust_errors_are_the_derivatives_in_the_weights(seed):
    random_problem_agrees(seed)


def test_a_group_without_events_and_a_curve_that_ends():
    km = kaplan_meier("Surv(t, e) ~ g", {"t": [1, 2, 3, 4], "e": [0, 0, 1, 1], "g": list("aabb")})
    assert km.table.survival.tolist() == [1, 1, 0.5, 0] and km.table.lower[0] == 1
    assert np.isnan(km.median().estimate["a"]) and km.median().estimate["b"] == 3.5
    assert "does not fall to one half" in str(km)
    with pytest.warns(CoxnbWarning, match="beyond the follow-up of 'a'"):
        assert km.survival(9).to_numpy().tolist() == [[1, 0]]
    with pytest.raises(InputError, match="cannot be compared"):
        km.logrank()


def test_warnings_and_their_remedies():
    rows = pd.DataFrame({"a": [0, 2, 2, 2], "b": [1, 3, 4, 5], "e": [1, 1, 0, 1]})
    with pytest.warns(CoxnbWarning, match="had died by 1, before others entered"):
        kaplan_meier("Surv(a, b, e) ~ 1", rows)
    assert kaplan_meier("Surv(a, b, e) ~ 1", rows[rows.b > 1]).median().estimate["all"] == 5
    halves = pd.concat(
        [LUNG.assign(entry=0, time=LUNG.time / 2, status=1), LUNG.assign(entry=LUNG.time / 2)]
    )
    with pytest.warns(CoxnbWarning, match="several rows"):
        kaplan_meier("Surv(entry, time, status) ~ 1", halves, weights="w")
    with pytest.raises(InputError, match=r"cut\(age, 3\)"):
        kaplan_meier("Surv(time, status) ~ age", LUNG).plot()
    assert kaplan_meier("Surv(time, status) ~ cut(age, 3)", LUNG).plot(ax=Figure().subplots())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda km: km.rmst(365, reference="men"), "not a group"),
        (lambda km: km.rmst(-1), "horizon"),
        (lambda km: km.survival([1], kind="upperr"), "Did you mean"),
        (lambda km: km.plot(labels={3: "?"}), "not a group"),
        (lambda km: kaplan_meier("Surv(time, status) ~ 1", LUNG).logrank(), "only one group"),
        (lambda km: kaplan_meier("Surv(time, status) ~ (1|inst)", LUNG), "coxme"),
        (lambda km: kaplan_meier("Surv(time, status) ~ 1", LUNG, weights="wt.loss"), "positive"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call(kaplan_meier("Surv(time, status) ~ sex", LUNG))


def test_labels_stay_text_and_numbers_stand_under_their_ticks():
    data = LUNG.assign(arm=np.where(LUNG.sex == 1, "<b>$x$", "_y"))
    km = kaplan_meier("Surv(time, status) ~ arm", data)
    assert "<b>$" not in km._repr_html_() + km.logrank()._repr_html_()
    ax = km.plot(ax=Figure().subplots(), times=[0, 365])
    assert len(ax.get_legend().texts) == 2
    written = {(text.xy[0], text.get_text()) for text in ax.texts}
    assert {(0, "138"), (365, "35"), (0, "90"), (365, "30"), (0, r"<b>\$x\$")} <= written
