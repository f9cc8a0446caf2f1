"""Random shared frailty problems, and their likelihood written out with dense arrays."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from coxnb.engine.frailty.laws import LAWS

FORMULA = "Surv(start, stop, status) ~ x + w + offset(o) + strata(s)"


def problem(seed):
    """Data and a tie rule: 3 to 80 clusters, some with ties, strata, offsets or late entry."""
    rng = np.random.default_rng(seed)
    clusters = rng.choice([3, 6, 15, 40, 80])
    sizes = rng.integers(1, rng.choice([3, 5, 25]) if clusters < 40 else 5, clusters)
    g = np.repeat(np.arange(clusters), sizes + (np.arange(clusters) < 2))
    n = len(g)
    x, w = rng.normal(size=n), rng.normal(size=clusters)[g]
    o = rng.normal(size=n) * rng.choice([0, 0.5])
    frailty = rng.choice([0, 0.5, 1, 2, 4]) * rng.normal(size=clusters)[g]
    event = rng.exponential(np.exp(-0.7 * x - 0.3 * w - o - frailty))
    censored = np.quantile(event, rng.choice([0.5, 0.9, 1])) * rng.uniform(0.3, 3, n)
    stop = np.ceil(pd.Series(np.minimum(event, censored)).rank() / rng.choice([1, 4]))
    start = np.floor(stop * rng.random(n) * (rng.random(n) < rng.choice([0, 0.4])))
    columns = {"start": start, "stop": stop, "status": 1 * (event <= censored), "x": x, "w": w}
    data = pd.DataFrame(columns).assign(o=o, g=g, s=rng.integers(rng.choice([1, 3]), size=n))
    return data, str(rng.choice(["efron", "breslow"]))


class Dense:
    """The likelihood in (log strength, coefficients, log hazard steps), with no running sums."""

    def __init__(self, data, ties, distribution):
        self.law, self.x, self.offset = LAWS[distribution], data[["x", "w"]].values, data.o.values
        self.died = data.status.values == 1
        self.deaths = deaths = data[self.died].sort_values(["s", "stop"])
        start, stop, s = (data[name].values[:, None] for name in ("start", "stop", "s"))
        time, same = deaths.stop.values, s == deaths.s.values
        self.at_risk = 1.0 * (same & (start < time) & (time <= stop))
        if ties == "efron":
            tied = deaths.groupby(["s", "stop"]).stop
            gone = (tied.cumcount() / tied.transform("size")).values
            self.at_risk -= gone * (same & (stop == time) & self.died[:, None])
        members = pd.get_dummies(data.g).values.T * 1.0
        self.members = members[members @ self.at_risk.sum(axis=1) > 0]
        self.events = (self.members @ self.died).astype(int)

    def value_and_gradient(self, v):
        eta, steps = self.x @ v[1:3] + self.offset, np.exp(v[3:])
        hazard = np.exp(eta) * (self.at_risk @ steps)
        log_exposure = np.log(self.members @ hazard)
        below, at, above = (
            self.law(np.exp(v[0] + h), self.events).posterior(log_exposure)
            for h in (-1e-3, 0, 1e-3)
        )
        value = eta[self.died].sum() + (v[3:] + 1).sum() + at.log_integral.sum()
        frailty = np.exp(at.log_mean) @ self.members
        return value, np.r_[
            (above.log_integral - below.log_integral).sum() / 2e-3,
            (self.died - frailty * hazard) @ self.x,
            1 - steps * ((frailty * np.exp(eta)) @ self.at_risk),
        ]

    def maximise(self):
        """The best value, and where it is, from a start that knows nothing of coxnb's answer."""
        start = np.r_[-1, 0, 0, -np.log(self.at_risk.sum(axis=0))]
        bounds = [(-14, np.log(self.law.strongest)), (-30, 30), (-30, 30)]
        found = minimize(
            lambda v: tuple(-each for each in self.value_and_gradient(v)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [(-150, 150)] * (len(start) - 3),
            options={"ftol": 1e-14, "gtol": 1e-7, "maxcor": 30},
        )
        return -found.fun, found.x

    def covariance(self, v):
        """The inverse of the whole observed information."""
        moves = 1e-3 * np.eye(len(v))
        rows = [
            self.value_and_gradient(v - h)[1] - self.value_and_gradient(v + h)[1] for h in moves
        ]
        return np.linalg.inv(np.array(rows) / 2e-3)
