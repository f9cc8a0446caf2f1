"""Contrasts, tests and curves against R. `reference/questions.R` holds the calls."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxnb import coxph, datasets

R = json.loads((Path(__file__).parent / "reference/questions.json").read_text())
COLON, LUNG = datasets.load("colon"), datasets.load("lung")
DEATHS = COLON.query("etype == 2").dropna(subset=["nodes", "differ"])
PLAN = pd.DataFrame(
    {
        "id": 1,
        "tstart": [0, 100, 250],
        "tstop": [100, 250, 370],
        "treat": ["placebo", "rIFN-g", "placebo"],
        "age": [10, 11, 12],
        "inherit": "X-linked",
    }
)


@cache
def fit(name):
    if name == "rows":
        formula = "Surv(tstart, tstop, status) ~ treat + age + strata(inherit)"
        return coxph(formula, datasets.load("cgd"))
    terms, data = {
        "arms": ("rx * sex + rx * age + factor(differ)", DEATHS),
        "both": ("rx * factor(extent) + strata(etype) + cluster(id)", COLON),
        "bent": ("rx + ns(nodes, df = 3) * sex + age", DEATHS),
        "plain": ("age + sex", LUNG),
    }[name]
    return coxph(f"Surv(time, status) ~ {terms}", data)


def lp(name, rows, **options):
    found = fit(name).predict(rows, se=True, **options)
    return {"fit": found.lp, "se.fit": found.se}


def standardized():
    found = fit("arms").standardize("rx", values=["Lev+5FU"], times=[365, 1826])
    return {"survival": found.table.survival, "rmst": found.rmst.rmst}


def path(rows):
    return fit("rows").survival_curves(rows, id="id", times=[50, 200, 300, 360]).table


def along():
    found = fit("arms").effect("age", compare="rx", values=[40, 80], at={"sex": 1})
    return found.table.sort_values("age", kind="stable")


OURS = {
    "tukey": lambda: fit("arms").pairwise("rx"),
    "holm": lambda: fit("arms").pairwise("rx", within="sex", adjust="holm"),
    "bonferroni": lambda: fit("arms").pairwise("rx", at={"age": [45, 70]}, adjust="bonferroni"),
    "numbered": lambda: fit("arms").pairwise("differ", adjust="none", level=0.9),
    "robust": lambda: fit("both").pairwise("rx", within="extent", adjust="holm"),
    "spline": lambda: fit("bent").effect("nodes", values=[1, 5, 12], reference=2).table,
    "along": along,
    "term": lambda: fit("arms").test_terms().loc[["factor(differ)"]],
    "robust_term": lambda: fit("both").test_terms().loc[["rx:factor(extent)"]],
    "lp": lambda: lp("bent", DEATHS.iloc[[0, 49, 299]]),
    "lp_robust": lambda: lp("both", COLON.iloc[[0, 49, 299]]),
    "lp_zero": lambda: lp("plain", LUNG[:3], reference="zero"),
    "path": lambda: path(PLAN),
    "steady": lambda: path(PLAN.assign(treat="rIFN-g", age=10)),
    "given": lambda: fit("plain").survival_curves(LUNG[:1], given=200.5, times=[300, 600]).table,
    "standardized": standardized,
}


@pytest.mark.parametrize("name", sorted(R.keys() - {"survival", "emmeans"}))
def test_against_r(name):
    ours = OURS[name]()
    for column in R[name].keys() - {"call"}:
        np.testing.assert_allclose(ours[column], R[name][column], rtol=1e-6, err_msg=column)


def test_a_contrast_is_the_comparison_that_emmeans_makes():
    rows = {"nodes": [1, 5, 12] * 2, "sex": [0, 0, 0, 1, 1, 1]}
    ours = fit("bent").contrast(rows, {"nodes": 2})
    for column in R["spline"].keys() - {"call"}:
        np.testing.assert_allclose(ours[column], R["spline"][column], rtol=1e-6)
