"""Measure the error of the Laplace approximation, and print the tables of docs/laplace-accuracy.md.

python benchmarks/laplace.py errors | cost | samplers | bias
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri
from workloads import WORKLOADS

import coxnb
from coxnb.cox.fit import state_of
from coxnb.engine.integrals.forecast import forecast, misleading
from coxnb.studies import replicate

REFERENCE = Path(__file__).parents[1] / "tests/reference"
EFFECT = -0.5


def errors(args: argparse.Namespace) -> list[dict[str, str]]:
    """What `check_laplace` finds on each workload."""
    rows = []
    for name in args.workloads:
        fit, start = WORKLOADS[name]().fit(), time.process_time()
        check = fit.check_laplace(seed=1)
        moves = (f"{a:.3g} to {b:.3g}" for a, b in check.variances.to_numpy())
        rows.append(
            {
                "Model": name,
                "Events": f"{check.n_events:,}",
                "Effective df": f"{check.edf:,.1f}",
                "Method": check.method,
                "Correction": f"{check.correction:.3f}" + f" ± {check.std:.3f}" * (check.std > 0),
                "Verdict": check.verdict,
                "Variances move from": "; ".join(moves),
                "CPU seconds": f"{time.process_time() - start:.1f}",
            }
        )
    return rows


def _seconds(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the least CPU time of as many runs as fill a second."""
    times: list[float] = []
    while sum(times) < 1:
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return result, min(times)


def cost(args: argparse.Namespace) -> list[dict[str, str]]:
    """The time of a fit by the true likelihood, and of the warning, against the Laplace fit's."""
    rows = []
    for name in args.workloads:
        plain, laplace = _seconds(WORKLOADS[name]().fit)
        true, more = _seconds(partial(plain.refit, integration="ep"))
        mixed, start = state_of(plain).mixed, time.process_time()
        misleading(mixed.model, mixed.estimate, forecast(mixed.model, mixed.estimate, plain.edf))
        warning = time.process_time() - start
        rows.append(
            {
                "Model": name,
                "Laplace, CPU seconds": f"{laplace:.2f}",
                "With the refit": f"{laplace + more:.2f}" + " (failed)" * (not true.converged),
                "Ratio": f"{1 + more / laplace:.1f}",
                "Warns": "yes" if plain.to_dict()["warnings"] else "no",
                "The warning's share": f"{warning / laplace:.1%}",
            }
        )
    return rows


def _refine(fit, method: str, rng: np.random.Generator) -> tuple[float, float, bool, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=coxnb.ApproximationWarning):
        found = fit.refine(method=method, seed=rng)
    return found.correction, found.std, found.reliable, time.process_time() - start


def samplers(args: argparse.Namespace) -> list[dict[str, str]]:
    """How often each sampler trusts itself, and how often it is then right."""
    models = json.loads((REFERENCE / "coxme.json").read_text())["models"]
    truths, rows = json.loads((REFERENCE / "true_ipl.json").read_text())["models"], []
    for name, i in [("cgd", 0), ("cgd", 1), ("cgd", 2), ("retinopathy", 0), ("colon", 1)]:
        known = truths[name][i]
        fit = coxnb.coxme(
            models[name]["formula"], coxnb.datasets.load(name), vfixed=known["variance"]
        )
        truth = known["sampled"] - known["laplace"]
        for method in ("direct", "control", "annealed"):
            runs = args.replicates or 200
            if name == "colon":
                runs = max(1, runs // (40 if method == "annealed" else 4))
            elif (name, i) != ("cgd", 1):
                runs = max(1, runs // 2)
            found = replicate(partial(_refine, fit, method), runs, seed=1, n_jobs=args.jobs)
            table = pd.DataFrame(found, columns=["correction", "se", "reliable", "seconds"])
            covered = ((table.correction - truth).abs() <= 2 * table.se)[table.reliable]
            rows.append(
                {
                    "Data": name,
                    "Variance": f"{known['variance']:.2f}",
                    "Truth": f"{truth:.3f}",
                    "Method": method,
                    "Median": f"{table.correction.median():.3f}",
                    "Median s.e.": f"{table.se.median():.3f}",
                    "Reliable": f"{table.reliable.sum()} of {runs}",
                    "Covered": f"{covered.sum()} of {len(covered)}" if len(covered) else "",
                    "CPU seconds": f"{table.seconds.median():.2f}",
                }
            )
    return rows


def _estimates(sd: float, pairs: int, rng: np.random.Generator) -> list[dict[str, object]]:
    data = coxnb.simulate.trial(
        centres=pairs, patients=2, centre_sd=sd, effect=EFFECT, censored=0.4, seed=rng
    )
    rows = []
    with warnings.catch_warnings(action="ignore", category=coxnb.CoxnbWarning):
        for integration in ("laplace", "quadrature"):
            fit = coxnb.coxme(
                "Surv(time, status) ~ trt + (1|centre)", data, integration=integration
            )
            # The profile interval holds the truth exactly when this test does not reject it.
            ratio = 2 * (fit.loglik.integrated - fit.refit(vfixed=sd**2).loglik.integrated)
            low, high = fit.confint().loc["trt"]
            rows.append(
                {
                    "integration": integration,
                    "sd": np.sqrt(fit.theta["centre"]),
                    "sd_covered": ratio <= chdtri(1, 0.05),
                    "coef": fit.coef["trt"],
                    "se": fit.se["trt"],
                    "coef_covered": low <= EFFECT <= high,
                    "failed": not fit.converged,
                }
            )
    return rows


def bias(args: argparse.Namespace) -> list[dict[str, str]]:
    """Bias and coverage of the two estimators, for pairs."""
    rows = []
    for sd in (0.5, 1.0, 2.0):
        task = partial(_estimates, sd, args.pairs)
        found = replicate(task, args.replicates or 300, seed=1, n_jobs=args.jobs)
        table = pd.DataFrame([row for both in found for row in both])
        for integration, part in table.groupby("integration"):
            rows.append(
                {
                    "True s.d.": f"{sd:g}",
                    "Integration": str(integration),
                    "Bias of s.d.": f"{part.sd.mean() - sd:+.3f} ± {part.sd.sem():.3f}",
                    "Its coverage": f"{part.sd_covered.mean():.3f}",
                    "Bias of effect": f"{part.coef.mean() - EFFECT:+.3f} ± {part.coef.sem():.3f}",
                    "Its s.d.": f"{part.coef.std():.3f}",
                    "Mean s.e.": f"{part.se.mean():.3f}",
                    "Wald coverage": f"{part.coef_covered.mean():.3f}",
                    "Not converged": f"{part.failed.sum()}",
                }
            )
    return rows


def main() -> None:
    """Run one study."""
    studies = {"errors": errors, "cost": cost, "samplers": samplers, "bias": bias}
    usual = ["eortc", "eortc_nested", "cgd", "colon", "minnbreast", "pairs_200k"]
    usual += ["sibships_20k", "nested_20k", "crossed_20k", "slopes_10k"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--pairs", type=int, default=600)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    args.workloads = args.workloads or usual + ["centres_20k", "centres_100k", "pairs_20k"] * (
        args.study == "cost"
    )
    warnings.simplefilter("ignore", coxnb.ApproximationWarning)
    rows = studies[args.study](args)
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
