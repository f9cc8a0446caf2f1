"""The size of `scan`, on siblings with about 10% events, and its speed.

python benchmarks/scan.py size [PEOPLE] [VARIANTS]     for each of 10 null fits and 2 frequencies
python benchmarks/scan.py speed
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from measure import measure
from scipy import sparse
from scipy.special import ndtr
from workloads import sibships

import coxnb
from coxnb.cox.fit import CoxFit

FITS, LEVELS, AT_ONCE = 10, np.array([1e-2, 1e-3, 1e-4]), 2000
TURNS, PEER_VARIANTS = 5, (10, 110)


def null_fit(people: int, rng: np.random.Generator) -> CoxFit:
    """Full siblings in fives, with a polygenic variance of 0.5."""
    block, x = (np.eye(5) + 1) / 2, rng.integers(2, size=people)
    effect = rng.multivariate_normal(np.zeros(5), 0.5 * block, people // 5).ravel()
    event, censor = rng.exponential(np.exp(0.5 * x - effect)), rng.uniform(0, 0.22, people)
    columns = {"time": np.ceil(1e4 * np.minimum(event, censor)), "status": event < censor, "x": x}
    data = pd.DataFrame(columns).reset_index(names="id")
    related = coxnb.Relatedness(sparse.kron(sparse.eye_array(people // 5), block, "csr"), data.id)
    return coxnb.coxme("Surv(time, status) ~ x + (1|id)", data, covariance={"id": related})


def inherited(people: int, count: int, frequency: float, rng: np.random.Generator) -> np.ndarray:
    """Genotypes without effect. Each sibling gets one of each parent's two alleles."""
    alleles = rng.integers(2**16, size=(4, people // 5, 1, count), dtype=np.uint16)
    a, b, c, d = (alleles < frequency * 2**16).view(np.int8)
    coins = rng.integers(4, size=(people // 5, 5, count), dtype=np.int8)
    return (a + c + (coins & 1) * (b - a) + (coins >> 1) * (d - c)).reshape(people, count)


def size(people: int = 5000, variants: int = 50_000) -> None:
    """How often a variant without effect is rejected, over the nominal level."""
    rng = np.random.default_rng(1)
    fits = [null_fit(people, rng) for _ in range(FITS)]
    print(f"{people:,} people, {np.mean([fit.n_events for fit in fits]):.0f} events")
    for frequency in (0.2, 0.005):
        table = pd.concat(
            coxnb.scan(fit, inherited(people, AT_ONCE, frequency, rng)).table
            for fit in fits
            for _ in range(variants // AT_ONCE)
        ).dropna()
        for name, p in {"saddlepoint": table.p, "normal": 2 * ndtr(-table.z.abs())}.items():
            hits = (p.to_numpy()[:, None] < LEVELS).sum(axis=0)
            ratio = hits / (LEVELS * len(p))
            shown = (
                f"{a:g}: {r:.2f} ± {r / h**0.5:.2f}"
                for a, r, h in zip(LEVELS, ratio, hits, strict=True)
            )
            print(f"frequency {frequency}, {len(p):,} tests, {name}:", *shown, sep="  ", flush=True)


def speed(people: int = 20_000, variants: int = 4000) -> None:
    """Processor time for each variant, beside that of R's coxmeg if it is installed."""
    study, calls = sibships(people), inherited(people, variants, 0.2, np.random.default_rng(1))
    fit = study.fit()

    def peer(count: int) -> float:
        columns = pd.DataFrame(calls[:, :count]).add_prefix("variant")
        data = study.data.join(columns).assign(tau=fit.theta.iloc[0])
        return measure("coxmeg", replace(study, data=data), 600).get("seconds", np.nan)

    turns = []
    for _ in range(TURNS):
        began = time.process_time()
        coxnb.scan(fit, calls)
        ours = (time.process_time() - began) / variants
        few, many = map(peer, PEER_VARIANTS)  # the difference leaves out its null fit
        turns.append((1e3 * ours, 1e3 * (many - few) / np.ptp(PEER_VARIANTS)))
    table = pd.DataFrame(turns, columns=["coxnb", "coxmeg_m"]).eval("ratio = coxmeg_m / coxnb")
    print(f"Milliseconds for a variant of {people:,} people", table.round(2), sep="\n")
    print("Medians", table.median().round(2).to_string(), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", coxnb.CoxnbWarning)
    {"size": size, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
