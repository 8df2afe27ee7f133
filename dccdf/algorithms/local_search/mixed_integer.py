"""The linear part of a model as a mixed-integer program, for a short branch and bound.

A switch is tied to its binary variable only as far as bounds allow, and all that is not linear is
left out. So the program is a relaxation, and if it has no solution then neither has the model.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import InfeasibleError
from dccdf.engines.integer_search import is_within_tolerances
from dccdf.engines.solvers import seconds_left
from dccdf.numerics import FEASIBLE, Array, norm_inf, positive
from dccdf.problem.affine import Affine, scaled, selection, stack
from dccdf.problem.form import Form, Scaling
from dccdf.problem.switches import Switches

#: The search is given so many nodes, and no program with more nonzeros.
NODES, MAX_NONZEROS = 200, 1e5
#: A model that is linear altogether is optimised too, up to so many switches and nonzeros. Its
#: root node then takes no longer than a walk.
FEW_SWITCHES, FEW_NONZEROS = 150, 1000
#: For that, an entry without bounds is kept within this multiple of a known point's largest.
REACH = 3.0
#: Bounds are tightened by the rows so many times. One beyond so many units is of no use.
ROUNDS, FAR = 3, 1e5


def feasible_point(switches: Switches, deadline: float) -> Array | None:
    """Return a solution's x, or None if none was found. Raise if there is none."""
    if _nonzeros(switches) > MAX_NONZEROS:
        return None
    rows = _rows(form := _form(switches))
    costs = np.zeros(form.size + 2 * switches.count)
    x, bound = _solved(switches, form, rows, _implied_bounds(rows), costs, deadline)
    if bound == np.inf and is_within_tolerances(form):
        raise InfeasibleError
    return x


def lowest_point(switches: Switches, near: Array, deadline: float) -> tuple[Array, float] | None:
    """Return the best x found for a small linear model, and a lower bound on its objective."""
    form = _form(switches)
    is_linear = not (form.objective.atoms or len(form.convex) or form.dc_constraints.atoms)
    is_small = switches.count <= FEW_SWITCHES and _nonzeros(switches) <= FEW_NONZEROS
    if not (is_linear and is_small) or form.cones or len(form.terms) > len(switches.labels):
        return None
    box, linear = _implied_bounds(rows := _rows(form)), _scaled(form, form.objective.affine)
    is_open, reach = abs(box) >= FAR, REACH * max(norm_inf(form.scaling.apply(near)), 1.0)
    costs = np.concatenate([linear.adjoint(np.ones(1)), switches.costs, switches.costs])
    box, size = np.where(is_open, np.clip(box, -reach, reach), box), norm_inf(costs) or 1.0
    x, bound = _solved(switches, form, rows, box, costs / size, deadline)
    return None if x is None else (x, -np.inf if is_open.any() else size * bound + linear.offset[0])


def _solved(
    switches: Switches, form: Form, rows: Affine, box: Array, costs: Array, deadline: float
) -> tuple[Array | None, float]:
    """Return the best x and a lower bound, which is infinite if there is none.

    The variables are x, whether each switch is below its gap, and whether it is otherwise on.
    """
    count = switches.count
    sizes, each = positive(switches.loads.max(axis=1)), sp.eye_array(count)
    budgets, limits = switches.loads / sizes[:, None], switches.spare(np.zeros(count)) / sizes
    parts = [
        (rows.matrix, (len(rows), count), (len(rows), count), -rows.offset),
        ((len(budgets), form.size), budgets, budgets, limits),
        ((count, form.size), each, each, np.ones(count)),
        *_links(switches, form, box),
    ]
    if len(form.dc_constraints) and not form.dc_constraints.atoms:
        own = _scaled(form, form.dc_constraints.affine.rescaled(1 / form.dc_scales))
        parts.append((own.matrix, *[scaled(switches.tolls, 1 / form.dc_scales)] * 2, -own.offset))
    M = sp.block_array(
        [[sp.csr_array(block) for block in part[:3]] for part in parts], format="csr"
    )
    ceiling, (lower, upper) = np.concatenate([part[3] for part in parts]), np.sort(box, axis=0)

    highs, columns = highspy.Highs(), np.arange(costs.size)
    options = {"output_flag": False, "mip_max_nodes": NODES, "mip_rel_gap": 0.0}
    for option in (*options.items(), ("time_limit", seconds_left(deadline))):
        highs.setOptionValue(*option)
    highs.addVars(costs.size, np.pad(lower, (0, 2 * count)), np.append(upper, switches.sides))
    highs.changeColsCost(costs.size, columns, costs)
    highs.changeColsIntegrality(costs.size, columns, np.append(form.integer, [True] * 2 * count))
    floor = np.full(ceiling.size, -np.inf)
    highs.addRows(ceiling.size, floor, ceiling, M.nnz, M.indptr, M.indices, M.data)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None, np.inf
    if not (found := highs.getSolution()).value_valid:
        return None, -np.inf
    x = form.scaling.invert(np.array(found.col_value[: form.size]))
    return x, highs.getInfo().mip_dual_bound


