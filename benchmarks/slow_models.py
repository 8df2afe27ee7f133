"""Models that are slow unless they are handled with care: many rows, loops, semidefinite terms."""

import argparse
import warnings

import numpy as np

import dccdf
from benchmarks.common import header, row, timed
from tests.models.slow_models import covariance, filter_design, looped_phase_retrieval


def by_dccdf(problem, **options):
    return dccdf.solve(problem, warm_start=True, **options).n_iter


def by_dccp(problem, **options):
    import dccp  # noqa: F401  (registers the method "dccp")

    problem.solve(method="dccp", **options)


PEERS = {
    filter_design: ("`solver='HIGHS'`", by_dccdf, {"solver": "HIGHS"}),
    looped_phase_retrieval: ("dccp", by_dccp, {}),
    covariance: ("dccp, SCS at 1e-3", by_dccp, {"solver": "SCS", "eps": 1e-3}),
}


def attempt(make, seed, method, **options):
    """Return the time, the objective, the violation and the count of subproblems."""
    problem, start = make(np.random.default_rng(seed))
    for variable, value in start.items():
        variable.value = value
    steps, seconds = timed(method, problem, **options)
    violation = max(np.max(c.violation()) for c in problem.constraints)
    return seconds, f"{problem.objective.value:.6g}", f"{violation:.0e}", steps or ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of a model's name")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("model", "method", "s", "objective", "violation", "subproblems", "speed ÷ the peer's")
    for make, (peer, method, settings) in PEERS.items():
        if options.only in (name := make.__name__.replace("_", " ")):
            theirs, *figures = attempt(make, options.seed, method, **settings)
            row(name, peer, f"{theirs:.3g}", *figures, 1)
            ours, *figures = attempt(make, options.seed, by_dccdf)
            row("", "dccdf", f"{ours:.3g}", *figures, f"{theirs / ours:.2g}")


if __name__ == "__main__":
    main()
