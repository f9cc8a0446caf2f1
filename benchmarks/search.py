"""How often the search misses the maximum, on the random problems that the tests sample from.

python benchmarks/search.py several|one [PROBLEMS [FIRST SEED]]

With several variances a fit is compared with climbs from three random starts, and with one
variance with a grid of 31 values.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import search_problems as problems

MISS = 1e-3  # in the integrated log-likelihood


def main(kind: str, count: str = "1000", first: str = "0") -> None:
    """Print each miss, and the totals."""
    rows = []
    for seed in range(int(first), int(first) + int(count)):
        one = kind == "one"
        formula, data, options = (
            problems.one_variance(seed) if one else (*problems.several_variances(seed), {})
        )
        began = time.process_time()
        fit = problems.quietly(formula, data, **options)
        seconds, height = time.process_time() - began, fit.loglik.integrated
        gap = (problems.best_on_grid(fit) if one else problems.best_restart(fit, seed)) - height
        below_trace, doubted = fit.trace.integrated.max() - height, "peak" in str(fit)
        flags = gap > MISS, below_trace > 2e-6, not fit.converged
        if any(flags):
            print(seed, formula[:60], f"{gap=:.4f} {below_trace=:.1g} {doubted=} {fit.converged=}")
        rows.append([*flags, doubted, len(fit.trace), seconds])
    missed, below, failed, doubted, _, _ = np.sum(rows, axis=0).astype(int)
    values, seconds = np.transpose(rows)[-2:]
    print(f"{count} problems: {missed} missed by over {MISS}, {below} below their own trace")
    print(f"{failed} did not converge; {doubted} reported a second peak")
    print(f"Values tried: median {np.median(values):.0f}, most {values.max():.0f}")
    print(f"Seconds for a fit: median {np.median(seconds):.3f}, most {seconds.max():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
