"""Refits, profiles, slices, and fits by quadrature."""

import numpy as np
import pandas as pd
import pytest
from sample_fits import ALL_IN, PAIRS, awkward, fitted, pairs
from textbook import partial_likelihood

import coxnb
from coxnb import ApproximationWarning, InputError, coxme

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*effective degrees of freedom", "ignore:.*takes them as counts"
)


def test_a_quadrature_fit_is_the_maximum_and_its_errors_are_the_curvature():
    data = pairs(1.2).assign(trt=lambda d: 1.0 * (d.trt + d.centre % 3))
    data["time"] *= np.exp(-data.trt)
    fit = coxme(PAIRS, data, integration="quadrature")
    assert fit.converged and fit.integration == "quadrature"
    assert fit.theta["centre"] > 1.05 * coxme(PAIRS, data).theta["centre"]
    drops = []
    for move in (-0.3, 0.3):  # in standard errors, with the variance estimated anew
        held = data.assign(o=(fit.coef["trt"] + move * fit.se["trt"]) * data.trt)
        other = coxme(PAIRS.replace("trt", "offset(o)"), held, integration="quadrature")
        drops.append(fit.loglik.integrated - other.loglik.integrated)
    assert drops[0] == pytest.approx(drops[1], rel=0.05)
    assert sum(drops) == pytest.approx(0.3**2, rel=0.005)
    assert fit.se["trt"] > 1.02 * fit.refit(vfixed=fit.theta).se["trt"]  # which omits that


def test_the_effects_of_a_quadrature_fit_belong_to_its_coefficients():
    data, fit = coxnb.datasets.load("cgd"), fitted("cgd", integration="quadrature")
    effects = fit.ranef("id").estimate
    np.testing.assert_allclose(
        fit.residuals().groupby(data.id).sum(), effects / fit.theta["id"], atol=1e-6
    )
    found = fit.refine(method="quadrature")
    assert found.laplace + found.correction == pytest.approx(fit.loglik.integrated, abs=1e-6)
    check = fit.check_laplace()
    assert check.variances.laplace["id"] == pytest.approx(fitted("cgd").theta["id"], rel=1e-3)
    low, high = fit.profile(grid=[0.8]).confint()
    for sd in (low, high):
        drop = fit.loglik.integrated - fit.refit(vfixed=sd**2).loglik.integrated
        assert 2 * drop == pytest.approx(3.8415, abs=2e-3)


def test_a_quadrature_fit_on_the_boundary_is_the_cox_fit():
    data = pairs(0, seed=3, centres=60).assign(
        centre=lambda d: np.minimum(r := d.time.rank(method="first"), 121 - r)
    )
    fit, plain = (
        coxme(PAIRS, data, integration="quadrature"),
        coxnb.coxph("Surv(time, status) ~ trt", data),
    )
    assert fit.converged and fit.boundary == ("centre",)
    assert fit.loglik.integrated == pytest.approx(plain.loglik.fitted, abs=1e-5)
    assert fit.se["trt"] == pytest.approx(plain.se["trt"], rel=1e-3)


def test_refit_replaces_what_was_fixed_and_leaves_the_fit_alone():
    fit = fitted("trdata")
    before, held = str(fit), fit.refit(vfixed={"site/trt": 0.3})
    fresh = coxme(fit.formula, coxnb.datasets.load("trdata"), vfixed={"site/trt": 0.3})
    assert held.loglik.integrated == pytest.approx(fresh.loglik.integrated, abs=1e-6)
    assert held.refit(vfixed={"site": 1}).varcorr().fixed.tolist() == [False, True]
    np.testing.assert_allclose(held.refit().theta, fit.theta, rtol=2e-3)
    assert str(fit) == before


