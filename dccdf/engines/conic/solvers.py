"""Ask CVXPY's solvers: which to try, what they need, and how to make them accurate."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem, Solver, can_solve
from dccdf.engines.base import SolverError
from dccdf.engines.resources import seconds_left, too_large

#: The stock tolerances leave errors that reweighting would take for entries of the solution.
_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-9},
    cp.ECOS: {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
    cp.HIGHS: {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-9},
}
#: As a default, SCS either meets large matrices or steps in last. Neither is worth its full effort.
_DEFAULT_SCS = {"max_iters": 10_000}
#: The options by which a caller sets a solver's accuracy.
_ACCURACIES = (
    *("eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"),
    *("tol_feas", "tol_gap_abs", "tol_gap_rel"),
)
#: The solvers for integer variables. ECOS_BB is not among them: it misses feasible points.
INTEGER_SOLVERS = (cp.HIGHS, cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.SCIP)
#: An interior-point step costs the sixth power of a matrix's side. From here on SCS is faster.
LARGE_MATRIX = 25
#: The bytes for each nonzero of the data, and for each entry of a semidefinite cone's dense block.
PER_NONZERO, PER_ENTRY = 300.0, 60.0
#: HiGHS can cycle for ever on a degenerate quadratic program, so it gets this many seconds.
HIGHS_PATIENCE = 60.0

_TIME_LIMITS = dict.fromkeys((cp.CLARABEL, cp.HIGHS, cp.OSQP), "time_limit")
_TIME_LIMITS |= {cp.SCS: "time_limit_secs", cp.GUROBI: "TimeLimit"}
_CTRL_C = {
    cp.OSQP: lambda raw: raw.info.status == "interrupted",
    cp.SCS: lambda raw: raw["info"]["status_val"] == -5,
    cp.ECOS: lambda raw: raw["info"]["exitFlag"] == -4,
}


@cache
def _installed() -> list[str]:
    return list(cp.installed_solvers())


def checked_solver(solver: Any) -> Any:
    """Return an installed solver's name in capitals, or a custom solver as it is."""
    if solver is None or isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str):
        raise TypeError(f"solver must be the name of a CVXPY solver, not {solver!r}.")
    if solver.upper() not in _installed():
        raise ValueError(f"solver {solver!r} is not installed. Choose from {_installed()}.")
    return solver.upper()


def name_of(solver: Any) -> str:
    return solver if isinstance(solver, str) else solver.name()


def settings_of(name: str) -> dict[str, Any]:
    return dict(_SETTINGS.get(name, {}))


def accuracy_asked(options: Mapping[str, Any] | None) -> float:
    """Return the loosest accuracy among a solver's options, or 0 if they set none."""
    given = (value for name, value in (options or {}).items() if name in _ACCURACIES)
    return max((value for value in given if isinstance(value, float)), default=0.0)


def default_solvers(problem: QuietProblem) -> Iterator[str]:
    """Return the solvers that take a continuous problem and have the memory, the best first."""
    nonzeros, sides = problem.compiled_size(cp.CLARABEL, settings_of(cp.CLARABEL))
    blocks = sum((side * (side + 1) / 2) ** 2 for side in sides)
    if reason := too_large(PER_NONZERO * nonzeros):
        raise ValueError(f"CVXPY's solvers cannot take {reason}. Name one with solver= to insist.")
    is_large = sum(float(side) ** 6 for side in sides) > LARGE_MATRIX**6
    names = [cp.SCS, cp.CLARABEL] if is_large else [cp.CLARABEL, cp.ECOS, cp.SCS]
    names = [cp.SCS] if too_large(PER_NONZERO * nonzeros + PER_ENTRY * blocks) else names
    return (name for name in names if name == cp.CLARABEL or not refusal(problem, name))


def able_solvers(problem: cp.Problem) -> list[str]:
    """Return the installed solvers that take a problem, but for the unreliable ECOS_BB."""
    return sorted(name for name in _installed() if name != cp.ECOS_BB and can_solve(name, problem))


def refusal(problem: QuietProblem, solver: Any, options: Mapping[str, Any] | None = None) -> str:
    """Return why a solver cannot take a problem, or "" once that is compiled for it."""
    if isinstance(solver, str) and solver not in _installed():
        return f"{solver} is not installed."
    try:
        problem.compiled_size(solver, options or {})
    except cp.SolverError as error:
        return f"{name_of(solver)} cannot take this model's subproblems. {error}"
    return ""


def ask(
    problem: QuietProblem, solver: Any, options: Mapping[str, Any] | None, deadline: float
) -> str:
    """Solve, and return CVXPY's status. `options` is None for a solver that we chose."""
    name, seconds = name_of(solver), seconds_left(deadline)
    settings = settings_of(name) | (_DEFAULT_SCS if options is None and name == cp.SCS else {})
    if name == cp.HIGHS and not problem.is_lp():
        seconds = min(seconds, HIGHS_PATIENCE)
    if name in _TIME_LIMITS and seconds < np.inf:
        settings[_TIME_LIMITS[name]] = seconds
    # Given new rows, a solver that is kept alive keeps its old scaling, or the old rows too.
    settings["warm_start"] = name not in (cp.OSQP, cp.CLARABEL)
    taken = [*(options or {}).get("highs_options", ())]
    taken += ["eps_abs", "eps_rel"] * ("eps" in (options or {}))  # SCS's older name for both
    settings = {key: value for key, value in settings.items() if key not in taken}
    if error := _attempt(problem, solver, settings | dict(options or {})):
        trivial = QuietProblem(cp.Minimize(x := cp.Variable()), [x >= 0])
        if options and _attempt(trivial, solver, options) and not _attempt(trivial, solver, {}):
            raise ValueError(f"{name} refuses solver_options={options}: {error}")
        raise SolverError(f"{name} raised {error!r}")
    return str(problem.status)


def _attempt(
    problem: QuietProblem, solver: Any, options: Mapping[str, Any]
) -> BaseException | None:
    """Return what a solver raises. None of our own code runs in here."""
    problem.raw, error = None, None
    try:
        problem.solve(
            solver=solver, **{k: copy(v) if isinstance(v, dict) else v for k, v in options.items()}
        )
    except BaseException as raised:  # Clarabel's panic is no Exception
        if not isinstance(raised, Exception) and type(raised).__name__ != "PanicException":
            raise
        error = raised
    if (
        problem.raw is not None
        and name_of(solver) in _CTRL_C
        and _CTRL_C[name_of(solver)](problem.raw)
    ):
        raise KeyboardInterrupt  # which the solver had caught for itself
    return error
