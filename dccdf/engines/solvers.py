"""Ask CVXPY's solvers: which to try, and how to make them accurate."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver

from dccdf.model.trees import nodes

#: The stock tolerances leave errors that reweighting would take for entries of the solution.
_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-9},
    cp.ECOS: {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 400_000},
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
    if problem.is_mixed_integer():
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
    problem: cp.Problem, solver: Any = None, options: Mapping[str, Any] | None = None
) -> Iterator[tuple[str, Solution]]:
    """Yield the named solver's answer, or else that of each default one which takes the problem.

    What a solver raises becomes its status. ValueError means that no solver takes the problem, or
    that the options are refused.
    """
    if solver is not None:
        name = solver if isinstance(solver, str) else solver.name()
        yield name, _ask_named(problem, solver, name, options or {})
        return
    refusals, names = [], _default_solvers(problem)
    for name in names:
        settings = settings_of(name)
        try:
            data, steps, inverse = problem.get_problem_data(name, solver_opts=settings)
        except cp.SolverError as error:
            refusals.append(error)
            continue
        # These steps are `problem.solve`, without its warnings about answers that we pass over.
        try:
            raw = steps.solve_via_data(problem, data, True, False, settings)
            solution = steps.invert(raw, inverse)
        except Exception as error:
            solution = _failure(error)
        if solution.status == cp.OPTIMAL_INACCURATE and is_near_miss(name, raw):
            solution.status = cp.OPTIMAL
        yield name, solution
    if len(refusals) == len(names):
        raise ValueError(f"No installed solver takes this model's subproblems: {refusals[0]}")


def _ask_named(problem: cp.Problem, solver: Any, name: str, options: Mapping[str, Any]) -> Solution:
    # CVXPY would report a near miss as inaccurate, so on curved cones the stock tolerances stay.
    # They do too beside `eps`, which is SCS's older name for both of its own.
    stock = "eps" in options or (name in (cp.CLARABEL, cp.ECOS) and not problem.is_qp())
    settings, is_new = {**({} if stock else _SETTINGS.get(name, {})), **options}, not problem.status
    if is_new:
        try:
            problem.get_problem_data(solver, solver_opts=settings)
        except cp.SolverError as error:
            raise ValueError(f"{name} cannot take this model's subproblems. {error}") from None
    try:
        problem.solve(solver=solver, **settings)
    except Exception as error:
        if options and is_new and isinstance(error, TypeError | ValueError):
            raise ValueError(f"{name} refuses solver_options={options}: {error}") from None
        return _failure(error)
    values = {variable.id: variable.value for variable in problem.variables()}
    duals = {constraint.id: constraint.dual_value for constraint in problem.constraints}
    return Solution(problem.status, problem.value, values, duals, {})


def _failure(error: Exception) -> Solution:
    return Solution(repr(error), None, {}, {}, {})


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