def test_profiles_estimate_the_other_parameters_and_respect_the_boundary():
    fit = fitted("trdata")
    curve = fit.profile("site/trt", grid=[0.3, 0, 0.15], method="annealed", seed=1)
    assert curve.method == "annealed" and curve.table.reliable.all()
    for sd, value in zip(curve.table.sd, curve.table.laplace, strict=True):
        assert value == pytest.approx(
            fit.refit(vfixed={"site/trt": sd**2}).loglik.integrated, abs=1e-5
        )
    low, high = curve.confint(level=0.9)
    drop = fit.loglik.integrated - fit.refit(vfixed={"site/trt": high**2}).loglik.integrated
    assert low == 0 and 2 * drop == pytest.approx(2.7055, abs=1e-3)
    assert curve.confint(level=0.9, corrected=True) == pytest.approx((low, high), abs=0.005)
    with pytest.raises(InputError, match="beyond the grid"):
        curve.confint(level=0.999, corrected=True)
    assert curve.plot().containers[0].has_yerr


def test_a_profile_does_not_depend_on_the_grid_or_on_a_fixed_value():
    curve = fitted("cgd").profile()
    low, high = curve.confint()
    assert (
        curve.table.sd.min() < low < high < curve.confint(corrected=True)[1] < curve.table.sd.max()
    )
    other = fitted("cgd", vfixed=0).profile("id", grid=[2], correct=False)
    assert other.confint() == pytest.approx((low, high), abs=1e-4)
    with pytest.raises(InputError, match="correct=True"):
        other.confint(corrected=True)
    with pytest.warns(ApproximationWarning, match="1 of the 2"):
        doubtful = fitted("cgd").profile(grid=[0.3, 3], method="control", seed=1)
    assert "Not reliable" in doubtful.plot().get_legend_handles_labels()[1]


def test_an_interval_may_have_no_upper_limit():
    data = pd.DataFrame({"time": np.arange(1, 61), "status": 1, "g": np.arange(60) // 20})
    low, high = coxme("Surv(time, status) ~ (1|g)", data).profile(correct=False).confint()
    assert low > 1 and high == np.inf


@pytest.mark.parametrize(("key", "column"), [("g", 2), ("x|g", 3)])
def test_slices_meet_the_textbook(key, column):
    rows, data = awkward(60, 4)
    theta = {"g": 0.5, "x|g": 0.2, "1,x|g": 0.6}
    fit = coxme(ALL_IN + "(1 + x|g)", data, weights="w", vfixed=theta)
    z = np.repeat(np.eye(4)[data.g], 2, axis=1) * np.tile(np.c_[np.ones(60), data.x], 4)
    link = 0.6 * np.sqrt(0.1)
    precision = np.kron(np.eye(4), np.linalg.inv([[0.5, link], [link, 0.2]]))
    mode, fixed = fit.ranef().estimate.to_numpy(), (data.o + fit.coef["x"] * data.x).to_numpy()
    top, _, information = partial_likelihood(rows, fixed + z @ mode, z)
    for row in fit.slices(key, levels=[1], grid=[-1, 2]).table.itertuples():
        b = np.where(np.arange(8) == column, row.b, mode)
        value = partial_likelihood(rows, fixed + z @ b, z)[0] - b @ precision @ b / 2
        assert row.penalized == pytest.approx(value - top + mode @ precision @ mode / 2)
        assert row.quadratic == pytest.approx(
            -(b - mode) @ (information + precision) @ (b - mode) / 2
        )


def test_a_profile_says_when_it_finds_a_higher_peak_than_the_fit(monkeypatch):
    monkeypatch.setattr("coxnb.engine.laplace.maximum._other_starts", lambda *_: [])
    sizes = [400, 400, 400, 8]  # three large groups that are alike, and a small one that is not
    g = np.repeat(range(4), sizes)
    time = -np.log(np.concatenate([(np.arange(n) + 0.5) / n for n in sizes]))
    data = pd.DataFrame({"g": g, "time": time / np.where(g == 3, 6, 1)})
    lower = coxme("Surv(time) ~ (1|g)", data, vinit=1)
    with pytest.warns(coxnb.ConvergenceWarning, match=r"more than one peak.*vinit=\{'g': 0\}"):
        lower.profile(grid=[0, 0.5, 1], correct=False)
    assert coxme("Surv(time) ~ (1|g)", data, vinit=0).loglik.integrated > lower.loglik.integrated
