"""Data that contradict the model draw a warning, its remedy works, and good data draw none."""

import numpy as np
import pandas as pd
import pytest

import coxnb
from coxnb import CoxnbWarning, compare_methods
from coxnb.common.errors import collect_warnings

LONG = {"subject": "item", "method": "meth", "value": "y"}


def fit_and_warnings(table, **options):
    with collect_warnings() as caught:
        return compare_methods(table, **options), " ".join(map(str, caught))


@pytest.fixture
def sbp(shared):
    return pd.read_csv(shared / "data/methods/sbp.csv").query("repl == 1")


def test_a_pooled_variance_that_misleads(sbp):
    m, said = fit_and_warnings(sbp, **LONG)
    assert "'S' is the noisiest" in said and 'variances="separate"' in said
    with pytest.warns(CoxnbWarning, match=r'16\.21.*have 2\.13.*variances="separate"'):
        m.conversion("J", "R")
    m, said = fit_and_warnings(sbp, **LONG, variances="separate")
    assert "precise" not in said and m.conversion("J", "R").sd == pytest.approx(2.13, abs=0.03)
    with pytest.warns(CoxnbWarning, match="constant_difference_test"):
        m.mandel_test()


def test_a_pair_keeps_the_subjects_who_lack_a_third_method(sbp):
    gappy = sbp.assign(y=sbp["y"].mask((sbp["meth"] == "S") & (sbp["item"] <= 60)))
    m, pair = (fit_and_warnings(gappy, **LONG, methods=list(k))[0] for k in ("JRS", "JR"))
    assert m.n == 25 and "85 subjects" in repr(m.bland_altman("J", "R"))
    for question in ("bland_altman", "carstensen", "deming", "passing_bablok", "concordance"):
        assert repr(getattr(m, question)("J", "R")) == repr(getattr(pair, question)("J", "R"))


def test_a_spread_that_grows_is_noticed_and_logarithms_cure_it():
    rng, noticed, false_alarms = np.random.default_rng(1), [], []
    for _ in range(40):
        y = rng.lognormal(0, 1, (100, 1)) * rng.normal(1, 0.05, (100, 2))
        said = fit_and_warnings(y)[1]
        noticed.append("grows with the level" in said and 'scale="log"' in said)
        false_alarms.append(bool(fit_and_warnings(y, scale="log")[1]))
    assert all(noticed) and sum(false_alarms) <= 3
    with pytest.warns(CoxnbWarning, match="grows with the level"):
        coxnb.mandel_test(y)
    assert coxnb.mandel_test(y, scale="log") == coxnb.mandel_test(np.log(y))


def test_logarithms_of_constant_errors_are_noticed():
    table = coxnb.simulate.measurements(100, alpha=6, sigma=0.2, replicates=2, seed=1)
    with pytest.warns(CoxnbWarning, match='shrinks with the level.*scale="linear"'):
        compare_methods(table, subject="subject", replicate="replicate", scale="log")


def test_rows_that_repeat_a_subject():
    table = coxnb.simulate.measurements(20, replicates=3, seed=1)
    for repeated in table, table.droplevel("replicate"), table.reset_index():
        with pytest.warns(CoxnbWarning, match="counted as a subject.*replicate="):
            compare_methods(repeated, methods=["y1", "y2"])
    assert compare_methods(table, subject="subject", replicate="replicate").n == 20


@pytest.mark.parametrize("factor", [18, 1 / 18, 3.5])
def test_different_units(shared, factor):
    late = coxnb.datasets.load("glucose").query("time == 120").set_index("item")
    plasma, capillary = late.query("meth == 'n.plas1'")["y"], late.query("type == 'capil'")["y"]
    with pytest.warns(CoxnbWarning, match="implausible across units.*ratio="):
        m = compare_methods({"plasma": plasma, "capillary": capillary * factor})
    slope = m.deming("plasma", "capillary", ratio=factor**-2).slope
    assert slope * factor == pytest.approx(1.447, abs=5e-4)


def test_any_misplaced_decimal_point_in_milk_is_named(shared):
    milk = pd.read_csv(shared / "data/methods/milk.csv")
    compare_methods(milk, **LONG)
    for row in range(0, len(milk), 4):
        slipped = milk.assign(y=milk["y"].mask(milk.index == row, 10 * milk["y"]))
        m, said = fit_and_warnings(slipped, **LONG)
        assert f"subject {milk['item'][row]} lie far" in said and "units" not in said
        assert m.passing_bablok("Trig", "Gerber").slope == pytest.approx(0.976, abs=0.01)


def test_one_wild_replicate_is_named():
    table = coxnb.simulate.measurements(30, alpha=10, sigma=0.3, replicates=3, seed=1)
    table.loc[(12, 3), "y2"] *= 10
    with pytest.warns(CoxnbWarning, match="subject 12 lie far"):
        compare_methods(table, subject="subject", replicate="replicate")


def test_good_data_seldom_draw_any_warning():
    rng = np.random.default_rng(1)
    tables = (
        coxnb.simulate.measurements(n, alpha=20, beta=(1.2, 0.8, 1)[:methods], seed=rng)
        for n in (10, 30, 100)
        for methods in (2, 3)
        for _ in range(50)
    )
    assert 0 < np.mean([bool(fit_and_warnings(table)[1]) for table in tables]) < 0.05
