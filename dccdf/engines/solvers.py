"""What we know about CVXPY's solvers: which to try, and how to make them accurate."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import cvxpy as cp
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


def default_solvers(problem: cp.Problem) -> list[str]:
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


def settings_of(
    name: str, options: Mapping[str, Any] | None = None, named_for: cp.Problem | None = None
) -> dict[str, Any]:
    """Return a solver's settings. The user's options prevail.

    Where the user named the solver for a problem, CVXPY would report a near miss as inaccurate.
    So on curved cones the stock tolerances stay.
    """
    options = options or {}
    if named_for is None:
        return {**(_DEFAULT_SCS if name == cp.SCS else _SETTINGS.get(name, {})), **options}
    stalls = name in (cp.CLARABEL, cp.ECOS) and not named_for.is_qp()
    # `eps` is SCS's older name for both of its tolerances.
    return {**({} if stalls or "eps" in options else _SETTINGS.get(name, {})), **options}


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
