"""Small seeded runs of the simulation studies, and the simulators' guards."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from coxnb import InputError, simulate, studies
from coxnb.stable.ratios import Clustered

# Four rows of the same design in R, with 1,500 replicates: the median estimate, its standard
# deviation, the mean standard error, and the coverage without and with the logarithm.
IN_R = {
    (0.75, 1, 5, -1, 200): (0.746, 0.115, 0.116, 0.951, 0.960),
    (0.5, 1, 15, 0.5, 200): (0.501, 0.105, 0.102, 0.939, 0.949),
    (0.25, 1, 5, 0, 200): (0.244, 0.054, 0.053, 0.938, 0.951),
    (0.25, 2, 15, -1, 200): (0.223, 0.067, 0.052, 0.787, 0.850),
}


def assert_rates_agree(ours, n, theirs, m):
    assert np.all(abs(ours - theirs) < 3.5 * np.sqrt(theirs * (1 - theirs) * (1 / n + 1 / m)))


def test_table_1_as_stated_agrees_with_r():
    table = studies.stable_table1(100, designs=IN_R, seed=1)
    median, sd, se, *coverage = np.array(list(IN_R.values())).T
    assert np.all(abs(table["median_u"] - median) < 3.5 * 1.25 * sd * np.sqrt(1 / 100 + 1 / 1500))
    np.testing.assert_allclose(table["sd_u"], sd, rtol=0.25)
    np.testing.assert_allclose(table["se"], se, rtol=0.1)
    assert_rates_agree(table[["cover_u", "cover_t"]].T, 100, np.array(coverage), 1500)
    assert table["published_se"].isna().tolist() == [False, False, True, False]


def test_table_1_with_conditional_effects_agrees_with_the_paper():
    designs = [(0.75, 2, 15, -1, 200), (0.5, 1, 5, -1, 200), (0.25, 1, 15, 0, 200)]
    table = studies.stable_table1(100, effect="conditional", designs=designs, seed=1)
    error = table["published_sd_u"] / np.sqrt(100)
    assert np.all(abs(table["mean_u"] - table["published_mean_u"]) < 3.5 * error + 0.005)
    np.testing.assert_allclose(table["se"], table["published_se"], rtol=0.1)
    assert_rates_agree(table["cover_t"], 100, table["published_cover_t"], 5000)


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (studies.stable_table1, {"replicates": 25, "designs": [(0.25, 2, 15, -1, 25)]}),
        (studies.stable_table1, {"replicates": 25, "designs": [(0.5, 1, 2, 0.9, 5)]}),
        (studies.stable_selection, {"replicates": 2}),
        (studies.stable_bootstrap, {"replicates": 1, "resamples": 49, "designs": [*IN_R][3:]}),
    ],
)
def test_the_short_way_with_pairs_gives_the_engines_results(monkeypatch, study, options):
    short = study(**options, seed=1)
    monkeypatch.setattr("coxnb.stable.study.Pairs", Clustered)
    pd.testing.assert_frame_equal(short, study(**options, seed=1), rtol=1e-6)


def test_a_row_is_the_same_alone_and_among_all_thirty():
    table = studies.stable_table1(2, seed=1)
    assert len(table) == 30 and table["published_se"].notna().all()
    alone = studies.stable_table1(2, designs=[(0.25, 2, 15, -1, 200)], seed=1, n_jobs=2)
    pd.testing.assert_series_equal(alone.iloc[0], table.iloc[-1], check_names=False)


def test_failed_replicates_are_counted():
    designs = [(0.25, 1, 15, -1, 8), (0.5, 1, 1, 0, 50), (0.5, 1, 5, 1, 50)]
    separated, idle, hopeless = studies.stable_table1(30, designs=designs, seed=1).itertuples()
    assert 0 < separated.failed < 30 and np.isfinite(separated.mean_u)
    assert idle.failed == 0 and idle.negative > 3
    assert hopeless.failed == 30 and np.isnan(hopeless.mean_u)


def test_the_selection_study_agrees_with_the_paper():
    table = studies.stable_selection(20, seed=1)
    error = table["published_sd_t"] / np.sqrt(20)
    assert np.all(abs(table["mean_t"] - table["published_mean_t"]) < 3.5 * error + 0.005)
    assert table["kept_both"].min() > 0.9 and table["kept_idle"].max() < 0.15


def test_the_bootstrap_widens_an_interval_that_is_too_short():
    row = studies.stable_bootstrap(5, resamples=49, designs=[(0.25, 2, 15, -1, 200)], seed=1).iloc[
        0
    ]
    assert row["width_symmetric"] > 1.3 * row["width_normal"]
    assert row["cover_symmetric"] >= max(row["cover_normal"], 0.75)


def test_wangs_table_1():
    table = studies.wang_table1(500, seed=2)
    assert_rates_agree(table["mandel"], 500, table["published"], 1000)
    assert (table["likelihood_ratio"] > table["mandel"] + 0.04).all()


def test_wangs_table_2():
    table = studies.wang_table2(400, seed=2)
    for name in ("ols", "ml"):
        error = table[f"{name}_sd"] * np.sqrt(1 / 400 + 1 / 1000)
        assert np.all(abs(table[f"{name}_mean"] - table[f"published_{name}_mean"]) < 3.5 * error)
    np.testing.assert_allclose(table["ols_sd"], table["published_ols_sd"], rtol=0.15)
    # The third published value, 0.146, is a misprint or an outlier; 20,000 replicates give 0.053.
    expected = table["published_ml_sd"].mask(table["beta1"] == 1.4, 0.053)
    np.testing.assert_allclose(table["ml_sd"], expected, rtol=0.15)


def test_the_intervals_of_compare_methods_cover():
    table = studies.wang_coverage(250, seed=2)[["alpha_coverage", "beta_coverage"]]
    assert_rates_agree(table, 250, 0.95, np.inf)
    assert_rates_agree(table.mean(), 3000, 0.95, np.inf)


@pytest.mark.parametrize("alpha", [0.02, 0.5, 1])
def test_simulated_pairs_have_exponential_margins_and_the_stated_tau(alpha):
    data = simulate.stable_pairs(5000, alpha=alpha, gamma=1.5, follow_up=np.inf, seed=1)
    first, second = (data["time"] * np.exp(1.5 * data["z1"])).to_numpy().reshape(-1, 2).T
    assert data["status"].all() and stats.kstest(first, "expon").pvalue > 0.001
    assert stats.kendalltau(first, second).statistic == pytest.approx(1 - alpha, abs=0.03)


def test_simulated_siblings_have_the_stated_correlation():
    z = simulate.sibships(5000, sizes={4: 1}, rho=0.5, seed=1)["z2"].to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(np.corrcoef(z.T), 0.5 + 0.5 * np.eye(4), atol=0.04)
    assert stats.kstest(z[:, 3], "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (simulate.stable_pairs, {"clusters": 0}),
        (simulate.stable_pairs, {"clusters": 10**15}),
        (simulate.stable_pairs, {"alpha": 0}),
        (simulate.stable_pairs, {"alpha": 1.1}),
        (simulate.stable_pairs, {"gamma": []}),
        (simulate.stable_pairs, {"gamma": 1e4}),
        (simulate.stable_pairs, {"rho": [0, 0]}),
        (simulate.stable_pairs, {"follow_up": np.nan}),
        (simulate.sibships, {"rho": -0.9}),
        (simulate.sibships, {"sizes": [2, 3]}),
        (simulate.sibships, {"sizes": {0: 1}}),
        (simulate.sibships, {"sizes": {2: 0}}),
        (simulate.measurements, {"beta": 1}),
        (simulate.measurements, {"sigma": -1}),
        (simulate.measurements, {"alpha": "high"}),
        (simulate.measurements, {"methods": ["a", "a"]}),
        (studies.stable_table1, {"effect": "both"}),
        (studies.stable_table1, {"designs": []}),
        (studies.stable_table1, {"designs": [(2, 1, 5, 0, 100)]}),
        (studies.stable_bootstrap, {"resamples": 10}),
        (studies.wang_table2, {"replicates": 1}),
    ],
)
def test_bad_options_are_named(function, options):
    with pytest.raises(InputError, match=next(iter(options)).rstrip("s")):
        function(**options)
