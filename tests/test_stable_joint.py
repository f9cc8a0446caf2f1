"""The joint ratio estimator, the doubts about the paper's weights, and the check of the law."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import coxnb
from coxnb import CoxnbWarning, InputError, simulate, stable_frailty, studies
from coxnb.cox.frailty.pairs import observed_joint
from coxnb.simulate.frailty import draw_clusters

ONE, THREE = "Surv(time, status) ~ z1", "Surv(time, status) ~ z1 + z2 + z3"


def joint(formula, data, **options):
    return stable_frailty(formula, data, cluster="id", combine="joint", **options)


def test_the_estimate_and_its_test_are_the_least_q_from_two_public_fits():
    data = simulate.sibships(400, alpha=0.5, gamma=[2, -1.5, 0], seed=1)
    s = joint(THREE, data)
    g, b = (
        f.residuals("dfbeta").groupby(data.id).sum().values for f in (s.marginal, s.conditional)
    )

    def q(alpha):
        gap, terms = s.marginal.coef - alpha * s.conditional.coef, g - alpha * b
        return gap @ np.linalg.solve(terms.T @ terms, gap)

    least = minimize_scalar(q, bounds=(0.1, 1), options={"xatol": 1e-9})
    test, (low, high) = s.homogeneity_test(), s.confint()
    assert [s.alpha, test.statistic, test.df] == pytest.approx([least.x, least.fun, 2], rel=1e-6)
    assert q(low) == pytest.approx(q(high)) and 3.84 < q(low) - least.fun < 5
    assert s.ratios.eval("weight * ratio").sum() == pytest.approx(s.alpha)
    assert s.bootstrap(39, seed=1).table.alpha.std() == pytest.approx(s.se, rel=0.4)
    assert s.plot().get_ylabel() == "" and "jointly" in repr(s) and "Q =" in repr(test)
    plt.close("all")


def test_one_covariate_gives_the_ratio():
    data = simulate.stable_pairs(seed=1)
    s, ratio = joint(ONE, data), stable_frailty(ONE, data, cluster="id")
    assert [s.alpha, s.se] == pytest.approx([ratio.alpha, ratio.se], rel=1e-12)
    with pytest.raises(InputError, match="two or more"):
        s.homogeneity_test()


def test_coding_moves_the_papers_estimate_with_a_warning_and_not_the_joint_one():
    eyes, formula = coxnb.datasets.load("retinopathy"), "Surv(futime, status) ~ trt + trt:type"
    papers, joints = [], []
    for levels in (["adult", "juvenile"], ["juvenile", "adult"]):
        data = eyes.assign(type=pd.Categorical(eyes.type, levels))
        with pytest.warns(CoxnbWarning, match="Use combine='joint'"):
            papers.append(stable_frailty(formula, data, cluster="id").alpha)
        s = joint(formula, data)
        joints.append([s.alpha, s.se, *s.confint(), s.homogeneity_test().pvalue])
    assert sorted(papers) == pytest.approx([0.68, 0.79], abs=0.01)
    assert joints[0] == pytest.approx(joints[1], rel=1e-8)


def test_a_negative_weight_is_named():
    data = simulate.sibships(600, alpha=0.5, gamma=[2, -1.5, 0, 1], rho=[0, 0, 0, 1], seed=1)
    formula = "Surv(time, status) ~ z1 * z2"
    with pytest.warns(CoxnbWarning, match="near zero|negative weight") as caught:
        stable_frailty(formula, data, cluster="id", adjust="z4", transform="identity")
    assert "negative weight to 'z1:z2'" in str(caught[-1].message)
    assert 0.4 < joint(formula, data, adjust="z4").alpha < 0.7


def test_a_coefficient_of_exactly_zero_is_tolerated():
    data = simulate.stable_pairs(100, rho=-1, seed=1).assign(z2=np.tile([0.0, 1], 100))
    both = pd.concat([data, data.assign(id=-data.id, z2=1 - data.z2)])
    s = joint(f"{ONE} + z2", both)
    assert np.isnan(s.ratios.ratio["z2"]) and s.alpha == pytest.approx(joint(ONE, both).alpha, 0.02)
    s.plot()
    plt.close("all")


def test_weak_covariates_give_an_interval_without_an_end():
    data = simulate.stable_pairs(60, gamma=0.1, seed=3)
    with pytest.warns(CoxnbWarning, match="infinite end|outside"):
        s = joint(ONE, data)
    low, high = s.confint()
    assert low < s.alpha < high and np.isinf([low, high]).any()
    assert coxnb.shared_frailty(ONE, data, cluster="id", distribution="stable").parameter < 0.7


def test_the_interval_and_the_test_hold_their_levels_with_five_covariates():
    row = studies.stable_joint(400, designs=[(0.5, 5, 5, 0, 200)], seed=1).iloc[0]
    assert 0.92 < row.cover_joint < 0.98 and 0.02 < row.size_joint < 0.08  # 2.7 standard errors
    assert abs(row.median_joint - 0.5) < 0.025 and row.cover_optimal < 0.9


def test_threads_leave_the_warning_filters_alone():
    data = simulate.stable_pairs(seed=1)
    stable_frailty(ONE, data, cluster="id")  # whatever is imported late may add its own filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        alphas = set(pool.map(lambda _: stable_frailty(ONE, data, cluster="id").alpha, range(16)))
    assert warnings.filters == before and len(alphas) == 1
    with pytest.raises(CoxnbWarning, match="near zero"):
        stable_frailty(ONE, data[:40], cluster="id")


def test_an_absurd_bootstrap_is_refused():
    s = stable_frailty(ONE, simulate.stable_pairs(seed=1), cluster="id")
    with pytest.raises(InputError, match="Ask for at most"):
        s.bootstrap(10**12)


def test_the_observed_joint_survival_is_a_curve_of_all_pairs():
    sample = draw_clusters(np.random.default_rng(1), np.full(40, 4), 0.5, np.zeros(1), np.zeros(1))
    table = observed_joint(sample.time, sample.status, sample.cluster, 0.95)
    rows = pd.DataFrame({"time": sample.time, "status": sample.status})
    first = [
        min(pair, key=sample.time.__getitem__)
        for members in np.arange(160).reshape(40, 4)
        for pair in combinations(members, 2)
    ]
    times = np.sort(sample.time[sample.time <= sample.time[first].max()])
    single, both = (
        coxnb.kaplan_meier("Surv(time, status) ~ 1", part).survival(times).iloc[:, 0].to_numpy()
        for part in (rows, rows.iloc[first])
    )
    at = np.abs(single - table.survival.to_numpy()[:, None]).argmin(axis=1)
    np.testing.assert_allclose(table[["survival", "observed"]].T, [single[at], both[at]])


def test_the_band_covers_the_true_joint_survival():
    rng, covered = np.random.default_rng(1), []
    for _ in range(100):
        sample = draw_clusters(rng, np.full(200, 2), 0.5, np.zeros(1), np.zeros(1))
        table = observed_joint(sample.time, sample.status, sample.cluster, 0.9)
        truth = table.survival ** np.sqrt(2)
        covered.append(((table.lower < truth) & (truth < table.upper))[5:15].mean())
    assert 0.87 < np.mean(covered) < 0.98


@pytest.mark.parametrize("law", ["stable", "gamma"])
def test_the_check_tells_a_wrong_law_from_the_right_one(law):
    data = simulate.stable_pairs(3000, rho=-1, follow_up=0.7, distribution=law, seed=1)
    check = stable_frailty(ONE, data, cluster="id").check_fit()
    assert check.table.eval("model_upper < lower or model_lower > upper").any() == (law == "gamma")
    _, ax = plt.subplots()
    assert check.plot(ax=ax, excess=True) is ax
    plt.close("all")


def test_data_that_cannot_be_checked_are_refused():
    data = simulate.stable_pairs(8, seed=1)
    with pytest.raises(InputError, match="too few pairs"):
        coxnb.shared_frailty(ONE, data, cluster="id").check_fit()
    cgd = coxnb.datasets.load("cgd")
    with pytest.raises(InputError, match="start-stop"):
        coxnb.shared_frailty("Surv(tstart, tstop, status) ~ treat", cgd, cluster="id").check_fit()


@pytest.mark.parametrize("law", ["gamma", "inverse_gaussian", "lognormal"])
def test_other_laws_are_simulated_with_the_stated_tau_and_effect(law):
    options = {"alpha": 0.7, "distribution": law, "seed": 1}
    times = simulate.stable_pairs(20_000, gamma=0, follow_up=np.inf, **options).time.to_numpy()
    pairs = times.reshape(-1, 2)
    assert np.sign(pairs[::2] - pairs[1::2]).prod(axis=1).mean() == pytest.approx(0.3, abs=0.025)
    assert times.mean() == pytest.approx(1, abs=0.02)
    within = coxnb.coxph(f"{ONE} + strata(id)", simulate.sibships(5000, gamma=1.4, **options))
    assert abs(within.coef.item() - 2) < 3 * within.se.item()


def test_a_tau_that_a_law_cannot_have_is_refused():
    with pytest.raises(InputError, match=r"at least 0\.51"):
        simulate.stable_pairs(alpha=0.5, distribution="inverse_gaussian")
    assert simulate.stable_pairs(alpha=0.51, distribution="inverse_gaussian").time.gt(0).all()
