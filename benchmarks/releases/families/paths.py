"""`path` on a given grid, so that both packages minimise the same objectives.

A path has converged if each of its solves has, and its value is their objectives' geometric mean.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import aslinearoperator

import dccdf
from benchmarks.common import geometric_mean
from benchmarks.releases.families.operators import cosines
from benchmarks.releases.families.recovery import Fit, gaussian, measured
from benchmarks.releases.families.trial import Trial, outcome_of, seeded

LAMS = np.geomspace(1, 0.003, 15)


def measure(fit, path):
    objectives = [
        fit.misfit(x) ** 2 / 2 + lam * fit.cost(x)
        for lam, x in zip(path.lams, path.coefs, strict=True)
    ]
    return geometric_mean(objectives), max(map(fit.violation, path.coefs))


def assess(fit, path):
    failures = (result.status for result in path.results if result.status != "converged")
    return outcome_of(next(failures, "converged"), lambda: measure(fit, path))


def trial_of(fit):
    return Trial(
        lambda: dccdf.path(fit.A, fit.y, fit.penalty, LAMS, **fit.options),
        lambda path: assess(fit, path),
    )


def count(rng):
    return Fit(*measured(rng, gaussian(rng, 60, 150), 8, 0.05))


def lasso(rng):
    return Fit(*measured(rng, gaussian(rng, 100, 300), 10, 0.05), dccdf.L1())


def correlated_mcp(rng):
    A = gaussian(rng, 100, 300) + gaussian(rng, 100, 1)
    return Fit(*measured(rng, A, 10, 0.05), dccdf.MCP(0.2))


def tall_scad(rng):
    return Fit(*measured(rng, gaussian(rng, 1000, 60), 10, 0.05), dccdf.SCAD(0.2))


def simplex(rng):
    A = gaussian(rng, 60, 40)
    y = A[:, :4] @ rng.dirichlet(np.ones(4)) + 0.02 * rng.normal(size=60)
    return Fit(A, y, dccdf.MCP(0.05), {"constraints": lambda z: [z >= 0, cp.sum(z) == 1]})


def ball(rng):
    options = {"constraints": lambda z: [cp.norm(z) <= 1.5]}
    return Fit(*measured(rng, gaussian(rng, 30, 20), 4, 0.05), dccdf.LogSum(0.3), options)


def small_operator(rng):
    return Fit(*measured(rng, aslinearoperator(gaussian(rng, 20, 40)), 3, 0.02))


def fast_operator(rng):
    return Fit(*measured(rng, cosines(rng, 128, 256), 10, 0.02), dccdf.Exponential(0.5))


KINDS = seeded(
    trial_of,
    count,
    lasso,
    correlated_mcp,
    tall_scad,
    simplex,
    ball,
    small_operator,
    fast_operator,
)
