import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import coxnb
from coxnb import CoxnbWarning, InputError, compare_methods

LONG = {"subject": "subject", "method": "method", "value": "y"}

# n, alpha, beta and the ML variance by SVD in R; then Mandel's statistic, df and p, and Tukey's
# statistic, from R's additivityTests.
REFERENCE = {
    "glucose": (
        (46, [7.99304348, 7.62391304], [1.18276582, 0.81723418], 0.272526123),
        (14.1388502, (1, 44), 0.000497485533, 14.1388502),
    ),
    "sbp": (
        (
            85,
            [128.541176, 128.258824, 144.835294],
            [1.00083006, 0.993771211, 1.00539873],
            84.9728521,
        ),
        (0.0185551006, (2, 166), 0.981618021, 0.0226668708),
    ),
    "ironslag": (
        (53, [21.1320755, 20.754717], [0.850273119, 1.14972688], 4.02544828),
        (5.55540677, (1, 51), 0.0223008663, 5.55540677),
    ),
}


def check_reference(m, name):
    (n, alpha, beta, sigma2_ml), (statistic, df, pvalue, tukey) = REFERENCE[name]
    mandel = m.mandel_test()
    assert (m.n, mandel.df) == (n, df)
    np.testing.assert_allclose(
        [*m.alpha, *m.beta, m.sigma2_ml, mandel.statistic, mandel.pvalue, m.tukey_test().statistic],
        [*alpha, *beta, sigma2_ml, statistic, pvalue, tukey],
        rtol=1e-7,
    )


@pytest.fixture
def wide():
    options = {"alpha": (8, 7, 10), "beta": (1.3, 1, 0.7), "methods": ["a", "b", "c"]}
    return coxnb.simulate.measurements(20, **options, seed=1)


@pytest.fixture
def long(wide):
    return wide.reset_index().melt("subject", var_name="method", value_name="y")


def test_iron_slag_matches_r():
    check_reference(compare_methods(coxnb.datasets.load("ironslag")), "ironslag")


def test_blood_pressure_matches_r_and_undeclared_replicates_are_refused(shared):
    sbp, columns = coxnb.datasets.load("sbp"), {"subject": "item", "method": "meth", "value": "y"}
    with pytest.warns(CoxnbWarning):  # S is far noisier than the others, and has outliers
        check_reference(compare_methods(sbp[sbp["repl"] == 1], **columns), "sbp")
    with pytest.raises(InputError, match="replicate=") as refusal:
        compare_methods(sbp, **columns)
    assert "average" not in str(refusal.value)


def test_glucose_matches_the_paper(shared):
    late = coxnb.datasets.load("glucose").query("time == 120").set_index("item")
    plasma, capillary = late.query("meth == 'n.plas1'"), late.query("type == 'capil'")
    m = compare_methods({"plasma": plasma["y"], "capillary": capillary["y"]})
    check_reference(m, "glucose")
    assert round(m.sigma2, 3) == 0.570
    for pair, printed in {
        ("plasma", "capillary"): (-3.041, 1.447, 1.328),
        ("capillary", "plasma"): (2.101, 0.691, 0.918),
    }.items():
        line = m.conversion(*pair)
        assert (line.intercept, line.slope, line.sd) == pytest.approx(printed, abs=5e-4)


