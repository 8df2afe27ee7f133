"""State the linear part of a model as a mixed-integer program, for a short branch and bound.

Each switch gets two binary variables: `negative` for the state -1, and `positive` for the state 1.
A row r of the switch, with the floors f₋ and f₊ and the implied bounds l ≤ 0 ≤ u, is tied to them
by big-M constraints:

    l·negative + f₊·positive  ≤  r  ≤  u·positive − f₋·negative,      negative + positive ≤ 1.

A switch without a floor has no state -1, and l takes the place of f₊. A side on which r has no
bound is left out, and so is all that is not linear. So the program is a relaxation, and if it has
no solution then neither has the model.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import InfeasibleError
from dccdf.engines.conic.integer_search import sees_all_coefficients
from dccdf.engines.resources import seconds_left
from dccdf.linalg.affine import Affine, scaled, selection, stack
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.form import Form, Scaling
from dccdf.problem.switches import Switches
from dccdf.tolerances import FEASIBLE

#: The limit on branch and bound. It is in nodes, so that no result depends on the machine's speed.
MAX_NODES = 200
#: The most coefficients of a model in which a feasible point is sought. They set a node's work.
MAX_NONZEROS_FOR_FEASIBILITY = 1e5
#: The most switches of a linear model that is also optimised. Within the two limits for
#: optimality, the root node takes no longer than a tabu search.
MAX_SWITCHES_FOR_OPTIMALITY = 150
#: The most coefficients of a linear model that is also optimised.
MAX_NONZEROS_FOR_OPTIMALITY = 1000
#: Optimising needs a big M for every entry. An unbounded one gets ARTIFICIAL_BOUND_FACTOR · ‖x‖∞,
#: for a known point x.
ARTIFICIAL_BOUND_FACTOR = 3.0
#: Passes of bound tightening. Each carries a bound through one more constraint.
TIGHTENING_PASSES = 3
#: The largest bound, in scaled units, that serves as a big M. A weaker one counts as none.
MAX_BIG_M = 1e5


class _Constraints(NamedTuple):
    """The rows on_x·x + on_negative·negative + on_positive·positive ≤ upper."""

    on_x: Any
    on_negative: Any
    on_positive: Any
    upper: Array


def feasible_point(switches: Switches, deadline: float) -> Array | None:
    """Return an x that the program allows, or None. Raise `InfeasibleError` if none exists."""
    if _count_nonzeros(switches) > MAX_NONZEROS_FOR_FEASIBILITY:
        return None
    form = _integer_preserving_form(switches)
    rows = _linear_rows(form)
    costs = np.zeros(form.size + 2 * switches.count)
    x, dual_bound = _branch_and_bound(switches, form, rows, _implied_bounds(rows), costs, deadline)
    if dual_bound == np.inf and sees_all_coefficients(form):
        raise InfeasibleError
    return x


def lowest_point(switches: Switches, near: Array, deadline: float) -> tuple[Array, float] | None:
    """Return the best x found for a small linear model, and a lower bound on its objective."""
    form = _integer_preserving_form(switches)
    if not (_is_linear(switches, form) and _is_small(switches)):
        return None
    rows = _linear_rows(form)
    box = _implied_bounds(rows)
    is_unbounded = abs(box) >= MAX_BIG_M
    radius = ARTIFICIAL_BOUND_FACTOR * max(norm_inf(form.scaling.apply(near)), 1.0)
    box = np.where(is_unbounded, np.clip(box, -radius, radius), box)

    objective = _in_scaled_units(form, form.objective.affine)
    costs = np.concatenate([objective.adjoint(np.ones(1)), switches.costs, switches.costs])
    cost_scale = norm_inf(costs) or 1.0
    x, dual_bound = _branch_and_bound(switches, form, rows, box, costs / cost_scale, deadline)
    if x is None:
        return None
    if is_unbounded.any():  # the artificial bounds may have cut off the optimum
        return x, -np.inf
    return x, cost_scale * dual_bound + objective.offset[0]


def _is_linear(switches: Switches, form: Form) -> bool:
    """Return whether the program states the whole model."""
    has_atoms = form.objective.atoms or len(form.convex) or form.dc_constraints.atoms
    has_other_penalties = len(form.terms) > len(switches.labels)
    return not (has_atoms or form.cones or has_other_penalties)


def _is_small(switches: Switches) -> bool:
    return (
        switches.count <= MAX_SWITCHES_FOR_OPTIMALITY
        and _count_nonzeros(switches) <= MAX_NONZEROS_FOR_OPTIMALITY
    )


def _branch_and_bound(
    switches: Switches, form: Form, rows: Affine, box: Array, costs: Array, deadline: float
) -> tuple[Array | None, float]:
    """Return HiGHS's incumbent x, if any, and its dual bound, which is +∞ if no x exists.

    The columns are the scaled x, which lies in `box`, then `negative`, and then `positive`.
    """
    matrix, row_upper = _assemble(list(_constraints(switches, form, rows, box)))
    row_lower = np.full(row_upper.size, -np.inf)
    lower, upper = np.sort(box, axis=0)
    n_binaries = 2 * switches.count
    columns = np.arange(costs.size)
    is_integer = np.append(form.integer, np.ones(n_binaries, dtype=bool))

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_max_nodes", MAX_NODES)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("time_limit", seconds_left(deadline))
    highs.addVars(costs.size, np.pad(lower, (0, n_binaries)), np.append(upper, switches.sides))
    highs.changeColsCost(costs.size, columns, costs)
    highs.changeColsIntegrality(costs.size, columns, is_integer)
    highs.addRows(
        row_upper.size, row_lower, row_upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    highs.run()

    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None, np.inf
    solution = highs.getSolution()
    if not solution.value_valid:
        return None, -np.inf
    x = form.scaling.invert(np.array(solution.col_value[: form.size]))
    return x, highs.getInfo().mip_dual_bound


def _assemble(blocks: list[_Constraints]) -> tuple[sp.csr_array, Array]:
    """Return the matrix and the upper bounds of all the rows."""
    matrices = [
        [sp.csr_array(block.on_x), sp.csr_array(block.on_negative), sp.csr_array(block.on_positive)]
        for block in blocks
    ]
    return sp.block_array(matrices, format="csr"), np.concatenate([block.upper for block in blocks])


def _constraints(
    switches: Switches, form: Form, rows: Affine, box: Array
) -> Iterator[_Constraints]:
    """Yield the program's rows, a kind at a time."""
    count = switches.count
    no_binaries = sp.csr_array((len(rows), count))
    yield _Constraints(rows.matrix, no_binaries, no_binaries, -rows.offset)

    # The budgets, each scaled to a largest weight of 1.
    largest = positive(switches.budget_weights.max(axis=1))
    weights = switches.budget_weights / largest[:, None]
    limits = switches.budget_slack(np.zeros(count)) / largest
    yield _Constraints(sp.csr_array((len(weights), form.size)), weights, weights, limits)

    # A switch is on at most one side of zero.
    identity = sp.eye_array(count)
    yield _Constraints(sp.csr_array((count, form.size)), identity, identity, np.ones(count))

    yield from _big_m_constraints(switches, form, box)

    # Nonconvex rows that are a count plus an affine function.
    if len(form.dc_constraints) and not form.dc_constraints.atoms:
        affine = _in_scaled_units(form, form.dc_constraints.affine.rescaled(1 / form.dc_scales))
        weights = scaled(switches.constraint_weights, 1 / form.dc_scales)
        yield _Constraints(affine.matrix, weights, weights, -affine.offset)


