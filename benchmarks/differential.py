"""Random small models, solved by dccdf and by brute force.

A model has two to four variables, and equalities that leave at most two degrees of freedom. Brute
force searches every support on a grid that zooms in. It works in units of 1, while dccdf is given
the model in random units.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

import dccdf
from benchmarks.common import header, row

#: Each takes the scale.
PENALTIES = (
    *(dccdf.Exponential, dccdf.CappedL1, dccdf.TL1, dccdf.Arctan, dccdf.FoldedNormal),
    *(dccdf.MCP, dccdf.SCAD, dccdf.LogSum, dccdf.Rayleigh),
    lambda scale: dccdf.L0(),
    lambda scale: dccdf.Weibull(0.5, scale),
    lambda scale: dccdf.Weibull(1.5, scale),
    lambda scale: dccdf.Chi(3, scale),
    lambda scale: dccdf.UQuadratic(scale / 4, 2 * scale),
    lambda scale: dccdf.from_cdf(lambda t: np.tanh(t / scale)),
)
LOSSES = ("none", "squares", "huber", "absolute")
CONSTRAINTS = ("none", "nonnegative", "box", "halfspace", "ball", "outside a ball", "budget")
UNITS = (1, 1, 1, 1e-6, 1e-3, 1e3, 1e6)
#: A converged point may violate a constraint by this much, in units of 1.
VIOLATION = 1e-5
#: The global optimum counts as reached within this much.
REACHED = 1e-3


@dataclass
class Case:
    """Minimise loss(Bz − b) + lam·J(z) with Az = y and one constraint that `inside` meets."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.n = n = rng.integers(2, 5)
        self.make_penalty = PENALTIES[rng.integers(len(PENALTIES))]
        self.scale, self.lam = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-1, 0.5)
        self.loss, self.kind = rng.choice(LOSSES), rng.choice(CONSTRAINTS)
        m = max(n - rng.integers(1, 3), int(self.loss == "none"))
        self.inside = rng.normal(size=n) * (rng.random(n) < 0.7)
        self.inside = abs(self.inside) if self.kind == "nonnegative" else self.inside
        self.A, self.B = rng.normal(size=(m, n)), rng.normal(size=(n + 1, n))
        self.y, self.b = self.A @ self.inside, 2 * rng.normal(size=n + 1)
        self.normal, self.room = rng.normal(size=n), rng.uniform(0.05, 0.5)
        self.unit, self.worth = rng.choice(UNITS), rng.choice(UNITS)
        self.rows = rng.choice(UNITS, m)
        self.J = self.make_penalty(self.scale)

    def objective(self, Z):
        """Evaluate each row of Z, in units of 1."""
        r = abs(Z @ self.B.T - self.b)
        loss = {"squares": r**2, "huber": np.where(r < 1, r**2, 2 * r - 1), "absolute": r}
        weight = 0 if self.kind == "budget" and self.loss != "none" else self.lam
        return loss.get(self.loss, 0 * r).sum(axis=1) + weight * self.J.cdf(abs(Z)).sum(axis=1)

    def excess(self, Z):
        """Return by how much each row of Z violates the extra constraint."""
        inside, room, length = self.inside, self.room, np.linalg.norm
        return {
            "none": lambda: np.zeros(len(Z)),
            "nonnegative": lambda: -Z.min(axis=1),
            "box": lambda: abs(Z - inside).max(axis=1) - 2 * room,
            "halfspace": lambda: (Z - inside) @ self.normal - room,
            "ball": lambda: length(Z - inside, axis=1) - 2 * room,
            "outside a ball": lambda: (1 - room) * length(inside) - length(Z, axis=1),
            "budget": lambda: self.J.cdf(abs(Z)).sum(axis=1) - self.J(inside) - room,
        }[self.kind]()

    def problem(self):
        """State the model in CVXPY: z is in `unit`, and the objective in `worth`."""
        unit, z = self.unit, cp.Variable(self.n)
        J, inside, room = self.make_penalty(self.scale * unit), self.inside * unit, self.room * unit
        r = self.B @ z - self.b * unit
        loss = {
            "squares": cp.sum_squares(r) / unit**2,
            "huber": cp.sum(cp.huber(r, unit)) / unit**2,
            "absolute": cp.norm1(r) / unit,
        }.get(self.loss, 0)
        penalty = 0 if self.kind == "budget" and self.loss != "none" else self.lam * J(z)
        constraints = {
            "nonnegative": [z >= 0],
            "box": [z >= inside - 2 * room, z <= inside + 2 * room],
            "halfspace": [self.normal @ (z - inside) <= room],
            "ball": [cp.norm(z - inside) <= 2 * room],
            "outside a ball": [cp.norm(z) >= (1 - self.room) * np.linalg.norm(inside)],
            "budget": [J(z) <= self.J(self.inside) + self.room],
        }.get(self.kind, [])
        if len(self.y):
            constraints.append(self.rows[:, None] * self.A @ z == self.rows * self.y * unit)
        return z, cp.Problem(cp.Minimize(self.worth * (loss + penalty)), constraints)

    def brute_force(self):
        best = self.objective(self.inside[None])[0]
        for support in map(np.flatnonzero, product([0, 1], repeat=self.n)):
            base, A = np.zeros(self.n), self.A[:, support]
            base[support] = np.linalg.lstsq(A, self.y)[0]
            if not np.allclose(self.A @ base, self.y, atol=1e-9):
                continue
            kernel = null_space(A).T if A.size else np.eye(support.size)
            basis = np.zeros((len(kernel), self.n))
            basis[:, support] = kernel
            ticks = np.linspace(-1, 1, 2001 if len(basis) == 1 else 121)
            axes = np.meshgrid(*[ticks] * len(basis))
            offsets = np.reshape(axes, (len(basis), -1)).T @ basis if axes else 0 * base[None]
            for radius in 8 / 6.0 ** np.arange(6 if axes else 1):
                Z = base + radius * offsets
                values = np.where(self.excess(Z) <= 1e-12, self.objective(Z), np.inf)
                base, best = Z[values.argmin()], min(best, values.min())
        return best


