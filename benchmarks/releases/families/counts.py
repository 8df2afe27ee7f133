"""Small models with a count, in a budget or in the objective."""

import numpy as np

import dccdf
from benchmarks.releases.families.trial import Trial, outcome_of, seeded, violation_of
from tests.models import counts

NONZERO = 1e-6  # a smaller entry is not counted; the data are of order 1


def measure(case):
    entries = case.counted.value
    sizes = np.linalg.norm(entries.reshape(len(entries), -1), axis=1)
    active = sizes[sizes > NONZERO]
    violations = [violation_of(case.constraints), *(case.floor - active)]
    if case.limit is not None:
        violations.append(active.size - case.limit)
    return case.loss.value + case.cost * active.size, max(violations)


def trial_of(case):
    problem = case.problem()
    return Trial(
        lambda: dccdf.solve(problem),
        lambda result: outcome_of(result.status, lambda: measure(case)),
    )


KINDS = seeded(trial_of, *counts.KINDS)
