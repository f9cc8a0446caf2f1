"""Time `stable_frailty` on simulated pairs, from the table to the result."""

import argparse
import time
from statistics import median

import coxnb


def seconds(pairs: int, covariates: int) -> float:
    """The median CPU time of five fits."""
    data = coxnb.simulate.stable_pairs(pairs, gamma=[1.0] * covariates, seed=1)
    times = []
    for _ in range(5):
        began = time.process_time()
        coxnb.stable_frailty("Surv(time, status) ~ .", data, cluster="id")
        times.append(time.process_time() - began)
    return median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=int, nargs="*", default=[1_000, 10_000, 100_000])
    print("| Pairs | 1 covariate | 2 covariates | 5 covariates |\n|--:|--:|--:|--:|")
    for pairs in parser.parse_args().pairs:
        print(f"| {pairs:,} | {' | '.join(f'{seconds(pairs, p):.2f} s' for p in (1, 2, 5))} |")


if __name__ == "__main__":
    main()
