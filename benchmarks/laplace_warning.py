"""The warning of a plain fit, against the move that the true likelihood really makes.

Usage: python benchmarks/laplace_warning.py [MODELS]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from laplace_models import everyday

import coxnb
from coxnb.cox.fit import state_of
from coxnb.engine.integrals.forecast import ERRORS, SHARE, forecast, misleading
from coxnb.engine.integrals.methods import GENERAL

MODELS = 168
FIRST = 1000  # the forecast was calibrated on smaller seeds


def compare(seed: int) -> dict[str, object]:
    """Whether one fit warns, and its largest real move as a multiple of the threshold."""
    model, start = everyday(seed), time.process_time()
    fit = model.fit()
    mixed, fitted = state_of(fit).mixed, time.process_time()
    found = mixed.estimate
    foreseen = forecast(mixed.model, found, fit.edf)
    misleading(mixed.model, found, foreseen)
    cost = (time.process_time() - fitted) / (fitted - start)
    true = GENERAL.maximise(mixed.model, found, {}, int, errors=False).estimate
    inside = fit.theta.index.isin(mixed.variance_keys) & (found.point.theta > 0)
    sd, guess, moved = (np.sqrt(t[inside]) for t in (found.point.theta, foreseen, true.point.theta))
    se = np.sqrt(np.diag(found.covariance)[inside]) / (2 * sd) if inside.any() else sd
    sizes = np.abs(moved - sd) / np.maximum(ERRORS * se, SHARE * sd)
    worst = sizes.argmax() if inside.any() else None
    return {
        "seed": seed,
        "kind": model.kind,
        "warns": "Laplace approximation is biased" in str(fit),
        "size": sizes.max(initial=0),
        "ratio": np.nan if worst is None else (guess - sd)[worst] / (moved - sd)[worst],
        "cost": cost,
        "converged": true.converged,
    }


def report(table: pd.DataFrame) -> None:
    """Print the misses and false alarms."""
    bands = pd.cut(table["size"], [0, 0.5, 0.8, 1, 1.25, 2, np.inf], right=False)
    counts = table.groupby(bands, observed=True).warns.agg(models="size", warned="sum")
    print(counts.rename_axis("real move / threshold").to_string())
    ratios = table.ratio[table.warns].quantile([0.05, 0.5, 0.95]).round(2).tolist()
    print(f"Foreseen over real move, where it warns (5%, 50%, 95%): {ratios}")
    print(f"Share of the fit's time: median {table.cost.median():.1%}, most {table.cost.max():.1%}")
    print(f"The true likelihood was not maximised in {(~table.converged).sum()} of {len(table)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", coxnb.CoxnbWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else MODELS
    report(pd.DataFrame(map(compare, range(FIRST, FIRST + count))))
