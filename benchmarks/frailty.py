"""The speed of `shared_frailty` against R's coxph, and its accuracy on random problems.

python benchmarks/frailty.py speed [--no-r]     # R takes about a minute on 10,000 pairs
python benchmarks/frailty.py against_r [PROBLEMS]
python benchmarks/frailty.py dense [PROBLEMS]
"""

import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from workloads import simulated

import coxnb
from coxnb.common.errors import collect_warnings
from coxnb.engine.frailty.laws import LAWS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from frailty_problems import FORMULA, Dense, problem

R_SPEED = """
took <- system.time(fit <- coxph(Surv(time, status) ~ x1 + x2 + x3 + frailty(g), data))
cat(took[[1]] + took[[2]], fit$history[[1]]$c.loglik)
"""
R_AT_OUR_VARIANCE = """
for (d in split(data, data$seed)) {
  fit <- try(suppressWarnings(coxph(
    Surv(start, stop, status) ~ x + w + offset(o) + strata(s) +
      frailty(g, theta = d$theta[1], sparse = FALSE),
    d, ties = d$ties[1], control = coxph.control(eps = 1e-11, iter.max = 100))), silent = TRUE)
  cat(if (inherits(fit, "try-error")) c(NaN, NaN) else
    sprintf("%.10g", c(fit$history[[1]]$c.loglik, coef(fit)[[1]])), "")
}
"""


def in_r(script: str, data: pd.DataFrame) -> np.ndarray:
    """The numbers that an R script prints, given a table called `data`."""
    with TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "run.R").write_text(
            f'library(survival)\ndata <- read.csv("data.csv")\n{script}'
        )
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
    return np.array(done.stdout.split(), dtype=float)


def timed(data: pd.DataFrame, law: str, repeats: int) -> tuple[float, float]:
    """The median CPU seconds from the table to the summary, and the log-likelihood."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        fit = coxnb.shared_frailty(
            "Surv(time, status) ~ x1 + x2 + x3", data, cluster="g", distribution=law
        )
        fit.summary()
        seconds.append(time.process_time() - began)
    return median(seconds), fit.loglik.integrated


def speed(option: str = "") -> None:
    """Print a row for each workload, with R's gamma fit where that ends in a minute or two."""
    pairs = simulated(20_000, 10_000).data
    workloads = {
        "1,000 pairs": pairs[pairs.g < 1000],
        "10,000 pairs": pairs,
        "100,000 pairs": simulated(200_000, 100_000).data,
        "4 clusters of 5,000": simulated(20_000, 4).data,
    }
    for name, data in workloads.items():
        ours = {law: timed(data, law, 5 if len(data) < 20_000 else 1) for law in LAWS}
        print(name, *(f"{law} {seconds:.3f} s," for law, (seconds, _) in ours.items()), flush=True)
        if option != "--no-r" and "pairs" in name and len(data) <= 20_000:
            (seconds, loglik), (own, best) = in_r(R_SPEED, data), ours["gamma"]
            print(f"  R {seconds:.2f} s, {seconds / own:.0f} times; loglik {loglik - best:+.4f}")


def quiet_fit(seed: int, law: str):
    data, ties = problem(seed)
    with collect_warnings():
        return (
            data,
            ties,
            coxnb.shared_frailty(FORMULA, data, cluster="g", distribution=law, ties=ties),
        )


def against_r(count: str = "300") -> None:
    """The gamma likelihood and coefficient against R's, at the variance that coxnb finds."""
    tables, ours = [], []
    for seed in range(int(count)):
        data, ties, fit = quiet_fit(seed, "gamma")
        if fit.converged and not fit.boundary:
            tables.append(data.assign(seed=seed, ties=ties, theta=fit.parameter))
            ours.append((seed, fit.loglik.integrated, fit.coef["x"], fit.se["x"]))
    seeds, loglik, coef, se = np.array(ours).T
    theirs = in_r(R_AT_OUR_VARIANCE, pd.concat(tables)).reshape(-1, 2).T
    agree = (abs(theirs[0] - loglik) < 1e-4) & (abs(theirs[1] - coef) < 1e-3 * se)
    print(f"{agree.sum()} of {len(seeds)} problems with a frailty agree")
    for k in np.flatnonzero(~agree):
        print(
            f"  seed {seeds[k]:.0f}: R's log-likelihood differs by {theirs[0, k] - loglik[k]:.2g}"
        )


def dense(count: str = "300") -> None:
    """Each law in turn, against a general optimiser on the likelihood written out in full."""
    gaps = {}
    for seed in range(int(count)):
        law = list(LAWS)[seed % len(LAWS)]
        data, ties, fit = quiet_fit(seed, law)
        if fit.converged:
            with np.errstate(all="ignore"):
                gaps[seed, law] = Dense(data, ties, law).maximise()[0] - fit.loglik.integrated
    print(f"{sum(abs(gap) < 1e-4 for gap in gaps.values())} of {len(gaps)} agree to 1e-4")
    for key, gap in gaps.items():
        if not abs(gap) < 1e-4:
            print(f"  {key}: the optimiser's log-likelihood differs by {gap:+.2g}")


if __name__ == "__main__":
    {"speed": speed, "against_r": against_r, "dense": dense}[sys.argv[1]](*sys.argv[2:])
