"""`convexify`: check the input, and bound the objective and each nonconvex constraint."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from dccdf import cvxpy_api as api
from dccdf.algorithms.options import check_amount
from dccdf.convexification.bounds import Bounds
from dccdf.convexification.constraints import Restriction
from dccdf.convexification.touching_point import TouchingPoint
from dccdf.convexification.writing import Writer, added
from dccdf.expressions import brief, nodes, rewrite
from dccdf.penalties import L1
from dccdf.penalties.surrogates import check_kind
from dccdf.problem import rules
from dccdf.problem.model import Model


def convexify(
    problem: cp.Problem,
    at: Mapping[cp.Variable, Any] | str | None = None,
    *,
    surrogate: str = "auto",
    smoothing: float = 0.0,
    tau: float | None = None,
) -> cp.Problem:
    """Return the convex subproblem of one step of the DC algorithm.

    At the point x₀, a concave term h(x) is replaced by its tangent h(x₀) + ∇h(x₀)ᵀ(x − x₀). In a
    penalty, F(t) is replaced by F(t₀) + S(t) − S(t₀), where t is a magnitude and S is the convex
    surrogate that `solve` uses. For "l1", S(t) = f(t₀)·t. For "dc", it is G less the tangent of H.

    So the objective equals the stated one at x₀, and is nowhere below it (or above it, when
    maximising). A nonconvex constraint g(x) ≤ 0 is bounded in the same way, and the new one implies
    it. An equality counts as two inequalities. The problem and its values are left as they were.

    Parameters
    ----------
    problem : cvxpy.Problem
        As for `solve`, but with no `Operator`.
    at : dict or "current", optional
        The point x₀, as a value for each variable. By default it is the values that they hold.
        A variable that is in no nonconvex term needs none.
    surrogate : {"auto", "l1", "tight", "dc"}
        The convex bound on F, as in `solve`.
    smoothing : float
        The ε for penalties whose f has a pole at 0, such as `L0`, `Lp` and `Weibull` with a shape
        below 1. It changes no other penalty. If it is positive, no zero is fixed, and the function
        that is touched and bounded is F(t + ε), which is at least F(t). For `L0` that would be a
        constant, so there it is t / (t + ε). That is less than the count, so a budget on it does
        not imply the stated budget.
    tau : float, optional
        If it is given, each row of a nonconvex constraint gets a slack s ≥ 0, and the objective
        pays tau·s. A slack's value begins as the row's violation at x₀. Without slacks, the
        subproblem can be infeasible if x₀ is. Domains and fixed zeros get no slack.

    Returns
    -------
    cvxpy.Problem
        A DCP problem on the same variables. The DCP constraints are the same objects, so solving
        it sets their dual values. The domains of the bounded terms are further constraints.

    Raises
    ------
    DCError
        If the problem is outside the rules.
    ValueError, TypeError
        For a bad option, an `Operator`, a missing value, or a point at which a nonconvex term has
        no value or no tangent.

    Notes
    -----
    Under a pole no convex function touches F at 0, so without `smoothing` the zeros of x₀ are
    fixed at zero by constraints, and the objective is a bound where those hold. Solvers leave
    zeros inexact, so an entry counts as zero below 1e-7 of the size of the penalty's argument. The
    objective keeps what F charges for it at x₀, as a constant. Zero singular values are kept by
    fixing their singular vectors on the matrix's shorter side.

    A Parameter in a convex term stays a Parameter, unless only its value shows the term to be
    convex. The bounds are for the Parameters' present values.

    References
    ----------
    Z. Zhou, A Unified Framework for Constructing Nonconvex Regularizations, arXiv:2106.06123.

    T. Lipp and S. Boyd (2016), Optim. Eng. 17, 263–287.

    Examples
    --------
    >>> import numpy as np
    >>> import dccdf
    >>> z = cp.Variable(2, name="z")
    >>> problem = cp.Problem(cp.Minimize(dccdf.CappedL1(2)(z)), [z[0] + 2 * z[1] == 4])
    >>> print(dccdf.convexify(problem, at={z: [0, 1]}).objective)
    minimize [0.5 0.5] @ abs(z)

    The whole algorithm is a loop:

    >>> z.value = np.zeros(2)
    >>> for _ in range(5):
    ...     value = dccdf.convexify(problem, surrogate="dc").solve()
    >>> np.allclose(z.value, [0, 2], atol=1e-3)
    True
    """
    check_kind(L1(), surrogate)
    smoothing = check_amount(smoothing, "smoothing")
    if tau is not None and not (tau := check_amount(tau, "tau")):
        raise ValueError("tau must be positive, not 0. For constraints with no slack, pass None.")
    model = _read(problem)
    for term in model.form.terms:
        check_kind(term.penalty, surrogate)

    anchor, writer = TouchingPoint(model, at), Writer(model)
    bounds = Bounds(anchor, writer, surrogate, smoothing)
    restriction = Restriction(anchor, writer, bounds)
    objective = bounds.objective()
    for constraint in model.problem.constraints:
        restriction.add(constraint, with_slack=tau is not None)
    restriction.add_conditions()
    if tau is not None and restriction.slacks:
        objective = objective + model.sign * tau * added([cp.sum(s) for s in restriction.slacks])

    sense = type(problem.objective)
    subproblem = cp.Problem(sense(objective), restriction.constraints)
    # A variable on which every bound is flat must still get a value from the solver.
    present = {variable.id for variable in subproblem.variables()}
    for variable in (v for v in problem.variables() if v.id not in present):
        objective = objective + 0 * cp.sum(cp.real(variable) if variable.is_complex() else variable)
    return cp.Problem(sense(objective), restriction.constraints)


def _read(problem: cp.Problem) -> Model:
    """Return the model, if its subproblems can be written in CVXPY."""
    model = Model(problem)
    parts = list(nodes([problem.objective, *problem.constraints]))
    for node in parts:
        if isinstance(node, api.OperatorProduct):
            raise ValueError(
                f"CVXPY cannot take {brief(node)}, which is known only by its products. "
                "Write the Operator as a dense or sparse matrix, or call dccdf.solve(problem)."
            )
        if isinstance(node, api.PartialProblem) and not node.is_dcp():
            hint = "State its objective and its constraints in the outer problem."
            rules.refuse(node, "is a partial optimisation that is not DCP", hint)
    indicators = [node for node in parts if isinstance(node, api.indicator)]
    nonconvex = [node for node in indicators if not all(c.is_dcp() for c in node.args)]
    return Model(_as_constraints(problem, nonconvex)) if nonconvex else model


def _as_constraints(problem: cp.Problem, indicators: list[Any]) -> cp.Problem:
    """Return the problem with constraints for these indicators, which CVXPY takes for convex."""
    roots = [problem.objective.expr, *problem.constraints]
    done = {id(node): node for node in nodes(roots) if isinstance(node, api.PartialProblem)}
    done |= {id(indicator): cp.Constant(0.0) for indicator in indicators}
    roots += [constraint for indicator in indicators for constraint in indicator.args]
    objective, *constraints = (rewrite(root, done) for root in roots)
    return cp.Problem(type(problem.objective)(objective), constraints)
