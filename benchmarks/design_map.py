"""The table behind the design explorer's map: how far Laplace's method shrinks a variance.

Each design is simulated many times, and each study is fitted by Laplace's method and by the true
likelihood. The bias is the median, over the studies, of the first estimate over the second, minus
1. Both come from the same study, so chance largely cancels. A mean would be ruled by the few wild
estimates that ten small groups can give. Small designs are noisier, and get more studies. It takes
a few minutes. The printed table is `BIAS` in nbs/api/widgets/design.ipynb.
"""

from itertools import product

import numpy as np
import pandas as pd

import coxnb
from coxnb.common.errors import collect_warnings

VARIANCES = (0.1, 0.25, 0.5, 1, 2, 4, 8)
STUDIES = {10: 60, 50: 16, 200: 6}  # by the number of groups
FEWER = {1: 1, 2: 1, 5: 2, 20: 3}  # by the events in a group: a divisor of that number
FEWEST = 4


def estimates(variance: float, groups: int, events: int) -> pd.DataFrame:
    """Both estimates for each study of one design. A study that gives none is left out."""
    rows = []
    for seed in range(max(STUDIES[groups] // FEWER[events], FEWEST)):
        data = coxnb.simulate.trial(
            centres=groups, patients=2 * events, censored=0.5, centre_sd=variance**0.5, seed=seed
        )
        with collect_warnings():
            fit = coxnb.coxme("Surv(time, status) ~ trt + (1|centre)", data)
            rows.append(fit.check_laplace().variances.loc["centre"])
    return pd.DataFrame(rows).dropna()


def bias(found: pd.DataFrame) -> dict[str, float]:
    """The bias in percent, with its bootstrap standard error. An estimate of 0 has no ratio."""
    gaps = 100 * (found.laplace / found.corrected - 1)[found.corrected > 0].to_numpy()
    medians = np.median(np.random.default_rng(0).choice(gaps, (1000, len(gaps))), axis=1)
    return {"bias": np.median(gaps), "se": medians.std(), "studies": len(gaps)}


if __name__ == "__main__":
    designs = product(VARIANCES, STUDIES, FEWER)
    table = pd.DataFrame({design: bias(estimates(*design)) for design in designs}).T
    print(table.rename_axis(["variance", "groups", "events"]).unstack().round(1).to_string())
    for variance in VARIANCES:
        print(f"{variance}: {np.rint(table.bias[variance].unstack()).astype(int).values.tolist()},")
