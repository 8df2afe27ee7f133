"""What a solve reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from dccdf.numerics import Array
from dccdf.pickling.fields import Stored


class Status(StrEnum):
    """How a solve ended. Each member equals its string."""

    #: A feasible stationary point. That is no proof of global optimality.
    CONVERGED = "converged"
    #: `max_iters` subproblems were solved. The best point so far is kept.
    MAX_ITERS = "max_iters"
    #: `time_limit` passed. The best point so far is kept.
    TIME_LIMIT = "time_limit"
    #: No solver gave an answer that passes the check. The best point so far, if any, is kept.
    SOLVER_ERROR = "solver_error"
    #: The convex constraints, with any counts and floors, are proved to have no solution.
    INFEASIBLE = "infeasible"
    #: The objective is proved to be unbounded.
    UNBOUNDED = "unbounded"
    #: No point was found that meets the nonconvex constraints. The nearest is kept.
    NO_FEASIBLE_POINT = "no_feasible_point"
    #: An exception or Ctrl-C ended the solve. That exception carries the result, as `.result`.
    INTERRUPTED = "interrupted"

    def __repr__(self) -> str:
        return repr(self.value)


class Step(NamedTuple):
    """One subproblem, as `Result.trace` lists it.

    Attributes
    ----------
    run : str
        The name of its run, such as ``"dca"``, ``"continuation"``, ``"guess"`` or ``"restart 2"``.
    stage : int
        Counts the objectives minimised so far. The next stage has another width or tau.
    value : float
        The stated objective after the step.
    violation : float
        The largest violation of a constraint there, relative to the size of its terms.
    """

    run: str
    stage: int
    value: float
    violation: float


@dataclass(frozen=True, eq=False)
class Result(Stored):
    """The outcome of `solve` or `recover`. ``float(result)`` is its value.

    Attributes
    ----------
    status : Status
        How the solve ended.
    value : float
        The stated objective, recomputed at the returned point. It is infinite for an infeasible
        or unbounded problem, as in CVXPY, and NaN if a failure left no point.
    history : list of float
        The stated objective after each step of the last stage. It never rises, unless a step
        pays for meeting a nonconvex constraint or is a first-order engine's rough estimate.
    n_iter : int
        The number of steps in all: each subproblem, and each better support that a search found.
    violation : float
        The largest violation of a stated constraint at the returned point; infinite without one.
    solver : str or None
        What solved the subproblem that gave the point: ``"active_set"``, ``"admm"``,
        ``"semismooth"``, ``"least_squares"``, or a solver's name in CVXPY.
    message : str
        Why the solve ended, unless it converged.
    x : ndarray or None
        From `recover`: the solution, with exact zeros.
    support : ndarray or None
        From `recover`: the indices of its nonzeros.
    likely_exact : bool
        The point solves Az = y with so few nonzeros that, for a generic A, it is almost
        surely the signal that was measured. This is evidence, and no proof.
    trace : list of Step
        Every step of every run, in order. There are `n_iter` of them.
    run : str or None
        The run that gave the point, by its name in `trace`.
    """

    status: Status
    value: float
    history: list[float] = field(repr=False)
    n_iter: int
    violation: float
    solver: str | None
    message: str = ""
    x: Array | None = field(default=None, repr=False)
    support: Array | None = field(default=None, repr=False)
    likely_exact: bool = False
    trace: list[Step] = field(default_factory=list, repr=False)
    run: str | None = None

    def __float__(self) -> float:
        return float(self.value)


@dataclass(frozen=True, eq=False)
class Iterate(Stored):
    """What a `callback` is given after each subproblem.

    Attributes
    ----------
    n_iter : int
        The number of subproblems solved so far in this run.
    stage : int
        Counts the objectives minimised so far. The next stage has another width or tau.
    value : float
        The stated objective.
    violation : float
        The largest violation of a constraint, relative to the size of its terms.
    x : ndarray
        The point. From `solve`, the entries of ``problem.variables()`` in turn, each in column
        order; the variables hold the same values during the call.
    """

    n_iter: int
    stage: int
    value: float
    violation: float
    x: Array = field(repr=False)
