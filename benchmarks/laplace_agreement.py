"""Expectation propagation against annealing, on random models that are meant to strain it.

Usage: python benchmarks/laplace_agreement.py [MODELS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from laplace_models import awkward

import coxnb

MODELS = 300


def compare(seed: int) -> dict[str, object]:
    """Both corrections for one model, at the variances that it was drawn with."""
    model = awkward(seed)
    fit = model.fit(vfixed=model.truth)
    ep, sampled = (
        fit.refine(method="ep"),
        fit.refine(method="annealed", n=200, steps=150, seed=seed),
    )
    return {
        "seed": seed,
        "kind": model.kind,
        "ep": ep.correction,
        "reliable": ep.reliable,
        "bound": ep.diagnostics["error"],
        "annealed": sampled.correction if sampled.reliable else np.nan,
        "std": sampled.std,
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """By what "ep" says of itself: how often it is beyond two standard errors and a margin."""
    table = table.dropna(subset="annealed")
    gap = (table.ep - table.annealed).abs()
    excess = gap - 2 * table["std"]
    columns = {"gap": gap, "std": table["std"], "small": excess > 0.03, "large": excess > 0.1}
    return (
        pd.DataFrame(columns)
        .groupby(table.reliable)
        .agg(
            models=("gap", "size"),
            median_gap=("gap", "median"),
            median_std=("std", "median"),
            beyond_003=("small", "sum"),
            beyond_01=("large", "sum"),
            largest_gap=("gap", "max"),
        )
    )


def main(count: int) -> None:
    """Print the comparison."""
    warnings.simplefilter("ignore", coxnb.CoxnbWarning)
    table = pd.DataFrame(map(compare, range(count)))
    print(f"Annealing was not reliable for {table.annealed.isna().sum()} of {count} models.")
    print(summary(table).round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else MODELS)
