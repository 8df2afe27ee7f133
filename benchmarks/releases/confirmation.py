"""Ask the grammar's judge whether it vouches for the status of one model.

An outcome has a fault only if the judge refutes its status. That is too lenient where the status
contradicts the release's, so there the judge must have no doubt either. This module is run in a
checkout, with a family, a kind and a seed, and prints the status that the judge confirms, if any.
"""

import sys
import warnings

from benchmarks.releases.families import FAMILIES, judged
from tests.judges import judge

#: Marks the answer among whatever the solvers print.
MARKER = "confirmed: "


def confirmed_status(family, kind, seed):
    """Solve a model. Return its status if the judge has neither a fault nor a doubt, or None."""
    trial = FAMILIES[family].kinds[kind](seed)
    if getattr(trial.assess, "func", None) is not judged.assess:
        return None  # only the grammar's judge can show a model to be infeasible or unbounded
    (model,) = trial.assess.args
    verdict = judge.judge(model, trial.solve())
    return None if verdict.fault or verdict.doubt else verdict.status


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    family, kind, seed = sys.argv[1:]
    print(f"\n{MARKER}{confirmed_status(family, kind, int(seed))}")
