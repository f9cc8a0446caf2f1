"""`shared_frailty`: against R, against its likelihood written out in full, and on bad input."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from frailty_problems import FORMULA, Dense, problem

import coxnb
from coxnb import ConvergenceWarning, CoxnbWarning, InputError, shared_frailty
from coxnb.engine.frailty.laws import LAWS

# From R's frailtyEM 1.0.1: emfrail(formula + cluster(), data, emfrail_dist(dist)), Breslow ties.
REFERENCE = json.loads((Path(__file__).parent / "reference/frailty_laws.json").read_text())
RX = "Surv(time, status) ~ rx"


@pytest.fixture(scope="module")
def rats():
    return coxnb.datasets.load("rats")


@pytest.fixture(scope="module")
def fit(rats):
    return shared_frailty(RX, rats, cluster="litter")


@pytest.mark.parametrize("law", ["gamma", "stable", "inverse_gaussian"])
@pytest.mark.parametrize("name", REFERENCE)
def test_matches_frailtyem(name, law):
    case, data = REFERENCE[name], coxnb.datasets.load(name)
    expected, options = case[law], {"distribution": law, "ties": "breslow"}
    fit = shared_frailty(case["formula"], data, cluster=case["cluster"], **options)
    assert fit.converged and fit.boundary == (expected["se"][0] == "NA")
    assert fit.loglik.integrated == pytest.approx(expected["loglik"], abs=1e-6)
    assert fit.loglik.independent == pytest.approx(expected["loglik_without_frailty"], abs=1e-6)
    assert fit.parameter == pytest.approx(expected["parameter"], rel=1e-3)
    assert (abs(fit.coef - expected["coef"]) < 1e-3 * fit.se).all()
    if not fit.boundary:
        np.testing.assert_allclose(fit.se, expected["se"], rtol=0.003)


def test_efron_ties_strata_and_offsets_match_coxph_in_r(fit):
    # coxph(... + frailty(id, eps = 1e-10, sparse = FALSE)): theta, c.loglik and the coefficient
    cgd = coxnb.datasets.load("cgd").eval("o = age / 50")
    formula = "Surv(tstart, tstop, status) ~ treat + offset(o) + strata(sex)"
    for ours, (theta, loglik, coef) in (
        (fit, (2.0203421168, -217.5498141041, 0.7270685643)),
        (shared_frailty(formula, cgd, cluster="id"), (1.04227658, -298.210081579, -1.064461312)),
    ):
        assert [ours.parameter, ours.coef.item()] == pytest.approx([theta, coef], rel=1e-4)
        assert ours.loglik.integrated == pytest.approx(loglik, abs=1e-6)
    log_frailty = np.log(fit.frailties().frailty[:2])
    np.testing.assert_allclose(log_frailty, [0.4359430964, -0.7424138564], atol=1e-4)


def test_a_pasted_frailty_term_is_the_gamma_fit(rats, fit):
    pasted = coxnb.coxph(f"{RX} + frailty(litter)", rats)
    assert (pasted.distribution, pasted.parameter) == ("gamma", fit.parameter)
    pd.testing.assert_frame_equal(pasted.survival(rats[:4]), fit.survival(rats[:4]))


@pytest.mark.parametrize("law", LAWS)
def test_estimates_and_every_error_match_the_likelihood_written_out(law):
    data, _ = problem(20)
    fit = shared_frailty(FORMULA, data, cluster="g", distribution=law, ties="breslow")
    dense = Dense(data, "breslow", law)
    best, v = dense.maximise()
    covariance, kind = dense.covariance(v), LAWS[law]
    assert fit.loglik.integrated == pytest.approx(best, abs=1e-6)
    np.testing.assert_allclose(fit.vcov, covariance[1:3, 1:3], rtol=2e-3)

    def with_error(function):
        slope = np.array([function(v + h) - function(v - h) for h in 1e-3 * np.eye(len(v))]) / 2e-3
        return pytest.approx([function(v), np.sqrt(slope @ covariance @ slope)], rel=2e-3)

    table = fit.dependence()
    assert table.iloc[0, :2].tolist() == with_error(lambda v: kind.parameter(np.exp(v[0])))
    if law == "stable":
        effect = fit.marginal_summary().loc["x", ["coef", "se"]].tolist()
        assert effect == with_error(lambda v: v[1] / (1 + np.exp(v[0])))
    time = data.stop.median()
    passed = ((dense.deaths.s == 0) & (dense.deaths.stop <= time)).to_numpy()

    def marginal(v):
        log_hazard = np.log(np.exp(v[3:]) @ passed) + v[1:3] @ [0.5, -1] + 0.2
        people = kind(np.exp(v[0]), np.zeros(1, int))
        return np.exp(people.posterior(np.array([log_hazard])).log_integral[0])

    curves = fit.survival_curves({"x": [0.5], "w": [-1], "o": [0.2], "s": [0]}, times=time)
    assert curves.table.loc[0, ["survival", "se"]].tolist() == with_error(marginal)
    assert curves.effects.tolist() == ["marginal"]


@pytest.mark.filterwarnings("ignore::coxnb.CoxnbWarning")
@pytest.mark.parametrize("seed", range(8))
def test_no_optimiser_does_better_on_random_problems(seed):
    (data, ties), law = problem(seed), list(LAWS)[seed % 4]
    fit = shared_frailty(FORMULA, data, cluster="g", distribution=law, ties=ties)
    with np.errstate(all="ignore"):
        best = Dense(data, ties, law).maximise()[0]
    assert fit.converged and fit.loglik.integrated == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_independence_is_a_boundary(law):
    # The two members of a pair are as unlike as can be.
    time = np.arange(1.0, 61)
    data = {"time": time, "status": 1, "id": np.minimum(time, 61 - time), "x": np.sin(time)}
    fit = shared_frailty("Surv(time, status) ~ x", data, cluster="id", distribution=law)
    plain = coxnb.coxph("Surv(time, status) ~ x", data)
    assert fit.boundary and fit.converged and fit.kendall_tau == 0
    assert fit.parameter == (law == "stable") and fit.tests().p["frailty"] == 1
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    ours, theirs = (each.survival_curves({"x": [1]}) for each in (fit, plain))
    np.testing.assert_allclose(ours.lower, theirs.lower)
    tau = fit.dependence().loc["kendall_tau"]
    assert tau["lower"] == 0 < tau["upper"] < 0.1 and np.isnan(tau["se"])
    assert (fit.frailties().frailty == 1).all() and "Boundary" in repr(fit)
    assert fit.test_ph().statistic == pytest.approx(plain.test_ph().statistic)


@pytest.mark.parametrize("law", LAWS)
def test_clusters_with_thousands_of_events(law):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(4), [2100, 300, 300, 300])
    data = pd.DataFrame({"g": g, "x": rng.normal(size=3000), "status": 1})
    data["time"] = rng.exponential(np.exp(-0.5 * data.x - np.array([0, 1, -1, 0.5])[g]))
    fit = shared_frailty("Surv(time, status) ~ x", data, cluster="g", distribution=law)
    fixed = coxnb.coxph("Surv(time, status) ~ x + factor(g)", data).coef.to_numpy()
    a = np.log(fit.frailties().frailty.to_numpy())
    assert fit.converged and [fit.coef["x"], *(a[1:] - a[0])] == pytest.approx(fixed, abs=0.02)


def test_dependence_too_strong_for_the_law_is_said():
    data = coxnb.simulate.stable_pairs(100, alpha=0.2, seed=1)
    options = {"cluster": "id", "distribution": "inverse_gaussian"}
    with pytest.warns(CoxnbWarning, match="cannot exceed 0.5"):
        shared_frailty("Surv(time, status) ~ z1", data, **options)
    with pytest.warns(ConvergenceWarning, match="stronger than the inverse Gaussian"):
        fit = shared_frailty("Surv(id, status) ~ z1", data.assign(status=1), **options)
    assert not fit.converged and fit.dependence().upper.tolist() == [np.inf, 0.5]
    json.dumps(fit.to_dict(), allow_nan=False)
    other = shared_frailty("Surv(time, status) ~ z1", data, cluster="id", distribution="stable")
    assert other.converged and other.parameter == pytest.approx(0.2, abs=0.05)


def test_a_cluster_that_is_never_at_risk_changes_nothing(rats):
    early = pd.concat([rats, rats[:2].assign(litter=0, time=1, status=0)], ignore_index=True)
    options = {"cluster": "litter", "distribution": "stable"}
    fit, without = (shared_frailty(RX, data, **options) for data in (early, rats))
    assert fit.parameter == pytest.approx(without.parameter) and fit.n_clusters == 101
    assert fit.frailties().loc[0].tolist() == [0, 0, np.inf, np.inf]
    curves = fit.survival_curves({"rx": 1, "litter": [0, 1, 999]}, times=90)
    assert curves.effects.tolist() == ["marginal", "conditional", "marginal"]
    expected = without.survival_curves({"rx": 1, "litter": [0, 1, 999]}, times=90)
    np.testing.assert_allclose(curves.lower, expected.lower, rtol=1e-6)


def test_order_labels_units_and_gaps_do_not_matter(rats, fit):
    gap = rats[:1].assign(rx=np.nan)
    changed = pd.concat([rats, gap]).sample(frac=1, random_state=1).reset_index(drop=True)
    changed = changed.assign(rx=1e6 - 1e3 * changed.rx, litter="L" + changed.litter.astype(str))
    before = changed.copy()
    again = shared_frailty(f"{RX} + cluster(litter)", changed)
    assert again.n_dropped == 1 and again.parameter == pytest.approx(fit.parameter, rel=1e-5)
    assert again.se.item() * 1e3 == pytest.approx(fit.se.item(), rel=1e-5)
    assert again.predict().isna().tolist() == changed.rx.isna().tolist()
    pd.testing.assert_series_equal(again.predict(changed), again.predict())
    pd.testing.assert_frame_equal(changed, before)


def test_a_model_without_covariates(rats):
    fit = shared_frailty("Surv(time, status) ~ 1", rats, cluster="litter")
    assert fit.tidy().estimate.tolist() == [fit.parameter] and "Kendall" in repr(fit)
    curves = fit.survival_curves(rats[:1], times=90, marginal=True).table.iloc[0]
    km = coxnb.kaplan_meier("Surv(time, status) ~ 1", rats).survival([90]).iloc[0, 0]
    assert curves["survival"] == pytest.approx(km, abs=0.005) and 0.015 < curves["se"] < 0.03


def test_the_interval_and_the_test_follow_the_profile(rats, fit):
    ends = fit.dependence(level=0.9).loc["parameter", ["lower", "upper"]]
    falls = 2 * (fit.loglik.integrated - fit.profile(grid=[*ends, 0]).loglik)
    test = fit.tests().loc["frailty"]
    assert falls.tolist() == pytest.approx([2.70554, 2.70554, test["chisq"]], abs=1e-4)
    assert fit.profile().loglik.max() <= fit.loglik.integrated
    assert coxnb.anova(coxnb.coxph(RX, rats), fit).pvalue == pytest.approx(test["p"])


def test_inherited_questions_use_the_law(rats, fit):
    rows, theta = pd.DataFrame({"rx": [0, 1]}), fit.parameter
    hazard = fit.baseline_hazard().set_index("time").cumulative_hazard.asof([70.0, 100.0])
    expected = (1 + theta * np.outer(hazard, np.exp([0, fit.coef.item()]))) ** (-1 / theta)
    np.testing.assert_allclose(fit.survival(rows, times=[70, 100]), expected)
    adjusted = fit.standardize("rx", times=[70, 100], values=[0, 1])
    np.testing.assert_allclose(adjusted.survival, expected, rtol=1e-6)
    errors = fit.survival_curves(rows, times=[70, 100]).se.to_numpy().T.ravel()
    np.testing.assert_allclose(adjusted.table.se, errors, rtol=0.03)
    later = fit.survival(rows, times=[100], given=70)
    np.testing.assert_allclose(later, [expected[1] / expected[0]])
    path = {"who": 1, "rx": [0, 1], "time": [70, 100]}
    total = hazard.iloc[0] + np.exp(fit.coef.item()) * np.diff(hazard)
    assert fit.survival(path, id="who", times=100).values == pytest.approx(
        (1 + theta * total[0]) ** (-1 / theta)
    )
    contrast = fit.contrast({"rx": 1}, {"rx": 0}).iloc[0]
    assert [contrast.estimate, contrast.se] == pytest.approx([fit.coef.item(), fit.se.item()])
    litters = fit.contrast({"litter": 1}, {"litter": 2}).hazard_ratio.item()
    assert litters == pytest.approx(fit.frailties().frailty[1] / fit.frailties().frailty[2])
    assert fit.test_terms().p.item() == pytest.approx(fit.summary().p.item())
    assert len(fit.table()) and "optimistic" in repr(fit.concordance())
    by_litter = fit.residuals().groupby(rats.litter).sum()
    np.testing.assert_allclose(by_litter, fit.frailties().eval("events - frailty * expected"))
    assert fit.glance().loc[0, ["model", "parameters"]].tolist() == ["gamma frailty", 2]


def test_errors_of_known_clusters_are_the_same_by_rows_and_by_groups(rats, fit):
    together, alone = fit.predict(se=True).se, fit.predict(rats[:1], se=True).se
    table = fit.frailties()
    assert together[0] == pytest.approx(alone[0]) and alone[0] > table.sd[1] / table.frailty[1]


def test_the_test_of_proportional_hazards_is_a_score_test():
    data = coxnb.simulate.stable_pairs(150, alpha=0.5, distribution="gamma", seed=2)
    data["time"] = np.ceil(data.time.rank() / 20)
    fit = shared_frailty("Surv(time, status) ~ z1", data, cluster="id", ties="breslow")
    long = coxnb.split("Surv(time, status)", data, at=range(1, 15))
    start = next(name for name in long if "start" in name)
    drifting = shared_frailty(
        f"Surv({start}, time, status) ~ z1 + trend",
        long.eval("trend = z1 * time"),
        cluster="id",
        ties="breslow",
    )
    gain = 2 * (drifting.profile(grid=fit.parameter).loglik.item() - fit.loglik.integrated)
    assert fit.test_ph(transform="identity").statistic == pytest.approx(gain, rel=0.03)


def test_a_saved_fit_answers_as_before(rats, fit, tmp_path):
    fit.save(tmp_path / "rats.coxnb")
    again = coxnb.load(tmp_path / "rats.coxnb")
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.frailties(), fit.frailties())
    pd.testing.assert_frame_equal(*(each.survival_curves(rats[:2]).table for each in (again, fit)))


def test_results_display_pickle_and_stay_fixed(rats):
    data = rats.rename(columns={"litter": "<i>$l$"})
    fit = shared_frailty(RX, data, cluster="<i>$l$", distribution="stable")
    for result in (fit, fit.survival_curves(data[:2]), fit.check_fit()):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "<i>" not in result._repr_html_() and "as known" not in repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.anything = 1
    assert fit.survival(data[:1]).attrs["effects"] == "conditional"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (RX, {"cluster": None}, "needs clusters"),
        (RX, {"cluster": "Litter"}, "Did you mean 'litter'"),
        (RX, {"distribution": "gama"}, "Did you mean 'gamma'"),
        (RX, {"ties": "exact"}, "ties"),
        (f"{RX} + (1|sex)", {}, "random effect"),
        (f"{RX} + strata(litter)", {}, "absorbs their frailties"),
        (RX, {"cluster": "row", "distribution": "stable"}, "single row"),
    ],
)
def test_bad_input(rats, formula, options, message):
    with pytest.raises(InputError, match=message):
        shared_frailty(formula, rats.assign(row=rats.index), **{"cluster": "litter"} | options)


def test_what_a_frailty_fit_cannot_do_is_refused(rats, fit):
    moving = {"who": 1, "rx": 1, "time": [50, 90], "litter": [1, 999]}
    for request, message in {
        lambda: fit.residuals("dfbeta"): "no dfbeta",
        lambda: fit.survival_curves(rats[:1], given=50): "Use fit.survival",
        lambda: fit.survival(moving, id="who"): "changes at",
        lambda: fit.marginal_summary(): "change with time",
        lambda: fit.profile(grid=[-1]): "from 0 to",
        lambda: fit.dependence(level=95): "level",
        lambda: coxnb.coxph(f"{RX} + frailty(litter)", rats.assign(w=2), weights="w"): "weights",
    }.items():
        with pytest.raises(InputError, match=message):
            request()
    with pytest.warns(CoxnbWarning, match="single row"):
        shared_frailty(RX, rats.assign(row=rats.index), cluster="row")
