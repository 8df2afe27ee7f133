"""Small random models from a recursive grammar, solved by dccdf and judged apart from it.

python -m benchmarks.grammar [--family NAME] [--first-seed 0] [--count 20000] [--jobs 1]
    python -m benchmarks.grammar [--family NAME] --show SEED

Without --family, the seeds take the families in turn.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.verdicts import report
from tests.judges import judge
from tests.models.families import FAMILIES, model


def verdict(seed, family):
    """Return the `Verdict` on dccdf's answer to one model."""
    return judge.solve_and_judge(model(seed, family))


def show(seed, family):
    def text(terms):
        parts = (f"{t.weights} * {t.penalty}({t.twin})" if t.penalty else t.twin for t in terms)
        return "\n    + ".join(map(str, parts))

    m = model(seed, family)
    print(f"For dccdf:\n{m.problem}\n\nThe twin, with a factor of {m.factor:.3g}:")
    print(f"minimise {text(m.terms)}")
    for row in m.rows:
        print(f"  {text(row.terms)} {'==' if row.equal else '<='} 0, factor {row.factor}")
    result, error = judge.solve(m)
    for block in m.blocks:
        u = None if block.variable.value is None else block.read()
        print(f"\n{block.variable} {block.shape} {block.attributes}")
        print(f"  unit {block.unit}\n  offset {block.offset}\n  u {u}")
    print(f"\nwitness {m.witness}, convex {m.convex}, optimum {m.optimum}")
    print(error or f"{result}\n{judge.judge(m, result)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--family", choices=FAMILIES)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model and its verdict")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.count)
    verdict_on = partial(verdict, family=args.family)
    if args.show is not None:
        show(args.show, args.family)
    elif args.jobs == 1:
        report((seed, verdict_on(seed)) for seed in seeds)
    else:
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
            report(zip(seeds, pool.map(verdict_on, seeds, chunksize=10), strict=True))


if __name__ == "__main__":
    main()
