"""A model that is ready to be solved and judged, and a family of such models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

import dccdf
from tests.judges.releases import Outcome

#: The violation allowed to an answer. The data of these models are of order 1 to 10.
FEASIBLE = 1e-4


@dataclass(frozen=True)
class Trial:
    """Only `solve` is timed. `assess` takes what it returns, and recomputes the objective."""

    solve: Callable[[], object]
    assess: Callable[[object], Outcome]


@dataclass(frozen=True)
class Family:
    kinds: dict[str, Callable[[int], Trial]]  # each makes a trial from a seed
    seeds: int  # for each kind, by default


def seeded(make_trial, *functions):
    """Return a kind for each function of a random generator. `make_trial` takes its result."""

    def kind(function, seed):
        return make_trial(function(np.random.default_rng(seed)))

    return {function.__name__: partial(kind, function) for function in functions}


def outcome_of(status, measure):
    """Judge an answer to a model that has a minimum. `measure` returns (objective, violation)."""
    status = str(status)
    if status in ("infeasible", "unbounded"):
        return Outcome(status, fault="the model has a minimum")
    if status != "converged":
        return Outcome(status)
    value, violation = map(float, measure())
    if not np.isfinite(value):
        return Outcome(status, fault=f"the objective is {value}")
    if not violation <= FEASIBLE:
        return Outcome(status, value, fault=f"a violation of {violation:.3g}")
    return Outcome(status, value)


def violation_of(constraints):
    return np.max([0, *(np.max(constraint.violation()) for constraint in constraints)])


def problem_trial(problem, **options):
    """Return the trial of a problem whose own expressions can judge a point."""

    def measure():
        sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        return sign * problem.objective.value, violation_of(problem.constraints)

    return Trial(
        lambda: dccdf.solve(problem, **options),
        lambda result: outcome_of(result.status, measure),
    )