def check(case, best, **options):
    """Solve a case, and return its status, its faults, and whether it reached the optimum."""
    z, problem = case.problem()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", dccdf.ConvergenceWarning)
            result = dccdf.solve(problem, **options)
    except Exception as error:
        return "crash", [f"crash: {error!r}"], False
    if z.value is None:
        proved = result.status in ("infeasible", "unbounded")
        return result.status, [f"false claim: {result.status}"] * proved, False
    Z = z.value[None] / case.unit
    violation = max(case.excess(Z)[0], abs(case.A @ Z[0] - case.y).max(initial=0))
    value, faults = case.objective(Z)[0], []
    if result.status == "converged" and violation > VIOLATION:
        faults.append(f"violated constraint: {violation:.1e}")
    if not np.isclose(result.value / case.worth, value, rtol=1e-7, atol=1e-9):
        faults.append(f"wrong value: {result.value / case.worth} for {value}")
    return result.status, faults, violation <= VIOLATION and value <= best + REACHED


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--restarts", type=int, nargs="+", default=[0, 5])
    options = parser.parse_args()
    tallies = {restarts: Counter() for restarts in options.restarts}
    for seed in range(options.first_seed, options.first_seed + options.models):
        case = Case(seed)
        best = case.brute_force()
        for restarts, tally in tallies.items():
            status, faults, reached = check(case, best, restarts=restarts)
            tally.update([str(status), *["faults"] * bool(faults), *["reached"] * bool(reached)])
            if faults or status != "converged":
                print(
                    f"seed {seed}, {case.J}, {case.loss}, {case.kind}, restarts={restarts}:",
                    end=" ",
                )
                print(status, *faults, flush=True)
    header("restarts", "models", "faults", "converged", "other statuses", "global optimum reached")
    for restarts, tally in tallies.items():
        faults, converged, reached = (
            tally.pop(key, 0) for key in ("faults", "converged", "reached")
        )
        share = f"{reached / options.models:.1%}"
        row(restarts, options.models, faults, converged, dict(tally) or "none", share)


if __name__ == "__main__":
    main()
