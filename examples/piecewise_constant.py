"""Recover a piecewise constant signal from few measurements, by penalising its differences."""

import cvxpy as cp
import numpy as np

import dccdf


def main():
    rng = np.random.default_rng(0)
    jumps = np.zeros(200)
    jumps[rng.choice(200, 14, replace=False)] = rng.normal(size=14)
    signal, A = np.cumsum(jumps), rng.normal(size=(36, 200))

    z, errors = cp.Variable(200), []
    for name, J in (("total variation", dccdf.L1()), ("Weibull", dccdf.Weibull(0.5, 1))):
        dccdf.solve(cp.Problem(cp.Minimize(J(cp.diff(z))), [A @ z == A @ signal]))
        errors.append(np.linalg.norm(z.value - signal) / np.linalg.norm(signal))
        count = np.count_nonzero(abs(np.diff(z.value)) > 1e-6)
        print(f"{name:>16}: {count} jumps (the signal has 14), relative error {errors[-1]:.1e}")
    return errors


if __name__ == "__main__":
    main()
