"""Small random models on which a search for the maximum can go wrong."""

import warnings

import numpy as np
import pandas as pd

import coxnb

SEVERAL = [
    "(1 + t|a) + (1|c)",
    "(1 + x|a) + (1|c)",
    "(1 + t|a)",
    "(1 + x|a)",
    "(1|a) + (1|c)",
    "(1|c/a)",
    "(1|a) + (t|a)",
    "(1|a) + (x|c) + (1|c)",
]
ONE = ["(1|a)", "(1|a)", "(1|a)", "(x|a)", "(t|a)"]


def quietly(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coxnb.CoxnbWarning)
        return coxnb.coxme(formula, data, **options)


def _outcomes(rng, eta):
    event, censor = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, len(eta))
    return pd.DataFrame({"time": np.minimum(event, censor), "status": event < censor})


def several_variances(seed):
    """A formula with two to four variance parameters, and 60 to 300 rows."""
    rng = np.random.default_rng(seed)
    n, groups, others = rng.integers(60, 300), rng.integers(4, 20), rng.integers(3, 8)
    a, c = rng.integers(groups, size=n), rng.choice(others, n, p=rng.dirichlet([2] * others))
    t, x, sd = rng.integers(2, size=n), rng.normal(size=n), rng.choice([0, 0.3, 0.6, 1.2], 4)
    b = sd[:3, None] * rng.normal(size=(3, groups))
    eta = b[0, a] + t * (b[1, a] - 0.4) + x * b[2, a] / 2 + rng.normal(0, sd[3], others)[c]
    data = _outcomes(rng, eta).assign(a=a, c=c, t=t, x=x)
    return f"Surv(time, status) ~ t + {SEVERAL[seed % len(SEVERAL)]}", data


def outlying_groups(seed):
    """One variance, with large groups that agree and a few small ones that do not."""
    rng = np.random.default_rng(seed)
    large, small = rng.choice([2, 4, 8, 15, 30]), rng.integers(1, 5)
    sizes = np.append(rng.integers(10, 1200 // large, large), rng.integers(1, 9, small))
    far = rng.choice([-1, 1, 1], small) * rng.uniform(1.5, 4 + large / 5, small)
    effects = np.append(rng.normal(0, rng.choice([0, 0.1, 0.3]), large), far)
    a, random = np.repeat(np.arange(len(sizes)), sizes), ONE[seed % len(ONE)]
    t, x = rng.integers(2, size=len(a)), rng.normal(size=len(a))
    eta = effects[a] * {"(x|a)": x, "(t|a)": t}.get(random, 1) - 0.4 * t
    return f"Surv(time, status) ~ t + {random}", _outcomes(rng, eta).assign(a=a, t=t, x=x)


def best_restart(formula, data, fit, seed, count=3):
    """The highest likelihood that fits from other starting values reach."""
    rng, variance = np.random.default_rng(seed), fit.varcorr().variance.notna()
    starts = (
        {
            key: np.exp(rng.uniform(-5, 2)) if v else rng.uniform(-1, 1)
            for key, v in variance.items()
        }
        for _ in range(count)
    )
    return max(quietly(formula, data, vinit=start).loglik.integrated for start in starts)


def best_on_grid(fit, count=30):
    """The highest likelihood among fits with the one variance held fixed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coxnb.CoxnbWarning)
        grid = [0, *np.geomspace(2e-3, 300, count)]
        return max(fit.refit(vfixed=v).loglik.integrated for v in grid)
