"""Where x lies and how large its entries are, so that nothing depends on units or offsets.

Each row that has a constant is a witness: its entries are about as large as to balance that
constant. An entry's unit is a smooth median of its witnesses.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import FEASIBLE, PRECISION, ROUNDING, Array, norm_inf, positive
from dccdf.problem.atoms import Norms
from dccdf.problem.balancing import EXPONENTIAL
from dccdf.problem.composite import Composite, spectrum_of
from dccdf.problem.form import Form, Scaling, Term
from dccdf.problem.subproblem import Majorant

#: The median is found in so many sweeps, and units spread along rows in at most so many rounds.
SWEEPS, ROUNDS = 6, 6
#: An entry is centred if it lies this many units from the origin. That is tested so many times.
OFFSET, FITS = 100.0, 2
#: Among about so many entries, none is that far by chance.
FEW = 10
#: Sizes within this factor of each other are alike.
ALIKE = 30.0
#: A closer look at a point shrinks a unit by at most this factor.
ZOOM = 1e4

#: The squares of some rows' coefficients, and of their constants.
Witnesses = tuple[Any, Array]


def with_scaling(form: Form, starts: Array) -> Form:
    """Return the form with its scaling. `starts` says where each variable's entries begin."""
    centre, pinned = np.zeros(form.size), np.zeros(form.size, dtype=bool)
    for rows in (term.argument.inputs for term in reversed(form.terms)):
        if rows.picks is not None:  # an entry's penalty says where its origin is
            centre[rows.picks[0]], pinned[rows.picks[0]] = rows.roots, True
    unit = _units(form, Scaling(centre, ROUNDING * abs(centre)), starts)
    for _ in range(0 if pinned.all() else FITS):
        fitted = _fitted_centre(form, Scaling(centre, unit), ~pinned)
        error = PRECISION * (unit + abs(fitted))
        shrunk = _units(form, Scaling(fitted, error), starts)
        distances = np.split(abs(fitted - centre) / shrunk, starts[1:-1])
        if not (offset := np.repeat(list(map(_is_offset, distances)), np.diff(starts))).any():
            break
        centre = np.where(offset, fitted, centre)
        unit = np.maximum(_units(form, Scaling(centre, error), starts), error * (centre != 0))
    shared = np.zeros(form.size)
    for spectrum in filter(None, map(spectrum_of, form.atoms)):
        if picks := spectrum.inputs.picks:  # singular values mix all the entries
            shared[picks[0]] = np.median(unit[picks[0]])
    if shared.any():
        others = _units(form, Scaling(centre, ROUNDING * abs(centre)), starts, known=shared)
        unit = np.where(shared, shared, np.maximum(unit, others))
    scaling = Scaling(centre, np.maximum(unit, form.integer))
    terms = tuple(_sized(term, scaling, starts) for term in form.terms)
    return replace(form, scaling=scaling, terms=terms)


def local(form: Form, base: Scaling, x: Array, stride: Any = 0.0) -> Scaling:
    """Return the scaling for a subproblem around x, whose units are at least a `stride`."""
    unit = np.maximum(base.unit, abs(x - base.centre))
    if (unit > ALIKE * base.unit).any():  # either x is large, or it is offset
        around = _units(form, Scaling(x, FEASIBLE * unit), np.array([0, form.size]), default=unit)
        unit = np.clip(around, base.unit, unit)
    return Scaling(x, np.maximum(unit, stride))


def zoomed(form: Form, base: Scaling, x: Array) -> Scaling:
    """Return a scaling around x, for a closer look than the data suggested."""
    unit = _units(
        form, Scaling(x, ROUNDING * abs(x)), np.array([0, form.size]), default=base.unit / ZOOM
    )
    return Scaling(x, np.maximum(np.clip(unit, base.unit / ZOOM, base.unit), form.integer))


def stretched(form: Form, x: Array, units: Array) -> Scaling:
    """Return a scaling around x with the `units` that are not 0, and others to match those."""
    starts, unit = np.array([0, form.size]), form.scaling.unit
    error = Scaling(form.scaling.centre, ROUNDING * abs(form.scaling.centre))
    return Scaling(x, np.maximum(unit, _units(form, error, starts, default=unit, known=units)))


def objective_scale(form: Form, scaling: Scaling, majorant: Majorant) -> float:
    """Return what to divide a subproblem's objective by: its size at the centre, without constants.

    A solver then resolves the objective as it is, however much larger it could be.
    """
    (x, unit), objective = scaling, form.objective
    variation, size = (
        objective.variation(x, unit)[0] + majorant.tau,
        objective.affine.reach(unit)[0],
    )
    with np.errstate(all="ignore"):
        size += sum((abs(C) @ abs(a.value(a.inputs(x))))[0] for C, a in objective.atoms)
    for index, (term, surrogate) in enumerate(zip(form.terms, majorant.surrogates, strict=True)):
        if term.coefficients is None:
            reach = term.argument.inputs.reach(unit)
            t = term.argument.magnitude(0 * reach, reach)
            variation += (change := norm_inf(surrogate(t) - surrogate(0 * t)))
            size += majorant.values[index] if majorant.values else change
    variation = float(positive(variation))
    return max(float(positive(size, majorant.tau)), variation / ZOOM)


