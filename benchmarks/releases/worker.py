"""The process that solves models with one package.

It reads [family, kind, seed] from each line of its input, and writes the outcome as a line of JSON.
"""

import json
import os
import signal
import sys
import warnings
from dataclasses import asdict, replace

import dccdf
from benchmarks.common import timed
from benchmarks.releases.families import FAMILIES
from tests.judges.judge import attempt
from tests.judges.releases import Outcome

TIME_LIMIT = 20  # seconds of processor time for one solve; a model should need under a quarter
STALL_LIMIT = 300  # seconds on the clock to build, solve and judge a model

#: The status of a model that uses a name which the package lacks.
UNSTATED = "unstated"

#: Solved first, so that no model pays for the import of a solver or of an extra.
WARM_UP = [
    ("programs", "knapsack", 0),
    ("programs", "sparse_precision", 0),
    ("general_dc", "farthest_point", 0),
    ("recovery", "penalised_in_a_box", 0),
    ("estimators", "logistic", 0),
]


def solve(family, kind, seed):
    """Return the outcome of one model. Either limit ends the process, even inside a solver."""
    signal.alarm(STALL_LIMIT)
    try:
        trial = FAMILIES[family].kinds[kind](seed)
    except AttributeError as error:
        if error.obj is not dccdf:
            raise
        return Outcome(UNSTATED, fault=str(error))
    signal.setitimer(signal.ITIMER_VIRTUAL, TIME_LIMIT)
    (result, error), seconds = timed(attempt, trial.solve)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    if error:
        return Outcome("raised", seconds=seconds, fault=error)
    outcome, error = attempt(trial.assess, result)
    return replace(outcome or Outcome("unreadable", fault=error), seconds=seconds)


def main():
    warnings.simplefilter("ignore")
    # Solvers print to the standard output, so the replies get a copy of it to themselves.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    for model in WARM_UP:
        solve(*model)
    for line in sys.stdin:
        outcome = solve(*json.loads(line))
        signal.alarm(0)
        print(json.dumps(asdict(outcome)), file=replies, flush=True)


if __name__ == "__main__":
    main()
