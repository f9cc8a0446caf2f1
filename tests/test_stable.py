import dataclasses
import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coxnb
from coxnb import CoxnbWarning, InputError, select_covariates, simulate, stable_frailty

TRT = "Surv(futime, status) ~ trt"
TWO = "Surv(time, status) ~ z1 + z2"


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.fixture
def eyes():
    return coxnb.datasets.load("retinopathy")


@pytest.fixture
def families():
    """z1 and z2 have an effect, z3 has none, and z4 has one but is constant within families."""
    return simulate.sibships(600, alpha=0.5, gamma=[2, -1.5, 0, 1], rho=[0, 0, 0, 1], seed=1)


# The references are from two fits of R's coxph, and their dfbeta residuals summed by cluster.


def test_retinopathy_matches_r(eyes):
    s = stable_frailty(TRT, eyes, cluster="id", transform="identity")
    close(s.marginal.coef, [-0.77663741])
    close(s.marginal.se, [0.147460828])
    close(s.conditional.coef, [-0.962275845])
    close([s.alpha, s.se, *s.confint()], [0.80708397, 0.0961516822, 0.618630136, 0.995537804])
    close(stable_frailty(f"{TRT} + cluster(id)", eyes).confint(), [0.63901508, 1.01935706])
    assert (s.n, s.n_events, s.n_clusters, s.kendall_tau) == (394, 155, 197, 1 - s.alpha)


def test_two_covariates_match_r(eyes):
    with pytest.warns(CoxnbWarning, match="'risk' is near zero"):
        s, logged = (
            stable_frailty(f"{TRT} + risk", eyes, cluster="id", transform=scale)
            for scale in ("identity", "log")
        )
    expected = {
        "marginal": [-0.777923951, 0.146004222],
        "marginal_se": [0.149754654, 0.0591271723],
        "conditional": [-0.948323517, 0.0771431404],
        "ratio": [0.820314941, 1.89264037],
        "se": [0.101345984, 2.47468979],
        "weight": [0.988800054, 0.011199946],
    }
    close(s.ratios[list(expected)], pd.DataFrame(expected))
    close([s.alpha, s.se, *s.confint()], [0.832324928, 0.0973987993, 0.641426789, 1.02322307])
    close([logged.alpha, *logged.confint()], [0.828032117, 0.657541301, 1.0427287])
    test = s.homogeneity_test(seed=1)
    close([test.t1, test.t2], [0.183866203, 1.07232543])
    assert test == s.homogeneity_test(seed=1)
    assert test.t2_pvalue == pytest.approx(test.t1_pvalue, abs=0.015)


def test_litters_of_three_match_r():
    s = stable_frailty("Surv(time, status) ~ rx", coxnb.datasets.load("rats"), cluster="litter")
    close([*s.marginal.coef, *s.marginal.se], [0.713736804, 0.271033229])
    close(s.conditional.coef, [0.805400906])
    close([s.alpha, s.se, *s.confint()], [0.886188231, 0.256646186, 0.502356675, 1.56329083])


def test_singletons_adjusters_and_the_hazard_match_r(eyes):
    options = {"cluster": "id", "adjust": ["age", "type"], "ties": "breslow", "combine": [1, 0]}
    some = eyes[eyes.index % 5 != 0].astype({"type": str})  # "adult" is the reference level
    s = stable_frailty(f"{TRT} + risk", some, **options)
    close(s.ratios["ratio"], [0.8635582266, 1.2954033907])
    close(s.ratio_vcov, [[0.03067883134, -0.02984198557], [-0.02984198557, 1.80354311686]])
    hazard = s.cumulative_hazard().asof([10.0, 30.0, 60.0])  # R: basehaz(centered = FALSE)
    close(hazard["marginal"], [0.04189499128, 0.10069960168, 0.16004993131])
    close(hazard["conditional"] ** s.alpha, hazard["marginal"])


def test_strata_match_r(eyes):
    s = stable_frailty(f"{TRT} + strata(laser)", eyes, cluster="id")
    close([s.alpha, s.se**2], [0.809703002, 0.008940551562])
    assert s.cumulative_hazard().index.unique("stratum").size == 2


