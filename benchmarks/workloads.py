"""The data and formulas that the speed benchmarks fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import coxnb


@dataclass(frozen=True)
class Workload:
    """A model to fit. `kinship` is the covariance of its `id` term, if it has one."""

    formula: str
    data: pd.DataFrame
    kinship: Any = None

    def fit(self) -> Any:
        """The whole call, from the table to the summary."""
        covariance = None if self.kinship is None else {"id": self.kinship}
        fit = coxnb.coxme(self.formula, self.data, covariance=covariance)
        fit.summary()
        return fit


def simulated(
    rows: int, groups: int, random: str = "(1|g)", *, variant: str = "", others: int = 50
) -> Workload:
    """Exponential times in whole days, about 60% events; s.d. 0.5 for g and 0.3 for other terms."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": rng.permutation(np.arange(rows) % groups)})
    data["ward"], data["h"] = rng.integers(10, size=rows), rng.integers(others, size=rows)
    data["x1"] = rng.integers(2, size=rows)
    data["x2"], data["x3"] = rng.normal(size=rows), rng.normal(size=rows)
    eta = data.eval("0.5 * x1 - 0.3 * x2 + 0.1 * x3") + rng.normal(0, 0.5, groups)[data.g]
    if random == "(1|g/ward)":
        eta += rng.normal(0, 0.3, (groups, 10))[data.g, data.ward]
    elif random == "(1|g) + (1|h)":
        eta += rng.normal(0, 0.3, others)[data.h]
    elif random == "(1 + x1|g)":
        eta += rng.normal(0, 0.3, groups)[data.g] * data.x1
    event, censoring = rng.exponential(1000 * np.exp(-eta)), rng.uniform(0, 2000, rows)
    time = np.minimum(event, censoring)
    data["time"] = time if variant == "continuous" else np.ceil(time).astype(int)
    data["status"] = (event <= censoring).astype(int)

    response, fixed = "Surv(time, status)", ["x1", "x2", "x3"]
    if variant == "start-stop":  # the hazard is constant, so a late entry just shifts the clock
        data["start"] = rng.integers(1000, size=rows)
        data["time"] += data["start"]
        response = "Surv(start, time, status)"
    elif variant == "50 covariates":
        fixed += [f"x{j}" for j in range(4, 51)]
        data = data.join(pd.DataFrame(rng.normal(size=(rows, 47)), columns=fixed[3:]))
    elif variant == "nested strata":  # of 100 rows, each holding whole groups
        data["s"] = data.g % (rows // 100)
    elif variant == "crossed strata":  # of about 100 rows, drawn from all groups
        data["s"] = rng.integers(rows // 100, size=rows)
    fixed += ["strata(s)"] * ("s" in data)
    return Workload(f"{response} ~ {' + '.join(fixed)} + {random}", data.round({"x2": 5, "x3": 5}))


def real(name: str, formula: str) -> Workload:
    """A model for one of the package's data sets."""
    return Workload(formula, coxnb.datasets.load(name))


def minnbreast() -> Workload:
    """Breast cancer in the Minnesota families, with a polygenic effect."""
    people = coxnb.datasets.load("minnbreast")
    women = people[(people.sex == "F") & (people.proband == 0)]
    women = women.assign(parous=np.sign(women.parity))
    people = people.sort_values("famid", kind="stable")  # coxme is quick only in this order
    kinship = 2 * coxnb.kinship(people.id, people.fatherid, people.motherid)
    return Workload("Surv(endage, cancer) ~ parous + (1|id)", women, kinship)


def pedigree(people: int) -> Workload:
    """Simulated families of 17, with a polygenic effect."""
    data = coxnb.simulate.families(-(-people // 17), seed=1)
    kinship = 2 * coxnb.kinship(data.id, data.father, data.mother)
    return Workload("Surv(time, status) ~ x + (1|id)", data, kinship)


def sibships(people: int) -> Workload:
    """Full siblings in fives, with a polygenic variance of 0.5."""
    rng, block = np.random.default_rng(1), (np.eye(5) + 1) / 2
    effect = (rng.normal(size=(people // 5, 5)) @ np.linalg.cholesky(0.5 * block).T).ravel()
    data = pd.DataFrame({"id": np.arange(1, people + 1), "x": rng.integers(2, size=people)})
    event = rng.exponential(1000 * np.exp(0.5 * data.x - effect))
    censoring = rng.uniform(0, 2000, people)
    data["time"] = np.ceil(np.minimum(event, censoring)).astype(int)
    data["status"] = (event <= censoring).astype(int)
    matrix = sparse.csr_array(sparse.kron(sparse.eye_array(people // 5), block))
    return Workload("Surv(time, status) ~ x + (1|id)", data, coxnb.Relatedness(matrix, data.id))


COLON = "Surv(time, status) ~ rx + nodes + extent + strata(etype) + (1|id)"

WORKLOADS: dict[str, Callable[[], Workload]] = {
    "cgd": partial(real, "cgd", "Surv(tstart, tstop, status) ~ treat + age + (1|id)"),
    "eortc": partial(real, "eortc", "Surv(y, uncens) ~ trt + (1|center)"),
    "eortc_nested": partial(real, "eortc", "Surv(y, uncens) ~ trt + (1|center/trt)"),
    "colon": partial(real, "colon", COLON),
    "minnbreast": minnbreast,
    "centres_20k": partial(simulated, 20_000, 200),
    "centres_100k": partial(simulated, 100_000, 1_000),
    "pairs_20k": partial(simulated, 20_000, 10_000),
    "pairs_200k": partial(simulated, 200_000, 100_000),
    "nested_20k": partial(simulated, 20_000, 40, "(1|g/ward)"),
    "crossed_20k": partial(simulated, 20_000, 500, "(1|g) + (1|h)"),
    "slopes_10k": partial(simulated, 10_000, 40, "(1 + x1|g)"),
    "sibships_20k": partial(sibships, 20_000),
    "centres_1m": partial(simulated, 1_000_000, 10_000),
}
