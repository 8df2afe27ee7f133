"""Every convex or concave atom, and every attribute: alone, beside a penalty, and linearised.

    python -m benchmarks.atoms [--only TEXT] [--seed 0]

Where dccdf raises and plain CVXPY also raises on the convex model, the case is undecided.
"""

import argparse

from benchmarks.verdicts import report
from tests.judges.atoms import verdict
from tests.models.atoms import CASES


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    cases = {", ".join(case): case for case in CASES}
    report((name, verdict(*cases[name], args.seed)) for name in cases if args.only in name)


if __name__ == "__main__":
    main()