def test_the_two_fits_are_ordinary_cox_fits(families):
    s = stable_frailty(TWO, families, cluster="id")
    marginal = coxnb.coxph(TWO, families, cluster="id")
    pd.testing.assert_frame_equal(s.marginal.summary(), marginal.summary())
    conditional = coxnb.coxph(f"{TWO} + strata(id)", families)
    pd.testing.assert_frame_equal(s.conditional.summary(), conditional.summary())


def test_the_two_fits_predict_like_ordinary_ones(families):
    fit = select_covariates(f"{TWO} + z3", families, cluster="id", adjust="z4").fit
    new = families.drop(columns="z3")[:5]
    close(fit.marginal.predict(new), coxnb.coxph(f"{TWO} + z4", families).predict(new))
    conditional = coxnb.coxph(f"{TWO} + strata(id)", families)
    close(fit.conditional.predict(new.drop(columns="z4")), conditional.predict(new))


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(0, 999), st.integers(-6, 6))
def test_order_labels_and_units_do_not_matter(seed, power):
    data = simulate.sibships(400, alpha=0.4, gamma=[2, -2], seed=seed)
    changed = data.sample(frac=1, random_state=seed).assign(
        z1=lambda d: (100 - d["z1"]) * 10.0**power,
        time=lambda d: np.sqrt(d["time"]),
        **{"family name": lambda d: "f" + d["id"].astype(str)},
    )
    before = changed.copy()
    s = stable_frailty(TWO, data, cluster="id")
    again = stable_frailty("Surv(time, status) ~ z2 + z1", changed, cluster="family name")
    close([again.alpha, again.se], [s.alpha, s.se])
    close(again.homogeneity_test(draws=1).t1, s.homogeneity_test(draws=1).t1)
    pd.testing.assert_frame_equal(changed, before)


def test_every_form_of_table_gives_one_fit(families):
    import polars as pl

    data = families.assign(
        dose=pd.cut(families["z1"], 3, labels=["low", "mid", "high"]),
        z2=families["z2"].mask(families.index == 4),
    )
    formula, options = "Surv(time, status) ~ dose + z2", {"cluster": "id", "adjust": "z4"}
    options["combine"] = "joint"
    expected = stable_frailty(formula, data, **options).ratios
    for table in [
        data.convert_dtypes().astype({"status": "boolean"}),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.assign(id=pd.Categorical(data["id"], categories=range(999, 0, -1))),
        data.assign(id=10**18 + data["id"]).set_axis([7] * len(data)),
        data.set_index(["id", "dose"], drop=False)[::-1],
        pl.from_pandas(data).cast({"dose": pl.Enum(["low", "mid", "high"]), "id": pl.String}),
    ]:
        s = stable_frailty(formula, table, **options)
        pd.testing.assert_frame_equal(s.ratios, expected)
        assert (s.n_dropped, s.n_clusters) == (1, data.dropna()["id"].nunique())


def test_formulas_keep_their_meaning_when_terms_are_added(families):
    def alpha(formula, data=families):
        return stable_frailty(f"Surv(time, status) ~ {formula}", data, cluster="id", adjust="z4")

    close(alpha("z1 > 0.5").alpha, alpha("I(z1 > 0.5)").alpha)
    close(alpha(".", families.drop(columns="z3")).alpha, alpha("z1 + z2 + z4").alpha)
    close(alpha(". - z3").alpha, alpha("z1 + z2").alpha)
    with pytest.raises(InputError, match="cannot be read"):
        alpha("z1 +")


def test_a_factor_that_interacts_with_an_adjuster_is_coded_alike_in_both_fits(families):
    data = families.assign(high=pd.Categorical(families["z1"] > 0.5))
    options = {"cluster": "id", "adjust": "z4", "combine": [1, 0]}
    s = stable_frailty("Surv(time, status) ~ high * z4", data, **options)
    direct = coxnb.coxph("Surv(time, status) ~ high + I((z1 > 0.5) * z4) + strata(id)", data)
    close(s.conditional.coef, direct.coef)


def test_weights(families):
    def fit(combine):
        return stable_frailty(TWO, families, cluster="id", transform="identity", combine=combine)

    best, equal, given = fit("optimal"), fit("equal"), fit({"z2": 0.7, "z1": 0.3})
    close(equal.alpha, best.ratios["ratio"].mean())
    close(given.alpha, best.ratios["ratio"] @ [0.3, 0.7])
    close(fit(best.ratios["weight"]).se, best.se)
    assert all(
        fit(best.ratios["weight"].values + np.array([h, -h])).se > best.se for h in (-0.01, 0.01)
    )


