"""How often the search misses the maximum, on the random problems that the tests sample from.

python benchmarks/search.py several|one [PROBLEMS]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import search_problems as problems


def main(kind: str, count: str = "1000") -> None:
    """Print each miss, and the totals."""
    missed, warned, values = 0, 0, []
    for seed in range(int(count)):
        make = problems.outlying_groups if kind == "one" else problems.several_variances
        formula, data = make(seed)
        fit = problems.quietly(formula, data)
        if kind == "one":
            best = problems.best_on_grid(fit)
        else:
            best = problems.best_restart(formula, data, fit, seed)
        doubted = "peak" in str(fit)
        warned += doubted
        values.append(len(fit.trace))
        below_trace = fit.trace.integrated.max() - fit.loglik.integrated
        if (gap := best - fit.loglik.integrated) > 1e-3 or below_trace > 2e-6 or not fit.converged:
            missed += gap > 1e-3
            print(seed, formula, f"{gap=:.4f} {below_trace=:.1g} {doubted=} {fit.converged=}")
    print(f"{count} problems: {missed} missed by over 0.001; {warned} reported a second peak")
    print(f"Values tried: median {np.median(values):.0f}, most {max(values)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
