"""`solve` and `is_dc`: the entry points for CVXPY problems."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.reporting import report, result_of
from dccdf.algorithms.result import Iterate, Result, Status
from dccdf.errors import DCError
from dccdf.numerics import Array, flat
from dccdf.problem.model import Model
from dccdf.start import read_start

#: CVXPY has no status for a solve that fell short but kept a point, other than "user_limit".
_CVXPY_STATUS = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}


def solve(
    problem: cp.Problem,
    *,
    start: Mapping[cp.Variable, Any] | str | None = None,
    surrogate: str = "auto",
    continuation: bool | None = None,
    restarts: int = 0,
    seed: int | np.random.Generator | None = 0,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    max_iters: int = Options.max_iters,
    tol: float = Options.tol,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    callback: Callable[[Iterate], object] | None = None,
    verbose: bool = False,
    engine: str = "auto",
    warm_start: bool = False,
    heuristics: bool = True,
    **unknown: Any,
) -> Result:
    """Find a stationary point of a CVXPY problem that has penalties or concave terms.

    Each step replaces the nonconvex terms by convex bounds that touch at the current point, and
    solves that convex problem. The answer is checked against the problem as it was stated. The
    variables' values, the dual values, ``problem.value``, ``problem.status`` and
    ``problem.solver_stats`` are set. ``problem.solve(method="dccdf", ...)`` is the same call.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its objective and constraints are sums of convex, concave and penalty terms.
    start : dict or "current", optional
        A value for each variable, or the values that they hold. By default the solve begins at
        the ℓ1 solution, and ignores those values.
    surrogate : {"auto", "l1", "tight", "dc"}
        The convex bound on F. "auto" is "l1" for a concave F, and "tight" for any other.
    continuation : bool, optional
        Whether to narrow each penalty gradually from the data's size to its own. By default it
        is on, unless a start is given or the heuristics are off.
    restarts : int
        How many more runs to make from random starts. The best end is returned.
    seed : int, Generator or None
        Fixes all that is random. None draws a new one.
    solver : str, optional
        A CVXPY solver that gets every subproblem, through ``cvxpy.Problem.solve``. By default
        an accurate one is chosen, and another steps in if it fails.
    solver_options : dict, optional
        Keyword arguments for the named solver.
    max_iters : int
        The most subproblems that one run may solve.
    tol : float
        A run has converged when a step moves the point by less than this share of its size.
        A large model for the first-order engine is judged at 1000 times this, and at most 1e-4.
    time_limit : float, optional
        Seconds after which the solve ends. A solver that can be told is stopped too.
    n_jobs : int, optional
        How many restarts run at once, through joblib. The result does not depend on it.
    callback : callable, optional
        Called with an `Iterate` after each subproblem, but for those of parallel restarts.
    verbose : bool
        Whether to print a row for each subproblem of each run, and a progress bar for a long
        solve or for restarts. Each fallback to another solver is shown with its reason.
    engine : {"auto", "cvxpy", "active_set", "admm"}
        What solves the subproblems. "auto" chooses by structure and size.
    warm_start : bool
        Whether to begin at the values that the variables hold, if they hold any.
    heuristics : bool
        False runs the plain DCA and nothing else: one descent from `start` or the ℓ1 solution, on
        subproblems that are solved accurately. There is then no continuation, acceleration, second
        start, stop at an exact fit or search over supports. The check of the answer remains, and
        so do `restarts` and ``continuation=True``.
    **unknown
        Any other keyword is an error, which says what to write for one of dccp's.

    Returns
    -------
    Result

    Raises
    ------
    DCError
        If the problem is outside the rules.
    ValueError, TypeError
        For bad data or options. The problem is then left as it was.

    Examples
    --------
    >>> import dccdf
    >>> A = np.array([[1, 0, 2, 0], [0, 1, 1, 0], [0, 0, 1, -1]])
    >>> z = cp.Variable(4)
    >>> problem = cp.Problem(cp.Minimize(dccdf.Exponential(4)(z)), [A @ z == [10, 1, 0]])
    >>> dccdf.solve(problem).status
    'converged'
    >>> z.value.round(6)
    array([10.,  1.,  0.,  0.])
    """
    began = time.time()
    Options.of(unknown, ("start", "warm_start"))
    options = Options(
        surrogate=surrogate,
        continuation=continuation,
        restarts=restarts,
        seed=seed,
        solver=solver,
        solver_options=solver_options,
        max_iters=max_iters,
        tol=tol,
        time_limit=time_limit,
        n_jobs=n_jobs,
        callback=callback,
        verbose=verbose,
        engine=engine,
        heuristics=heuristics,
    )
    model = Model(problem, tolerance=options.tolerance)
    x = read_start(model, start, warm_start)

    def show(iterate: Iterate) -> None:
        values = _set_values(model, iterate.x)
        assert callback is not None
        callback(replace(iterate, x=np.concatenate([flat(value) for value in values])))

    outcome = multistart(model, options if callback is None else replace(options, callback=show), x)
    if outcome.error is not None and not outcome.n_iter:  # nothing was solved, so nothing changes
        raise outcome.error
    result = result_of(outcome, model)
    values = _set_values(model, None if outcome.best is None else outcome.best.point.x)
    primal = {variable.id: value for variable, value in zip(model.variables, values, strict=True)}
    duals = outcome.duals if result.status == Status.CONVERGED else {}
    solution = api.Solution(
        _CVXPY_STATUS.get(result.status, cp.USER_LIMIT), result.value, primal, {}, {}
    )
    stats = api.SolverStats(result.solver, time.time() - began, None, result.n_iter)
    api.store(problem, solution, duals, stats)
    return report(outcome, result, verbose=verbose)


def is_dc(problem: cp.Problem) -> bool:
    """Return whether a problem follows the rules, so that `solve` raises no `DCError`.

    Examples
    --------
    >>> x = cp.Variable(2)
    >>> is_dc(cp.Problem(cp.Minimize(cp.norm1(x) - cp.norm2(x)), [cp.norm(x) >= 1]))
    True
    >>> is_dc(cp.Problem(cp.Minimize(x[0] * x[1])))
    False
    """
    try:
        Model(problem, rules_only=True)
    except DCError:
        return False
    return True


def _set_values(model: Model, x: Array | None) -> list[Any]:
    """Give the caller's variables their values at x, and return those."""
    values: list[Any] = [None] * len(model.variables) if x is None else model.values(x)
    by_id = dict(zip(map(id, model.variables), values, strict=True))
    for alias, variable in model.aliases:
        api.set_value(alias, by_id[id(variable)])
    return values


cp.Problem.register_solve("dccdf", solve)
