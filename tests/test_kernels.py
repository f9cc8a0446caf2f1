"""`Kernel` and large dense matrices, against the textbook's dense calculation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from textbook import laplace, random_rows

import coxnb
from coxnb import CoxnbWarning, InputError, Kernel, Relatedness
from coxnb.common import memory
from coxnb.common.errors import collect_warnings
from coxnb.engine.covariance import full

FORMULA = "Surv(stop, status) ~ x + (1|g)"


def study(seed, sigma, n, **complications):
    """Rows whose groups, labelled from 0, have effects with the covariance `sigma`."""
    rng = np.random.default_rng(seed)
    rows, g, x = random_rows(rng, n, **complications), np.arange(n) % len(sigma), rng.normal(size=n)
    eta = rng.multivariate_normal(np.zeros(len(sigma)), sigma, method="eigh")[g] + x / 2
    rows.stop = rows.start + np.ceil(rng.exponential(3 * np.exp(-eta)).clip(0, 15))
    data = pd.DataFrame(
        {"stop": rows.stop, "status": rows.status, "x": x, "g": g, "s": rows.strata}
    )
    return data, lambda at: laplace(rows, x[:, None], np.eye(len(sigma))[g], at)


POINTS = np.random.default_rng(0).uniform(0, 100, (30, 2))
KM = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
LAGS = np.abs(np.subtract.outer(range(30), range(30)))


def powered(reach, power):
    return np.exp(-((KM / reach) ** power))


KERNELS = {
    "ar1": (Kernel.ar1(range(30)), lambda rho: rho**LAGS, [0.7]),
    "exponential": (Kernel.exponential(POINTS, labels=range(30)), lambda r: np.exp(-KM / r), [25]),
    "own": (
        Kernel(powered, range(30), parameters={"reach": (1, 200), "power": (0.5, 1, 2)}),
        powered,
        [25, 1.5],
    ),
}


def kernel_gaps(seed):
    """For a random study: the error at the estimate, what is left to gain, and if it converged."""
    rng = np.random.default_rng(seed)
    kernel, function, truth = list(KERNELS.values())[seed % 3]
    truth = [truth[0] * rng.uniform(0.1, 1.4), *truth[1:]]
    data, slow = study(seed, rng.choice([0.05, 0.3, 1]) * function(*truth), rng.choice([90, 210]))
    with collect_warnings():
        fit = coxnb.coxme(FORMULA, data, covariance={"g": kernel})
        key, (lower, _, upper) = fit.theta.index[1], kernel.parameters.iloc[0]
        grid = np.geomspace(lower, upper, 7) if lower > 0 else np.linspace(lower, upper, 7)
        best = max(fit.refit(vfixed={key: value}).loglik.integrated for value in grid)
    there = slow(fit.theta.iloc[0] * function(*fit.theta.iloc[1:])).integrated
    return abs(fit.loglik.integrated - there), best - fit.loglik.integrated, fit.converged


@pytest.mark.parametrize("seed", [0, 1, 2, 47, 86])  # the last two peak where a shape ends
def test_no_other_shape_is_better_and_the_height_is_the_textbooks(seed):
    error, gain, converged = kernel_gaps(seed)
    assert converged and error < 1e-6 and gain < 1e-4


def test_a_kernel_reaches_the_maximum_of_a_dense_calculation():
    data, slow = study(1, np.exp(-KM / 25), 120)
    fit = coxnb.coxme(FORMULA, data, covariance={"g": KERNELS["exponential"][0]})

    def loss(logs):
        return -slow(np.exp(logs[0] - KM / np.exp(logs[1]))).integrated

    best = minimize(loss, [0, 3], method="L-BFGS-B", options={"eps": 1e-5})
    assert fit.loglik.integrated == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.theta[["g", "g:range"]], np.exp(best.x), rtol=0.01)


@pytest.fixture(scope="module")
def spatial():
    data, slow = study(1, np.exp(-KM / 25), 210)
    return data, slow, coxnb.coxme(FORMULA, data[data.g > 1], covariance=KERNELS["exponential"][0])


def test_a_fixed_shape_is_a_known_matrix_also_for_places_without_data(spatial):
    data, _, fit = spatial
    fixed = pickle.loads(pickle.dumps(fit)).refit(vfixed={"g": 0.8, "g:range": 12})
    known = coxnb.coxme(
        FORMULA, data[data.g > 1], covariance=Relatedness(np.exp(-KM / 12), range(30)), vfixed=0.8
    )
    assert fixed.loglik.integrated == pytest.approx(known.loglik.integrated, abs=1e-6)
    pd.testing.assert_frame_equal(
        *(f.survival(data[:4], times=[2]) for f in (fixed, known)), atol=1e-6
    )
    with pytest.raises(InputError, match="g:range"):
        fit.refit(vfixed={"g:range": 0})


def test_the_explorer_has_a_slider_for_the_shape(spatial):
    explorer = coxnb.widgets.variance_explorer(spatial[2])
    explorer.move(**{"g:range": 10})
    assert (
        explorer.fit.theta["g:range"] == pytest.approx(10)
        and explorer.controls["fix g:range"].value
    )
    assert explorer.fit.loglik.integrated == pytest.approx(
        spatial[2].refit(vfixed={"g:range": 10}).loglik.integrated, abs=1e-5
    )


@pytest.mark.parametrize("rank", [150, 700])
def test_a_large_dense_matrix_singular_or_not(rank):
    markers = np.random.default_rng(rank).normal(size=(320, rank))
    matrix = np.corrcoef(markers - markers.mean(axis=0))
    data, slow = study(2, matrix, 320, strata=2)
    formula, given = FORMULA + " + strata(s)", Relatedness(matrix[::-1, ::-1], range(319, -1, -1))
    fit = coxnb.coxme(formula, data, covariance=given)
    there = slow(fit.theta.g * matrix)
    assert fit.converged and fit.loglik.integrated == pytest.approx(there.integrated, abs=1e-5)
    np.testing.assert_allclose([fit.se.x, fit.edf], [there.se[0], there.edf], rtol=1e-6)
    assert all(slow(k * fit.theta.g * matrix).integrated < there.integrated for k in (0.98, 1.02))


@pytest.mark.parametrize("others", [5, 200])
def test_the_precision_gives_what_the_root_does_beside_another_term(monkeypatch, spatial, others):
    data, fits = spatial[0].assign(h=np.arange(210) // 2 % others), []
    for large in (300, 2):
        monkeypatch.setattr(full, "LARGE", large)
        kernel, fixed = KERNELS["ar1"][0], {"g": 0.5, "g:rho": -0.4, "h": 0.2}
        fits.append(coxnb.coxme(FORMULA + " + (1|h)", data, covariance={"g": kernel}, vfixed=fixed))
    assert fits[0].loglik.integrated == pytest.approx(fits[1].loglik.integrated, abs=1e-6)
    assert fits[0].edf == pytest.approx(fits[1].edf, abs=1e-5)
    pd.testing.assert_frame_equal(fits[0].ranef(), fits[1].ranef(), atol=1e-6)
    pd.testing.assert_frame_equal(*(f.slices("g", levels=[3]).table for f in fits), atol=1e-5)


def test_a_dense_matrix_that_cannot_be_held_points_to_pedigree(monkeypatch):
    matrix, data = Relatedness(np.eye(400) + 0.1, range(400)), study(0, np.eye(400), 400)[0]
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**23)
    with pytest.raises(InputError, match=r"400 members.*coxnb.Pedigree"):
        coxnb.coxme(FORMULA, data, covariance=matrix)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: np.eye(30) + a * (LAGS == 1), r"At a=0\.75, .*negative eigenvalue"),
        (lambda a: np.triu(a**LAGS), r"a=0\.75 is not symmetric"),
        (lambda a: np.where(LAGS == 4, np.nan, a**LAGS), r"missing .* a=0\.75"),
        (lambda a: np.eye(29), r"a=0\.75 has the shape \(29, 29\)"),
        (lambda a: None, r"a=0\.75 has the shape \(\)"),
        (lambda a: 1 / (a - 0.75), r"failed at a=0\.75"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused_with_the_values(spatial, function, message):
    with pytest.raises(InputError, match=message):
        coxnb.coxme(
            FORMULA, spatial[0], covariance=Kernel(function, range(30), parameters={"a": (0.5, 1)})
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Kernel(powered, "ab", parameters={"reach": (1, 2), "power": (1, 2)}),
            "list of labels",
        ),
        (lambda: Kernel(powered, [1], parameters={"reach": (0, np.inf)}), "finite bounds"),
        (lambda: Kernel(powered, [1], parameters={"reach": (1, 2)}), "missing .* 'power'"),
        (lambda: Kernel(KM, [1], parameters={"reach": (1, 2)}), "Relatedness"),
        (lambda: Kernel.ar1([0, 2, 5]), "whole number of steps"),
        (lambda: Kernel.ar1(["a", "b", "a"]), "duplicates"),
        (lambda: Kernel.ar1([3, 3]), "two different periods"),
        (
            lambda: Kernel.exponential({"a": (0, 1), "b": (2, np.nan)}),
            "missing or infinite for 'b'",
        ),
        (
            lambda: Kernel.exponential(
                pd.DataFrame({"town": ["a", "b"], "x": [1, 2]}), labels=[1, 2]
            ),
            "'town'",
        ),
    ],
)
def test_bad_kernels(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_labels_are_read_as_times_and_matched_by_name():
    def first_row(kernel):
        return kernel.to_frame(rho=0.5).iloc[0].tolist()

    assert first_row(Kernel.ar1(pd.Series([2000, 2010, 2005, 2000]))) == [1, 0.25, 0.5]
    assert first_row(Kernel.ar1(["May", "June", "July"])) == [1, 0.5, 0.25]
    assert first_row(Kernel.ar1(pd.to_datetime(["2020-01-01", "2020-03-01", "2020-02-01"]))) == [
        1,
        0.25,
        0.5,
    ]
    with pytest.warns(CoxnbWarning, match="unevenly"):
        assert first_row(Kernel.ar1([1, 2, 4])) == [1, 0.5, 0.125]
    assert first_row(Kernel.ar1([1, 2, 4], times=range(3))) == [1, 0.5, 0.25]
    with pytest.warns(CoxnbWarning, match="no labels"):
        Kernel.exponential(POINTS)
    turned = Kernel(
        lambda rho: pd.DataFrame([[2, rho], [rho, 1]], ["b", "a"], ["b", "a"]),
        ["a", "b"],
        parameters={"rho": (0, 1)},
    )
    assert first_row(turned) == [1, 0.5]


def test_the_search_converges_where_a_trend_takes_rho_to_its_bound():
    data = study(0, 0.3 * np.outer(*[np.linspace(-2, 2, 30)] * 2), 300)[0]
    fit = coxnb.coxme(
        FORMULA, data.assign(stop=data.stop * np.exp(data.g / 10)), covariance=KERNELS["ar1"][0]
    )
    assert fit.converged and fit.boundary == ("g:rho",) and len(fit.trace) < 100
