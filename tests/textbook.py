"""The mixed Cox model as a textbook writes it: loops over deaths and dense matrices.

It shares no code with the package, and is what the fast paths are tested against.
"""

from types import SimpleNamespace

import numpy as np


def partial_likelihood(rows, eta, u):
    """The log partial likelihood, and its score and information for the columns `u`."""
    value, score, curvature = 0.0, np.zeros(u.shape[1]), np.zeros((len(u), len(u)))
    for stratum, time in sorted(
        set(zip(rows.strata[rows.status], rows.stop[rows.status], strict=True))
    ):
        at_risk = (rows.strata == stratum) & (rows.start < time) & (rows.stop >= time)
        dies = (rows.status & (rows.stop == time))[at_risk]
        w, e, x = rows.weights[at_risk], eta[at_risk], u[at_risk]
        value += w[dies] @ e[dies]
        score += w[dies] @ x[dies]
        part = np.zeros((len(w), len(w)))
        for j in range(dies.sum()):
            present = 1 - dies * (j / dies.sum() if rows.ties == "efron" else 0)
            log_total = e.max() + np.log((w * present) @ np.exp(e - e.max()))
            share, mass = w * present * np.exp(e - log_total), w[dies].mean()
            value -= mass * log_total
            score -= mass * (share @ x)
            part += mass * (np.diag(share) - np.outer(share, share))
        curvature[np.ix_(at_risk, at_risk)] += part
    return value, score, u.T @ curvature @ u


def laplace(rows, x, z, sigma, offset=0.0):
    """The mode, the Laplace approximation and the inverse Hessian, for b ~ N(0, sigma)."""
    values, vectors = np.linalg.eigh(sigma)
    root = vectors * np.sqrt(np.maximum(values, 0))
    q, u = len(sigma), np.hstack([z @ root, x])
    penalty = np.diag(np.arange(u.shape[1]) < q) * 1.0
    gamma, step = np.zeros(u.shape[1]), np.ones(1)
    while True:
        value, score, information = partial_likelihood(rows, u @ gamma + offset, u)
        if np.abs(step).max() < 1e-7:
            break
        step = np.linalg.solve(information + penalty, score - penalty @ gamma)
        gamma += step / max(1, np.abs(u @ step).max() / 2)
    hessian = information + penalty
    inverse = np.linalg.inv(hessian)
    return SimpleNamespace(
        fitted=value,
        integrated=value - gamma[:q] @ gamma[:q] / 2 - np.linalg.slogdet(hessian[:q, :q])[1] / 2,
        coef=gamma[q:],
        se=np.sqrt(np.diag(inverse)[q:]),
        effects=root @ gamma[:q],
        variances=np.diag(root @ inverse[:q, :q] @ root.T),
        edf=len(gamma) - np.trace(inverse[:q, :q]),
    )


def random_rows(rng, n, *, times=12, strata=1, delayed=False, weighted=False, ties="efron"):
    """Survival times with ties, and whichever complications are asked for."""
    start = rng.integers(times, size=n) * (rng.random(n) < 0.6) * 1.0 * delayed
    status = rng.random(n) < 0.65
    status[0] = True
    return SimpleNamespace(
        start=start,
        stop=start + rng.integers(1, times + 1, size=n),
        status=status,
        strata=rng.permutation(np.arange(n) % strata),
        weights=rng.uniform(0.3, 3, n) if weighted else np.ones(n),
        ties=ties,
    )
