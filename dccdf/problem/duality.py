"""Verify multipliers: by weak duality, the least value of their Lagrangian is a lower bound.

That Lagrangian separates into a function of each atom's inputs, which is probed by evaluation,
and a linear function of x, whose slope should vanish.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from dccdf.numerics import FEASIBLE, ROUNDING, Array, norm_inf, positive
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.affine import Affine
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Multipliers, convexified

#: The lengths of the probes, relative to the longest.
STEPS = 4.0 ** -np.arange(9)
#: Where this share of the forces on an entry is unbalanced, the scaling may have hidden it from
#: the solver, and is not believed.
LOOSE = 1e-3


class Bound(NamedTuple):
    """The Lagrangian's least value near x is about objective(x) + constraints − descent."""

    #: The multipliers times the constraints' values.
    constraints: float
    descent: float
    #: How much of those two may be rounding.
    rounding: float
    #: The change of the objective's affine part from the data's centre, plus one penalised entry.
    size: float


def dual_bound(
    form: Form,
    x: Array,
    multipliers: Multipliers,
    majorant: Majorant | None,
    inputs: dict[Any, Array] | None = None,
) -> Bound:
    """Bound the subproblem, or without a majorant the convex constraints alone.

    An atom is probed around its `inputs`, if those are given, and else around its value at x.
    """
    reach = np.maximum(form.scaling.unit, abs(x - form.scaling.centre))
    slope, forces, constraints, descent = np.zeros(x.size), np.zeros(x.size), 0.0, 0.0

    excused = np.zeros(x.size)

    pushed: list[tuple[Affine, bool]] = []

    def push(rows: Affine, y: Array, *, pooled: bool = False) -> None:
        nonlocal slope, forces
        pushed.append((rows, pooled))
        if y.any():
            slope, forces = slope + rows.adjoint(y), forces + rows.absolute.adjoint(abs(y))

    def given(key: Any, count: int) -> Array:
        return multipliers.get(key, np.zeros(count))

    for rows, least in ((form.equalities, -np.inf), (form.inequalities, 0.0)):
        push(rows, y := np.maximum(given(rows, len(rows)), least))
        constraints += y @ rows(x)
    for cone in form.cones:
        push(cone.inputs, y := given(cone, len(cone.inputs)), pooled=True)
        constraints += y @ cone.inputs(x)

    pieces: list[tuple[Atom, Surrogate, Any, Array | None]] = []
    dc = np.maximum(given(form.dc_constraints, len(form.dc_constraints)), 0)
    weighted = [(form.convex, np.maximum(given(form.convex, len(form.convex)), 0))]
    weighted += (
        [] if majorant is None else [(form.dc_constraints, dc), (form.objective, np.ones(1))]
    )
    for function, y in weighted:
        counts = function is not form.objective
        push(function.affine, y)
        constraints += counts * y @ function.affine(x)
        pieces += [(a, Surrogate(w := C.T @ y), None, w * counts) for C, a in function.convex]
        for C, atom in function.concave:  # linearised, so that its slope is part of the subproblem
            push(atom.inputs, given(atom, len(atom.inputs)))
            constraints += counts and _weighted(C.T @ y, atom.value(atom.inputs(x)))
    for term, surrogate in zip(form.terms, majorant.surrogates, strict=True) if majorant else ():
        assert majorant is not None
        weight = 1.0 if term.coefficients is None else float(dc @ term.coefficients)
        pieces.append(
            (term.argument, *convexified(term, surrogate.scaled(weight), majorant.anchor), None)
        )
        if term.coefficients is not None:
            constraints += weight * term(x)

    for atom, outer, pull, weights in pieces:
        at_x = atom.inputs(x)
        v, g = (inputs or {}).get(atom, at_x), given(atom, at_x.size)
        probe = _radial if isinstance(atom, Norms) else _directional
        g, gain = probe(atom, outer, v, g, far := atom.inputs.reach(reach))
        push(atom.inputs, g, pooled=atom.size < at_x.size)
        if pull is not None:
            push(atom.inputs, -pull)
        descent += gain
        if isinstance(atom, Norms) and atom.degree == 2:
            curvature = 2 * atom.repeated(outer.slope)
            excused += form.precision * (atom.inputs.absolute.adjoint(curvature * far))
        if weights is not None and (weights.any() or inputs):
            constraints += _weighted(weights, atom.value(v)) + g @ (at_x - v)

    # A slope this small would vanish if the data were changed within its tolerance.
    excused += form.tolerance * forces
    unbalanced = np.maximum(abs(slope) - excused, 0) * ~(form.integer & bool(majorant))
    loose = np.flatnonzero(unbalanced > LOOSE * forces)
    reach[loose] = np.maximum(reach[loose], _room(form, pushed, x, loose))
    linear = form.objective.affine
    size = min(abs(linear(x)), abs(linear(x) - linear(form.scaling.centre))).item()
    size += linear.reach(np.minimum(form.scaling.unit, abs(x - form.scaling.centre))).item()
    for term in (term for term in form.terms if term.coefficients is None):
        size += norm_inf(term.weights) * min(term.penalty.cdf(term.size), 1.0)
    rounding = max(ROUNDING, form.precision - FEASIBLE) * forces @ (abs(x) + reach)
    return Bound(float(constraints), descent + unbalanced @ reach, rounding, size)


