"""Bias and coverage of the Laplace and "ep" fits, for models with few events an effect.

Usage: python benchmarks/laplace_coverage.py [SAMPLES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from laplace_models import simulate
from scipy.special import chdtri

import coxnb
from coxnb.cox.accuracy.curves import Curves
from coxnb.cox.fit import state_of

SAMPLES = 200
EFFECT = -0.5
DESIGNS = {  # rows, the size of a group, and the standard deviations
    "sibships": (1500, 5, (1.0, 0.0)),
    "twins": (1200, 2, (1.0, 0.0)),
    "nested": (900, 2, (1.0, 0.8)),
    "crossed": (600, 3, (1.0, 0.7)),
    "slopes": (800, 4, (1.0, 0.7)),
}


def estimates(kind: str, seed: int) -> list[dict[str, object]]:
    """For one sample and each integration, a row for the coefficient and each deviation."""
    model = simulate(kind, np.random.default_rng([3, seed]), *DESIGNS[kind])
    laplace, rows = model.fit(), []
    for fit in (laplace, laplace.refit(integration="ep")):
        state, (low, high) = state_of(fit), fit.confint().loc["x"]
        found = {"x": (fit.coef["x"] / EFFECT, low <= EFFECT <= high)}
        for key in state.mixed.variance_keys:
            # The profile interval holds the truth exactly when this test does not reject it.
            curves, sd = Curves(state, key, lambda: None), model.truth[key] ** 0.5
            held = curves.exact(sd) if state.mixed.integrator.corrects else curves.laplace(sd)
            found[key] = fit.theta[key] ** 0.5 / sd, 2 * (state.loglik - held) <= chdtri(1, 0.05)
        same = {"kind": kind, "integration": fit.integration, "failed": not fit.converged}
        rows += [
            same | {"key": key, "bias": 100 * (ratio - 1), "covered": 100.0 * covered}
            for key, (ratio, covered) in found.items()
        ]
    return rows


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Percentages, with the simulation standard error of the bias."""
    return (
        table.groupby(["kind", "key", "integration"], sort=False)
        .agg(
            samples=("bias", "size"),
            bias=("bias", "mean"),
            error=("bias", "sem"),
            coverage=("covered", "mean"),
            failed=("failed", "sum"),
        )
        .unstack()
    )


def main(samples: int) -> None:
    """Print the table."""
    warnings.simplefilter("ignore", coxnb.CoxnbWarning)
    rows = [row for kind in DESIGNS for seed in range(samples) for row in estimates(kind, seed)]
    print(summary(pd.DataFrame(rows)).round(1).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else SAMPLES)
