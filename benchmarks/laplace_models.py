"""Simulated mixed Cox models with known variances, for the studies of the true likelihood."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import coxnb
from coxnb.cox.mixed import CoxmeFit

KINDS = ("intercept", "sibships", "twins", "nested", "crossed", "slopes")


@dataclass(frozen=True)
class Model:
    """A table, how to fit it, and the parameters that it was drawn with."""

    kind: str
    formula: str
    data: pd.DataFrame
    truth: dict[str, float]
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, **options: Any) -> CoxmeFit:
        """Fit it, with further options of `coxme`."""
        return coxnb.coxme(self.formula, self.data, **self.options, **options)


def _relatives(
    rng: np.random.Generator, n: int, size: int, correlations: np.ndarray
) -> tuple[np.ndarray, coxnb.Relatedness]:
    """Standard effects in families that each have one correlation, and their matrix."""
    family = np.arange(n) // size
    r = correlations[family]
    effects = np.sqrt(r) * rng.normal(size=n)[family] + np.sqrt(1 - r) * rng.normal(size=n)
    member = sparse.csr_array((np.sqrt(r), (np.arange(n), family)))
    return effects, coxnb.Relatedness(member @ member.T + sparse.diags_array(1 - r), np.arange(n))


def simulate(
    kind: str,
    rng: np.random.Generator,
    n: int,
    size: int,
    sds: tuple[float, float],
    censored: float = 0.4,
) -> Model:
    """`n` rows in groups of `size`. The second standard deviation is for models that have two."""
    row, (first, second), options = np.arange(n), sds, {}
    data = pd.DataFrame({"id": row, "g": row // size, "x": rng.integers(2, size=n)})

    def effects(column: str) -> np.ndarray:
        return rng.normal(size=n)[data[column]]

    if kind == "intercept":
        term, truth, eta = "(1|g)", {"g": first**2}, first * effects("g")
    elif kind in ("sibships", "twins"):
        correlations = np.where((row % 2 == 0) & (kind == "twins"), 1.0, 0.5)
        standard, matrix = _relatives(rng, n, 2 if kind == "twins" else size, correlations)
        term, truth, eta = "(1|id)", {"id": first**2}, first * standard
        options = {"covariance": {"id": matrix}}
    elif kind == "nested":
        data["h"] = row // (3 * size)
        term, truth = "(1|h/g)", {"h/g": first**2, "h": second**2}
        eta = first * effects("g") + second * effects("h")
    elif kind == "crossed":
        data["h"] = rng.permutation(row // (2 * size))
        term, truth = "(1|g) + (1|h)", {"g": first**2, "h": second**2}
        eta = first * effects("g") + second * effects("h")
    else:
        data["z"], level = rng.normal(size=n), effects("g")
        term, truth = "(1 + z|g)", {"g": first**2, "z|g": second**2, "1,z|g": 0.3}
        eta = first * level + second * (0.3 * level + 0.91**0.5 * effects("g")) * data.z
        term = f"z + {term}"
    event = rng.exponential(np.exp(0.5 * data.x - eta))
    censor = rng.exponential(size=n)
    censor *= np.quantile(event / censor, 1 - censored)
    data = data.assign(time=np.minimum(event, censor), status=event <= censor)
    return Model(kind, f"Surv(time, status) ~ x + {term}", data, truth, options)


def _complicated(model: Model, rng: np.random.Generator, strata: str, weighted: bool) -> Model:
    """The same with, at random, tied times, late entry, and an offset."""
    data, formula, options, n = (
        model.data.copy(),
        model.formula,
        dict(model.options),
        len(model.data),
    )
    if rng.random() < 0.4:
        data["time"] = np.ceil(data.time.rank() / rng.integers(2, 12))
        options["ties"] = str(rng.choice(["efron", "breslow"]))
    if rng.random() < 0.25:
        data["start"] = data.time * rng.random(n) * (rng.random(n) < 0.3)
        formula = formula.replace("Surv(", "Surv(start, ")
    if weighted:
        data["w"], options["weights"] = 1 + (rng.random(n) < 0.2), "w"
    if rng.random() < 0.2:
        data["o"], formula = rng.normal(0, 0.3, n), f"{formula} + offset(o)"
    if strata != "none":
        count = {"few": 3, "tiny": n // rng.integers(2, 12)}[strata]
        data["s"] = rng.integers(count, size=n) if rng.random() < 0.5 else data.id * count // n
        formula += " + strata(s)"
    return Model(model.kind, formula, data, model.truth, options)


def everyday(seed: int) -> Model:
    """A random model of the sort that users fit, from 150 to 2,400 rows."""
    rng = np.random.default_rng([1, seed])
    kind, n = KINDS[seed % len(KINDS)], int(150 * 16 ** rng.random())
    size = int(rng.choice([3, 4, 6, 10, 25] if kind == "slopes" else [2, 2, 3, 5, 8, 20]))
    sds = 0.3 * 6 ** rng.random(), 0.25 * 4 ** rng.random()
    model = simulate(kind, rng, n, size, sds, rng.uniform(0.05, 0.85))
    return _complicated(model, rng, "few" if rng.random() < 0.2 else "none", weighted=False)


def awkward(seed: int) -> Model:
    """A small random model that may have large variances, few groups or tiny strata."""
    rng = np.random.default_rng([2, seed])
    kind, n = KINDS[seed % len(KINDS)], int(24 * 12 ** rng.random())
    size = int(rng.choice([2, 3, 5, 8, 20, n // 6]))
    sds = 0.4 * 10 ** rng.random(), 0.3 * 7 ** rng.random()
    model = simulate(kind, rng, n, min(size, n // 6), sds, rng.uniform(0.05, 0.7))
    strata = str(rng.choice(["none", "few", "tiny"], p=[0.6, 0.15, 0.25]))
    return _complicated(model, rng, strata, weighted=rng.random() < 0.2)
