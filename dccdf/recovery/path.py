"""`path`: solutions along a grid of lam, and the choice among them."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dccdf.algorithms.grid import bottom_of, check_grid, top_of, usual_bottom
from dccdf.algorithms.options import Options
from dccdf.algorithms.regularization_path import RegularizationPath
from dccdf.algorithms.reporting import failure_message, report
from dccdf.algorithms.result import Result
from dccdf.errors import ConvergenceWarning
from dccdf.inputs import as_shape
from dccdf.linalg.least_squares import System
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.pickling.fields import Stored
from dccdf.recovery.ebic import extended_bic
from dccdf.recovery.problem import Constraints, Recovery, result_with_x

#: An operator with up to SMALL_OPERATOR entries, or 8 MB, is read into a matrix.
SMALL_OPERATOR = 1e6
_OWN_OPTIONS = ("penalty", "lams", "n_lams", "min_ratio", "constraints", "weights", "cold_starts")


@dataclass(frozen=True, eq=False)
class Path(Stored):
    """The solutions that `path` found.

    Attributes
    ----------
    lams : ndarray of shape (n_lams,)
        Decreasing for an automatic grid, and else in the order given.
    coefs : ndarray of shape (n_lams, N)
        The solution at each lam. A row is NaN where there is none.
    results : tuple of Result
        What `recover` would report at each lam.
    ebic : ndarray of shape (n_lams,)
        The extended BIC of each solution. It is infinite where there is none, or where the
        solution has as many nonzeros as A has rows.
    """

    lams: Array
    coefs: Array = field(repr=False)
    results: tuple[Result, ...] = field(repr=False)
    ebic: Array = field(repr=False)

    @property
    def best_index(self) -> int:
        """Where the extended BIC is lowest. Among equals, that of the largest lam."""
        return int(np.lexsort((-self.lams, self.ebic))[0])

    @property
    def best(self) -> Result:
        """The result with the lowest extended BIC."""
        return self.results[self.best_index]

    @property
    def best_lam(self) -> float:
        """The lam with the lowest extended BIC."""
        return float(self.lams[self.best_index])


def path(
    A: Any,
    y: Any,
    penalty: Penalty | None = None,
    lams: Any = None,
    *,
    n_lams: int = 50,
    min_ratio: float | None = None,
    constraints: Constraints | None = None,
    weights: Any = None,
    engine: str = "auto",
    cold_starts: bool = True,
    **options: Any,
) -> Path:
    """Minimise ½‖y − Az‖² + lam·J(z) for each lam of a grid, from the largest down.

    Each lam is solved from the solution before and from a cold start, as by `recover`, and the
    lower stationary point is kept. The best of them has the lowest extended BIC, which for k
    nonzeros is

        m·log(‖y − Az‖²/m) + k·(log m + 2·log N).

    As k nears m, columns that only fit noise would gain more than that. So the j-th nonzero is
    charged what the best of them gains, 2·log N·m/(m − j), wherever this is more.

    Parameters
    ----------
    A, y, penalty, constraints, weights, engine
        As for `recover`.
    lams : array_like, optional
        The grid, in any order. By default it is geometric, and begins just above the lam at which
        the sparsest solution first changes.
    n_lams : int
        The length of an automatic grid.
    min_ratio : float, optional
        Its last lam over its first. The default is from 1e-3 for `L1` to 1e-6 for `L0`, and
        lower if more nonzeros still pay there.
    cold_starts : bool
        False leaves out the cold starts. That is three to ten times as fast, but a wrong support
        can then hold on for the rest of the path.
    **options
        The other options of `solve`. `time_limit` is for the whole path, and `max_iters` and
        `restarts` are for each lam. `verbose` shows a progress bar.

    Returns
    -------
    Path
        If Ctrl-C or an exception ends a solve on the grid, the solutions before it are on that
        exception, as ``.path``, and its own best point as ``.result``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> A, x = rng.normal(size=(40, 100)), np.zeros(100)
    >>> x[[3, 17, 40]] = 1, -2, 3
    >>> path(A, A @ x + 0.1 * rng.normal(size=40), n_lams=15).best.support
    array([ 3, 17, 40])
    """
    checked = Options.of({"engine": engine, **options}, _OWN_OPTIONS)
    if not isinstance(cold_starts, bool | np.bool_):
        raise TypeError(f"cold_starts must be True or False, not {cold_starts!r}.")
    problem = _with_small_operator_read(Recovery.of(A, y, penalty, weights, constraints))
    model, count = problem.model(checked, parametric=True), problem.weights.size
    quiet = replace(checked.showing(lambda x: model.values(x)[0]), verbose=False)
    solver = RegularizationPath(model, quiet, problem.system.lengths**2)
    results: dict[int, Result] = {}
    faults = []

    def finished() -> Path:
        done = sorted(results)
        ordered = tuple(results[index] for index in done)
        coefs = np.array([np.full(count, np.nan) if r.x is None else r.x for r in ordered])
        scores = [extended_bic(problem.system, problem.penalty, r.x) for r in ordered]
        return Path(lams[done], coefs, ordered, np.array(scores))

    if lams is None:
        check_grid(n_lams, min_ratio)
        top, rows = top_of(solver, cold=True), problem.system.y.size
        lowest = (
            top * min_ratio
            if min_ratio
            else min(usual_bottom(solver, top), bottom_of(solver, top, rows))
        )
        lams = np.geomspace(top, lowest, n_lams)
    lams = checked_grid(lams, "lams")
    order = np.argsort(-lams, kind="stable")
    outcomes = solver.along(
        lams[order], "path" if checked.verbose else None, cold_every=int(cold_starts)
    )
    for index, outcome in zip(order, outcomes, strict=True):
        result = result_with_x(outcome, model.weighted(lams[index]))
        if outcome.error is not None:
            outcome.error.path = finished() if results else None  # type: ignore[attr-defined]
            report(outcome, result)
        results[index] = result
        if fault := failure_message(outcome):
            faults.append(f"at lam={lams[index]:.6g}, {fault}")
    if faults:
        message = f"{len(faults)} of {lams.size} solves fell short. First, {faults[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return finished()


def _with_small_operator_read(problem: Recovery) -> Recovery:
    """A path takes thousands of products, and a matrix has quicker engines than an operator."""
    system = problem.system
    if not system.is_operator or np.prod(system.A.shape) > SMALL_OPERATOR:
        return problem
    matrix = system.columns(np.arange(system.A.shape[1]))
    return problem if matrix is None else replace(problem, system=System(matrix.copy(), system.y))


def checked_grid(values: Any, name: str) -> Array:
    """Return one or more nonnegative numbers as a vector."""
    grid = as_shape(values, (np.size(values),), name)
    if not grid.size or grid.min() < 0:
        raise ValueError(f"{name} must hold one or more nonnegative numbers.")
    return grid