def test_the_estimates_maximise_the_likelihood(wide):
    y, m = wide.to_numpy(), compare_methods(wide)

    def errors(p):
        mu, beta = np.append(p[5:], -p[5:].sum()), np.append(p[3:5], 3 - p[3:5].sum())
        return (y - p[:3] - np.outer(mu, beta)).ravel()

    start = np.r_[0, 0, 0, 1, 1, np.linspace(-1, 1, 20)[:-1]]
    best = optimize.least_squares(errors, start, ftol=1e-14, xtol=1e-14)
    np.testing.assert_allclose(best.x, np.r_[m.alpha, m.beta[:2], m.mu[:-1]], atol=1e-6)
    assert m.sigma2_ml == pytest.approx(2 * best.cost / 60)
    assert m.sigma2 == pytest.approx(2 * best.cost / 36)
    additive = y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()
    statistic = 60 * np.log(np.sum(additive**2) / (2 * best.cost))
    test = m.likelihood_ratio_test()
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, stats.chi2.sf(statistic, 2)))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 999), st.integers(4, 30), st.floats(0.5, 1.5), st.integers(-8, 8))
def test_identities_for_two_methods_in_any_unit(seed, n, slope, power):
    data = coxnb.simulate.measurements(n, alpha=(9, 7), beta=(slope, 2 - slope), seed=seed)
    m, scaled = compare_methods(data), compare_methods((data + 1000) * 10.0**power)
    assert scaled.summary().loc["beta"].to_numpy() == pytest.approx(m.summary().loc["beta"].values)
    regression, mandel = scaled.carstensen("y1", "y2"), m.mandel_test()
    assert (regression.statistic, regression.pvalue) == pytest.approx(
        (mandel.statistic, mandel.pvalue)
    )
    assert regression.df == mandel.df
    for there, back in [
        (m.conversion("y1", "y2"), m.conversion("y2", "y1")),
        (regression.conversion(), regression.conversion(reverse=True)),
    ]:
        assert there.slope * back.slope == pytest.approx(1)
        assert there.intercept == pytest.approx(-there.slope * back.intercept, abs=0, rel=1e-6)
        assert there.sd == pytest.approx(abs(there.slope) * back.sd, abs=0, rel=1e-6)


def test_carstensen_is_least_squares(wide):
    regression = compare_methods(wide).carstensen("a", "c")
    line = stats.linregress((wide["a"] + wide["c"]) / 2, wide["a"] - wide["c"])
    np.testing.assert_allclose(
        regression.summary()[["estimate", "se"]],
        [[line.intercept, line.intercept_stderr], [line.slope, line.stderr]],
    )
    assert regression.pvalue == pytest.approx(line.pvalue)
    conversion = regression.conversion()
    a = conversion.intercept + conversion.slope * 5
    assert a - 5 == pytest.approx(line.intercept + line.slope * (a + 5) / 2)


def test_limits_of_agreement_and_their_intervals(wide):
    limits, differences = compare_methods(wide).bland_altman("a", "b"), wide["a"] - wide["b"]
    assert limits.upper == pytest.approx(differences.mean() + 1.959964 * differences.std())
    ends = limits.confint()
    t_interval = stats.ttest_1samp(differences, 0).confidence_interval()
    assert tuple(ends.loc["bias"]) == pytest.approx(t_interval)
    # The true upper limit of standard normal differences is missed 2.5% of the time on each side.
    samples = np.random.default_rng(1).standard_normal((100_000, 20))
    for end, share in zip(ends.loc["upper"], (0.025, 0.975), strict=True):
        bound = samples.mean(axis=1) + (end - limits.bias) / limits.sd * samples.std(axis=1, ddof=1)
        assert np.mean(bound > 1.959964) == pytest.approx(share, abs=0.002)


def test_intervals_of_the_limits_in_a_large_study_approach_bland_and_altmans():
    limits = compare_methods(coxnb.simulate.measurements(200_000, seed=1)).bland_altman("y1", "y2")
    reach = 1.96 * limits.sd * np.sqrt((1 + 1.96**2 / 2) / 200_000)
    ends = limits.confint().loc["lower"] - limits.lower
    assert tuple(ends) == pytest.approx((-reach, reach), rel=0.01)


