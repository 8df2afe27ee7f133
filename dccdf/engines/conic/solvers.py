"""What is known about CVXPY's solvers: which to try, with which settings, and how each fails.

DCA reweights by the last solution, so it needs more accuracy than the solvers' own defaults give.
It also needs a time limit, Ctrl-C and errors to work in the same way under all of them.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import QuietProblem, Solver, can_solve
from dccdf.engines.base import SolverError
from dccdf.engines.factorisation import BYTES_PER_NONZERO
from dccdf.engines.resources import seconds_left, too_large

#: Tighter than the solvers' defaults, whose errors reweighting would take for nonzero entries.
_ACCURATE_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-9},
    cp.ECOS: {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
    cp.HIGHS: {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-9},
}
#: The options by which a caller sets a solver's accuracy.
_ACCURACY_OPTIONS = (
    *("eps", "eps_abs", "eps_rel"),  # SCS and OSQP
    *("abstol", "reltol", "feastol"),  # ECOS
    *("tol_feas", "tol_gap_abs", "tol_gap_rel"),  # Clarabel
)
#: The option by which each solver takes a limit in seconds.
_TIME_LIMIT_OPTIONS = {
    cp.CLARABEL: "time_limit",
    cp.HIGHS: "time_limit",
    cp.OSQP: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.GUROBI: "TimeLimit",
}
#: For the solvers that catch Ctrl-C themselves, whether their raw answer says that they did.
_WAS_INTERRUPTED = {
    cp.OSQP: lambda raw: raw.info.status == "interrupted",
    cp.SCS: lambda raw: raw["info"]["status_val"] == -5,  # SCS_SIGINT
    cp.ECOS: lambda raw: raw["info"]["exitFlag"] == -4,  # ECOS_SIGINT
}
#: The solvers for integers, in the order tried. ECOS_BB is left out: it misses feasible points.
INTEGER_SOLVERS = (cp.HIGHS, cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.SCIP)
#: The side n of a semidefinite cone above which SCS goes first. Its step costs n³, and that of an
#: interior-point method n⁶.
MAX_INTERIOR_POINT_SIDE = 25
#: The bytes that an interior-point method needs for each entry of a semidefinite cone's Hessian,
#: which is dense and has the side n(n + 1)/2.
BYTES_PER_HESSIAN_ENTRY = 60.0
#: HiGHS's time limit on a quadratic program, where it can cycle for ever if that is degenerate.
MAX_HIGHS_QP_SECONDS = 60.0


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
    """Return the name of a solver that is given by name or as a custom object."""
    return solver if isinstance(solver, str) else solver.name()


def settings_of(name: str) -> dict[str, Any]:
    """Return a copy of the settings that make a solver accurate enough."""
    return dict(_ACCURATE_SETTINGS.get(name, {}))


def default_options(name: str) -> dict[str, Any]:
    """Return the further options for a solver that the caller did not name."""
    # SCS is chosen for large matrices or as the last resort. Neither repays its full effort.
    return {"max_iters": 10_000} if name == cp.SCS else {}


def accuracy_asked(options: Mapping[str, Any] | None) -> float:
    """Return the loosest accuracy among a solver's options, or 0 if they set none."""
    given = (value for name, value in (options or {}).items() if name in _ACCURACY_OPTIONS)
    return max((value for value in given if isinstance(value, float)), default=0.0)


def default_solvers(problem: QuietProblem) -> Iterator[str]:
    """Return the solvers that take a continuous problem and have the memory, the best first."""
    nonzeros, sides = problem.compiled_size(cp.CLARABEL, settings_of(cp.CLARABEL))
    data_bytes = BYTES_PER_NONZERO * nonzeros
    if reason := too_large(data_bytes):
        raise ValueError(f"CVXPY's solvers cannot take {reason}. Name one with solver= to insist.")
    hessian_bytes = BYTES_PER_HESSIAN_ENTRY * sum((side * (side + 1) / 2) ** 2 for side in sides)
    if too_large(data_bytes + hessian_bytes):
        names = [cp.SCS]
    elif sum(float(side) ** 6 for side in sides) > MAX_INTERIOR_POINT_SIDE**6:
        names = [cp.SCS, cp.CLARABEL]
    else:
        names = [cp.CLARABEL, cp.ECOS, cp.SCS]
    # This is lazy because `refusal` compiles the problem. For Clarabel that was done above.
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


def solve(problem: QuietProblem, solver: Any, options: Mapping[str, Any], deadline: float) -> str:
    """Solve, and return CVXPY's status. The `options` override this module's settings.

    If the solver raises, so does this: `ValueError` if the options are the cause, and otherwise
    `SolverError`, after which another solver may be tried.
    """
    name = name_of(solver)
    error = _error_in_solving(problem, solver, _merged_settings(problem, name, options, deadline))
    if error is None:
        return str(problem.status)
    if options and _refuses_options(solver, options):
        raise ValueError(f"{name} refuses solver_options={options}: {error}")
    raise SolverError(f"{name} raised {error!r}")


def _merged_settings(
    problem: QuietProblem, name: str, options: Mapping[str, Any], deadline: float
) -> dict[str, Any]:
    """Return the settings for accuracy, time and warm starts, with the options on top."""
    settings = settings_of(name)
    seconds = seconds_left(deadline)
    if name == cp.HIGHS and not problem.is_lp():
        seconds = min(seconds, MAX_HIGHS_QP_SECONDS)
    if name in _TIME_LIMIT_OPTIONS and seconds < np.inf:
        settings[_TIME_LIMIT_OPTIONS[name]] = seconds
    # Given a new matrix on a warm start, these two keep their old scaling, or the old matrix too.
    settings["warm_start"] = name not in (cp.OSQP, cp.CLARABEL)

    # The options may give a setting under another spelling, and it must not be given twice.
    overridden = set(options.get("highs_options", ()))
    if "eps" in options:  # SCS's older name for both
        overridden |= {"eps_abs", "eps_rel"}
    return {key: value for key, value in settings.items() if key not in overridden} | dict(options)


def _refuses_options(solver: Any, options: Mapping[str, Any]) -> bool:
    """Return whether a solver fails on a trivial problem with the options, and not without."""
    x = cp.Variable()
    trivial = QuietProblem(cp.Minimize(x), [x >= 0])
    if _error_in_solving(trivial, solver, options) is None:
        return False
    return _error_in_solving(trivial, solver, {}) is None


def _error_in_solving(
    problem: QuietProblem, solver: Any, settings: Mapping[str, Any]
) -> BaseException | None:
    """Solve, and return what the solver raised, if anything.

    Solvers raise errors of every type. Catching them all hides no bug of ours, since the call runs
    only CVXPY and the solver.
    """
    # CVXPY may change a nested dictionary, such as `highs_options`, which is the caller's.
    settings = {key: copy(v) if isinstance(v, dict) else v for key, v in settings.items()}
    problem.raw = None
    error = None
    try:
        problem.solve(solver=solver, **settings)
    except BaseException as raised:  # a panic in Clarabel's Rust code is no Exception
        if not isinstance(raised, Exception) and type(raised).__name__ != "PanicException":
            raise
        error = raised
    was_interrupted = _WAS_INTERRUPTED.get(name_of(solver))
    if was_interrupted and problem.raw is not None and was_interrupted(problem.raw):
        raise KeyboardInterrupt
    return error
