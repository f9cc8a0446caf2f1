"""Fits whose usual errors would mislead: leaks, weights, few clusters and redundant columns."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from test_structure_seam import FORMULA, LAGS, PERIODS, InOrder, problem  # noqa: F401
from textbook import partial_likelihood, random_rows

import coxnb
from coxnb import CoxnbWarning, InputError, anova, coxme, coxph
from coxnb.common.errors import collect_warnings
from coxnb.design.aliases import redundant
from coxnb.design.timeline import timeline

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation is biased")

R = json.loads((Path(__file__).parent / "reference" / "inference.json").read_text())["fits"]
S, COUNTING = "Surv(time, status) ~ ", "Surv(tstart, tstop, status) ~ treat"
LUNG, CGD, RATS = (
    coxnb.datasets.load(name).assign(w=lambda d: 0.5 + np.arange(len(d)) % 4 * 0.7)
    for name in ("lung", "cgd", "rats")
)


def said(function, *args, **options):
    """A fit, and its warnings as one text. Each must be repeated when the fit is shown."""
    with collect_warnings() as caught:
        fit = function(*args, **options)
    assert all(str(warning) in str(fit) for warning in caught)
    return fit, " ".join(map(str, caught))


@pytest.mark.parametrize(
    "formula",
    [
        S + "sex + sex:time",
        S + "ph.karno:log(time)",
        S + "age + I(time > 100):sex",
        S + "age + offset(log(time))",
        S + "age + strata(time > 200)",
        S + "age + (I(time / 999)|inst)",
        "Surv(time / 365, status == 2) ~ age:time",
        "Surv(age, age + time / 365, status) ~ sex:time",
        "Surv(time + age - age, status) ~ sex:time",
    ],
)
def test_the_time_on_both_sides_is_warned_of(formula):
    _, text = said(coxme if "|" in formula else coxph, formula, LUNG)
    assert "both sides" in text and "'time' tells when" in text and "tt(x)" in text
    assert "coxnb.split" in text


def test_the_status_and_the_stop_belong_to_the_outcome():
    assert "'status' tells how" in said(coxph, S + "age:status", LUNG)[1]
    assert "'tstop' tells when" in said(coxph, COUNTING + " + age:tstop", CGD)[1]


def test_what_is_known_at_the_start_is_a_proper_covariate():
    assert not said(coxph, COUNTING + " + log(tstart + 1)", CGD)[1]
    assert not said(coxph, "Surv((tstop - tstart) / 7, status) ~ tstart", CGD)[1]
    assert not said(coxph, "Surv(age, age + time / 365, status) ~ age", LUNG)[1]


def test_fractional_weights_give_robust_errors_as_in_r():
    fit, text = said(coxph, S + "age + sex", LUNG, weights="w")
    assert fit.robust and not text and "Weights: w, with a total of 353.4\n" in str(fit)
    np.testing.assert_allclose(fit.se, R["weighted"]["se"], rtol=1e-6)
    counted = coxph(S + "age + sex", LUNG, weights="w", robust=False)
    assert not counted.robust and "taken as counts" in str(counted)
    np.testing.assert_allclose(counted.se, fit.naive_se)
    assert not coxph(S + "age", LUNG.assign(w=2.0), weights="w").robust


def test_start_stop_rows_must_say_whose_they_are():
    for robust in (True, "jackknife"):
        with pytest.raises(InputError, match="needs a cluster"):
            coxph(COUNTING, CGD, robust=robust)
    assert coxph(COUNTING, CGD, robust=True, cluster="id").se.item() == pytest.approx(0.31194, 1e-4)
    fit, text = said(coxph, COUNTING, CGD, weights="w")
    assert "each start-stop row for another subject" in text
    np.testing.assert_allclose(fit.se, R["weighted_rows"]["se"], rtol=1e-6)
    together = coxph("Surv(0, time, status) ~ age", LUNG, robust=True)
    np.testing.assert_allclose(together.se, coxph(S + "age", LUNG, robust=True).se)


def test_coxme_says_that_it_counts_weights():
    fit, text = said(coxme, S + "age + (1|inst)", LUNG, weights="w")
    assert "takes them as counts" in text and "Weights: w" in fit._repr_html_()
    assert "takes them as counts" in str(fit.refit(vfixed=0.1))
    assert not said(coxme, S + "age + (1|inst)", LUNG.assign(w=2), weights="w")[1]


def test_anova_refuses_sampling_weights():
    def pair(large, data=RATS, **options):
        small = coxph(S + "1", data, weights="w", **options)
        if "|" in large:
            return small, said(coxme, S + large, data, weights="w")[0]
        return small, coxph(S + large, data, weights="w", **options)

    whole = RATS.assign(w=2)
    for fits in (
        pair("rx"),
        pair("(1|litter)", robust=False),
        pair("(1|litter)", whole, robust=True),
    ):
        with pytest.raises(InputError, match="weights in 'w' as counts"):
            anova(*fits)
    assert "as counts" in str(anova(*pair("rx", robust=False)))
    assert anova(*pair("rx", whole)).df == 1


def test_each_display_says_which_way_its_aic_runs():
    plain, mixed = coxph(S + "rx", RATS), coxme(S + "rx + (1|litter)", RATS)
    test = anova(plain, mixed)
    assert (
        test.table.aic.is_monotonic_decreasing
        and mixed.tests().aic.iloc[0] > plain.tests().aic.iloc[0]
    )
    for show in (str, lambda result: result._repr_html_()):
        assert "larger is better" in show(mixed) and "smaller is better" in show(test)


@pytest.mark.parametrize(("clusters", "warned"), [(2, True), (10, True), (20, True), (50, False)])
def test_few_clusters_are_warned_of(clusters, warned):
    _, text = said(coxph, S + "age", LUNG.assign(g=LUNG.index % clusters), cluster="g")
    assert (f"{clusters} clusters are few" in text) == warned


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_jackknife_is_the_spread_of_real_refits(ties):
    data = CGD.assign(g=CGD.id % 5)
    formula = COUNTING + " + age + offset(height / 100) + strata(sex)"
    fit = coxph(formula, data, ties=ties, weights="w", cluster="g", robust="jackknife")
    refits = [
        coxph(formula, data[data.g != g], ties=ties, weights="w", robust=False) for g in range(5)
    ]
    changes = np.array([refit.coef - fit.coef for refit in refits])
    np.testing.assert_allclose(fit.vcov, 0.8 * changes.T @ changes, rtol=1e-6)
    np.testing.assert_allclose(fit.summary().p, 2 * stats.t.sf(abs(fit.coef / fit.se), 4))
    np.testing.assert_allclose(fit.confint().upper, fit.coef + stats.t.ppf(0.975, 4) * fit.se)
    wald = fit.tests().loc["wald"]
    assert wald.p == pytest.approx(stats.f.sf(wald.chisq * 3 / 8, 2, 3))
    assert fit.robust and "t has 4 degrees of freedom" in str(fit)


def test_the_jackknife_holds_its_level_where_the_sandwich_does_not():
    rng, g, p = np.random.default_rng(1), np.arange(80) % 4, []
    for _ in range(60):
        data = {"time": rng.exponential(np.exp(rng.normal(0, 0.5, 4))[g]), "x": g % 2, "g": g}
        with collect_warnings():
            fits = [
                coxph("Surv(time) ~ x + cluster(g)", data, robust=r) for r in (None, "jackknife")
            ]
        p.append([fit.summary().p.item() for fit in fits])
    sandwich, jackknife = np.mean(np.array(p) < 0.05, axis=0)
    assert 0.01 <= jackknife <= 0.11 and 0.2 <= sandwich <= 0.45


def matched_choices():
    people = enumerate(zip([10, 12, 14, 16, 11, 13, 15, 17, 12, 16], "aabbbaabab", strict=True))
    rows = [(i, o, edu, int(o == pick)) for i, (edu, pick) in people for o in "ab"]
    return pd.DataFrame(rows, columns=["id", "occ", "edu", "y"]).assign(one=1)


@pytest.mark.parametrize("time", ["one", "1"])
def test_a_matched_analysis_loses_the_column_that_strata_absorb(time):
    fit, text = said(coxph, f"Surv({time}, y) ~ occ + occ:edu + strata(id)", matched_choices())
    assert "No coefficient is estimated for 'occb:edu'" in text
    np.testing.assert_allclose(
        [*fit.coef, fit.loglik.fitted], [-7.892084, -0.58022, -5.362857], 1e-5
    )
    assert fit.concordance(matched_choices()).estimate == fit.concordance().estimate


def test_the_risk_sets_can_make_a_column_redundant():
    times = np.unique(LUNG.time[LUNG.status == 2])
    rows = coxnb.split("Surv(time, status)", LUNG, at=times[len(times) // 2])
    rows = rows.assign(sx=rows.sex.map({1: "male", 2: "female"}), late=rows.tstart > 0)
    formula = "Surv(tstart, time, status) ~ "
    fit, text = said(coxph, formula + "sx:late", rows)
    assert "'sxmale:lateFALSE', 'sxmale:lateTRUE'" in text
    np.testing.assert_allclose(fit.coef, [-0.73400, -0.31345], atol=1e-5)
    assert anova(coxph(formula + "sx", rows), fit).df == 1
    assert len(said(coxme, formula + "sx:late + (1|inst)", rows)[0].coef) == 2


@pytest.mark.parametrize(
    ("written", "same", "lost"),
    [
        ("karno * episode", "karno:episode", "'episode(90,180]', 'episode(180,Inf)'"),
        ("age * sex + strata(sex)", "age:strata(sex)", "'sex'"),
        (
            "I(age > 60) * I(age > 70)",
            "cut(age, c(0, 60, 70, 99))",
            "'I(age > 60)TRUE:I(age > 70)TRUE'",
        ),
        (
            "interaction(sex, age > 60) + strata(sex)",
            "as.numeric(age > 60):strata(sex)",
            "'interaction(",
        ),
    ],
)
def test_what_an_interaction_brings_with_it_may_be_left_out(written, same, lost):
    rows = coxnb.split("Surv(time, status)", LUNG.assign(karno=LUNG["ph.karno"]), at=[90, 180])
    fit, text = said(coxph, f"Surv(tstart, time, status) ~ {written}", rows)
    other = coxph(f"Surv(tstart, time, status) ~ {same}", rows)
    assert f"No coefficient is estimated for {lost}" in text and len(fit.coef) == len(other.coef)
    np.testing.assert_allclose(fit.residuals(), other.residuals(), atol=1e-7)
    np.testing.assert_allclose(fit.predict(rows), fit.predict())
    assert fit.test_terms().df.sum() == len(fit.tidy()) == fit.test_ph().df and str(fit.table())


def test_no_variable_is_left_out_altogether():
    for terms in ("age + sex + strata(sex)", "age * I(0 * sex)", "factor(sex) * I(sex == 2)"):
        with pytest.raises(InputError, match="from the formula"):
            said(coxph, S + terms, LUNG)


def test_a_large_difference_between_strata_makes_nothing_redundant():
    far = coxph(S + "v:factor(age > 60) + strata(sex)", LUNG.assign(v=LUNG.age + 1e3 * LUNG.sex))
    assert len(far.coef) == 2
    exact = coxph(S + "v:strata(sex)", LUNG.assign(v=LUNG.age + 1e9 * LUNG.sex))
    np.testing.assert_allclose(exact.coef, coxph(S + "age:strata(sex)", LUNG).coef, rtol=1e-6)


def test_the_columns_that_stay_are_a_basis_of_the_dense_information():
    rng, lost_some = np.random.default_rng(3), 0
    for _ in range(200):
        rows = random_rows(rng, int(rng.integers(4, 16)), times=4, strata=2, delayed=True)
        cell = rng.integers(3, size=len(rows.stop)) + 3 * rows.strata * (rows.stop > 3)
        x = np.column_stack([np.eye(6)[cell], rows.start, rng.normal(size=len(cell))])
        line = timeline(rows.start, rows.stop, rows.status, rows.strata)
        information = partial_likelihood(rows, np.zeros(len(x)), x)[2]
        ranks = [np.linalg.matrix_rank(information[:j, :j], 1e-9) for j in range(1, 9)]
        lost = redundant(x, line.circles())
        assert np.array_equal(np.cumsum(~lost), ranks)
        lost_some += lost.sum() > redundant(x, rows.strata).sum()
    assert lost_some > 20  # so the risk sets, and not only the strata, were put to the test


FAMILY = np.kron(np.eye(9), np.ones((2, 2)))
SIBLINGS, SELF = (FAMILY + np.eye(18)) / 2, np.eye(18)


@pytest.mark.parametrize(
    ("terms", "matrices", "message"),
    [
        ("", {"a": SIBLINGS, "b": SIBLINGS / 3}, "'g:b' is proportional to that of 'g:a'"),
        ("", {"a": SELF, "b": FAMILY, "c": SIBLINGS}, "combination of those of 'g:a', 'g:b'"),
        ("", {"a": SIBLINGS, "b": SIBLINGS + 1}, "'g:b' is proportional"),
        ("", {"a": SIBLINGS, "b": 0 * SELF + 1}, "nothing about the variance 'g:b'"),
        (" + (1|I(g %/% 2))", {"a": FAMILY}, "is proportional to that of 'g:a'"),
        (" + strata(g %/% 2)", {"a": FAMILY}, "nothing about the variance 'g:a'"),
        (" + (age|1) + (I(2 * age)|1)", {"a": SELF}, "proportional to that of 'age|1'"),
        ("", {"a": SIBLINGS, "b": FAMILY}, None),
        (" + (age|1) + (sex|1) + (I(age + sex)|1)", {"a": SELF}, None),
    ],
)
def test_variances_that_cannot_be_told_apart_are_named(terms, matrices, message):
    known = {"g": {name: coxnb.Relatedness(m, range(18)) for name, m in matrices.items()}}
    data = LUNG.assign(g=LUNG.index % 18)
    _, text = said(coxme, S + "(1|g)" + terms, data, covariance=known)
    assert message in text if message else "arbitrary" not in text


@pytest.mark.parametrize(
    "term",
    [
        "frailty(litter)",
        "frailty.gamma(litter, sparse = FALSE)",
        "survival::frailty(x = factor(litter), dist = 'gamma', method = 'em')",
    ],
)
def test_a_pasted_frailty_term_gives_the_gamma_fit(term):
    fit = coxph(f"{S}. + {term}", RATS[["time", "status", "rx", "litter"]], ties="breslow")
    same = coxnb.shared_frailty(S + "rx", RATS, cluster="litter", ties="breslow")
    assert fit.parameter == same.parameter and fit.summary().equals(same.summary())
    assert np.allclose(fit.predict(RATS[:4]), same.predict(RATS[:4]))


def test_anova_of_frailty_fits():
    def shared(terms, cluster="litter", **options):
        return coxnb.shared_frailty(S + terms, RATS, cluster=cluster, **options)

    plain, empty, full = coxph(S + "rx", RATS), shared("1"), coxph(S + "rx + frailty(litter)", RATS)
    test = anova(plain, full)
    assert test.statistic == pytest.approx(2 * (full.loglik.integrated - plain.loglik.fitted))
    assert test.df == 1 and test.pvalue == pytest.approx(test.naive_pvalue / 2)
    assert anova(empty, full).pvalue == anova(empty, full).naive_pvalue
    for other, message in [
        (shared("rx", distribution="stable"), "not nested.*gamma frailty"),
        (shared("rx", "sex"), "not nested.*gamma frailty"),
        (coxph(S + "rx + sex", RATS), "not nested.*gamma frailty"),
        (coxme(S + "rx + (1|litter)", RATS), "different kinds of likelihood"),
    ]:
        with pytest.raises(InputError, match=message):
            anova(empty, other)


def test_anova_with_a_shape_parameter(problem):  # noqa: F811
    _, data, free = problem
    apart, none = coxme(FORMULA, data), coxph("Surv(stop, status) ~ x", data)
    half, alike = (free.refit(vfixed={"period:rho": rho}) for rho in (0.5, -1))
    known = coxme(FORMULA, data, covariance=coxnb.Relatedness(0.5**LAGS, range(PERIODS)))
    for small, large, halved in [
        (apart, free, False),  # independence lies inside the range of the correlation
        (half, free, False),
        (alike, free, True),
        (none, half, True),
        (coxme("Surv(stop, status) ~ (1|period)", data, covariance=InOrder()), free, False),
        (free.refit(vfixed={"period": 0.3, "period:rho": 0.5}), known, False),
    ]:
        test = anova(small, large)
        assert test.df == 1 and test.pvalue == pytest.approx(test.naive_pvalue / (1 + halved))
    test = anova(none, free)
    assert test.df == 2 and test.pvalue == test.naive_pvalue
    assert "no use for 'period:rho'" in str(test) and "vfixed" in str(test)
    wider = "Surv(stop, status) ~ poly(x, 4) + (1|period)"
    at_start = coxme(wider, data, covariance=InOrder(), vfixed={"period:rho": 0.3})
    for small, large in [
        (free, at_start),
        (half, at_start),
        (apart, at_start),
        (free, coxme(wider, data)),
    ]:
        with pytest.raises(InputError, match="not nested"):
            anova(small, large)


def test_independence_is_the_edge_of_a_spatial_kernel(problem):  # noqa: F811
    places = coxnb.Kernel.exponential({k: k for k in range(PERIODS)})
    test = anova(coxme(FORMULA, problem[1]), coxme(FORMULA, problem[1], covariance=places))
    assert test.df == 1 and test.pvalue == pytest.approx(test.naive_pvalue / 2)


def test_a_warning_about_inference_is_an_ordinary_warning():
    with pytest.warns(CoxnbWarning, match="both sides") as caught:
        coxph(S + "sex:time", LUNG)
    assert len(caught) == 1 and caught[0].filename == __file__
