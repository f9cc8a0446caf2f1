"""Mixed models against R's coxme and against the maximum of the exact Laplace approximation."""

import json
from pathlib import Path

import numpy as np
import pytest

import coxnb

MODELS = json.loads((Path(__file__).parent / "reference/coxme.json").read_text())["models"]
ONE_INTERCEPT = [
    name
    for name, m in MODELS.items()
    if all(k.isalpha() for k in m["exact"]["theta"]) and len(m["exact"]["theta"]) == 1
]

pytestmark = pytest.mark.filterwarnings("ignore:.*effective degrees of freedom")


@pytest.fixture
def fit_of(request):
    def fit(name, **options):
        model = MODELS[name]
        if model["data"] == "eortc":
            request.getfixturevalue("shared")
        data = coxnb.datasets.load(model["data"])
        if name == "retinopathy":  # the reference read a CSV, which puts the levels in A-Z order
            data["type"] = data["type"].astype(str)
        return coxnb.coxme(
            model["formula"], data, ties=model["ties"], weights=model.get("weights"), **options
        )

    return fit


def assert_close(fit, expected, *, integrated, coef, se, edf):
    assert fit.converged and (fit.n, fit.n_events) == (expected["n"], expected["n_events"])
    assert fit.loglik.null == pytest.approx(expected["loglik"]["null"], abs=1e-6)
    assert fit.loglik.integrated == pytest.approx(expected["loglik"]["integrated"], abs=integrated)
    assert (np.abs(fit.coef - expected["coef"]) / expected["se"]).max() < coef
    np.testing.assert_allclose(fit.se, expected["se"], rtol=se)
    assert fit.edf == pytest.approx(expected["edf"], rel=edf)


@pytest.mark.parametrize("name", MODELS)
def test_free_fit(fit_of, name):
    fit, expected = fit_of(name), MODELS[name]["exact"]
    assert_close(fit, expected, integrated=1e-3, coef=0.01, se=0.005, edf=0.005)
    assert list(fit.theta.index) == list(expected["theta"])
    for key, value in expected["theta"].items():
        if "," in key:
            assert fit.theta[key] == pytest.approx(value, abs=0.05)
        elif value < 1e-9:
            assert fit.theta[key] == 0 and key in fit.boundary
        else:
            assert fit.theta[key] == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize(
    ("name", "block"), [*((name, "exact") for name in MODELS), ("colon", "exact_at_fixed_theta")]
)
def test_fixed_variances(fit_of, name, block):
    expected = MODELS[name][block]
    fit = fit_of(name, vfixed=expected["theta"])
    integrated = 1e-6 if len(fit.ranef()) <= 500 else 1e-3
    assert_close(fit, expected, integrated=integrated, coef=1e-4, se=1e-4, edf=1e-3)
    assert fit.loglik.fitted == pytest.approx(expected["loglik"]["fitted"], abs=1e-4)


@pytest.mark.parametrize("name", ONE_INTERCEPT)
def test_sparse_approximation_of_r(fit_of, name):
    expected = MODELS[name]["coxme_default"]
    fit = fit_of(name, vfixed=expected["theta"], hessian="coxme")
    if name == "colon":  # R stops its inner loop early here
        assert fit.loglik.integrated == pytest.approx(expected["loglik"]["integrated"], abs=0.01)
    else:
        assert_close(fit, expected, integrated=1e-3, coef=0.01, se=0.005, edf=0.005)


def test_printed_tests_are_those_of_the_paper(fit_of):
    at_his_variances = fit_of("trdata", vfixed=MODELS["trdata"]["coxme_default"]["theta"]).tests()
    assert at_his_variances.loc["penalized"].round(2).tolist() == [165.49, 4.01, 0, 157.47, 140.72]
    integrated = fit_of("eortc_nested").tests().loc["integrated"]
    assert integrated.round(1).tolist() == [242.3, 3, 0, 236.3, 220.4]


@pytest.fixture
def minnbreast(shared):
    people = coxnb.datasets.load("minnbreast")
    women = people[(people.sex == "F") & (people.proband == 0)]
    return people, women.assign(parous=(women.parity > 0).where(women.parity.notna()).astype(float))


def test_minnbreast_by_family(minnbreast):
    fit = coxnb.coxme(
        "Surv(endage, cancer) ~ parous + (1|famid)",
        minnbreast[1],
        hessian="coxme",
        vfixed=0.1696417,
    )
    assert (fit.n, fit.n_events) == (9421, 782)
    assert fit.loglik.null == pytest.approx(-6690.462249, abs=1e-6)
    assert fit.loglik.integrated == pytest.approx(-6676.826766, abs=1e-3)  # R coxme 2.2-22
    assert fit.coef["parous"] == pytest.approx(-0.3437546, abs=1e-5)


def test_minnbreast_by_kinship(minnbreast):
    people, women = minnbreast
    covariance = {"id": 2 * coxnb.kinship(people.id, people.fatherid, people.motherid)}
    formula = "Surv(endage, cancer) ~ parous + (1|id)"
    fixed = coxnb.coxme(formula, women, covariance=covariance, vfixed=0.8091712)
    assert fixed.loglik.integrated == pytest.approx(-6671.378886, abs=1e-3)  # dense, full Hessian
    assert fixed.coef["parous"] == pytest.approx(-0.3602376, abs=1e-5)
    assert fixed.se["parous"] == pytest.approx(0.1098306, rel=1e-4)
    free = coxnb.coxme(formula, women, covariance=covariance)
    assert free.theta["id"] == pytest.approx(0.8091712, rel=0.01)  # R coxme 2.2-22
    assert free.loglik.integrated >= fixed.loglik.integrated
