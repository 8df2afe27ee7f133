"""The first-order engine beside CVXPY, on small random models of every kind that it takes."""

import argparse
from collections import Counter

from benchmarks.common import header, row
from tests.judges.agreement import verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds, faults, kinds = (
        range(options.first_seed, options.first_seed + options.models),
        [],
        Counter(),
    )
    header("penalty", "models", "agree")
    for convex in (True, False):
        verdicts = {seed: verdict(seed, convex=convex) for seed in seeds}
        kinds.update(name for _, names in verdicts.values() for name in names)
        faults += [(seed, convex, *found) for seed, found in verdicts.items() if found[0]]
        row("ℓ1" if convex else "nonconvex", len(seeds), sum(not v[0] for v in verdicts.values()))
    print(f"\nEach of the {len(kinds)} kinds of part is in at least {min(kinds.values())} models.")
    for fault in faults:
        print(*fault)


if __name__ == "__main__":
    main()
