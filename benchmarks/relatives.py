"""Time fits to related subjects: one connected pedigree, and one dense matrix from genotypes.

    python benchmarks/relatives.py [--quick] [--cpu] [--check N]

Each workload runs in a process of its own, so that its peak memory is its own. A dense fit is
measured in Cholesky factorisations of its matrix, on the same threads and in the same process.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky

import coxnb

FORMULA = "Surv(time, status) ~ x + (1|id)"
Clock = Callable[[], float]


def _follow(effect: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Days to an event, under a binary treatment, with a little over half censored."""
    n = len(effect)
    x = rng.integers(2, size=n)
    days = np.stack([rng.exponential(1000 * np.exp(x / 2 - effect)), rng.uniform(0, 2000, n)])
    outcome = {"time": np.ceil(days.min(axis=0)), "status": days[0] <= days[1]}
    return pd.DataFrame({"id": np.arange(1, n + 1), "x": x, **outcome})


def herd(n: int, seed: int = 1) -> pd.DataFrame:
    """Five generations. The sires are 1% of the last, the dams half; the variance is near 0.3."""
    rng, size = np.random.default_rng(seed), n // 5
    parents, effect = np.zeros((2, n), dtype=int), rng.normal(0, np.sqrt(0.3), n)
    for old in range(0, n - size, size):
        young = slice(old + size, old + 2 * size)
        parents[0, young] = old + 1 + rng.integers(max(size // 100, 2), size=size)
        parents[1, young] = old + 1 + size // 2 + rng.integers(size // 2, size=size)
        effect[young] = effect[parents[:, young] - 1].mean(axis=0) + effect[young] / np.sqrt(2)
    return _follow(effect, rng).assign(father=parents[0], mother=parents[1])


def genomic(n: int, seed: int = 1) -> tuple[pd.DataFrame, np.ndarray]:
    """Unrelated people with 2n markers of frequency 0.3, which together have a variance of 0.5."""
    rng = np.random.default_rng(seed)
    markers = (rng.binomial(2, 0.3, (n, 2 * n)) - 0.6) / np.sqrt(0.42 * 2 * n)
    return _follow(markers @ rng.normal(0, np.sqrt(0.5), 2 * n), rng), markers @ markers.T


def _best(work: Callable[[], Any], clock: Clock, repeats: int) -> tuple[Any, float]:
    warnings.simplefilter("ignore", coxnb.ApproximationWarning)  # it is the time that matters here
    seconds, result = [], None
    for _ in range(repeats):
        result, began = None, clock()
        result = work()
        seconds.append(clock() - began)
    return result, min(seconds)


def _row(fit: Any, seconds: float) -> dict[str, float]:
    if not fit.converged:
        raise RuntimeError("the fit did not converge")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "peak_mib": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "variance": fit.theta.iloc[0],
        "ipl": fit.loglik.integrated,
    }


def time_pedigree(n: int, clock: Clock) -> dict[str, float]:
    """The time includes reading the pedigree."""
    data = herd(n)
    columns = data.id, data.father, data.mother
    return _row(
        *_best(lambda: coxnb.coxme(FORMULA, data, covariance=coxnb.Pedigree(*columns)), clock, 3)
    )


def time_kinship(n: int, clock: Clock) -> dict[str, float]:
    """The same model through the matrix, whose making is included."""
    data = herd(n)
    columns = data.id, data.father, data.mother
    return _row(
        *_best(lambda: coxnb.coxme(FORMULA, data, covariance=2 * coxnb.kinship(*columns)), clock, 2)
    )


def time_dense(n: int, clock: Clock) -> dict[str, float]:
    """The time includes labelling and checking the matrix."""
    data, matrix = genomic(n)
    one = _best(lambda: cholesky(matrix, lower=True, check_finite=False), clock, 5)[1]
    fit, seconds = _best(
        lambda: coxnb.coxme(FORMULA, data, covariance=coxnb.Relatedness(matrix, data.id)), clock, 5
    )
    return _row(fit, seconds) | {"factorisations": seconds / one}


def check(count: int) -> None:
    """Compare random models with the tests' dense calculation."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    from test_kernels import kernel_gaps
    from test_pedigree import gaps_from_textbook

    gaps = [gaps_from_textbook(seed, n=40 + seed % 13 * 20) for seed in range(count)]
    table = pd.DataFrame(gaps, columns=["likelihood", "estimates and errors", "edf"])
    print(f"The largest errors in {count} pedigrees", table.max().to_string(), sep="\n")
    table = pd.DataFrame(map(kernel_gaps, range(count)), columns=["error", "gain", "converged"])
    print(f"The largest error in {count} kernels: {table.error.max():.2g}")
    print("Those that did not converge, or where another shape gains over 0.001:")
    print(table[~table.converged | (table.gain > 1e-3)].to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--check", type=int, metavar="N", help="check N random models instead")
    options = parser.parse_args()
    if options.check:
        return check(options.check)
    clock, rows = time.process_time if options.cpu else time.perf_counter, {}
    cases = [
        ("herd", "kinship", time_kinship, 2000),
        *(("herd", "Pedigree", time_pedigree, n) for n in (2000, 5000, 50_000)),
        *(("genomic", "Relatedness", time_dense, n) for n in (2000, 3000)),
    ]
    for name, given, run, n in cases:
        n //= 10 if options.quick else 1
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as own:
            rows[name, n, given] = own.submit(run, n, clock).result()
    table = pd.DataFrame(rows).T.rename_axis(["workload", "size", "covariance"])
    print(
        table.round(
            {"seconds": 2, "peak_mib": 0, "variance": 4, "ipl": 4, "factorisations": 1}
        ).to_string(na_rep="")
    )


if __name__ == "__main__":
    main()