def test_a_transform_of_ones_own(families):
    def fit(transform):
        return stable_frailty(TWO, families, cluster="id", transform=transform)

    close(fit((math.log, math.exp)).confint(), fit("log").confint())
    inverse = fit((lambda a: 1 / a, lambda u: 1 / u, lambda a: -1 / a**2))
    close(1 / inverse.alpha, np.sum(inverse.ratios["weight"] / inverse.ratios["ratio"]))
    reach = 1.959964 * inverse.se / inverse.alpha**2
    close(inverse.confint(), 1 / (1 / inverse.alpha + np.array([reach, -reach])))


def test_an_interval_beyond_the_range_of_a_transform_is_refused():
    rats = coxnb.datasets.load("rats")
    s = stable_frailty(
        "Surv(time, status) ~ rx", rats, cluster="litter", transform=(np.square, np.sqrt)
    )
    with pytest.raises(InputError, match="beyond the range of the square scale"):
        s.confint()
    assert "0.8862" in repr(s)


def test_the_papers_tests_hold_their_level_when_every_ratio_is_precise():
    from coxnb.simulate.frailty import draw_clusters
    from coxnb.stable.homogeneity import homogeneity
    from coxnb.stable.pairs import Pairs
    from coxnb.stable.pooling import TRANSFORMS, pool
    from coxnb.stable.ratios import fit_ratios

    rng, pvalues = np.random.default_rng(1), []
    for _ in range(200):
        sample = draw_clusters(rng, np.full(1000, 2), 0.6, np.full(3, 1.5), -np.ones(3))
        ratios = fit_ratios(Pairs(*sample, names=list("abc")))
        test = homogeneity(ratios, pool(ratios, TRANSFORMS["log"]), 500, rng)
        pvalues.append((test.t1_pvalue, test.t2_pvalue))
    assert np.mean(pvalues, axis=0) == pytest.approx([0.5, 0.5], abs=0.06)
    assert np.mean(np.array(pvalues) < 0.05, axis=0) == pytest.approx([0.05, 0.05], abs=0.036)


def test_homogeneity_tests_have_power():
    # z2 acts between families as well as within them, so it is attenuated less.
    data = simulate.stable_pairs(2000, gamma=[1.5, 1.5, 3], rho=[0, 0, 1], seed=1)
    data["z2"] += data["z3"]
    test = stable_frailty(TWO, data, cluster="id", combine="equal").homogeneity_test(seed=1)
    assert max(test.t1_pvalue, test.t2_pvalue) < 0.01
    assert stable_frailty(TWO, data, cluster="id", combine="joint").homogeneity_test().pvalue < 0.01


def test_a_constant_covariate_needs_an_explicit_choice(families):
    with pytest.raises(InputError, match=r"'z4' is constant within every cluster.*adjust="):
        stable_frailty(f"{TWO} + z4", families, cluster="id")
    with pytest.raises(InputError, match="'z3' varies within clusters"):
        stable_frailty(TWO, families, cluster="id", adjust="z3")
    s = stable_frailty(TWO, families, cluster="id", adjust="z4")
    assert list(s.marginal.coef.index) == ["z1", "z2", "z4"]
    assert list(s.ratios.index) == list(s.conditional.coef.index) == ["z1", "z2"]


def test_both_fits_lose_the_same_incomplete_rows(families):
    gaps = families.astype({"id": "Int64"})
    gaps.loc[3, "z4"] = gaps.loc[10, "z1"] = gaps.loc[20, "id"] = None
    gaps.index = gaps.index // 2
    formula, options = "Surv(time, status) ~ z1 + z1:z2 + z2", {"cluster": "id", "adjust": "z4"}
    with pytest.warns(CoxnbWarning, match="near zero|negative weight"):
        s, complete = (
            stable_frailty(formula, d, **options, transform="identity")
            for d in (gaps, gaps.dropna())
        )
    assert (s.n_dropped, s.marginal.n, s.conditional.n) == (3, len(gaps) - 3, len(gaps) - 3)
    assert "3 rows dropped" in repr(s)
    close(s.ratios["marginal"], s.marginal.coef[s.ratios.index])
    pd.testing.assert_frame_equal(s.ratios, complete.ratios)