def _big_m_constraints(switches: Switches, form: Form, box: Array) -> Iterator[_Constraints]:
    """Yield the rows that tie the binary variables to x."""
    inputs = _in_scaled_units(form, switches.inputs)
    owners = switches.owners
    lowest = inputs.offset + _least_products(inputs.matrix, box).sum(axis=1)
    highest = inputs.offset - _least_products(-inputs.matrix, box).sum(axis=1)

    # A switch with a row that cannot be zero is on.
    is_forced = np.bincount(owners, (lowest > FEASIBLE) | (highest < -FEASIBLE)) > 0
    identity = sp.eye_array(switches.count)
    no_x = sp.csr_array((switches.count, form.size))
    yield _Constraints(no_x, -identity, -identity, np.where(is_forced, -1.0, 0.0))

    def one_side(sign: int, big_m: Array, on_negative: Array, on_positive: Array) -> _Constraints:
        """Return sign·r + on_negative·negative + on_positive·positive ≤ 0, where r is bounded."""
        bounded = np.flatnonzero(big_m < MAX_BIG_M)
        return _Constraints(
            on_x=sign * inputs.matrix[bounded],
            on_negative=selection(owners[bounded], switches.count, on_negative[bounded]),
            on_positive=selection(owners[bounded], switches.count, on_positive[bounded]),
            upper=-sign * inputs.offset[bounded],
        )

    floor_below, floor_above = np.nan_to_num(switches.floors[:, owners], posinf=0.0)
    lower = np.minimum(lowest, 0)
    upper = np.maximum(highest, 0)
    lower_if_positive = np.where(switches.has_floor[owners], floor_above, lower)
    yield one_side(1, big_m=highest, on_negative=floor_below, on_positive=-upper)
    yield one_side(-1, big_m=-lowest, on_negative=lower, on_positive=lower_if_positive)