def evened(unit: Array) -> Array:
    """Give entries that are combined one unit, unless they clearly have their own."""
    typical = np.median(unit) if unit.size else 1.0
    return np.where(abs(np.log(unit / typical)) < np.log(ALIKE), typical, unit)


def _is_offset(distances: Array) -> bool:
    """Return whether a variable lies far from its centre, given how many units each entry does.

    A residual may vanish by chance, and a unit with it. So the fewer they are, the further.
    """
    shares = (np.arange(distances.size, 0, -1) + FEW) / (distances.size + FEW)
    return bool((np.sort(distances) * shares**2 > OFFSET).any())


def _units(
    form: Form, centre: Scaling, starts: Array, default: Array | None = None, known: Any = 0.0
) -> Array:
    """Ask losses and equalities first. An inequality may be far from active, so it comes second.

    One with integers comes last: its constant may be a big M.

    The centre comes with its own error, in the place of a unit.
    """
    squares = np.zeros(form.size) + known**2  # 0 while unknown
    for _ in range(ROUNDS):
        for tier in (_firm_rows, _loose_rows, _switched_rows, _capacities):
            if (found := _balanced(tier(form, centre, np.sqrt(squares)), squares)).any():
                break
        squares += found
        if squares.all() or not found.any():
            break
    if default is not None:
        squares = positive(squares, default**2)
    for first, last in pairwise(starts):
        if (own := squares[first:last]).any() and not own.all():
            own[own == 0] = np.median(own[own > 0])
    if not squares.all():  # no constant says anything, so every row is taken to be of size 1
        rows = [*form.blocks, form.objective.affine, form.convex.affine, form.dc_constraints.affine]
        squares += _balanced(
            (w for r in rows if len(r) for w in _squared(r, np.ones(len(r)))), squares
        )
    width = positive(form.bounds.upper - form.bounds.lower, np.inf)
    return np.minimum(np.sqrt(positive(squares)), width)


def _balanced(witnesses: Iterator[Witnesses], known: Array) -> Array:
    """Return the squared units of the unknown entries that these rows speak of, and else 0."""
    unknown, blocks = known == 0, []
    for S, constants in witnesses:
        constants = constants + S @ known
        if (telling := (constants > 0) & (constants < np.inf)).any():
            S = S if telling.all() else S[telling]
            uses = (S > 0).astype(float)
            blocks.append((S, constants[telling], uses, 1 / positive(uses @ unknown)))
    squares = unknown.astype(float)
    for _ in range(SWEEPS if blocks else 1):
        due, actual = np.zeros(known.size), np.zeros(known.size)
        for S, constants, uses, shares in blocks:
            sizes = constants + S @ squares
            due += (shares * constants / sizes) @ uses
            actual += (1 / sizes) @ S
        squares = unknown * due / positive(actual, np.inf)
    return squares


def _firm_rows(form: Form, centre: Scaling, unit: Array) -> Iterator[Witnesses]:
    """Equalities, and the inputs of atoms and cones. Rows that are summed speak with one voice."""
    blocks = [(form.equalities, None), *((cone.inputs, None) for cone in form.cones)]
    in_sums = {id(atom) for _, atom in form.objective.atoms} | {id(t.argument) for t in form.terms}
    for rows, atom in blocks + [(atom.inputs, atom) for atom in form.atoms]:
        constants = _constants(rows, centre)
        if isinstance(atom, Composite):
            constants += atom.of_parents(EXPONENTIAL)
        if len(rows) and (constants.any() or (unit.any() and rows.picks is None)):
            is_norm = atom is not None and (atom.degree or 0) >= 1
            is_summed = id(atom) in in_sums or getattr(atom, "size", 0) == 1
            yield from _squared(rows, constants, pooled=is_norm and is_summed)