def test_opposite_signs_are_never_clipped():
    data = simulate.stable_pairs(500, gamma=[1.5, -4], rho=[0, 1], seed=1).eval("z = z1 + z2")
    with pytest.raises(InputError, match=r"'z' is -0.*opposite signs"):
        stable_frailty("Surv(time, status) ~ z", data, cluster="id")
    with pytest.warns(CoxnbWarning) as caught:
        s = stable_frailty("Surv(time, status) ~ z", data, cluster="id", transform="identity")
    assert s.alpha < 0 and s.kendall_tau > 1
    assert "opposite signs" in str(caught[0].message) and "outside (0, 1]" in repr(s)
    with pytest.raises(InputError, match="no conditional hazard"):
        s.cumulative_hazard()


def test_alpha_above_one_is_never_clipped():
    data = simulate.stable_pairs(500, alpha=1, gamma=[1, 4], rho=[0, 1], seed=1).eval("z = z1 + z2")
    with pytest.warns(CoxnbWarning, match=r"outside \(0, 1\]"):
        s = stable_frailty("Surv(time, status) ~ z", data, cluster="id")
    assert s.alpha > 1 and s.kendall_tau < 0


def test_a_conditional_coefficient_of_zero_is_named():
    data = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "time": range(1, 9), "status": 1, "z": [0, 1, 1, 0] * 2}
    with pytest.raises(InputError, match="'z' is zero"):
        stable_frailty("Surv(time, status) ~ z", data, cluster="id")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TWO, {"cluster": None}, "cluster="),
        (TWO, {"cluster": "ID"}, "Did you mean 'id'"),
        (TWO, {"cluster": "row"}, "one member"),
        (TWO, {"cluster": "half"}, "2 clusters"),
        ("Surv(time, status) ~ 1", {}, "at least one covariate"),
        (f"{TWO} + (1|id)", {}, "random"),
        (f"{TWO} + offset(z3)", {}, "offset"),
        (f"{TWO} + strata(id)", {}, "strata"),
        ("Surv(time, status) ~ first", {}, "'first' is infinite"),
        (TWO, {"transform": "logit"}, "Did you mean 'log'"),
        (TWO, {"transform": np.log}, "and its inverse"),
        (TWO, {"transform": (np.log, np.square)}, "not the inverse"),
        (TWO, {"combine": "best"}, "combine"),
        (TWO, {"combine": [1, 1]}, "sum to 2"),
        (TWO, {"combine": [1]}, "a weight for each"),
        (TWO, {"combine": [np.nan, 1]}, "finite"),
        (TWO, {"combine": {"Z1": 1}}, "Did you mean 'z1'"),
        (TWO, {"adjust": 4}, "adjust"),
        (TWO, {"adjust": "."}, "adjust"),
        (TWO, {"adjust": "strata(half)"}, "covariates only"),
        (f"{TWO} + I(z1 + z4)", {}, "within-cluster fit is not possible.*collinear"),
        (TWO, {"transform": (lambda a: "x", np.exp)}, "not a number"),
        (TWO, {"ties": "exact"}, "ties"),
    ],
)
def test_bad_input(families, formula, options, message):
    first = families["time"] == families.groupby("id")["time"].transform("min")
    data = families.assign(row=families.index, half=families["id"] % 2, first=1.0 * first)
    with pytest.raises(InputError, match=message):
        stable_frailty(formula, data, **{"cluster": "id"} | options)


def test_few_clusters_and_delayed_entry_are_doubted():
    few = simulate.sibships(12, sizes={30: 1}, alpha=0.5, gamma=2, seed=1)
    with pytest.warns(CoxnbWarning, match="only 12 clusters"):
        stable_frailty("Surv(time, status) ~ z1", few, cluster="id")
    data = simulate.stable_pairs(seed=1).assign(start=0.0)
    with pytest.warns(CoxnbWarning, match="start-stop"):
        s = stable_frailty("Surv(start, time, status) ~ z1", data, cluster="id")
    close(s.alpha, stable_frailty("Surv(time, status) ~ z1", data, cluster="id").alpha)


