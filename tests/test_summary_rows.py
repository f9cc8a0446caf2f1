"""Summary rows never become patients, and patients never become summary rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sample_files import workbook

import coxnb
from coxnb import CoxnbWarning, read_table

LUNG = coxnb.datasets.load("lung")[["time", "status", "age"]].head(40)
NAMED = LUNG.set_axis([f"P{i}" for i in range(40)]).reset_index(names="id")


def line(label, statistic, digits=2):
    return ",".join([*label, *map(str, LUNG.agg(statistic).round(digits))]) + "\n"


def test_the_fit_is_that_of_the_patients():
    with pytest.warns(CoxnbWarning, match="'Median', 'Min', 'Max'"):
        table = read_table(Path(__file__).parent / "faults" / "footer_min_max.csv")
    assert len(table) == 40
    fit = coxnb.coxph("Surv(time, status) ~ age", table)
    assert fit.coef["age"] == pytest.approx(-0.0079, abs=5e-5)


FEET = {
    "short names": line(["Min"], "min") + line(["Max"], "max") + line(["N"], "count"),
    "an unknown name between": line(["Mean"], "mean") + "Skew,1.2,-1,0\n" + line(["SD"], "std"),
    "an unknown name last": line(["Median"], "median") + "Hodges,301,2,63\n",
    "another language": line(["Yhteensä"], "sum") + line(["Keskiarvo"], "mean"),
    "no name": line([""], "mean", 1),
    "one total": f",,{LUNG.status.sum()},\n",
    "mixed": f",{LUNG.time.sum()},{LUNG.status.sum()},{LUNG.age.mean():.1f}\n",
    "by group": "Mean (placebo),400,1.8,61\nMean (drug),350,1.9,63\n",
    "phrases": "Number of deaths,,37,\nMean age,,,62.4\n",
    "heading and note": "\nSummary statistics,,,\n" + line(["Q1"], "min") + "Source: us\n",
    "out of date": "Max,999,2,70\n",
}


@pytest.mark.parametrize("foot", FEET)
def test_feet(foot):
    data = (NAMED.to_csv(index=False) + FEET[foot]).encode()
    with pytest.warns(CoxnbWarning, match="Left out lines? 4[23]"):
        assert read_table(data).equals(NAMED)


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_a_foot_with_no_place_for_a_name(statistic):
    with pytest.warns(CoxnbWarning, match="Left out line 42"):
        assert len(read_table((LUNG.to_csv(index=False) + line([], statistic)).encode())) == 40
    with pytest.warns(CoxnbWarning, match="Left out row 42"):
        rows = [list(LUNG), *LUNG.to_numpy().tolist(), LUNG.agg(statistic).tolist()]
        assert len(read_table(workbook(rows))) == 40


def test_a_header_given_for_another_reason():
    data = ("Who,Days,Code,Years\n" + NAMED.to_csv(index=False) + line(["Total"], "sum")).encode()
    with pytest.warns(CoxnbWarning, match=r"Kept line 43.*skip=\[43\]"):
        assert len(read_table(data, header=2)) == 41
    assert read_table(data, header=2, skip=[43]).equals(NAMED)


def test_subtotals():
    lines = NAMED.to_csv(index=False).splitlines(keepends=True)
    text = "".join([*lines[:21], "Total,9000,,\n", *lines[21:], "Total,8000,,\n"])
    with pytest.warns(CoxnbWarning, match="lines 22, 43"):
        assert read_table(text.encode()).equals(NAMED)
    assert len(read_table(text.encode(), header=1)) == 42


@pytest.mark.parametrize(
    "labels",
    [
        ["Ann", "Bo", "Cy", "Di", "Min", "Max"],
        ["Partial", "Total", "Partial", "Total", "Partial", "Total"],
        ["Knee", "Knee", "Hip", "Knee", "Hip", "Total hip"],
        [*"YYYYYN"],
    ],
)
def test_patients_with_suspicious_labels_stay(labels):
    table = LUNG.head(6).set_axis(labels).reset_index(names="label")
    assert read_table(table.to_csv(index=False).encode()).equals(table)


@pytest.mark.parametrize("name", ["lung", "rats", "kidney"])
def test_no_cut_of_real_data_loses_a_patient(name):
    data = coxnb.datasets.load(name)
    for end in np.random.default_rng(1).integers(5, len(data), size=6):
        assert len(read_table(data.head(end).to_csv(index=False).encode())) == end


def test_a_patient_with_gaps_stays():
    table = pd.concat([NAMED, pd.DataFrame({"id": ["P40"], "status": [2]})], ignore_index=True)
    assert len(read_table(table.to_csv(index=False).encode())) == 41
