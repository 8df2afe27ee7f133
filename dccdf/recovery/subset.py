"""`recover` with `n_nonzero`: a squared loss under a budget, reported as the error's length."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.algorithms.exact_fit import SUPPORT_THRESHOLD, SparseSystem
from dccdf.algorithms.multistart import multistart
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.progress import Progress
from dccdf.algorithms.result import Iterate, Result, Status
from dccdf.engines.choice import splitting_of
from dccdf.linalg.affine import scaled, selection
from dccdf.linalg.least_squares import System
from dccdf.linalg.squares import MAX_CACHED_ENTRIES
from dccdf.numerics import Array
from dccdf.penalties import L0
from dccdf.penalties.surrogates import check_kind
from dccdf.problem.check.verdict import Check
from dccdf.problem.model import Model
from dccdf.problem.switches import Switches
from dccdf.recovery.problem import Recovery, checked_constraints, result_with_x


def best_subset(
    problem: Recovery, count: int, options: Options, start: Array | None
) -> tuple[Outcome, Result]:
    """Minimise ‖y − Az‖ under the constraints, with at most `count` weighted nonzeros."""
    check_kind(problem.penalty, options.surrogate)
    model, weights = _model(problem, count, options), problem.weights
    if len(model.form.dc_constraints) > weights.any() or model.form.integer.any():
        raise ValueError(
            "n_nonzero takes only convex constraints, with no integer variables. "
            "For others, state the problem for solve, with L0()(z) <= K among them."
        )
    if problem.system.is_operator:
        relaxed = getattr(Switches.of(model), "relaxed", model)
        if options.solver is not None or splitting_of(relaxed.form) is None:
            model = _model(_screened(problem, count), count, options)
    x = None if start is None else model.pack({id(model.variables[0]): start})
    guide = (
        problem.penalty,
        weights / (weights.sum() / np.count_nonzero(weights) if weights.any() else 1),
    )
    shown = _showing(problem, count, options).showing(lambda x: model.values(x)[0])
    outcome = multistart(model, shown, x, guide, progress=Progress(options.verbose, _error))
    if outcome.status == Status.INFEASIBLE and count < weights.size:
        outcome = _without_count(problem, options, outcome)
    elif outcome.status == Status.NO_FEASIBLE_POINT:
        advice = f"One may still exist. Raise n_nonzero, or try {options.wider_searches}."
        outcome = replace(outcome, message=advice)
    if outcome.status == Status.NO_FEASIBLE_POINT:
        fault = f"No point with at most {count} nonzeros was found that meets the constraints."
        outcome = replace(outcome, message=f"{fault} {outcome.message}")
    if outcome.best is not None:
        z = _rounded(problem, count, model.values(outcome.best.point.x)[0])
        exact = _exact(problem, model, outcome) if outcome.status == Status.CONVERGED else None
        point = replace(outcome.best.point, x=_placed(z if exact is None else exact, outcome))
        best = replace(outcome.best, point=point)
        outcome = replace(outcome, best=best, likely_exact=exact is not None)
    result = result_with_x(outcome, model)
    error = result.value if result.x is None else np.linalg.norm(problem.system.residual(result.x))
    history = [_error(loss) for loss in result.history]
    trace = [step._replace(value=_error(step.value)) for step in result.trace]
    return outcome, replace(result, value=float(error), history=history, trace=trace)


def _error(loss: float) -> float:
    """Return ‖y − Az‖, given the model's loss ½‖y − Az‖²."""
    return float(np.sqrt(2 * loss))


def _model(problem: Recovery, count: int, options: Options) -> Model:
    (z, image, y), is_counted = problem.sides(), problem.weights > 0
    loss = cp.sum_squares(image - y) / 2
    budgets = [L0()(z, 1.0 * is_counted) <= count] * bool(is_counted.any())
    stated = cp.Problem(cp.Minimize(loss), budgets + checked_constraints(problem.constraints, z))
    return Model(stated, problem.precision, options.tolerance)


def _without_count(problem: Recovery, options: Options, outcome: Outcome) -> Outcome:
    """Only the constraints themselves are called infeasible. If the count is at fault, miss."""
    free = replace(problem, weights=0 * problem.weights)
    whole = multistart(_model(_screened(free, 1), 0, options), replace(options, callback=None))
    if whole.status != Status.CONVERGED:
        return outcome
    message = "The linear ones prove that there is none. Raise n_nonzero."
    return replace(outcome, status=Status.NO_FEASIBLE_POINT, message=message, best=whole.best)


def _exact(problem: Recovery, model: Model, outcome: Outcome) -> Array | None:
    """Return the sparse exact fit that the outcome's point is near, if that is feasible."""
    system, best = problem.system, outcome.best
    if best is None or _error(best.objective) > SUPPORT_THRESHOLD * system.norm:
        return None
    fit = System(scaled(system.A, 1.0, 1 / system.lengths), system.y).equilibrated()[0]
    sparse = SparseSystem(fit, np.arange(problem.weights.size), model.form.precision)
    z = sparse.refit(model.values(best.point.x)[0] * system.lengths)
    if z is None or not sparse.is_unique(z):
        return None
    return (
        None
        if Check(model).infeasibility(_placed(z / system.lengths, outcome))
        else z / system.lengths
    )


def _placed(z: Array, outcome: Outcome) -> Array:
    """Return the outcome's x, with z at its beginning."""
    assert outcome.best is not None
    own = np.ascontiguousarray(z).view(float)
    return np.concatenate([own, outcome.best.point.x[own.size :]])


def _rounded(problem: Recovery, count: int, z: Array) -> Array:
    """Return z without the entries beyond the count, which only a miss has."""
    effects = np.where(problem.weights > 0, abs(z) * problem.system.lengths, 0)
    dropped = np.argsort(-effects, kind="stable")[count:]
    return np.where(np.isin(np.arange(z.size), dropped) & (problem.weights > 0), 0, z)


def _showing(problem: Recovery, count: int, options: Options) -> Options:
    if (callback := options.callback) is None:
        return options

    def show(at: Iterate) -> object:
        z = _rounded(problem, count, at.x)
        return callback(replace(at, x=z, value=float(np.linalg.norm(problem.system.residual(z)))))

    return replace(options, callback=show)


def _screened(problem: Recovery, count: int) -> Recovery:
    """No engine takes an operator beside every kind of constraint, so read its likeliest columns.

    Those that y correlates with most are kept, as many as can be held, and the others are zero.
    """
    if not (system := problem.system).is_operator:
        return problem
    promise = np.where(problem.weights > 0, abs(system.adjoint @ system.y), np.inf)
    kept = np.sort(
        np.argsort(-promise)[: max(int(MAX_CACHED_ENTRIES / 10 / system.y.size), 2 * count)]
    )
    if (columns := system.columns(kept)) is None:
        raise ValueError(
            "With these constraints, n_nonzero needs the columns of A, and the operator A has "
            "none: it is linear over the reals only."
        )
    A, others = (
        sp.csr_array(columns) @ selection(kept, promise.size),
        np.delete(np.arange(promise.size), kept),
    )

    def constraints(z: cp.Expression) -> list[cp.Constraint]:
        return checked_constraints(problem.constraints, z) + [z[others] == 0] * bool(others.size)

    return replace(problem, system=System(A, system.y), constraints=constraints)
