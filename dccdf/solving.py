"""`solve` and `is_dc`: the entry points for CVXPY problems."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from dccdf.dca.delivery import deliver, result_of
from dccdf.dca.options import Options
from dccdf.dca.result import Iterate, Result, Status
from dccdf.dca.search import Search, search
from dccdf.engines.choice import model_engine
from dccdf.engines.protocol import Engine
from dccdf.errors import DCError
from dccdf.inputs import as_shape
from dccdf.model.model import Model, split_problem
from dccdf.model.program import Array
from dccdf.model.reading import copy_of
from dccdf.model.tidy import tidy
from dccdf.penalties.checks import dense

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
) -> Result:
    """Find a stationary point of a CVXPY problem that has penalties or concave terms.

    Each step replaces the nonconvex terms by convex bounds that touch at the current point, and
    solves that convex problem. The variables' values, ``problem.value`` and ``problem.status`` are
    set. ``problem.solve(method="dccdf", ...)`` is the same call.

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
        is on, unless a start is given.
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
    time_limit : float, optional
        Seconds after which no further subproblem is begun.
    n_jobs : int, optional
        How many restarts run at once, through joblib. The result does not depend on it.
    callback : callable, optional
        Called with an `Iterate` after each subproblem, but for those of parallel restarts.
    verbose : bool
        Whether to print a table of the iterations, and a progress bar for restarts.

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
    options = Options(
        *(surrogate, continuation, restarts, seed, solver, solver_options),
        *(max_iters, tol, time_limit, n_jobs, callback, verbose),
    )
    model = Model(copy_of(problem))
    variables, x = problem.variables(), _start(problem, model, start)

    def show(iterate: Iterate) -> None:
        for variable, value in zip(variables, model.unpack(iterate.x), strict=True):
            variable.save_value(value)
        assert callback is not None
        callback(iterate)

    make_engine = partial(
        _engine, problem.objective, problem.constraints, replace(options, callback=None)
    )
    engine = model_engine(model, surrogate, options.solver, solver_options)
    watched = options if callback is None else replace(options, callback=show)
    outcome = search(Search(make_engine), engine, watched, x)

    if outcome.error is not None and not outcome.n_iter:  # nothing was solved, so nothing changes
        raise outcome.error
    values: list[Any] = [None] * len(variables)
    if outcome.best is not None:
        found = outcome.best.point.x if outcome.error else tidy(model, outcome.best.point)
        values = model.unpack(found)
    result = result_of(outcome, model.sign, lambda: model.measure(found))
    _write(problem, result, values)
    return deliver(outcome, result, verbose=verbose)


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
        split_problem(copy_of(problem, guess_parameters=True))
    except DCError:
        return False
    return True


def _engine(objective: Any, constraints: list[cp.Constraint], options: Options) -> Engine:
    model = Model(copy_of(cp.Problem(objective, constraints)))
    return model_engine(model, options.surrogate, options.solver, options.solver_options)


def _start(problem: cp.Problem, model: Model, start: Any) -> Array | None:
    """Return the caller's start as a point. Only the nonconvex terms need theirs to be given."""
    if start is None:
        return None
    variables = problem.variables()
    if isinstance(start, str) and start == "current":
        start = {v: dense(v.value) for v in variables if v.value is not None}
    if not isinstance(start, Mapping):
        kind = ValueError if isinstance(start, str) else TypeError
        raise kind(f"start must be None, 'current' or a dict {{variable: array}}, not {start!r}.")
    known = {v.id for v in variables}
    for key in start:
        if not isinstance(key, cp.Variable) or key.id not in known:
            raise ValueError(f"start has the key {key}, which is not a variable of this problem.")
    given = {key.id: value for key, value in start.items()}
    nonconvex = [*model.atoms, *(tangent.atom for _, tangent in model.tangents)]
    needed = {v.id for part in nonconvex for v in part.variables()}
    values = []
    for variable, copy in zip(variables, model.variables, strict=True):
        if variable.id not in given and copy.id in needed:
            raise ValueError(f"start needs a value for the variable {variable.name()}.")
        value = given.get(variable.id, np.zeros(variable.shape))
        name = f"The start of {variable.name()}"
        values.append(as_shape(value, variable.shape, name, real=not variable.is_complex()))
    return model.pack(values)


def _write(problem: cp.Problem, result: Result, values: list[Any]) -> None:
    """Set the variables' values and the problem's own value and status."""
    status = _CVXPY_STATUS.get(result.status, cp.USER_LIMIT)
    primal = {v.id: value for v, value in zip(problem.variables(), values, strict=True)}
    try:
        with np.errstate(all="ignore"):
            problem.unpack(Solution(status, result.value, primal, {}, {}))
    except Exception:
        if result.status != Status.INTERRUPTED:  # else the CDF has only raised once more
            raise
        problem.unpack(Solution(status, None, dict.fromkeys(primal), {}, {}))
        for variable in problem.variables():
            variable.save_value(primal[variable.id])


cp.Problem.register_solve("dccdf", solve)