def test_a_resample_is_a_fit_to_whole_clusters(families):
    from coxnb.common.replication import replicate

    s = stable_frailty(TWO, families, cluster="id", adjust="z4")
    resampled = s.bootstrap(99, seed=3)
    (drawn,) = replicate(lambda rng: rng.integers(600, size=600), 1, seed=3)
    copies = pd.DataFrame({"id": drawn + 1, "copy": range(600)}).merge(families)
    refit = stable_frailty(TWO, copies, cluster="copy", adjust="z4")
    close(resampled.table.loc[0], [refit.alpha, refit.se])
    assert resampled.failed == 0
    assert resampled.table["alpha"].std() == pytest.approx(s.se, rel=0.25)
    alpha, se = resampled.table.to_numpy().T
    t = np.sort(np.log(alpha / s.alpha) * alpha / se)
    for method, steps in {
        "studentized": -t[[94, 4]],
        "symmetric": np.sort(abs(t))[89] * np.array([-1, 1]),
    }.items():
        close(resampled.confint(level=0.9, method=method), s.alpha * np.exp(steps * s.se / s.alpha))
    close(resampled.confint(level=0.9, method="percentile"), np.sort(alpha)[[4, 94]])
    with pytest.raises(InputError, match="needs 199 resamples"):
        resampled.confint(level=0.99)


def test_failed_resamples_are_counted_on_any_number_of_workers(eyes):
    with pytest.warns(CoxnbWarning):
        s = stable_frailty(f"{TRT} + risk", eyes, cluster="id")
    with pytest.warns(CoxnbWarning, match="resamples gave no estimate"):
        one, two = (s.bootstrap(60, seed=1, n_jobs=n) for n in (1, 2))
    assert one.failed == two.failed == 60 - len(one.table) > 3
    pd.testing.assert_frame_equal(one.table, two.table)


def test_selection_keeps_the_real_effects(families):
    chosen = select_covariates(f"{TWO} + z3", families, cluster="id", adjust="z4")
    assert chosen.selected == ["z1", "z2"]
    direct = stable_frailty(TWO, families, cluster="id", adjust="z4")
    pd.testing.assert_frame_equal(chosen.fit.ratios, direct.ratios)
    close(chosen.table.loc[["z1", "z2"], "marginal_p"], direct.marginal.summary()["p"][:2])
    close(chosen.table.loc[["z1", "z2"], "conditional_p"], direct.conditional.summary()["p"])
    steps = chosen.steps.groupby(["model", "direction"])["action"].agg(" ".join)
    assert steps.tolist() == ["drop stop", "add add stop"] * 2
    assert repr(pickle.loads(pickle.dumps(chosen))) == repr(chosen)


def test_selection_takes_a_factor_whole_and_keeps_its_rows(families):
    data = families.assign(dose=pd.cut(families["z1"], 3, labels=["low", "mid", "high"]))
    data.loc[5, "z3"] = np.nan
    formula = "Surv(time, status == 1) ~ dose + I(z2^2) + z3"
    with pytest.warns(CoxnbWarning, match="Use combine='joint'"):
        select_covariates(formula, data, cluster="id")
    chosen = select_covariates(formula, data, cluster="id", combine="joint")
    assert len(chosen.selected) == 2 and len(chosen.fit.ratios) == 3
    assert chosen.fit.n == len(data) - 1 and chosen.fit.n_dropped == 1


def test_selection_can_find_nothing(families):
    with pytest.warns(CoxnbWarning, match="No covariate"):
        chosen = select_covariates("Surv(time, status) ~ z3", families, cluster="id")
    assert chosen.selected == [] and chosen.fit is None and "No covariate" in repr(chosen)
    with pytest.raises(InputError, match="levels"):
        select_covariates(TWO, families, cluster="id", levels=(5, 10))


def test_results_display_pickle_and_stay_fixed(families):
    data = families.rename(columns={"z1": "<i>$z_$"})
    s = stable_frailty("Surv(time, status) ~ `<i>$z_$` + z2", data, cluster="id")
    for result in (s, s.homogeneity_test(seed=1), s.bootstrap(39, seed=1)):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "<i>" not in result._repr_html_()
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.anything = 1
    table = s.ratios
    table.iloc[:] = 0.0
    assert s.ratios["weight"].sum() == pytest.approx(1)
    figure, ax = plt.subplots()
    assert s.plot(ax=ax) is ax and len(ax.get_yticklabels()) == 3
    figure.canvas.draw()
    plt.close(figure)
