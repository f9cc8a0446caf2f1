"""How often tests of a true hypothesis reject at 5%, with few clusters and with sampling weights.

python benchmarks/clusters.py [trials]
"""

import sys

import numpy as np
import pandas as pd

import coxnb
from coxnb.common.errors import collect_warnings

CLUSTERS = (4, 6, 10, 20, 40)
MOST_REFITS = 20
ERRORS = {"sandwich": True, "jackknife": "jackknife"}
FORMULA = "Surv(time, status) ~ between + within"


def clustered_trial(rng, clusters):
    """Clusters of 10 to 50. One treatment goes to half of them, and one to half of each."""
    centre = np.repeat(np.arange(clusters), rng.integers(10, 51, clusters))
    within = rng.integers(0, 2, len(centre))
    level, slope = rng.normal(0, 0.5, (2, clusters))
    eta = level[centre] + slope[centre] * (within - 0.5)  # no effect of either, on average
    event, censor = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, len(centre))
    columns = {"between": centre % 2, "within": within, "centre": centre}
    return pd.DataFrame({"time": np.minimum(event, censor), "status": event < censor, **columns})


def weighted_trial(rng, n=400):
    """A treatment with no effect, weighted by the inverse of the chance of getting it."""
    chance = 1 / (1 + np.exp(-rng.normal(size=n)))
    trt = rng.random(n) < chance
    weight = 1 / np.where(trt, chance, 1 - chance)
    return pd.DataFrame({"time": rng.exponential(size=n), "trt": trt, "w": weight})


def main(trials):
    rng, sizes = np.random.default_rng(1), {}
    for clusters in CLUSTERS:
        tables = [clustered_trial(rng, clusters) for _ in range(trials)]
        for name, robust in ERRORS.items():
            if name == "jackknife" and clusters > MOST_REFITS:
                continue
            fits = (coxnb.coxph(FORMULA, d, cluster="centre", robust=robust) for d in tables)
            with collect_warnings():
                sizes[name, clusters] = pd.concat(f.summary().p < 0.05 for f in fits)
    rates = {key: rejected.groupby(level=0).mean() for key, rejected in sizes.items()}
    print(pd.DataFrame(rates).stack(0).round(3), flush=True)
    tables = [weighted_trial(rng) for _ in range(trials)]
    for robust in (False, None):
        fits = (coxnb.coxph("Surv(time) ~ trt", d, weights="w", robust=robust) for d in tables)
        print(f"weights, {robust=}: {np.mean([f.summary().p.item() < 0.05 for f in fits]):.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