def _loose_rows(form: Form, centre: Scaling, unit: Array) -> Iterator[Witnesses]:
    """Inequalities. In a nonlinear one, the atoms and the affine part speak of each other."""
    yield from _inequalities(form, centre, ~_has_integers(form))
    for rows in (form.convex, form.dc_constraints):
        constants = np.sqrt(_constants(rows.affine, centre))
        levels = constants + rows.affine.reach(unit)
        for C, atom in rows.atoms:
            reach, weights = atom.inputs.reach(unit), abs(C)
            if reach.any():
                constants += weights @ atom.magnitude(atom.inputs(centre.centre), reach)
            if atom.degree and (used := (weights @ np.ones(atom.size)) * (levels > 0)).any():
                each = (levels[used > 0] / used[used > 0]) ** (2 / atom.degree)
                constant = atom.size * np.median(each) / len(atom.inputs)
                yield from _squared(atom.inputs, np.full(len(atom.inputs), constant), pooled=True)
        if len(rows):
            yield from _squared(rows.affine, constants**2)


def _switched_rows(form: Form, centre: Scaling, unit: Array) -> Iterator[Witnesses]:
    """Inequalities with integers, each where its constant is least: x ≤ c + M·(1 − b) at b = 1.

    The integers are taken to move by 0 or 1, all in the direction that raises or lowers the row.
    """
    if not (own := np.flatnonzero(_has_integers(form))).size:
        return
    rows, whole = form.inequalities[own], form.integer + 0.0
    at_centre, net, gross = rows(centre.centre), rows.matrix @ whole, rows.absolute.matrix @ whole
    least = abs(at_centre + np.array([0 * net, (net + gross) / 2, (net - gross) / 2])).min(axis=0)
    constants = np.where(least > ROUNDING * rows.terms(abs(centre.centre) + whole), least**2, 0.0)
    yield from _squared(Affine(scaled(rows.matrix, 1.0, 1 - whole), rows.offset), constants)


def _capacities(form: Form, centre: Scaling, unit: Array) -> Iterator[Witnesses]:
    """The same rows as they stand. If nothing else sizes the x of x ≤ M·b, M is a capacity."""
    yield from _inequalities(form, centre, _has_integers(form))


def _inequalities(form: Form, centre: Scaling, is_wanted: Array) -> Iterator[Witnesses]:
    if is_wanted.any():
        rows = form.inequalities
        rows = rows if is_wanted.all() else rows[np.flatnonzero(is_wanted)]
        yield from _squared(rows, _constants(rows, centre))


def _has_integers(form: Form) -> Array:
    if not form.integer.any():
        return np.zeros(len(form.inequalities), dtype=bool)
    return form.inequalities.reach(form.integer + 0.0) > 0


def _constants(rows: Affine, centre: Scaling) -> Array:
    """Return the squares of the rows' values, without what may only be rounding."""
    x, error = centre
    values, noise = rows.offset, np.finfo(float).eps * 10 * norm_inf(rows.offset)
    if error.any():
        values, noise = rows(x), rows.absolute.matrix @ error + noise * (abs(rows.offset) <= noise)
    return np.where(abs(values) > noise, values**2, 0.0)


def _squared(rows: Affine, constants: Array, *, pooled: bool = False) -> Iterator[Witnesses]:
    if not rows.is_operator:
        S = rows.matrix**2
        yield ((np.ones(len(rows)) @ S)[None], constants.sum()[None]) if pooled else (S, constants)
        return
    for own in rows.parts:
        if (part := rows[own]).is_operator:
            yield part.absolute.adjoint(np.ones(own.size))[None] ** 2, constants[own].sum()[None]
        else:
            yield from _squared(part, constants[own], pooled=pooled)


def _fitted_centre(form: Form, scaling: Scaling, free: Array) -> Array:
    """Return the x at which all the rows are smallest, each relative to its own size.

    The firm rows have the last word: what an inequality pulls them off by is no unit.
    """
    firm = [rows for rows in form.blocks if rows is not form.inequalities]
    x, unit = scaling.centre, scaling.unit * free
    for blocks in (form.blocks, firm) if len(form.inequalities) else (firm,):
        rows = stack(blocks, form.size)
        if (values := rows(x)).any():
            factors = 1 / positive(np.hypot(rows.reach(unit), values))
            matrix = scaled(rows.matrix, factors, unit)
            x = x + unit * least_norm(matrix, -factors * values, thorough=False)
    return x


def _sized(term: Term, scaling: Scaling, starts: Array) -> Term:
    """Give a term its size. A count has no units, so each of its magnitudes gets the size 1."""
    argument, unit = term.argument, scaling.unit.copy()
    rows, is_count = argument.inputs, not term.penalty.natural_scale
    for first, last in pairwise(starts) if rows.picks is None else ():
        unit[first:last] = evened(unit[first:last])
    sizes = argument.magnitude(0 * rows.offset, rows.reach(unit))
    size = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
    if is_count and isinstance(argument, Norms):
        units = positive(sizes, size)
        inputs = rows.rescaled(argument.repeated(1 / units))
        return replace(term, argument=replace(argument, inputs=inputs), size=1.0, units=units)
    return replace(term, size=size)
