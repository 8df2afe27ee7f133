"""Small random models with a count, against the optimum over every support.

Each kind has several losses and constraints, and its count in a budget or in the objective. Brute
force knows nothing of dccdf: it gives Clarabel each support that could be the best.
"""

import argparse
from collections import Counter

from benchmarks.common import header, row, timed
from tests.judges.supports import brute_force, judged
from tests.models.counts import KINDS, case_of


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--restarts", type=int, nargs="+", default=[0, 3])
    options = parser.parse_args()
    tallies = {(kind, n): Counter() for n in options.restarts for kind in (*KINDS, None)}
    for seed in range(options.first_seed, options.first_seed + options.models):
        best = brute_force(case_of(seed))
        for restarts in options.restarts:
            (reached, fault), seconds = timed(judged, case_of(seed), best, restarts=restarts)
            for kind in (KINDS[seed % len(KINDS)], None):
                tallies[kind, restarts].update(models=1, reached=reached, faults=fault, s=seconds)
    header("restarts", "kind", "models", "optimum reached", "faults", "mean s")
    for (kind, restarts), tally in tallies.items():
        counts = (int(tally[key]) for key in ("models", "reached", "faults"))
        row(
            restarts,
            kind.__name__ if kind else "all",
            *counts,
            f"{tally['s'] / tally['models']:.2f}",
        )


if __name__ == "__main__":
    main()
