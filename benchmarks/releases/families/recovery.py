"""`recover` with a matrix, in each of its forms."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dccdf
from benchmarks.releases.families.trial import Trial, outcome_of, seeded, violation_of


@dataclass(frozen=True)
class Fit:
    """The arguments of `recover` or `path`."""

    A: object
    y: np.ndarray
    penalty: object = None
    options: dict = field(default_factory=dict)

    def misfit(self, x):
        return np.linalg.norm(self.A @ x - self.y)

    def cost(self, x):
        return np.sum((self.penalty or dccdf.L0()).cdf(abs(x)))

    def violation(self, x):
        if "constraints" not in self.options:
            return 0
        return violation_of(self.options["constraints"](cp.Constant(x)))


def sparse_signal(rng, size, nonzeros):
    return rng.normal(size=size) * (rng.permutation(size) < nonzeros)


def measured(rng, A, nonzeros, noise=0.0):
    """Return A, and its measurements of a sparse signal."""
    return A, A @ sparse_signal(rng, A.shape[1], nonzeros) + noise * rng.normal(size=A.shape[0])


def gaussian(rng, m=64, N=256):
    return rng.normal(size=(m, N)) / np.sqrt(m)


def measure(fit, x):
    """Return the objective and the violation, for the form that the options choose."""
    misfit, violation, options = fit.misfit(x), fit.violation(x), fit.options
    if "lam" in options:
        return misfit**2 / 2 + options["lam"] * fit.cost(x), violation
    if "n_nonzero" in options:
        return misfit, max(violation, np.count_nonzero(x) - options["n_nonzero"])
    return fit.cost(x), max(violation, misfit - options.get("noise", 0))


def trial_of(fit):
    return Trial(
        lambda: dccdf.recover(fit.A, fit.y, fit.penalty, **fit.options),
        lambda result: outcome_of(result.status, lambda: measure(fit, result.x)),
    )


def exact(rng):
    return Fit(*measured(rng, gaussian(rng), 22))


def exact_by_weibull(rng):
    return Fit(*measured(rng, gaussian(rng), 20), dccdf.Weibull(0.5, 1))


def exact_by_rayleigh(rng):
    return Fit(*measured(rng, gaussian(rng, 20, 50), 4), dccdf.Rayleigh(0.3))


def exact_and_complex(rng):
    return Fit(*measured(rng, gaussian(rng, 24, 60) + 1j * gaussian(rng, 24, 60), 7))


def sparse_matrix(rng):
    A = sp.csr_array(gaussian(rng, 150, 400) * (rng.random((150, 400)) < 0.1))
    return Fit(*measured(rng, A, 20), dccdf.Exponential(0.5))


def noise_ball(rng):
    return Fit(*measured(rng, gaussian(rng), 12, 0.01), dccdf.LogSum(0.1), {"noise": 0.09})


def penalised(rng):
    return Fit(*measured(rng, gaussian(rng), 12, 0.02), dccdf.MCP(0.1), {"lam": 0.015})


def penalised_in_a_box(rng):
    options = {"lam": 0.01, "constraints": lambda z: [z >= -1, z <= 1]}
    return Fit(*measured(rng, gaussian(rng, 40, 100), 8, 0.02), dccdf.TL1(0.5), options)


def best_subset(rng):
    A = gaussian(rng, 60, 100) + gaussian(rng, 60, 1)
    return Fit(*measured(rng, A, 10, 0.1), options={"n_nonzero": 8})


def best_subset_on_the_simplex(rng):
    options = {"n_nonzero": 5, "constraints": lambda z: [z >= 0, cp.sum(z) == 1]}
    A = gaussian(rng, 50, 30) + gaussian(rng, 50, 1)
    return Fit(A, A @ rng.dirichlet(np.ones(30)), options=options)


KINDS = seeded(
    trial_of,
    exact,
    exact_by_weibull,
    exact_by_rayleigh,
    exact_and_complex,
    sparse_matrix,
    noise_ball,
    penalised,
    penalised_in_a_box,
    best_subset,
    best_subset_on_the_simplex,
)