def test_prediction_uses_the_methods_that_each_row_has(wide):
    m = compare_methods(wide)
    new = pd.DataFrame({"a": 99, "b": [7, None, 7], "c": [None, 11, 11]}, index=list("xyz"))
    predicted = m.predict("a", new, level=0.9)
    assert list(predicted) == ["estimate", "sd", "lower", "upper"]
    for row, source, reading in (("x", "b", 7), ("y", "c", 11)):
        line = m.conversion("a", source)
        expected = line.intercept + line.slope * reading, line.sd
        assert tuple(predicted.loc[row, ["estimate", "sd"]]) == pytest.approx(expected)
    mu = np.linalg.lstsq(m.beta.to_numpy()[1:, None], np.array([7, 11]) - m.alpha[1:])[0][0]
    estimate, sd, lower, _ = predicted.loc["z"]
    assert estimate == pytest.approx(m.alpha["a"] + m.beta["a"] * mu)
    assert sd < predicted["sd"][:2].min()
    assert lower == pytest.approx(estimate - stats.t.ppf(0.95, 36) * sd)
    assert m.predict("a", {"b": 7, "c": 11}).loc[0, "estimate"] == pytest.approx(estimate)
    assert m.predict("a", new.loc["z"]).loc["z", "estimate"] == pytest.approx(estimate)
    assert (m.predict("a", new, estimation_error=True)["sd"] > predicted["sd"]).all()
    pd.testing.assert_frame_equal(m.predict("a"), m.predict("a", wide))


def test_a_row_without_readings_is_named(wide):
    with pytest.warns(CoxnbWarning, match="row 1"):
        predicted = compare_methods(wide).predict("a", {"b": [7, None]})
    assert predicted["estimate"].isna().tolist() == [False, True]


def test_every_form_of_table_gives_one_fit(wide, long):
    import polars as pl

    expected, before = compare_methods(wide).summary(), long.copy()
    ordered = long.astype({"method": pd.CategoricalDtype(["a", "unused", "b", "c"])})
    for m in [
        compare_methods(long, **LONG),
        compare_methods(ordered.sample(frac=1, random_state=1), **LONG),
        compare_methods(long.convert_dtypes(dtype_backend="pyarrow"), **LONG),
        compare_methods(pl.from_pandas(long), **LONG),
        compare_methods(wide.astype("Float64").reset_index(), subject="subject"),
        compare_methods(wide, subject="subject"),
        compare_methods(long.set_index(["method", "subject"]), **LONG),
        compare_methods(long.astype("category").set_axis([7] * 60), **LONG),
        compare_methods(wide.set_axis(pd.MultiIndex.from_product([range(4), list("vwxyz")]))),
        compare_methods(wide.convert_dtypes(dtype_backend="pyarrow")),
        compare_methods(pl.from_pandas(wide)),
        compare_methods(wide.assign(note="text"), methods=["a", "b", "c"]),
    ]:
        pd.testing.assert_frame_equal(m.summary(), expected)
    np.testing.assert_allclose(compare_methods(wide.to_numpy()).summary(), expected)
    assert compare_methods(long, **LONG, methods=["c", "a"]).methods == ["c", "a"]
    pd.testing.assert_frame_equal(long, before)


