"""Slow and plain calculations for method comparison, which share no code with the package."""

from fractions import Fraction
from itertools import combinations
from statistics import median

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

LONG = {"subject": "item", "method": "meth", "value": "y", "replicate": "repl"}


def random_study(seed):
    """A long table with unequal replicates and gaps, and whether its replicates are linked."""
    rng = np.random.default_rng(seed)
    n, methods, linked = rng.integers(12, 25), rng.integers(2, 5), bool(rng.integers(2))
    beta, sigma = rng.uniform(0.7, 1.3, methods), rng.uniform(0.2, 1.5, methods)
    lasting = rng.normal(0, rng.choice([0, 0.3, 1], methods), (n, 1, methods))
    truth = rng.normal(0, 3, (n, 1, 1)) + linked * rng.normal(0, rng.choice([0, 1]), (n, 3, 1))
    y = (
        rng.normal(10, 1, methods)
        + beta * (truth + lasting)
        + rng.normal(0, sigma, (n, 3, methods))
    )
    item, repl, meth = np.indices(y.shape).reshape(3, -1)
    table = pd.DataFrame({"item": item, "repl": repl, "meth": pd.Categorical(meth), "y": y.ravel()})
    return table[rng.random(len(table)) > rng.choice([0, 0.1, 0.3])], linked


def dense_loglik(table, sds, loadings=None):
    """The log-likelihood, with a row for each reading; restricted, if there are no loadings.

    `sds` has a row for each method, and the columns occasion, interaction and error.
    """
    item, repl, meth = (table[name].to_numpy(int) for name in ("item", "repl", "meth"))
    occasion, interaction, error = np.nan_to_num(sds)[meth].T
    same = np.equal.outer(item, item)
    v = np.outer(occasion, occasion) * same * np.equal.outer(repl, repl) + np.diag(error**2)
    v += interaction**2 * same * np.equal.outer(meth, meth)
    x, y = np.eye(len(sds))[meth], table["y"].to_numpy()
    if loadings is None:
        contrasts = linalg.null_space(np.c_[x, np.eye(item.max() + 1)[item]].T)
        return stats.multivariate_normal.logpdf(contrasts.T @ y, cov=contrasts.T @ v @ contrasts)
    root = linalg.cholesky(v + np.outer(loadings[meth], loadings[meth]) * same, lower=True)
    x, y = (linalg.solve_triangular(root, each, lower=True) for each in (x, y))
    return -np.log(np.diag(root)).sum() - np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2) / 2


def best_loglik(table, linked, equal_slopes):
    """The maximum likelihood and the slopes, by a general optimiser from a neutral start."""
    methods = table["meth"].nunique()

    def minus(p):
        loadings = np.full(methods, p[0]) if equal_slopes else p[:methods]
        interaction = p[methods] * loadings / 3 if methods == 2 else p[methods : 2 * methods]
        sds = np.c_[
            linked * p[-1] * loadings / 3, interaction, np.hypot(p[-1 - methods : -1], 1e-5)
        ]
        return -dense_loglik(table, sds, loadings)

    found = optimize.minimize(minus, np.r_[[3.0] * methods, [0.7] * (2 * methods + 1)])
    return -found.fun, found.x[:methods] / found.x[:methods].mean()


def passing_bablok(x, y, level=0.95):
    """The 1983 rule in exact fractions: rows intercept and slope; estimate, lower and upper."""
    points = [(Fraction(str(a)), Fraction(str(b))) for a, b in zip(x, y, strict=True)]
    slopes = [
        (d - b) / (c - a) if a != c else np.inf * (d - b)
        for (a, b), (c, d) in combinations(points, 2)
        if a + b != c + d
    ]
    slopes, n = sorted(slopes), len(points)
    shift, count = sum(slope < -1 for slope in slopes), len(slopes)
    reach = stats.norm.ppf((1 + level) / 2) * np.sqrt(n * (n - 1) * (2 * n + 5) / 18)
    first = round((count - reach) / 2)
    middle = (slopes[(count - 1) // 2 + shift] + slopes[count // 2 + shift]) / 2
    low, high = slopes[first - 1 + shift], slopes[count - first + shift]
    intercepts = [median(b - slope * a for a, b in points) for slope in (middle, high, low)]
    return np.array([intercepts, [middle, low, high]], dtype=float)


def deming(x, y, ratio, weights=None):
    """The intercept and slope, from the principal axis of the rescaled points."""
    centre = np.average([x, y], axis=1, weights=weights)
    axis = np.linalg.eigh(np.cov(x, y / np.sqrt(ratio), aweights=weights))[1][:, 1]
    slope = np.sqrt(ratio) * axis[1] / axis[0]
    return np.array([centre[1] - slope * centre[0], slope])


def jackknife_se(statistic, n):
    """The jackknife standard error of `statistic(rows)`."""
    each = [statistic(np.delete(np.arange(n), i)) for i in range(n)]
    return np.sqrt((n - 1) * np.var(each, axis=0))
