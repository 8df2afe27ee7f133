"""The convex problems that CVXPY's installed tests solve, solved again by `dccdf.solve`.

    python -m benchmarks.cvxpy_suite --cache FOLDER [--only TEXT]

The first run collects the problems into the folder, with an accurate answer to each. Later runs
only replay them.
"""

import argparse
from collections import Counter

from benchmarks.common import header, row
from tests.judges.cvxpy_suite import collect, replay


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", required=True, help="a folder outside the repository")
    parser.add_argument("--only", default="", help="replay the tests whose names contain this")
    args = parser.parse_args()
    counts = Counter()
    for name, *case in collect(args.cache):
        if args.only in name:
            outcome, details = replay(*case)
            counts[outcome] += 1
            if outcome != "agrees":
                print(f"{name}: {outcome}: {details}", flush=True)
    header("outcome", "problems")
    for outcome, count in [*counts.most_common(), ("all", counts.total())]:
        row(outcome, count)


if __name__ == "__main__":
    main()
