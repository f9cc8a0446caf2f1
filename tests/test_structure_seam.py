"""A covariance structure that the package has never heard of works without any other change."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from textbook import laplace, random_rows

import coxnb
from coxnb.design.covariances import Covariance
from coxnb.engine.covariance.parameterisation import Parameter
from coxnb.engine.covariance.structure import Structure

PERIODS = 25
LAGS = np.abs(np.arange(PERIODS)[:, None] - np.arange(PERIODS))
FORMULA = "Surv(stop, status) ~ x + (1|period)"


class Autoregressive(Structure):
    def __init__(self, design, key):
        self.design, self.blocks = design, np.zeros(PERIODS, dtype=int)
        self.parameters = Parameter(key), Parameter(f"{key}:rho", "shape", -1, 1, start=0.3)

    def factor(self, theta):
        new = np.where(np.arange(PERIODS) == 0, 1, np.sqrt(1 - theta[1] ** 2))
        return np.sqrt(theta[0]) * np.tril(theta[1] ** LAGS) * new


class InOrder(Covariance):
    def structure(self, design, levels, key):
        return Autoregressive(design, key)


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(2)
    rows, period, x = random_rows(rng, 250), np.arange(250) % PERIODS, rng.normal(size=250)
    eta = rng.multivariate_normal(np.zeros(PERIODS), 0.7**LAGS)[period] + x / 2
    rows.stop = np.ceil(rng.exponential(3 * np.exp(-eta)))
    data = pd.DataFrame({"stop": rows.stop, "status": rows.status, "x": x, "period": period})
    return rows, data, coxnb.coxme(FORMULA, data, covariance=InOrder())


def test_it_reaches_the_maximum_of_a_dense_calculation(problem):
    rows, data, fit = problem

    def loss(theta):
        z = np.eye(PERIODS)[data.period]
        return -laplace(rows, data[["x"]].to_numpy(), z, theta[0] * theta[1] ** LAGS).integrated

    best = minimize(loss, [0.5, 0.5], bounds=[(0.01, 9), (-0.99, 0.99)], options={"eps": 1e-5})
    assert fit.converged and fit.loglik.integrated == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.theta, best.x, rtol=0.01)


def test_its_parameters_reach_the_tables_and_options(problem):
    _, data, fit = problem
    assert fit.varcorr().value["period:rho"] == fit.theta["period:rho"] and "rho" in str(fit)
    assert fit.tidy().kind.tolist() == ["fixed", "variance", "shape"]
    assert fit.glance().parameters.item() == 3 and fit.median_hazard_ratio() > 1
    apart, plain = fit.refit(vfixed={"period:rho": 0}), coxnb.coxme(FORMULA, data)
    assert apart.loglik.integrated == pytest.approx(plain.loglik.integrated, abs=1e-6)
    assert fit.profile(grid=[0.5, 1], correct=False).table.laplace.max() < fit.loglik.integrated
    with pytest.raises(coxnb.InputError, match="from -1 to 1"):
        fit.refit(vfixed={"period:rho": 2})
