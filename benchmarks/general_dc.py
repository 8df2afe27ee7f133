"""dccdf beside dccp on general DC programs, from the same random starts, with default options.

The problems are of the kinds in Shen, Diamond, Gu and Boyd, "Disciplined convex-concave
programming". Both packages are judged alike: by the objective and the violation at the point that
they leave in the variables.
"""

import argparse
import warnings
from itertools import combinations

import cvxpy as cp
import dccp  # noqa: F401  (registers the method "dccp")
import numpy as np

import dccdf
from benchmarks.common import geometric_mean, header, row, timed

#: dccp's own default for the slack that it accepts.
FEASIBLE = 1e-3


def circle_packing(rng):
    """The smallest square that holds ten circles."""
    radii, centres = np.linspace(1, 3, 10), cp.Variable((10, 2))
    apart = [
        cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j]
        for i, j in combinations(range(10), 2)
    ]
    half_side = cp.max(cp.max(cp.abs(centres), axis=1) + radii)
    return cp.Problem(cp.Minimize(half_side), apart), {centres: 5 * rng.normal(size=(10, 2))}


def boolean_least_squares(rng):
    """Decode 40 signs from 40 noisy mixtures."""
    A, x = rng.normal(size=(40, 40)), cp.Variable(40)
    y = A @ rng.choice([-1, 1], 40) + 2 * rng.normal(size=40)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - y)), [cp.square(x) == 1])
    return problem, {x: rng.normal(size=40)}


def path_planning(rng):
    """The shortest path of 40 equal steps around five discs."""
    points, length = cp.Variable((41, 2)), cp.Variable()
    constraints = [points[0] == 0, points[-1] == 10]
    constraints.append(cp.norm(points[1:] - points[:-1], axis=1) <= length / 40)
    for centre, radius in zip(rng.uniform(2, 8, (5, 2)), rng.uniform(0.8, 1.6, 5), strict=True):
        constraints.append(cp.norm(points - np.tile(centre, (41, 1)), axis=1) >= radius)
    line = np.linspace([0, 0], [10, 10], 41) + rng.normal(size=(41, 2))
    return cp.Problem(cp.Minimize(length), constraints), {points: line, length: np.array(20.0)}


def phase_retrieval(rng):
    """A complex signal of length 16, as real and imaginary parts, from 64 moduli."""
    A = rng.normal(size=(64, 16)) + 1j * rng.normal(size=(64, 16))
    y = abs(A @ (rng.normal(size=16) + 1j * rng.normal(size=16)))
    x = cp.Variable(32)
    parts = cp.vstack([np.hstack([A.real, -A.imag]) @ x, np.hstack([A.imag, A.real]) @ x])
    return cp.Problem(cp.Minimize(0), [cp.norm(parts, axis=0) == y]), {x: rng.normal(size=32)}


def sparse_recovery(rng):
    """A nonnegative signal with 32 of 100 entries nonzero, from 50 measurements, by Σ√x."""
    A, signal, x = rng.normal(size=(50, 100)), np.zeros(100), cp.Variable(100, nonneg=True)
    signal[rng.choice(100, 32, replace=False)] = 10 * abs(rng.normal(size=32))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ signal])
    return problem, {x: rng.uniform(0.5, 1.5, 100)}


def sparse_singular_vector(rng):
    """The unit vector with a small ℓ1 norm that a 40 × 40 matrix shrinks most."""
    A, x = rng.normal(size=(40, 40)), cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x)), [cp.norm(x) == 1, cp.norm1(x) <= 3])
    return problem, {x: rng.normal(size=40)}


PROBLEMS = (
    *(circle_packing, boolean_least_squares, path_planning),
    *(phase_retrieval, sparse_recovery, sparse_singular_vector),
)
METHODS = {
    "dccdf": lambda problem: dccdf.solve(problem, start="current"),
    "dccp": lambda problem: problem.solve(method="dccp"),
}


def attempt(make, seed, method):
    """Return the objective, which is infinite unless the point is feasible, and the time."""
    problem, start = make(np.random.default_rng(seed))
    for variable, value in start.items():
        variable.value = value

    def solve():
        try:
            METHODS[method](problem)
        except Exception as error:
            print(f"{method} raised {error!r} on {make.__name__}, seed {seed}")

    _, seconds = timed(solve)
    if any(variable.value is None for variable in problem.variables()):
        return np.inf, seconds
    conditions = problem.constraints + problem.objective.expr.domain
    violation = max(np.max(condition.violation()) for condition in conditions)
    return (problem.objective.value if violation <= FEASIBLE else np.inf), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.trials)
    warnings.simplefilter("ignore")
    header("problem", "feasible", "dccp", "median objective", "dccp", "median s", "dccp's ÷ ours")
    ratios = []
    for make in PROBLEMS:
        ours, theirs = (np.array([attempt(make, s, method) for s in seeds]).T for method in METHODS)
        ratios.append(np.median(theirs[1]) / np.median(ours[1]))
        row(
            make.__name__.replace("_", " "),
            *(f"{np.isfinite(values).sum()}/{len(seeds)}" for values, _ in (ours, theirs)),
            *(f"{np.median(values):.5g}" for values, _ in (ours, theirs)),
            f"{np.median(ours[1]):.2f}",
            f"{ratios[-1]:.1f}",
        )
    print(f"\nGeometric mean of the time ratios: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
