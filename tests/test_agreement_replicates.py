"""Replicates, and a variance for each method."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plain_agreement import LONG, best_loglik, dense_loglik, random_study
from scipy import stats

import coxnb
from coxnb import CoxnbWarning, InputError, compare_methods
from coxnb.common.errors import collect_warnings

# From MethComp 1.30.2. Each case holds its R call.
CASES = json.loads((Path(__file__).parent / "reference/replicates.json").read_text())["cases"]
WIDE = {"subject": "subject", "replicate": "replicate"}


def quietly(table, **options):
    with collect_warnings():
        return compare_methods(table, **options)


@pytest.fixture
def wide():
    options = {"alpha": 20, "sigma": (0.5, 1), "interaction": 0.5, "methods": ["a", "b"]}
    return coxnb.simulate.measurements(30, **options, replicates=3, seed=1).reset_index()


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("ba_")])
def test_limits_and_repeatability_match_methcomp(shared, name):
    case = CASES[name]
    table = pd.read_csv(shared / f"data/methods/{case['data']}.csv")
    m, expected = quietly(table, **LONG, linked=name.endswith("linked")), case["expected"]
    close = {"rel": case["tolerance"], "abs": case["tolerance"]}
    with collect_warnings():
        components, repeatability = m.variance_components().fillna(0), m.repeatability()
    for method, sds in expected["sd"].items():
        assert list(components.loc[method]) == pytest.approx(list(sds.values()), **close)
        between_two = expected["repeatability"][method]["SD"]
        assert repeatability.loc[method, "coefficient"] == pytest.approx(
            1.959964 * between_two, **close
        )
    for pair, loa in expected["loa"].items():
        limits = m.bland_altman(*pair.split(" - "))
        assert (limits.bias, limits.sd) == pytest.approx((loa["Mean"], loa["SD"]), **close)


def test_the_slopes_of_oximetry_are_the_maximum_likelihood_ones(shared):
    m = quietly(pd.read_csv(shared / "data/methods/ox.csv"), **LONG, linked=True)
    expected = CASES["altreg_ox_linked_tight"]["maximum_likelihood"]
    sds = [list(each.values()) for each in expected["sd"].values()]
    np.testing.assert_allclose(m.variance_components(slopes=True), sds, rtol=1e-5)
    for target, source in ("CO", "pulse"), ("pulse", "CO"):
        line, numbers = m.conversion(target, source), expected[f"{target}_from_{source}"].values()
        assert [line.intercept, line.slope, line.sd] == pytest.approx(list(numbers), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_no_nearby_variances_have_a_higher_dense_restricted_likelihood(seed):
    table, linked = random_study(seed)
    with collect_warnings():
        sds = compare_methods(table, **LONG, linked=linked).variance_components().to_numpy()
    sds = np.hypot(sds, 1e-4)
    best, rng = dense_loglik(table, sds), np.random.default_rng(seed)
    for _ in range(3):
        step = rng.normal(0, 0.003, sds.shape)
        step[:, : 1 + (len(sds) == 2)] = step[0, : 1 + (len(sds) == 2)]  # shared by the methods
        assert max(dense_loglik(table, sds + step), dense_loglik(table, sds - step)) < best + 1e-5


def test_the_slopes_and_their_test_match_a_dense_likelihood():
    table, _ = random_study(0)
    table = table[(table["meth"].astype(int) < 2) & (table["item"] < 12)]
    m = quietly(table, **LONG, linked=True)
    (free, beta), (equal, _) = (best_loglik(table, True, null) for null in (False, True))
    assert list(m.beta) == pytest.approx(beta, abs=1e-4)
    test = m.constant_difference_test()
    n = test.df[1] + 2
    assert test.statistic == pytest.approx((n - 2) * np.expm1(2 * (free - equal) / n), rel=1e-3)
    assert test == m.likelihood_ratio_test()


def test_the_test_holds_its_level_where_mandels_does_not():
    rng, rejected = np.random.default_rng(1), []
    for _ in range(150):
        table = coxnb.simulate.measurements(60, sigma=(1, 3), replicates=2, seed=rng)
        with collect_warnings():
            valid = compare_methods(table, **WIDE).constant_difference_test()
            rejected.append([valid.pvalue, coxnb.mandel_test(table[::2]).pvalue])
    valid, mandel = np.transpose(rejected)
    assert stats.kstest(valid, "uniform").pvalue > 0.01 and 0.01 < np.mean(valid < 0.05) < 0.1
    assert np.mean(mandel < 0.05) > 0.5


def test_balanced_intervals_are_those_of_the_analysis_of_variance(wide):
    limits = compare_methods(wide, **WIDE).bland_altman("a", "b")
    groups = wide.groupby("subject")[["a", "b"]]
    means = groups.mean() @ [1, -1]
    terms, df = np.r_[means.var(), groups.var().mean() * 2 / 3], np.array([29, 60, 60])
    assert limits.sd**2 == pytest.approx(terms.sum())  # Bland and Altman's formula of 1999
    ends = limits.confint()
    assert tuple(ends.loc["bias"]) == pytest.approx(
        stats.ttest_1samp(means, 0).confidence_interval()
    )
    se, satterthwaite = means.sem(), terms.sum() ** 2 / np.sum(terms**2 / df)
    steps = stats.nct.ppf([0.025, 0.975], satterthwaite, 1.959964 * limits.sd / se)
    assert list(ends.loc["upper"]) == pytest.approx(limits.bias + se * steps, rel=2e-3)


def test_every_form_of_table_gives_one_fit(wide):
    wide = wide.drop([0, 4, 5]).assign(b=lambda d: d["b"].mask(d.index == 9))
    long = wide.melt(["subject", "replicate"], var_name="method", value_name="y")
    columns, before = {"method": "method", "value": "y"}, long.copy()
    shuffled = long.sample(frac=1, random_state=1).astype({"replicate": str, "method": "category"})
    for linked in (True, False):
        expected = compare_methods(wide, **WIDE, linked=linked)
        others = [
            compare_methods(wide.set_index(["subject", "replicate"]), **WIDE, linked=linked),
            compare_methods(shuffled, **WIDE, **columns, linked=linked),
        ]
        if not linked:
            others.append(compare_methods(shuffled, subject="subject", **columns, linked=False))
        for m in others:
            np.testing.assert_allclose(m.summary(), expected.summary(), rtol=1e-6)
            assert m.bland_altman("a", "b").sd == pytest.approx(expected.bland_altman("a", "b").sd)
    pd.testing.assert_frame_equal(long, before)


@pytest.mark.parametrize(("factor", "shift"), [(18, 0), (1e-12, 0), (1e9, 1e14), (-3, 0)])
def test_a_change_of_one_methods_unit_changes_nothing_else(wide, factor, shift):
    line = compare_methods(wide, **WIDE, linked=True).conversion("a", "b")
    other = quietly(wide.assign(a=wide["a"] * factor + shift), **WIDE, linked=True)
    changed = other.conversion("a", "b")
    assert (changed.slope / factor, changed.sd / abs(factor)) == pytest.approx(
        (line.slope, line.sd)
    )
    assert other.constant_difference_test().pvalue < 1e-6


def test_three_methods_need_no_replicates_and_no_complete_subject():
    options = {"beta": (1.2, 1, 0.8), "sigma": (0.5, 1, 1.5), "methods": list("abc")}
    table = coxnb.simulate.measurements(3000, **options, seed=1)
    m, covariance = compare_methods(table, variances="separate"), table.cov(ddof=0)
    shared = covariance.loc["a", "b"] * covariance.loc["a", "c"] / covariance.loc["b", "c"]
    assert m.sigma2["a"] == pytest.approx(covariance.loc["a", "a"] - shared, rel=1e-5)
    grubbs = (table["a"] - table["b"]).cov(table["a"] - table["c"])
    with pytest.warns(CoxnbWarning, match="slopes=True"):
        assert m.variance_components().loc["a", "error"] ** 2 == pytest.approx(grubbs, rel=1e-5)
    gappy = table.mask(np.arange(3000)[:, None] % 3 == np.arange(3))
    with pytest.raises(InputError, match='variances="separate"'):
        compare_methods(gappy)
    m = compare_methods(gappy, variances="separate")
    assert (m.n, m.n_dropped) == (3000, 0) and np.corrcoef(m.mu, range(3000))[0, 1] > 0.95
    assert np.allclose(m.beta, options["beta"], atol=0.03)
    new = coxnb.simulate.measurements(3000, **options, seed=2)
    ends = m.predict("c", new)
    assert new["c"].between(ends["lower"], ends["upper"]).mean() == pytest.approx(0.95, abs=0.015)


def test_a_method_without_replicates_is_named_and_still_has_limits(wide):
    wide["b"] = wide["b"].where(wide["replicate"] == 1)
    with pytest.warns(CoxnbWarning, match="no replicates by 'b'"):
        m = compare_methods(wide, **WIDE)
    groups = wide.groupby("subject")[["a", "b"]]
    variance = (groups.mean() @ [1, -1]).var() + groups.var()["a"].mean() * 2 / 3
    assert m.bland_altman("a", "b").sd ** 2 == pytest.approx(variance)
    assert m.repeatability()["sd"].isna().tolist() == [False, True]
    with pytest.raises(InputError, match=r"'b' has them for fewer.*ratio="):
        m.deming("a", "b")
    assert m.deming("a", "b", ratio=0.25).slope == pytest.approx(1, abs=0.2)


def test_a_variance_on_the_boundary_is_explained():
    table = coxnb.simulate.measurements(20, replicates=2, seed=1)
    table -= (
        0.5 * (table.groupby("subject").transform("mean") @ [1, -1]).to_numpy()[:, None] * [1, 0]
    )
    m = compare_methods(table, **WIDE)
    assert (m.variance_components()["interaction"] == 0).all()
    assert all("on the boundary" in repr(each) for each in (m, m.bland_altman("y1", "y2")))
    table = coxnb.simulate.measurements(20, sigma=(0, 1), replicates=2, occasion=1, seed=3)
    with pytest.warns(CoxnbWarning, match="error variance of 'y1' is on the boundary"):
        found = compare_methods(table, **WIDE, linked=True).repeatability().loc["y1"]
    assert found["sd"] == found["lower"] == 0 < found["upper"] < 1


def test_linked_replicates_are_noticed_unless_the_caller_has_said():
    table = coxnb.simulate.measurements(30, replicates=3, occasion=1.5, seed=1)
    with pytest.warns(CoxnbWarning, match="linked=True"):
        compare_methods(table, **WIDE)
    linked, not_linked = (compare_methods(table, **WIDE, linked=k) for k in (True, False))
    assert linked.bland_altman("y1", "y2").sd < 0.8 * not_linked.bland_altman("y1", "y2").sd


def _apart(table):
    first, second = table.assign(b=np.nan), table.assign(a=np.nan, replicate=table["replicate"] + 9)
    return pd.concat([first, second])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"replicate": "replicate"}, "needs subject="),
        (lambda d: d, {"subject": "subject", "linked": True}, "needs replicate="),
        (lambda d: d, WIDE | {"linked": "yes"}, "True or False"),
        (lambda d: d, WIDE | {"replicate": "subject"}, "column of its own"),
        (lambda d: d, WIDE | {"variances": "equal"}, "Leave variances= out"),
        (lambda d: d, WIDE | {"variances": "seperate"}, "Did you mean 'separate'"),
        (lambda d: d, WIDE | {"scale": "ln"}, "scale='ln'"),
        (lambda d: d[::3], WIDE | {"variances": "separate"}, "replicates or a third method"),
        (lambda d: d.assign(replicate=1), WIDE, "a label of its own"),
        (lambda d: d.assign(replicate=d["replicate"].mask(d.index == 7)), WIDE, "missing in row 7"),
        (lambda d: d.assign(a=d["subject"] * 0.1), WIDE, "'a' never differ"),
        (lambda d: d.assign(a=d["a"].where(d.index < 6)), WIDE, "three subjects"),
        (lambda d: d.assign(a=d["a"].mask(d.index == 4, 0)), WIDE | {"scale": "log"}, "'a'.*row 4"),
        (_apart, WIDE | {"linked": True}, "linked=False"),
    ],
)
def test_bad_designs(wide, change, options, message):
    with pytest.raises(InputError, match=message):
        compare_methods(change(wide), **options)


def test_questions_that_the_design_cannot_answer(wide):
    m = compare_methods(_apart(wide), **WIDE, linked=False)
    for call in (m.mandel_test, m.tukey_test, lambda: m.carstensen("a", "b")):
        with pytest.raises(InputError, match="constant_difference_test"):
            call()
    with pytest.warns(CoxnbWarning, match="No method measured any subject twice"):
        single = compare_methods(wide[::3], **WIDE, linked=True)
    assert single.constant_difference_test() == single.mandel_test()
    for call in (single.repeatability, single.variance_components):
        with pytest.raises(InputError, match="replicate="):
            call()
    assert repr(pickle.loads(pickle.dumps(m))) == repr(m)


def test_the_explorers_take_replicates_and_proportional_errors(wide):
    explorer = coxnb.widgets.agreement_explorer(wide, **WIDE, scale="log")
    assert explorer.numbers["Mean ratio"] == f"{explorer.fit.bland_altman('a', 'b').bias:.3g}"
    explorer.move(limits="widening")
    assert not explorer.message and any(name.startswith("Limits at") for name in explorer.numbers)
    simulated = coxnb.widgets.agreement_explorer()
    simulated.move(variance2=6, replicates=2, studies=50)
    rates = [float(text[:-1]) for name, text in simulated.numbers.items() if "Size" in name]
    assert rates[0] > 30 and rates[1] < 15 and len(simulated.data) == 202
    simulated.move(cv=0.4, replicates=1, variance2=1)
    assert float(simulated.numbers["Warned of growing spread"][:-1]) > 80
