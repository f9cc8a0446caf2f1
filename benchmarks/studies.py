"""Run a simulation study in full, and print it as a Markdown table for the docs.

python benchmarks/studies.py stable_table1 --effect conditional --jobs 4 --csv table1.csv
"""

import argparse
import time
from pathlib import Path

import pandas as pd

from coxnb import studies

# A heading, and the template of its cells. A published figure follows ours in parentheses.
DESIGN = {
    "Alpha": "{alpha:.2f}",
    "p": "{covariates}",
    "HR": "{hazard_ratio:g}",
    "Rho": "{rho:g}",
    "Pairs": "{clusters}",
}
INTERVALS = ("normal", "symmetric", "studentized", "percentile")


def beside(column: str, digits: int = 3, published: int = 2) -> str:
    """The template of a cell that holds our figure and the published one."""
    return f"{{{column}:.{digits}f}} ({{published_{column}:.{published}f}})"


def against_r(replicates: int = 5000, **options) -> pd.DataFrame:
    """Our run of each design that was simulated in R, with R's figures as the published ones."""
    theirs = pd.read_csv(Path(__file__).parents[1] / "tests/reference/stable_simulation.csv")
    designs = theirs[["alpha", "p", "exp_gamma", "rho", "K"]].to_numpy().tolist()
    ours = studies.stable_table1(replicates, designs=designs, **options)
    theirs = theirs.rename(columns={"emp_se_u": "sd_u", "model_se": "se"})
    return ours.filter(regex="^(?!published_)").join(theirs.add_prefix("published_"))


LAYOUTS = {
    "stable_table1": {
        **DESIGN,
        "Mean": beside("mean_u"),
        "Mean, log": beside("mean_t"),
        "SD": beside("sd_u"),
        "SD, log": beside("sd_t"),
        "Mean SE": beside("se"),
        "Coverage": beside("cover_u"),
        "Coverage, log": beside("cover_t"),
        "Failed": "{failed}",
        "Negative": "{negative}",
    },
    "against_r": {
        **DESIGN,
        "Mean": beside("mean_u", published=3),
        "Median": beside("median_u", published=3),
        "SD": beside("sd_u", published=3),
        "Mean SE": beside("se", published=3),
        "Coverage": beside("cover_u", published=3),
        "Coverage, log": beside("cover_t", published=3),
        "Failed": "{failed}",
        "Negative": "{negative}",
    },
    "stable_selection": {
        "Alpha": "{alpha:.2f}",
        "Mean": beside("mean_t"),
        "SD": beside("sd_t"),
        "Mean SE": beside("se"),
        "Coverage": beside("cover_t"),
        "Both real ones kept": "{kept_both:.3f}",
        "Idle one kept": "{kept_idle:.3f}",
        "Failed": "{failed}",
        "Negative": "{negative}",
    },
    "stable_bootstrap": {
        "Alpha": "{alpha:.2f}",
        **{name.title(): f"{{cover_{name}:.3f}} [{{width_{name}:.2f}}]" for name in INTERVALS},
        "Failed": "{failed}",
        "Failed resamples": "{failed_resamples:.2%}",
    },
    "stable_joint": {
        **DESIGN,
        "Median": "{median_joint:.3f} ({median_optimal:.3f})",
        "Coverage": "{cover_joint:.3f} ({cover_optimal:.3f})",
        "Size": "{size_joint:.3f} ({size_optimal:.3f})",
        "Failed": "{failed_joint} ({failed_optimal})",
    },
    "stable_efficiency": {
        **DESIGN,
        "Mean, ratio": "{mean_ratio:.3f}",
        "Mean, likelihood": "{mean_likelihood:.3f}",
        "RMSE, ratio": "{rmse_ratio:.3f}",
        "RMSE, likelihood": "{rmse_likelihood:.3f}",
        "Efficiency": "{efficiency:.2f}",
        "By medians": "{efficiency_median:.2f}",
        "Failed": "{failed}",
    },
    "stable_wrong_law": {
        "True law": "{distribution}",
        "Censored": "{censored:.0%}",
        "Ratio": "{tau_ratio:.2f}",
        "Its coverage": "{cover_ratio:.2f}",
        "Stable likelihood": "{tau_stable:.2f}",
        "True law's likelihood": "{tau_true_law:.2f}",
        "True law preferred": "{true_law_preferred:.2f}",
        "Failed": "{failed}",
    },
    "wang_table1": {
        "Error variances": "1 and {variance}",
        "Level": "{level:.2f}",
        "Mandel": "{mandel:.3f} ({published:.3f})",
        "Likelihood ratio": "{likelihood_ratio:.3f}",
    },
    "wang_table2": {
        "First slope": "{beta1:.1f}",
        "True b": "{true:.1f}",
        "Equation (7)": "{predicted_ols:.3f}",
        "Least squares": beside("ols_mean", published=3),
        "Its SD": beside("ols_sd", published=3),
        "Likelihood": beside("ml_mean", published=3),
        "Likelihood's SD": beside("ml_sd", published=3),
    },
    "wang_coverage": {
        "Subjects": "{subjects}",
        "Methods": "{methods}",
        "Error SD": "{sigma:g}",
        "Alpha": "{alpha_coverage:.3f}",
        "Beta": "{beta_coverage:.3f}",
        "Warned": "{warned:.3f}",
    },
}


def markdown(table: pd.DataFrame, layout: dict[str, str]) -> str:
    """The table of a study in the given layout."""
    body = [[cell.format(**row) for cell in layout.values()] for row in table.to_dict("records")]
    body = [["" if cell.startswith("nan") else cell for cell in row] for row in body]
    rows = [list(layout), ["--:"] * len(layout), *body]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=LAYOUTS)
    parser.add_argument("--replicates", type=int, help="default: the study's own")
    parser.add_argument("--effect", choices=["marginal", "conditional"], help="stable_* only")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="workers; -1 for every core")
    parser.add_argument("--csv", type=Path, help="also save every column to this file")
    args = parser.parse_args()
    if args.effect and (not args.study.startswith("stable") or args.study == "stable_wrong_law"):
        parser.error("this study has no --effect")
    given = {k: v for k in ("replicates", "effect") if (v := getattr(args, k)) is not None}
    began, used = time.perf_counter(), time.process_time()
    study = against_r if args.study == "against_r" else getattr(studies, args.study)
    table = study(**given, seed=args.seed, n_jobs=args.jobs)
    print(markdown(table, LAYOUTS[args.study]))
    print(f"\n{time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} s of CPU here")
    if args.csv:
        table.to_csv(args.csv, index=False)


if __name__ == "__main__":
    main()
