"""The engine against the textbook calculation, on random problems."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import block_diag
from textbook import laplace, partial_likelihood, random_rows

from coxnb.common.sorting import order_of, ranks
from coxnb.engine.algebra import blocks
from coxnb.engine.covariance.correlated import Correlated
from coxnb.engine.covariance.independent import Independent
from coxnb.engine.covariance.known import Known
from coxnb.engine.covariance.structure import group_design
from coxnb.engine.laplace import pattern
from coxnb.engine.laplace.objective import MixedModel
from coxnb.engine.laplace.uncertainty import uncertainty
from coxnb.engine.partial.likelihood import Likelihood
from coxnb.engine.partial.newton import fit_cox
from coxnb.engine.partial.risk import risk_sets

seeds = st.integers(0, 2**32 - 1)
complications = st.fixed_dictionaries(
    {
        "times": st.sampled_from([3, 12, 10_000]),
        "strata": st.sampled_from([1, 3, 20]),
        "delayed": st.booleans(),
        "weighted": st.booleans(),
        "ties": st.sampled_from(["efron", "breslow"]),
    }
)


def sets_of(rows):
    options = {key: getattr(rows, key) for key in ("start", "strata", "weights", "ties")}
    return risk_sets(rows.stop, rows.status, **options)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(seeds, complications, st.sampled_from([1, 10, 30, 3000]))
def test_likelihood_is_the_textbook_one_at_any_range_of_risks(seed, options, span):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, 60, **options)
    eta, x = rng.uniform(-span, span, 60), rng.normal(size=(60, 3))
    value, score, information = partial_likelihood(rows, eta, x)
    found = Likelihood(sets_of(rows), eta)
    assert found.value == pytest.approx(value, rel=1e-9, abs=1e-8)
    np.testing.assert_allclose(x.T @ found.gradient, score, atol=1e-7)
    np.testing.assert_allclose(found.information(x), information, atol=1e-7)
    np.testing.assert_allclose(x.T @ found.curvature(x), information, atol=1e-7)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(seeds, complications)
def test_score_and_hessian_match_finite_differences(seed, options):
    rng = np.random.default_rng(seed)
    sets = sets_of(random_rows(rng, 80, **options))
    eta, v, h = rng.normal(size=80), rng.normal(size=80), 1e-5
    here, above, below = (Likelihood(sets, eta + step * v) for step in (0, h, -h))
    assert here.gradient @ v == pytest.approx((above.value - below.value) / (2 * h), abs=1e-6)
    change = (below.gradient - above.gradient) / (2 * h)
    np.testing.assert_allclose(here.curvature(v), change, atol=1e-7)


def test_a_hundred_thousand_strata_with_risks_of_every_size():
    rng = np.random.default_rng(0)
    eta = rng.uniform(-30, 30, (100_000, 2))
    stop, pair = np.tile([1.0, 2.0], 100_000), np.arange(200_000) // 2
    found = Likelihood(risk_sets(stop, stop == 1, strata=pair), eta.ravel())
    log_share = eta[:, 0] - np.logaddexp(eta[:, 0], eta[:, 1])
    assert found.value == pytest.approx(log_share.sum(), rel=1e-13)
    np.testing.assert_allclose(found.expected[::2], np.exp(log_share), rtol=1e-12)


def random_term(kind, rng, rows):
    """A term, a value of its parameters, and the covariance matrix that they mean."""
    n = len(rows.stop)
    variance = rng.choice([0.0, 0.05, 0.5, 2.0], p=[0.1, 0.3, 0.3, 0.3])
    if kind == "ridge":
        design = group_design(np.zeros(n, int), 1, rng.normal(size=(n, 3)))
        return Independent(design, (kind,)), [variance], variance * np.eye(3)
    if kind == "slopes":
        values = np.column_stack([np.ones(n), rng.normal(size=n)])
        term = Correlated(group_design(rng.integers(35, size=n), 35, values), ("a", "b", "r"), 2)
        rho = rng.choice([-1.0, 0.4])
        cross = rho * np.sqrt(0.3 * variance)
        return term, [variance, 0.3, rho], np.kron(np.eye(35), [[variance, cross], [cross, 0.3]])
    if kind == "known":
        roots = [rng.normal(size=(size, max(size - 1, 1))) / 2 for size in [1, 2, 3, 4, 5] * 6]
        order = rng.permutation(90)
        genes = block_diag(*(root @ root.T for root in roots))[np.ix_(order, order)]
        home = np.kron(np.eye(45), np.ones((2, 2)))[np.ix_(order, order)]
        matrices = {"genes": sparse.csr_array(genes), "home": sparse.csr_array(home)}
        term = Known(group_design(rng.integers(90, size=n), 90), matrices, range(90))
        return term, [variance, 0.2], variance * genes + 0.2 * home
    codes = {
        "fine": np.arange(n) // 2,
        "coarse": np.arange(n) // 20,
        "crossed": rng.integers(9, size=n),
        "within strata": rows.strata * 6 + rng.integers(6, size=n),
    }[kind]
    q = codes.max() + 1
    return Independent(group_design(codes, q), (kind,)), [variance], variance * np.eye(q)


kinds = st.lists(
    st.sampled_from(["fine", "coarse", "crossed", "within strata", "slopes", "ridge", "known"]),
    min_size=1,
    max_size=3,
    unique=True,
)


def random_problem(seed, options, kinds, n=260, span=1):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, n, **options)
    terms, theta, sigmas = zip(*(random_term(kind, rng, rows) for kind in kinds), strict=True)
    x, offset = rng.normal(size=(n, 2)), rng.uniform(-1, 1, n) - span * rows.stop / rows.stop.max()
    z = np.hstack([term.design.toarray() for term in terms])
    expected = laplace(rows, x, z, block_diag(*sigmas), offset)
    return (
        fit_cox(sets_of(rows), x, ["x1", "x2"], offset),
        terms,
        offset,
        np.concatenate(theta),
        expected,
    )


def assert_matches(model, theta, expected, ipl, variances):
    point = model.at(theta)
    spread, scale = uncertainty(point), model.cox.scale
    order = np.concatenate([np.arange(model.layout.q)[span] for span in model.layout.spans])
    assert point.mode.converged
    assert point.integrated == pytest.approx(expected.integrated, abs=ipl)
    assert point.likelihood.value == pytest.approx(expected.fitted, abs=1e-5)
    np.testing.assert_allclose(point.mode.beta / scale, expected.coef, atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(spread.vcov)) / scale, expected.se, rtol=1e-6)
    np.testing.assert_allclose(point.effects[order], expected.effects, atol=1e-6)
    np.testing.assert_allclose(
        spread.variances[order], expected.variances, rtol=variances, atol=1e-9
    )
    assert spread.edf == pytest.approx(expected.edf, rel=variances)
    return point


@settings(max_examples=30, deadline=None, derandomize=True)
@given(seeds, complications, kinds)
@example(75934, {"ties": "breslow"}, ["within strata"])  # a short run, which must not be clipped
def test_large_and_dense_paths_equal_the_textbook(seed, options, kinds):
    cox, terms, offset, theta, expected = random_problem(seed, options, kinds)
    assert_matches(MixedModel(cox, terms, offset, "dense"), theta, expected, 1e-6, 1e-6)
    large = MixedModel(cox, terms, offset, "krylov")
    large = large.using(replace(large.method, steps=range(3, large.layout.q + 4)))  # no fallback
    point = assert_matches(large, theta, expected, 1e-6, 1e-4)
    hessian = point.hessian
    assert point.method.name == "krylov"
    v = np.random.default_rng(seed).normal(size=large.layout.q)
    np.testing.assert_allclose(
        hessian.inverse_root(hessian.inverse_root_transposed(v)), hessian.solve(v), atol=1e-7
    )


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("rows_each", [1, 3])
def test_families_that_are_worked_on_in_many_pieces(monkeypatch, delayed, rows_each):
    monkeypatch.setattr(blocks, "IN_CACHE", 40)
    monkeypatch.setattr(pattern, "CACHE", 16)
    rng, n = np.random.default_rng(rows_each), 150 * rows_each
    rows, x = random_rows(rng, n, strata=3, delayed=delayed), rng.normal(size=(n, 2))
    family = rng.integers(50, size=150)
    related = (np.eye(150) + (family[:, None] == family)) / 2
    z, cox = group_design(rng.permutation(n) % 150, 150), fit_cox(sets_of(rows), x, ["x1", "x2"])
    known = Known(z, {"id": sparse.csr_array(related)}, range(150))
    for term, sigma in (known, related), (Independent(z, ("id",)), np.eye(150)):
        model = MixedModel(cox, [term], None, "krylov")
        model = model.using(replace(model.method, steps=range(3, 154)))  # no fallback
        expected = laplace(rows, x, z.toarray(), 0.7 * sigma)
        assert assert_matches(model, np.array([0.7]), expected, 1e-6, 1e-4).method.name == "krylov"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(seeds, st.sampled_from([3, 2**16, 2**17, 2**40]), st.sampled_from([1, 0.37]))
def test_quick_sorts_are_numpys(seed, largest, unit):
    rng = np.random.default_rng(seed)
    codes = rng.choice(rng.integers(largest + 1, size=30), rng.integers(1, 200))
    assert np.array_equal(order_of(codes), np.argsort(codes, kind="stable"))
    values = (codes - 2) * unit
    assert np.array_equal(ranks(values), np.unique(values, return_inverse=True)[1])


@pytest.mark.parametrize("span", [60, -60, 900])
def test_mixed_model_with_delayed_entry_and_extreme_risks(span):
    options = {"times": 200, "delayed": True, "strata": 2}
    cox, terms, offset, theta, expected = random_problem(1, options, ["fine", "slopes"], span=span)
    assert_matches(MixedModel(cox, terms, offset), theta, expected, 1e-6, 1e-4)


def test_sampled_determinant_is_within_its_reported_error():
    cox, terms, offset, _, _ = random_problem(2, {"strata": 60}, ["fine", "crossed"], n=600)
    theta = np.array([1.0, 0.5])
    exact, sampled = (
        MixedModel(cox, terms, offset, route).at(theta) for route in ("dense", "sampled")
    )
    assert abs(sampled.hessian.logdet - exact.hessian.logdet) < 3 * sampled.hessian.error < 1
    truth, found = uncertainty(exact), uncertainty(sampled)
    np.testing.assert_allclose(found.vcov, truth.vcov, rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(found.variances), np.sqrt(truth.variances), rtol=0.1)
    assert found.edf == pytest.approx(truth.edf, rel=0.01)