def test_incomplete_subjects_are_dropped_and_counted(wide, long):
    gaps = long.drop(3).assign(y=lambda d: d["y"].mask(d.index == 25))
    m = compare_methods(gaps, **LONG)
    assert (m.n, m.n_dropped) == (18, 2) and "2 incomplete dropped" in repr(m)
    assert sorted(m.dropped) == [3, 5]
    pd.testing.assert_series_equal(m.mu, compare_methods(wide.drop([3, 5])).mu)
    assert "dropped: 2" in repr(coxnb.mandel_test(gaps, **LONG))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:2], "three subjects"),
        (lambda d: d[:0], "three subjects"),
        (lambda d: d.assign(c=np.nan), "missing for 'c'"),
        (lambda d: d[["a"]], "Two or more methods"),
        (lambda d: d.assign(b=0.1), "'b' is constant"),
        (lambda d: d.assign(b=d["b"].astype(object).mask(d.index == 4, "<2")), "'b'.*'<2'.*row 4"),
        (lambda d: d.assign(b=d["b"].mask(d.index == 4, np.inf)), "'b' is infinite in row 4"),
        (lambda d: d.set_axis(["a", "a", "c"], axis=1), "name of its own"),
        (lambda d: {"a": d["a"], "b": 3 - d["a"]}, "sum to zero"),
        (lambda d: d.assign(b=d["b"] * 1e160), "'b' are too large"),
        (lambda d: d * 1e-170, "too small"),
        (lambda d: "wide.csv", "DataFrame"),
    ],
)
@pytest.mark.parametrize("function", [compare_methods, coxnb.mandel_test])
def test_bad_wide_tables(wide, function, change, message):
    with pytest.raises(InputError, match=message):
        function(change(wide))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d[2:3]], ignore_index=True), LONG, "rows 2, 60.*replicates"),
        (lambda d: d.assign(subject=d["subject"].mask(d.index == 7)), LONG, "missing in row 7"),
        (lambda d: d, {"method": "method", "value": "y"}, "needs subject="),
        (lambda d: d, LONG | {"value": "Y"}, "Did you mean 'y'"),
        (lambda d: d, LONG | {"methods": ["a", "B"]}, "Did you mean 'b'"),
        (lambda d: d, LONG | {"methods": "ab"}, "list of two or more"),
        (lambda d: d, LONG | {"subject": ["subject"]}, "one column"),
        (lambda d: d, {"methods": ["subject", "method"]}, "must hold numbers"),
        (lambda d: d, {"subject": "subject"}, "more than once"),
    ],
)
def test_bad_long_tables(long, change, options, message):
    with pytest.raises(InputError, match=message):
        compare_methods(change(long), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.conversion("a", "a"), "two different"),
        (lambda m: m.bland_altman("a", "B"), "Did you mean 'b'"),
        (lambda m: m.predict("a", {"a": [1.0]}), "one or more of 'b', 'c'"),
        (lambda m: m.predict("a", {"b": ["high"]}), "must hold numbers"),
        (lambda m: m.confint(level=95), "level"),
    ],
)
def test_bad_questions(wide, call, message):
    with pytest.raises(InputError, match=message):
        call(compare_methods(wide))


def test_degenerate_tables(wide):
    with pytest.raises(InputError, match="uncorrelated"):
        compare_methods({"a": [1, 1, -1, -1], "b": [1, -1, 1, -1]})
    with pytest.raises(InputError, match="all equal"):
        compare_methods(wide - wide.mean()).tukey_test()
    with pytest.warns(CoxnbWarning, match="poorly determined"):
        compare_methods({"a": wide["a"], "b": -1.3 * wide["b"]})
    with pytest.warns(CoxnbWarning, match="subject='subject'"):
        compare_methods(wide.reset_index())
    for copy, pvalue in ((wide["a"] + 0.1, 1), (1.8 * wide["a"] + 32, 0)):
        with pytest.warns(CoxnbWarning, match="exactly on a line"):
            m = compare_methods({"a": wide["a"], "b": copy})
        tests = m.mandel_test(), m.likelihood_ratio_test(), m.carstensen("a", "b")
        assert [test.pvalue for test in tests] == [pvalue] * 3
        assert "exactly on a line" in repr(m)


def test_results_display_pickle_and_stay_fixed(wide):
    name = "<b>$a_$"
    m = compare_methods(wide.rename(columns={"a": name}))
    pairs = [m.conversion(name, "b"), m.bland_altman(name, "b"), m.carstensen(name, "b")]
    for result in [m, m.mandel_test(), *pairs]:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "<b>$" not in result._repr_html_() and "<b><span>" not in result._repr_html_()
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.anything = 1
    assert all("equal error variances" in repr(r) for r in (m, m.mandel_test(), pairs[2]))
    beta = m.beta
    beta[:] = 0
    assert m.beta.sum() == pytest.approx(3)
    figure, panels = plt.subplots(3)
    for result, ax in zip(pairs, panels, strict=True):
        assert result.plot(ax=ax) is ax and ax.get_legend() and "a_" in ax.get_ylabel()
    figure.canvas.draw()
    plt.close(figure)


def test_predict_warns_of_a_misspelt_method_but_not_of_other_columns():
    names = ["plasma", "serum", "capillary"]
    fit = compare_methods(coxnb.simulate.measurements(beta=[1, 1, 1], methods=names, seed=1))
    expected = fit.predict("plasma", {"serum": 1, "ward": 7})
    with pytest.warns(CoxnbWarning, match="'Capilary' .* not used. If it holds 'capillary'"):
        assert fit.predict("plasma", {"serum": 1, "Capilary": 2}).equals(expected)
