"""Build a quadratic model of any subproblem's Lagrangian from its solution and its multipliers.

Swaps are scored on a quadratic, and the loss may be any convex function. The gradient is read from
the optimality conditions. The curvature is a secant estimate, as in iteratively reweighted least
squares: a part with the residual r and the multiplier y is modelled as ½ (|y| / |r|) r², whose
slope at r is |y|.

A *switch* is an entry or a group that is either zero or not, a *state* says which are nonzero, and
a *swap* exchanges one for another. The model is in *coordinates* v, whose first entries are the
switches' *rows* (their scalar components), and whose others are free. The subproblem is that of the
*relaxed* form, in which no constraint limits a count alone. A *floor* is a least nonzero size,
which at a state is a bound. An *atom* is a nonlinear function of affine *inputs*, its residual r.
"""

from typing import Any

import numpy as np

from dccdf.algorithms.local_search.candidate import QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.swaps import with_equality_penalty
from dccdf.linalg.affine import Affine, selection
from dccdf.linalg.squares import Squares
from dccdf.numerics import Array, positive
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form, Point
from dccdf.problem.subproblem import Multipliers
from dccdf.problem.switches import Switches
from dccdf.tolerances import PRECISION

#: The secant model of a nonsmooth loss can be flat along a switch, so a ridge is added to it:
#: ridge = RELATIVE_RIDGE · mean |gradient|. At 1, a typical Newton step would be one unit.
RELATIVE_RIDGE = 0.1


def quadratic_model(
    switches: Switches,
    coordinates: Coordinates,
    form: Form,
    state: Array,
    point: Point,
    multipliers: Multipliers,
) -> QuadraticModel:
    """Return the model around a state's point. `form` is the relaxed one, perhaps with floors."""
    negative_gradient = _negative_gradient(switches, coordinates, form, multipliers)
    blocks = [coordinates.of(block) for block in _secant_blocks(form, point.x, multipliers)]
    typical_slope = np.mean(abs(negative_gradient)) or switches.objective_scale
    blocks.append(_ridge_block(switches, coordinates, RELATIVE_RIDGE * typical_slope))
    squares = Squares(blocks, np.zeros(coordinates.size))
    hessian = with_equality_penalty(squares, blocks, coordinates.equalities)

    n_free = coordinates.size - switches.owners.size
    v = np.pad(switches.values(point), (0, n_free))
    support = coordinates.support(state)
    off_support = np.setdiff1d(np.flatnonzero(v), support)
    constraint_costs = _multiplier(multipliers, form.dc_constraints) @ switches.constraint_weights
    return QuadraticModel(
        support=support,
        v=v[support],
        negative_gradient=np.pad(negative_gradient, (0, n_free)),
        hessian=hessian,
        switch_costs=switches.costs + constraint_costs,
        off_support=off_support,
        off_support_values=v[off_support],
    )


def _multiplier(multipliers: Multipliers, part: Any) -> Array:
    """Return the multipliers of an atom's inputs or of a constraint's rows, by default zeros."""
    rows = getattr(part, "inputs", part)
    return multipliers.get(part, np.zeros(len(rows)))


def _negative_gradient(
    switches: Switches, coordinates: Coordinates, form: Form, multipliers: Multipliers
) -> Array:
    """Return minus the Lagrangian's gradient in the switches' rows, without their own terms.

    At a solution the whole gradient is zero. So this is the sum of the parts that are left out:
    the subgradients of the penalties on the switches, and the multipliers of their bounds.
    """
    subgradients = np.concatenate(
        [_multiplier(multipliers, term.argument) for term in switches.objective_terms]
    )
    negative_gradient = subgradients[switches.rows] / switches.factors
    duals = _multiplier(multipliers, form.inequalities)
    if coordinates.is_permutation and duals.size:
        is_general = np.isin(np.arange(duals.size), form.bounds.general)
        bound_duals = np.where(is_general, 0.0, duals)
        from_bounds = coordinates.x.adjoint(form.inequalities.adjoint(bound_duals))
        negative_gradient += from_bounds[: switches.owners.size]
    return negative_gradient


def _secant_blocks(form: Form, x: Array, multipliers: Multipliers) -> list[Affine]:
    """Return maps of x whose squares model the convex atoms, the cones and the inequalities."""
    blocks = [
        _secant_block(part, _multiplier(multipliers, part), x, form)
        for part in (*_convex_atoms(form), *form.cones)
    ]
    general = form.bounds.general
    if general.size:
        # An active row has no residual, so its typical size stands for |r|.
        rows = form.inequalities[general]
        duals = _multiplier(multipliers, form.inequalities)[general]
        curvatures = abs(duals) / positive(rows.reach(form.scaling.unit))
        blocks.append(rows.rescaled(np.sqrt(curvatures)))
    return blocks


def _secant_block(part: Any, slopes: Array, x: Array, form: Form) -> Affine:
    """Return the inputs r of an atom or a cone, times √(‖slopes‖ / ‖r‖). A square stays itself."""
    rows = part.inputs
    residuals = np.maximum(abs(rows(x)), PRECISION * rows.reach(form.scaling.unit))
    is_squared = isinstance(part, Norms) and part.degree == 2
    groups = part if is_squared else Norms(rows, len(rows))
    curvatures = groups.lengths(slopes) / positive(groups.lengths(residuals))
    return rows.rescaled(np.sqrt(groups.repeated(curvatures)))


def _convex_atoms(form: Form) -> list[Any]:
    weighted_atoms = form.objective.convex + form.convex.convex + form.dc_constraints.convex
    return [atom for _, atom in weighted_atoms]


def _ridge_block(switches: Switches, coordinates: Coordinates, curvature: float) -> Affine:
    """Return the map of v whose squares add a curvature to each of the switches' rows."""
    n_rows = switches.owners.size
    matrix = selection(np.arange(n_rows), coordinates.size, np.sqrt(curvature))
    return Affine(matrix, np.zeros(n_rows))
