"""Prototype a penalty from a CDF, and compare it with ℓ1 on the same random problems."""

import numpy as np
import scipy.stats

import dccdf
from dccdf.experiments import gaussian

PENALTIES = {
    "l1": dccdf.L1(),
    "tanh": dccdf.from_cdf(lambda t: np.tanh(2 * t)),
    "Lomax": dccdf.from_cdf(scipy.stats.lomax(c=2, scale=0.5)),
    "folded logistic": dccdf.folded(scipy.stats.logistic(scale=0.2)),
}
TRIALS = 20


def main():
    problems = [gaussian(64, 256, 22, seed=seed) for seed in range(TRIALS)]
    counts = {}
    for name, J in PENALTIES.items():
        errors = [np.linalg.norm(dccdf.recover(A, y, J).x - x) for A, x, y in problems]
        counts[name] = sum(error < 1e-3 for error in errors)
        print(f"{name:>16} recovers {counts[name]} of {TRIALS} signals")
    return counts


if __name__ == "__main__":
    main()
