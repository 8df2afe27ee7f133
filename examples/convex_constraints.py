"""Unmix a noisy spectrum into few ingredients, whose shares are nonnegative and sum to 1.

On that simplex ‖z‖₁ is always 1, so ℓ1 cannot prefer a sparse answer. A CDF penalty can.
"""

import cvxpy as cp
import numpy as np

import dccdf


def main():
    rng = np.random.default_rng(0)
    spectra, shares = rng.random((30, 120)), np.zeros(120)
    shares[[7, 42, 63, 99]] = 0.4, 0.3, 0.2, 0.1
    noise = 0.003
    measured = spectra @ shares + noise * rng.normal(size=30)

    z = cp.Variable(120)
    constraints = [z >= 0, cp.sum(z) == 1, cp.norm(spectra @ z - measured) <= 1.2 * noise * 30**0.5]
    found = {}
    for J in (dccdf.L1(), dccdf.Exponential(0.02)):
        dccdf.solve(cp.Problem(cp.Minimize(J(z)), constraints))
        found[J] = np.flatnonzero(z.value > 1e-6)
        print(f"{J}: {found[J].size} ingredients, error {np.linalg.norm(z.value - shares):.3f}")
    print("true ingredients:", np.flatnonzero(shares), " found:", found[J])
    return found[J]


if __name__ == "__main__":
    main()