def _form(switches: Switches) -> Form:
    """Return the relaxed form, scaled so that whole entries stay whole."""
    form = switches.relaxed.form
    (centre, unit), is_whole = form.scaling, form.integer
    return replace(form, scaling=Scaling(centre * ~is_whole, np.where(is_whole, 1.0, unit)))


def _nonzeros(switches: Switches) -> float:
    form = switches.relaxed.form
    blocks = form.equalities, form.inequalities, switches.inputs
    return sum(np.inf if block.is_operator else block.nonzeros for block in blocks)


def _rows(form: Form) -> Affine:
    """Return the linear constraints as rows ≤ 0 of length 1, on the scaled entries."""
    opposite = form.equalities.rescaled(-np.ones(len(form.equalities)))
    rows = stack([form.equalities, opposite, form.inequalities], form.size)
    return _scaled(form, rows.rescaled(1 / positive(rows.reach(form.scaling.unit))))


def _links(switches: Switches, form: Form, box: Array) -> Iterator[tuple[Any, ...]]:
    """Yield the rows that tie the switches to x: its block, the binaries' two, and the ceiling."""
    inputs, owners = _scaled(form, switches.inputs), switches.owners
    least = inputs.offset + _terms(inputs.matrix, box).sum(axis=1)
    most = inputs.offset - _terms(-inputs.matrix, box).sum(axis=1)
    is_forced = np.bincount(owners, (least > FEASIBLE) | (most < -FEASIBLE)) > 0
    each = sp.eye_array(switches.count)
    yield (switches.count, box.shape[1]), -each, -each, -1.0 * is_forced

    floors, fall = np.nan_to_num(switches.floors[:, owners], posinf=0.0), np.minimum(least, 0)
    upwards = 1, most, floors[0], -np.maximum(most, 0)
    downwards = -1, -least, fall, np.where(switches.has_floor[owners], floors[1], fall)
    for sign, reach, *factors in (upwards, downwards):
        own = np.flatnonzero(reach < FAR)
        binaries = (selection(owners[own], switches.count, side[own]) for side in factors)
        yield sign * inputs.matrix[own], *binaries, -sign * inputs.offset[own]


def _scaled(form: Form, rows: Affine) -> Affine:
    matrix = sp.csr_array(scaled(rows.matrix, 1.0, form.scaling.unit))
    matrix.eliminate_zeros()
    return Affine(matrix, rows(form.scaling.centre))


def _terms(M: sp.csr_array, box: Array) -> sp.csr_array:
    """Return the least value of each entry of M times its entry of x."""
    return sp.csr_array(
        (M.data * box[(M.data < 0).astype(int), M.indices], M.indices, M.indptr), M.shape
    )


def _implied_bounds(rows: Affine) -> Array:
    """Return the bounds that rows ≤ 0 put on each entry, given those on the others."""
    M = rows.matrix
    box, owners = (
        np.tile([[-np.inf], [np.inf]], M.shape[1]),
        np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)),
    )
    for _ in range(ROUNDS):
        least = _terms(M, box).data
        is_open = np.isinf(least)
        least = np.where(is_open, 0.0, least)
        others = (np.bincount(owners, least, len(rows)) + rows.offset)[owners] - least
        is_known = np.bincount(owners, is_open, len(rows))[owners] == is_open
        for side, (pick, own) in enumerate(((np.maximum, M.data < 0), (np.minimum, M.data > 0))):
            pick.at(box[side], M.indices[own & is_known], (-others / M.data)[own & is_known])
    return box
