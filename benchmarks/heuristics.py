"""What each heuristic adds to the plain algorithm: signals recovered, and subproblems saved."""

import argparse
import warnings
from collections import Counter

import numpy as np

import dccdf
from benchmarks.common import header, recovered, row
from dccdf.experiments import gaussian

PENALTIES = (dccdf.Weibull(0.5, 1), dccdf.Weibull(1, 1), dccdf.Weibull(1, 0.1), dccdf.L0())
METHODS = {
    "plain": {"heuristics": False},
    "with continuation": {"heuristics": False, "continuation": True},
    "defaults": {},
}


def recovery(trials, s=26):
    """The same problems under each method. The guess is the defaults' second run."""
    problems = [gaussian(64, 256, s, seed=seed) for seed in range(trials)]
    by_l1 = sum(recovered(dccdf.recover(A, y, dccdf.L1()).x, x) for A, x, y in problems)
    print(f"\nℓ1 recovers {by_l1} of {trials} signals with {s} nonzeros.")
    header("penalty", *METHODS, "of those, from the guess")
    for J in PENALTIES:
        counts = []
        for options in METHODS.values():
            results = [(dccdf.recover(A, y, J, **options), x) for A, x, y in problems]
            runs = Counter(result.run for result, x in results if recovered(result.x, x))
            counts.append(runs.total())
        row(f"`{J}`", *counts, runs["guess"])


def acceleration(trials):
    """From the same start, the only heuristic that is left is Anderson's extrapolation."""
    header("penalty", "surrogate", "median subproblems, plain", "accelerated", "objective ratio")
    for J, surrogate in ((dccdf.Weibull(1, 1), "l1"), (dccdf.Weibull(2, 0.3), "dc")):
        pairs = []
        for seed in range(trials // 10):
            A, _, y = gaussian(64, 256, 16, noise=0.5, seed=seed)
            start = dccdf.recover(A, y, dccdf.L1(), lam=3).x
            options = {"lam": 3, "start": start, "surrogate": surrogate}
            pairs.append([dccdf.recover(A, y, J, heuristics=h, **options) for h in (False, True)])
        steps = np.median([[result.n_iter for result in pair] for pair in pairs], axis=0)
        ratio = np.median([fast.value / plain.value for plain, fast in pairs])
        row(f"`{J}`", f"`{surrogate}`", *(f"{count:.0f}" for count in steps), f"{ratio:.3f}")


def search(trials):
    """The best objective of the defaults' descents, beside that after the search over supports."""
    ratios = []
    for seed in range(trials // 5):
        A, _, y = gaussian(40, 120, 14, noise=3.0, seed=seed)
        result = dccdf.recover(A, y, lam=1.0)
        descents = min(step.value for step in result.trace if step.run != "search")
        ratios.append(result.value / descents)
    header("`L0()` beside a loss", "ends lower after the search", "mean objective ratio")
    row(f"{len(ratios)} problems", sum(r < 1 - 1e-6 for r in ratios), f"{np.mean(ratios):.3f}")


def shapes(trials, s=10):
    """A shape above 1 is flat at 0, and so does not hold small entries at zero."""
    problems = [gaussian(64, 256, s, seed=seed) for seed in range(trials // 10)]
    header("penalty", f"recovered of {len(problems)}, with {s} nonzeros")
    for J in (dccdf.L1(), *(dccdf.Weibull(2, scale) for scale in (1, 0.1, 0.01))):
        row(f"`{J}`", sum(recovered(dccdf.recover(A, y, J).x, x) for A, x, y in problems))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    warnings.simplefilter("ignore", dccdf.ConvergenceWarning)
    for part in (recovery, acceleration, search, shapes):
        part(parser.parse_args().trials)


if __name__ == "__main__":
    main()
