"""The true likelihood of any model, by expectation propagation."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sample_fits import ALL_IN, REFERENCE, awkward, fitted

import coxnb
from coxnb import ApproximationWarning, InputError, coxme
from coxnb.common.errors import collect_warnings

# Corrections from a dense calculation of the same formulas, with identical twins as one site,
# and from 3,000 chains of annealing
# `propagated` and `with_pairs` are from a dense calculation in which identical twins are one site,
# as they are here. As two sites, `with_pairs` is 2.6213 and 12.4991.
GENERAL = json.loads((REFERENCE / "true_ipl_general.json").read_text())
SIBLINGS = "Surv(time, status) ~ x + (1|id)"

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*effective degrees of freedom", "ignore:.*takes them as counts"
)


def true(fit):
    found = fit.refine(method="ep")
    return found.laplace + found.correction


def small_groups(shared, name, **options):
    data = pd.read_csv(shared / "data" / "small_groups" / f"{name}.csv")
    if "pair" in data:
        matrix = np.where(data.pair.to_numpy()[:, None] == data.pair.to_numpy(), data.r, 0)
        np.fill_diagonal(matrix, 1)
        options["covariance"] = coxnb.Relatedness(matrix, data.id)
    return coxme(GENERAL[name]["formula"], data, **options)


@pytest.fixture(scope="module")
def families():
    data = coxnb.simulate.families(30, sd=1.0, seed=4)
    genes = 2 * coxnb.kinship(data.id, data.father, data.mother)
    return data, genes, coxme(SIBLINGS, data, covariance=genes, integration="ep")


@pytest.fixture(scope="module")
def slopes():
    data = coxnb.simulate.trial(centres=40, patients=8, centre_sd=1.0, interaction_sd=0.9, seed=2)
    return data, coxme("Surv(time, status) ~ trt + (1 + trt|centre)", data, integration="ep")


@pytest.mark.parametrize("name", GENERAL)
def test_it_meets_a_dense_calculation_and_annealing(shared, name):
    known = GENERAL[name]
    found = small_groups(shared, name, vfixed=known["theta"]).refine(method="ep")
    assert found.reliable and found.std == 0 and found.n == 0
    assert found.correction == pytest.approx(known["with_pairs"], abs=2e-3)
    assert found.diagnostics.pairs == pytest.approx(
        known["with_pairs"] - known["propagated"], abs=2e-3
    )
    assert abs(found.correction - known["annealed"]) < 0.03 + 2 * known["annealed_se"]


def test_minnbreast(shared):
    people = coxnb.datasets.load("minnbreast")
    women = people[(people.sex == "F") & (people.proband == 0)]
    genes = 2 * coxnb.kinship(people.id, people.fatherid, people.motherid)
    with pytest.warns(ApproximationWarning, match=r"from 0\.900 to roughly 1\.[123]"):
        fit = coxme("Surv(endage, cancer) ~ I(parity > 0) + (1|id)", women, covariance=genes)
    assert fit.refit(vfixed=0.81).refine(method="ep").correction == pytest.approx(3.071, abs=3e-3)
    check = fit.check_laplace()
    assert (check.method, check.verdict) == ("ep", "poor") and "integration='ep'" in check.advice
    assert check.variances.corrected["id"] ** 0.5 == pytest.approx(1.26, abs=0.02)


@pytest.mark.parametrize(
    ("random", "ties"), [("(1|g) + (1|h)", "efron"), ("(1 + x|g)", "breslow"), ("(1|h/g)", "efron")]
)
def test_it_treats_every_complication_at_once(random, ties):
    data = awkward(240, 80, ties)[1].assign(h=lambda d: d.index % 16)
    data["status"] &= data.stop < 14
    keys = {"(1|g) + (1|h)": "g h", "(1 + x|g)": "g x|g 1,x|g", "(1|h/g)": "h h/g"}[random]
    fit = coxme(
        ALL_IN + random, data, weights="w", ties=ties, vfixed=dict.fromkeys(keys.split(), 0.6)
    )
    exact, sampled = fit.refine(method="ep"), fit.refine(method="annealed", steps=100, seed=1)
    assert exact.reliable and sampled.reliable and exact.correction > 10 * sampled.std
    assert abs(exact.correction - sampled.correction) < 0.01 + 3 * sampled.std


@pytest.mark.parametrize("way", ["krylov", "sampled"])
def test_the_ways_to_the_determinant_agree(monkeypatch, way):
    data = awkward(300, 100)[1].assign(h=lambda d: d.index % 9, s=lambda d: d.index % 5)
    options = {"vfixed": {"g": 0.5, "h": 0.3}, "integration": "ep"}
    hazard = "coxnb.engine.integrals.hazard"
    monkeypatch.setattr(f"{hazard}.QUICK_DENSE", 1e9)
    with collect_warnings():
        dense = coxme(ALL_IN + "(1|g) + (1|h)", data, **options)
        monkeypatch.setattr(f"{hazard}.QUICK_DENSE", 0)
        monkeypatch.setattr(f"{hazard}.MOST_DENSE", 0)
        monkeypatch.setattr(f"{hazard}.MOST_STEPS", 300 if way == "krylov" else 4)
        other = coxme(ALL_IN + "(1|g) + (1|h)", data, **options)
    tolerance = 1e-4 if way == "krylov" else 0.01
    assert other.loglik.integrated == pytest.approx(dense.loglik.integrated, abs=tolerance)
    np.testing.assert_allclose(other.ranef().se, dense.ranef().se, rtol=3e-3)


def test_with_one_intercept_it_is_quadrature():
    first, second = fitted("cgd", integration="ep"), fitted("cgd", integration="quadrature")
    assert first.loglik.integrated == second.loglik.integrated and first.integration == "ep"
    assert first.coef.equals(second.coef) and first.se.equals(second.se)
    # An identity matrix, and a second term without variance, change nothing
    data = coxnb.datasets.load("cgd")
    same = coxnb.Relatedness(np.eye(128), data.id.unique())
    for formula, options in [
        ("", {"covariance": same}),
        ("+ (1|center)", {"vfixed": {"center": 0}}),
    ]:
        other = coxme(first.formula + formula, data, integration="ep", **options)
        assert other.loglik.integrated == pytest.approx(first.loglik.integrated, abs=1e-5)
        np.testing.assert_allclose(other.se, first.se, rtol=2e-3)


def test_a_pedigree_gives_what_its_matrix_gives(families):
    data, _, fit = families
    pedigree = coxnb.Pedigree(data.id, data.father, data.mother)
    other = coxme(SIBLINGS, data, covariance=pedigree, integration="ep")
    assert other.loglik.integrated == pytest.approx(fit.loglik.integrated, abs=1e-3)
    np.testing.assert_allclose(other.ranef("id"), fit.ranef("id"), atol=3e-3)


def test_the_fit_is_the_maximum_and_its_errors_are_the_curvature(families):
    data, genes, fit = families
    assert fit.converged and true(fit) == pytest.approx(fit.loglik.integrated, abs=1e-6)
    drops = []
    for move in (-0.4, 0.4):  # in standard errors, with the variance estimated anew
        held = data.assign(o=(fit.coef["x"] + move * fit.se["x"]) * data.x)
        other = coxme(SIBLINGS.replace("x", "offset(o)"), held, covariance=genes, integration="ep")
        drops.append(fit.loglik.integrated - other.loglik.integrated)
    assert drops[0] == pytest.approx(drops[1], rel=0.08)
    assert sum(drops) == pytest.approx(0.4**2, rel=0.01)
    for factor in (0.99, 1.01):
        assert fit.refit(vfixed=factor * fit.theta).loglik.integrated < fit.loglik.integrated


def test_effects_predictions_and_residuals_belong_to_the_same_likelihood(families):
    data, genes, fit = families
    effects = fit.ranef("id").estimate.loc[data.id].to_numpy()
    # The score equations hold with means, where a Laplace fit has modes
    expected = fit.theta["id"] * genes.matrix @ fit.residuals().to_numpy()
    np.testing.assert_allclose(effects, expected, atol=1e-4)
    lp = fit.predict(reference="zero")
    np.testing.assert_allclose(lp, fit.coef["x"] * data.x + effects, atol=1e-9)
    plain = coxnb.coxph("Surv(time, status) ~ offset(lp)", data.assign(lp=lp))
    assert fit.loglik.fitted == pytest.approx(plain.loglik.fitted)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit) and "propagation" in str(fit)


def test_refit_keeps_what_was_fixed_only_with_another_integration():
    fit = fitted("cgd", vfixed=0.3, hessian="coxme")
    kept, freed = fit.refit(integration="ep"), fit.refit(integration="ep", vfixed={})
    assert kept.theta["id"] == 0.3 and kept.varcorr().fixed.all() and kept.integration == "ep"
    assert freed.theta["id"] == pytest.approx(0.638, abs=1e-3)
    assert kept.refit().theta["id"] == pytest.approx(0.638, abs=1e-3)
    back = freed.refit(integration="laplace")
    assert back.loglik.integrated == pytest.approx(fitted("cgd").loglik.integrated, abs=1e-5)


def test_a_boundary_is_met_exactly_and_anova_uses_the_true_likelihood():
    data = coxnb.datasets.load("trdata")
    both = fitted("trdata", integration="ep")
    one = coxme("Surv(futime, status) ~ trt + (1|site)", data, integration="ep")
    assert both.converged and both.boundary == ("site/trt",)
    assert both.loglik.integrated == pytest.approx(one.loglik.integrated, abs=1e-4)
    assert both.se["trt"] == pytest.approx(one.se["trt"], rel=1e-3)
    cgd = fitted("cgd", integration="ep")
    plain = coxnb.coxph(cgd.formula.replace("+ (1|id)", ""), coxnb.datasets.load("cgd"))
    gain = cgd.loglik.integrated - plain.loglik.fitted
    assert coxnb.anova(plain, cgd).table.chisq.iloc[1] == pytest.approx(2 * gain)


def test_varcorr_has_an_interval_for_every_parameter(slopes):
    fit = slopes[1]
    table = fit.varcorr(level=0.8)
    assert list(table) == [*fit.varcorr(), "lower", "upper"] and fit.converged
    estimates = table.sd.fillna(table.correlation)
    assert ((table.lower < estimates) & (estimates < table.upper)).all()
    for key, value in [
        ("centre", table.upper["centre"] ** 2),
        (table.index[2], table.lower.iloc[2]),
    ]:
        drop = fit.loglik.integrated - fit.refit(vfixed={key: value}).loglik.integrated
        assert 2 * drop == pytest.approx(1.6424, abs=5e-3)


def test_a_correlation_has_a_profile(slopes):
    fit = coxme(slopes[1].formula, slopes[0], vfixed={"centre": 1})
    key = fit.theta.index[2]
    curve = fit.profile(key, grid=[-1, 0, 0.5])
    assert curve.table.columns[0] == "correlation" and curve.method == "ep"
    held = fit.refit(vfixed={"centre": 1, key: 0.5})
    assert curve.table.corrected.iloc[2] == pytest.approx(true(held), abs=1e-3)
    assert "Correlation" in curve.plot().get_xlabel()
    table = fit.varcorr(level=0.95)
    assert table.loc["centre", ["lower", "upper"]].isna().all()
    assert curve.confint() == pytest.approx(tuple(table.loc[key, ["lower", "upper"]]), abs=1e-3)


def test_the_range_of_a_kernel_has_a_fit_and_an_interval():
    rng = np.random.default_rng(5)
    places = pd.DataFrame({"km": np.arange(30.0)})
    effects = rng.multivariate_normal(
        np.zeros(30), np.exp(-abs(places.values - places.values.T) / 3)
    )
    place = np.arange(240) % 30
    data = pd.DataFrame({"place": place, "time": rng.exponential(np.exp(-effects[place]))})
    kernel = coxnb.Kernel.exponential(places, labels=places.index)
    data["status"] = data.time < 2
    fit = coxme("Surv(time, status) ~ (1|place)", data, covariance=kernel, integration="ep")
    key = fit.theta.index[1]
    curve = fit.profile(key, grid=[1, fit.theta[key]])
    assert curve.table.corrected.iloc[1] == pytest.approx(fit.loglik.integrated, abs=1e-4)
    assert curve.table.columns[0] == "value" and curve.plot().get_xscale() == "log"
    low, high = curve.confint(level=0.5)
    drop = fit.loglik.integrated - fit.refit(vfixed={key: high}).loglik.integrated
    assert low < fit.theta[key] and 2 * drop == pytest.approx(0.4549, abs=2e-3)


@pytest.mark.parametrize("budget", [1, 10, 16])
def test_a_search_that_runs_out_of_sweeps_says_so(monkeypatch, budget):
    monkeypatch.setattr("coxnb.engine.integrals.surface.SWEEPS_EACH", budget / 2)
    monkeypatch.setattr("coxnb.engine.integrals.surface.SWEEPS_EACH_COEFFICIENT", 0)
    with pytest.warns(coxnb.ConvergenceWarning):
        assert not fitted("cgd").refit(integration="ep").converged


def test_it_doubts_itself_in_tiny_strata():
    data = coxnb.simulate.trial(centres=20, patients=6, seed=1).assign(s=lambda d: d.index // 2)
    formula, theta = (
        "Surv(time, status) ~ trt + (1|centre/trt) + strata(s)",
        {"centre": 1, "centre/trt": 1},
    )
    fit = coxme(formula, data, vfixed=theta)
    with pytest.warns(ApproximationWarning, match="at risk together.*annealed"):
        assert not fit.refine(method="ep").reliable
    with pytest.warns(ApproximationWarning, match="propagation may be inaccurate"):
        fit.refit(integration="ep")
    assert fit.check_laplace(seed=1).method == "annealed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("cgd").refine(method="annealed", steps=10**10), "steps"),
        (lambda: fitted("cgd").refine(method="annealed", n=10**5, steps=10**6), "hours"),
        (lambda: fitted("cgd").profile(method="annealed", steps=10**10), "steps"),
        (lambda: fitted("cgd").refit(integration="EP"), "Did you mean 'ep'"),
        (lambda: fitted("cgd").refit(integration="ep", vfixed=1e6), "at most"),
        (lambda: fitted("trdata").refit(integration="quadrature"), "integration='ep'"),
        (lambda: fitted("cgd").varcorr(level=95), "level"),
        (lambda: fitted("cgd").profile("ID"), "Did you mean 'id'"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
