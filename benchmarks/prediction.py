"""Are the curves and tests of mixed fits calibrated, and what do they cost?

python benchmarks/prediction.py calibration [--trials 600]
python benchmarks/prediction.py speed [workload ...]
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from workloads import WORKLOADS

import coxnb

TIMES = np.array([0.2, 0.7, 1.5])
DESIGNS = [(10, 100, 0.5), (40, 25, 0.5), (200, 5, 1.0), (500, 2, 1.0)]  # groups, size and s.d.
FIXED = "Surv(time, status) ~ trt"


def draw(groups: int, size: int, sd: float, rng: np.random.Generator) -> pd.DataFrame:
    """A trial with a baseline hazard of 1, a log hazard ratio of -0.4 and uniform censoring."""
    trial = coxnb.simulate.trial(centres=groups, patients=size, centre_sd=sd, censored=0, seed=rng)
    end = rng.uniform(0, 4, len(trial))
    return trial.assign(time=np.minimum(trial.time, end), status=trial.time <= end)


def one_trial(groups: int, size: int, sd: float, rng: np.random.Generator) -> dict[str, float]:
    """The errors of one trial's curves, and whether its tests reject a true hypothesis."""
    trial = draw(groups, size, sd, rng)
    fit = coxnb.coxme(FIXED + " + (1|centre)", trial)
    curves = fit.survival_curves({"trt": [0, 0], "centre": [1, None]}, times=TIMES)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    weights /= weights.sum()
    known = np.exp(-TIMES * np.exp(trial.centre_effect[0]))
    truth = np.column_stack([known, np.exp(-np.outer(TIMES, np.exp(sd * z))) @ weights])
    covered = ((curves.lower <= truth) & (truth <= curves.upper)).mean()
    typical = fit.baseline_hazard().set_index("time").cumulative_hazard.asof(TIMES)
    naive = np.exp(-np.outer(typical, np.exp(np.sqrt(fit.theta.iloc[0]) * z))) @ weights
    alike = draw(groups, size, 0, rng)
    test = coxnb.anova(coxnb.coxph(FIXED, alike), coxnb.coxme(FIXED + " + (1|centre)", alike))
    return {
        "marginal bias": (curves.survival - truth)[1].mean(),
        "uncorrected bias": (naive - truth[:, 1]).mean(),
        "marginal coverage": covered[1],
        "conditional coverage": covered[0],
        "test_ph size": fit.test_ph().pvalue < 0.05,
        "p_boundary size": test.pvalue < 0.05,
        "p_naive size": test.naive_pvalue < 0.05,
    }


def calibration(trials: int) -> pd.DataFrame:
    """Means over the trials and the three times."""
    rng, rows = np.random.default_rng(1), {}
    for design in DESIGNS:
        results = pd.DataFrame([one_trial(*design, rng) for _ in range(trials)])
        rows["{} groups of {}, s.d. {}".format(*design)] = results.mean()
    return pd.DataFrame(rows).round(3)


def speed(name: str) -> dict[str, float]:
    """CPU seconds. Each call starts from a fit that has predicted nothing yet."""
    workload = WORKLOADS[name]()
    data, start = workload.data, time.process_time()
    fit = workload.fit()
    seconds = {"fit": time.process_time() - start}
    times, few = fit.baseline_hazard().time.quantile([0.1, 0.3, 0.5, 0.7, 0.9]), data[:3]
    calls = {
        "predict": lambda f: f.predict(data),
        "survival": lambda f: f.survival(data, times=times),
        "marginal": lambda f: f.survival(data, times=times, marginal=True),
        "3 whole curves": lambda f: f.survival_curves(few),
        "all intervals": lambda f: f.survival_curves(data, times=times),
        "dfbeta": lambda f: f.residuals("dfbeta"),
        "test_ph": lambda f: f.test_ph(),
        "concordance": lambda f: f.concordance(),
    }
    for label, call in calls.items():
        start = time.process_time()
        call(replace(fit))
        seconds[label] = time.process_time() - start
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["calibration", "speed"])
    parser.add_argument("workloads", nargs="*", default=["centres_100k", "pairs_200k"])
    parser.add_argument("--trials", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    if options.study == "calibration":
        print(calibration(options.trials).to_string())
    else:
        print(pd.DataFrame({name: speed(name) for name in options.workloads}).round(2).to_string())