def _room(form: Form, blocks: list[tuple[Affine, bool]], x: Array, entries: Array) -> Array:
    """Return how far each entry can move before its typical row has changed by its own size.

    The inputs of a norm or a cone are `pooled`: they are as large as the largest of them.
    """
    columns, distances = [np.zeros(0, dtype=int)], [np.zeros(0)]
    for rows, pooled in blocks if entries.size else ():
        if len(rows) and not rows.is_operator and rows is not form.objective.affine:
            sizes = abs(rows(x)) + rows.absolute.matrix @ abs(x - form.scaling.centre)
            M = sp.coo_array(rows.absolute.matrix[:, entries])
            columns.append(M.col)
            distances.append((sizes.max() if pooled else sizes[M.row]) / positive(M.data, np.inf))
    room = (
        ndimage.median(np.concatenate(distances), np.concatenate(columns), range(entries.size))
        if sum(map(len, columns))
        else 0.0
    )
    return np.minimum(
        positive(np.asarray(room), 0.0), (form.bounds.upper - form.bounds.lower)[entries]
    )


def _radial(atom: Any, outer: Surrogate, v: Array, g: Array, reach: Array) -> tuple[Array, float]:
    """Return g, no steeper than the atom can be, and how far Σ outer(atom(v)) − g·v can fall."""
    length, force, far = atom.lengths(v), atom.lengths(g), atom.lengths(reach)

    def cost(t: Array) -> Array:
        return outer(t if atom.degree == 1 else t**2)

    trials = [0 * length]
    if atom.degree == 1 and outer.curvature is None and outer.gain is None and not outer.hinges:
        limited = np.minimum(force, outer.slope)
        g, force = g * atom.repeated(limited / positive(force)), limited
    else:
        trials += [t for step in STEPS for t in (length + step * far, length * (1 - step))]
    least = cost(length) - force * length
    for t in trials:
        least = np.minimum(least, cost(t) - force * t)
    return g, float((cost(length) - least).sum() - g @ v)


def _directional(
    atom: Any, outer: Surrogate, v: Array, g: Array, reach: Array
) -> tuple[Array, float]:
    """Return g, and how far Σ outer(atom(v)) − g·v falls along a few directions."""

    def cost(point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(outer(atom.value(point)).sum() - g @ point, nan=np.inf))

    start = lowest = cost(v)
    for direction in _directions(atom, outer, v, g, reach):
        for step in STEPS:
            trial = v + step * direction
            if -np.finfo(float).max < (value := cost(trial)) < lowest and atom.is_inside(trial):
                lowest = value
    return g, start - lowest


def _directions(atom: Atom, outer: Surrogate, v: Array, g: Array, reach: Array) -> Iterator[Array]:
    """To the origin finds the whole gap of a norm, and against the gradient that of a smooth atom."""
    yield -v
    if isinstance(atom, Composite):
        with suppress(NotImplementedError):
            if (jacobian := atom.jacobian(v)) is not None:
                downhill = g - jacobian.T @ outer.derivative(atom.value(v))
                for metric in (reach, abs(v)):
                    yield metric**2 * downhill / positive(abs(metric * downhill).max())


def _weighted(weights: Array, values: Array) -> float:
    return float(weights[weights != 0] @ values[weights != 0])
