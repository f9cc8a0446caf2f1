"""Fits and data for the tests of the Laplace approximation's error."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from textbook import random_rows

import coxnb
from coxnb import coxme

REFERENCE = Path(__file__).parent / "reference"
MODELS = json.loads((REFERENCE / "coxme.json").read_text())["models"]
ALL_IN = "Surv(start, stop, status) ~ x + offset(o) + strata(s) + "


@cache
def fitted(name, **options):
    return coxme(MODELS[name]["formula"], coxnb.datasets.load(MODELS[name]["data"]), **options)


def awkward(n, groups, ties="efron", seed=0):
    """Rows with ties, strata, late entry, weights and an offset."""
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, n, strata=2, delayed=True, weighted=True, ties=ties)
    columns = {"start": rows.start, "stop": rows.stop, "status": rows.status, "s": rows.strata}
    data = pd.DataFrame(columns).assign(w=rows.weights, g=np.arange(n) % groups)
    return rows, data.assign(x=rng.normal(size=n), o=rng.normal(0, 0.5, n))


def pairs(sd, seed=1, centres=200):
    return coxnb.simulate.trial(centres=centres, patients=2, centre_sd=sd, seed=seed)


PAIRS = "Surv(time, status) ~ trt + (1|centre)"