def _integer_preserving_form(switches: Switches) -> Form:
    """Return the relaxed form, with its integer entries neither shifted nor scaled."""
    form = switches.relaxed.form
    centre = np.where(form.integer, 0.0, form.scaling.centre)
    unit = np.where(form.integer, 1.0, form.scaling.unit)
    return replace(form, scaling=Scaling(centre, unit))


def _count_nonzeros(switches: Switches) -> float:
    """Return how many coefficients the linear constraints and the switches' rows have."""
    form = switches.relaxed.form
    blocks = form.equalities, form.inequalities, switches.inputs
    return sum(np.inf if block.is_operator else block.nonzeros for block in blocks)


def _linear_rows(form: Form) -> Affine:
    """Return the linear constraints as rows ≤ 0 of length 1, on the scaled entries."""
    negated_equalities = form.equalities.rescaled(-np.ones(len(form.equalities)))
    rows = stack([form.equalities, negated_equalities, form.inequalities], form.size)
    return _in_scaled_units(form, rows.rescaled(1 / positive(rows.reach(form.scaling.unit))))


def _in_scaled_units(form: Form, rows: Affine) -> Affine:
    """Return a map of x as a sparse map of (x − centre) / unit."""
    matrix = sp.csr_array(scaled(rows.matrix, 1.0, form.scaling.unit))
    matrix.eliminate_zeros()
    return Affine(matrix, rows(form.scaling.centre))


def _least_products(M: sp.csr_array, box: Array) -> sp.csr_array:
    """Return the matrix of the least values of Mᵢⱼ·xⱼ, for box[0] ≤ x ≤ box[1]."""
    minimising_end = (M.data < 0).astype(int)
    products = M.data * box[minimising_end, M.indices]
    return sp.csr_array((products, M.indices, M.indptr), M.shape)


def _implied_bounds(rows: Affine) -> Array:
    """Return the lower and upper bounds on x that follow from Mx + b ≤ 0, by bound tightening.

    Row i implies that Mᵢⱼ·xⱼ ≤ −(bᵢ + the least value of its other products).
    """
    M = rows.matrix
    box = np.tile([[-np.inf], [np.inf]], M.shape[1])
    row_of = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))  # for each stored coefficient
    for _ in range(TIGHTENING_PASSES):
        least = _least_products(M, box).data
        is_infinite = np.isinf(least)
        least = np.where(is_infinite, 0.0, least)
        least_of_others = (np.bincount(row_of, least, len(rows)) + rows.offset)[row_of] - least
        n_infinite_others = np.bincount(row_of, is_infinite, len(rows))[row_of] - is_infinite
        bounds = -least_of_others / M.data
        is_lower = (M.data < 0) & (n_infinite_others == 0)
        is_upper = (M.data > 0) & (n_infinite_others == 0)
        np.maximum.at(box[0], M.indices[is_lower], bounds[is_lower])
        np.minimum.at(box[1], M.indices[is_upper], bounds[is_upper])
    return box
