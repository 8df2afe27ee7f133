"""Random small models, solved by dccdf and by brute force.

A model has two to four variables, and equalities that leave at most two degrees of freedom. Brute
force searches every support on a grid that zooms in. It works in units of 1, while dccdf is given
the model in random units.
"""

import argparse
from collections import Counter

from benchmarks.common import header, row
from tests.judges.grid_search import brute_force, check
from tests.models.few_variables import Case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--restarts", type=int, nargs="+", default=[0, 5])
    options = parser.parse_args()
    tallies = {restarts: Counter() for restarts in options.restarts}
    for seed in range(options.first_seed, options.first_seed + options.models):
        case = Case(seed)
        best = brute_force(case)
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
