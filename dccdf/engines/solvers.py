"""Ask CVXPY's solvers: which to try, and how to make them accurate."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver

from dccdf.model.subproblem import Subproblem
from dccdf.model.trees import nodes

#: The stock tolerances leave errors that reweighting would take for entries of the solution.
_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-9,
        "tol_infeas_rel": 1e-12,
    },
    cp.ECOS: {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
#: As a default, SCS either meets large matrices or steps in last. Neither is worth its full effort.
_DEFAULT_SCS = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 10_000}
#: On curved cones an interior-point solver often stalls just short of those. This gap will do.
NEAR_MISS = 1e-7
#: An interior-point or first-order solver leaves zeros this large, relative to the solution.
INTERIOR_NOISE = 1e-8
#: A simplex or active-set solver leaves only the rounding of its linear algebra.
VERTEX_NOISE = 1e-11
#: An interior-point step costs the sixth power of a matrix's side. From here on SCS is faster.
LARGE_MATRIX = 25
#: HiGHS can cycle for ever on a degenerate quadratic program, so it gets this many seconds.
HIGHS_PATIENCE = 60.0

_TIME_LIMITS = dict.fromkeys((cp.CLARABEL, cp.HIGHS, cp.OSQP), "time_limit")
_TIME_LIMITS[cp.SCS] = "time_limit_secs"
_CTRL_C = {
    cp.OSQP: lambda raw: raw.info.status == "interrupted",
    cp.SCS: lambda raw: raw["info"]["status_val"] == -5,
    cp.ECOS: lambda raw: raw["info"]["exitFlag"] == -4,
}
_SEMIDEFINITE = (cp.normNuc, cp.sigma_max, cp.lambda_max, cp.log_det, cp.constraints.PSD)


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


def _default_solvers(problem: cp.Problem) -> list[str]:
    """Return the installed solvers to try on a problem, the best for its class first."""
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        names = [cp.HIGHS, cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.SCIP, cp.ECOS_BB]
    elif any(
        isinstance(node, _SEMIDEFINITE) and sum(node.args[0].shape) > LARGE_MATRIX
        for root in (problem.objective, *problem.constraints)
        for node in nodes(root)
    ):
        names = [cp.SCS, cp.CLARABEL]
    else:
        names = [cp.CLARABEL, cp.ECOS, cp.SCS]
    return [name for name in names if name in _installed()]


def settings_of(name: str, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the settings for a solver that we chose, with these options on top."""
    return {**(_DEFAULT_SCS if name == cp.SCS else _SETTINGS.get(name, {})), **(options or {})}


def answers(
    problem: Subproblem,
    solver: Any = None,
    options: Mapping[str, Any] | None = None,
    seconds: float = np.inf,
) -> Iterator[tuple[str, Solution]]:
    """Yield the named solver's answer, or else that of each default one which takes the problem.

    What a solver raises becomes its status. ValueError means that no solver takes the problem, or
    that the options are refused.
    """
    options, refusals = options or {}, []
    candidates = _default_solvers(problem) if solver is None else [solver]
    for candidate in candidates:
        name = candidate if isinstance(candidate, str) else candidate.name()
        settings = settings_of(name) if solver is None else dict(_SETTINGS.get(name, {}))
        if "eps" in options:  # SCS's older name for both of its tolerances
            settings.clear()
        limit = (
            min(seconds, HIGHS_PATIENCE) if name == cp.HIGHS and not problem.is_lp() else seconds
        )
        if name in _TIME_LIMITS and limit < np.inf:
            settings[_TIME_LIMITS[name]] = max(limit, 1e-3)
        # Given new rows, a solver that is kept alive keeps its old scaling, or the old rows too.
        if name in (cp.OSQP, cp.CLARABEL) and not problem.same_rows:
            settings["warm_start"] = False
        is_new = problem.status is None
        try:
            if is_new:
                problem.get_problem_data(candidate, solver_opts=settings | dict(options))
        except cp.SolverError as error:
            refusals.append(f"{name} cannot take this model's subproblems. {error}")
            continue
        try:
            problem.raw = None
            problem.solve(solver=candidate, **settings | dict(options))
        except Exception as error:
            _check_interrupt(name, problem.raw)
            if options and is_new and isinstance(error, TypeError | ValueError):
                raise ValueError(f"{name} refuses solver_options={options}: {error}") from None
            yield name, Solution(repr(error), None, {}, {}, {})
            continue
        _check_interrupt(name, problem.raw)
        near = problem.status == cp.OPTIMAL_INACCURATE and is_near_miss(name, problem.raw)
        values = {variable.id: variable.value for variable in problem.variables()}
        status = cp.OPTIMAL if near else problem.status
        yield name, Solution(status, problem.value, values, problem.solution.dual_vars, {})
    if len(refusals) == len(candidates):
        raise ValueError(refusals[0] if solver else f"No installed solver will do. {refusals[0]}")


def _check_interrupt(name: str, raw: Any) -> None:
    """Raise the Ctrl-C that a solver has caught for itself."""
    if raw is not None and name in _CTRL_C and _CTRL_C[name](raw):
        raise KeyboardInterrupt


def is_near_miss(name: str, raw: Any) -> bool:
    """Return whether a solver's raw answer is accurate enough, whatever its status says."""
    if name == cp.CLARABEL:
        value, errors = raw.obj_val, [raw.r_prim, raw.r_dual]
        gap = abs(value - raw.obj_val_dual)
    elif name == cp.ECOS:
        value, gap, *errors = (raw["info"][key] for key in ("pcost", "gap", "pres", "dres"))
    else:
        return False
    return bool(max(gap / max(abs(value), 1.0), *errors) <= NEAR_MISS)


def noise_of(name: str) -> float:
    """Return the relative size below which an entry of a solver's answer stands for zero."""
    return VERTEX_NOISE if name == cp.HIGHS else INTERIOR_NOISE
