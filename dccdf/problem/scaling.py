"""Estimate from the data where each entry of x lies, its *centre*, and its spread, its *unit*.

Solvers work in u = (x − centre)/unit, and tolerances are relative to units. So a result hardly
depends on the units or the offsets in which the caller states a model. The caller's units enter
where the data shows no size: a row without a constant may be given the constant 1, and the
tolerances have a floor, `form.ABSOLUTE_SIZE_FLOOR`.

The estimate reads the affine rows of the *form*, the standard problem of `form.py`: its linear
constraints, and the *inputs* (affine arguments) of its cones and *atoms* (nonlinear functions).
A row a·(x − centre) + c suggests units that are just large enough to cancel its constant:
Σⱼ aⱼ²·unitⱼ² ≈ c². The left side is the square of the row's *reach*. An entry's unit is a smooth
median of what its rows suggest, so that a few rows with extreme constants do not sway it.

The centre is 0, unless a penalty is zero elsewhere, as J(x − x₀) is, or a least-squares fit of all
the rows puts the variable many units away.

Below, `starts` holds the index in x at which each variable begins, and then the length of x.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import least_norm
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.balancing import EXPONENTIAL
from dccdf.problem.composite import Composite, spectrum_of
from dccdf.problem.form import Form, Scaling, Term
from dccdf.problem.subproblem import Majorant
from dccdf.tolerances import FEASIBLE, PRECISION, ROUNDING

#: The fixed-point iterations for the smooth median. A unit need only have the right magnitude.
MEDIAN_ITERATIONS = 6
#: How often units are passed on, along shared rows, to entries whose rows have no constant.
MAX_PROPAGATIONS = 6
#: |fitted centre − centre|/unit above which a variable is recentred. A smaller offset costs a
#: solver at most two digits.
OFFSET_THRESHOLD = 100.0
#: The least-squares fits of the centre. The second has its rows weighted in the corrected units.
MAX_CENTRE_FITS = 2
#: The ratio within which two sizes count as the same, since an estimated unit is no more accurate.
SAME_SIZE_RATIO = 30.0
#: The largest ratio by which a unit, or the objective's scale, is taken below its estimate from the
#: data. It bounds the scaled coefficients, which a solver must still be able to handle.
MAX_ZOOM = 1e4


class _Centre(NamedTuple):
    """The point at which the rows' constants are read."""

    x: Array
    #: The error of each entry. A constant that it could explain is taken for 0.
    error: Array

    @classmethod
    def exact(cls, x: Array) -> "_Centre":
        """Return a centre whose only error is rounding."""
        return cls(x, ROUNDING * abs(x))


class _SquaredRows(NamedTuple):
    """Rows that suggest units by coefficients·unit² ≈ constants. Both fields hold squares."""

    coefficients: Any
    constants: Array


def with_scaling(form: Form, starts: Array) -> Form:
    """Return the form with its scaling, and with the typical size of each penalty's argument."""
    centre, is_pinned = _zeros_of_penalties(form)
    unit = _units(form, _Centre.exact(centre), starts)
    if not is_pinned.all():
        centre, unit = _recentred(form, Scaling(centre, unit), ~is_pinned, starts)
    unit = _with_one_unit_per_matrix(form, Scaling(centre, unit), starts)
    scaling = Scaling(centre, np.maximum(unit, form.integer))  # an integer moves by at least 1
    terms = tuple(_sized(term, scaling, starts) for term in form.terms)
    return replace(form, scaling=scaling, terms=terms)


def local(form: Form, base: Scaling, x: Array, stride: Any = 0.0) -> Scaling:
    """Return the scaling for a subproblem centred at x, whose units are at least `stride`."""
    unit = base.reach(x)
    # An x far from the centre may be large, or only offset. The rows' constants at x tell which.
    if (unit > SAME_SIZE_RATIO * base.unit).any():
        unit_at_x = _units_with_default(form, _Centre(x, FEASIBLE * unit), default=unit)
        unit = np.clip(unit_at_x, base.unit, unit)
    return Scaling(x, np.maximum(unit, stride))


def zoomed(form: Form, base: Scaling, x: Array) -> Scaling:
    """Return a scaling centred at x, whose units shrink to the size of the residuals there."""
    smallest = base.unit / MAX_ZOOM
    unit = _units_with_default(form, _Centre.exact(x), default=smallest)
    return Scaling(x, np.maximum(np.clip(unit, smallest, base.unit), form.integer))


def stretched(form: Form, x: Array, units: Array) -> Scaling:
    """Return a scaling centred at x with the nonzero `units`, and the others grown to match."""
    centre, unit = form.scaling
    matching = _units_with_default(form, _Centre.exact(centre), default=unit, known=units)
    return Scaling(x, np.maximum(unit, matching))


def objective_scale(form: Form, scaling: Scaling, majorant: Majorant) -> float:
    """Return what to divide a subproblem's objective by: its size at the centre, without constants.

    A solver's tolerance is then relative to the objective's present value. That may be far below
    its variation over one unit, but is taken for at least variation/MAX_ZOOM.
    """
    x, unit = scaling
    objective = form.objective
    variation = objective.variation(x, unit)[0] + majorant.tau
    size = objective.affine.reach(unit)[0]
    with np.errstate(all="ignore"):
        size += sum((abs(C) @ abs(a.value(a.inputs(x))))[0] for C, a in objective.atoms)
    for index, (term, surrogate) in enumerate(zip(form.terms, majorant.surrogates, strict=True)):
        if term.coefficients is None:
            reach = term.argument.inputs.reach(unit)
            t = term.argument.magnitude(0 * reach, reach)
            change = norm_inf(surrogate(t) - surrogate(0 * t))
            variation += change
            size += majorant.values[index] if majorant.values else change
    return max(float(positive(size, majorant.tau)), float(positive(variation)) / MAX_ZOOM)


def evened(unit: Array) -> Array:
    """Return the units, with those within `SAME_SIZE_RATIO` of their median set to it."""
    median = np.median(unit) if unit.size else 1.0
    return np.where(abs(np.log(unit / median)) < np.log(SAME_SIZE_RATIO), median, unit)


def _zeros_of_penalties(form: Form) -> tuple[Array, Array]:
    """Return the x at which the penalties on single entries vanish, and which entries have one.

    That is x₀ for J(x − x₀), and 0 for an entry with no such penalty. A penalty on combinations, as
    in J(Dx), does not count. Of several on one entry, the first decides.
    """
    centre = np.zeros(form.size)
    is_penalised = np.zeros(form.size, dtype=bool)
    for term in reversed(form.terms):
        inputs = term.argument.inputs
        if inputs.picks is not None:
            columns, _ = inputs.picks
            centre[columns] = inputs.roots
            is_penalised[columns] = True
    return centre, is_penalised


def _recentred(form: Form, scaling: Scaling, is_free: Array, starts: Array) -> Scaling:
    """Move the centre to a least-squares fit, for each variable that the fit shows to be offset."""
    centre, unit = scaling
    for _ in range(MAX_CENTRE_FITS):
        fitted = _fitted_centre(form, Scaling(centre, unit), is_free)
        error = PRECISION * (unit + abs(fitted))
        distances = abs(fitted - centre) / _units(form, _Centre(fitted, error), starts)
        by_variable = [_is_offset(distances[first:last]) for first, last in pairwise(starts)]
        is_offset = np.repeat(by_variable, np.diff(starts))
        if not is_offset.any():
            break
        centre = np.where(is_offset, fitted, centre)
        unit = np.maximum(_units(form, _Centre(centre, error), starts), error * (centre != 0))
    return Scaling(centre, unit)


def _fitted_centre(form: Form, scaling: Scaling, is_free: Array) -> Array:
    """Return the least-squares zero of all the rows, each divided by its size.

    An inequality need not be near 0 at the solution. So a last fit leaves the inequalities out,
    and no residual that they cause in the other rows is mistaken for a unit.
    """
    without_inequalities = [rows for rows in form.blocks if rows is not form.inequalities]
    fits = [form.blocks, without_inequalities] if len(form.inequalities) else [without_inequalities]
    x = scaling.centre
    unit = scaling.unit * is_free
    for blocks in fits:
        rows = stack(blocks, form.size)
        residuals = rows(x)
        if residuals.any():
            weights = 1 / positive(np.hypot(rows.reach(unit), residuals))
            matrix = scaled(rows.matrix, weights, unit)
            x = x + unit * least_norm(matrix, -weights * residuals, thorough=False)
    return x


def _is_offset(distances: Array) -> bool:
    """Return whether a variable is far from its centre, given each entry's distance in units.

    A residual may vanish by chance, and with it a unit, which inflates a distance. So the k-th
    largest of n distances is discounted by ((k + m)/(n + m))², which is near 1 for n ≪ m.
    """
    m = 10  # among about ten entries, a distance is unlikely to be large by chance
    ranks = np.arange(distances.size, 0, -1)
    discounts = ((ranks + m) / (distances.size + m)) ** 2
    return bool((np.sort(distances) * discounts > OFFSET_THRESHOLD).any())


def _with_one_unit_per_matrix(form: Form, scaling: Scaling, starts: Array) -> Array:
    """Return units that are equal within each matrix whose singular values are used.

    Singular values mix all the entries. The units of entries outside the matrix grow to match.
    """
    centre, unit = scaling
    matrix_units = np.zeros(form.size)
    for atom in form.atoms:
        spectrum = spectrum_of(atom)
        if spectrum is not None and spectrum.inputs.picks is not None:
            columns, _ = spectrum.inputs.picks
            matrix_units[columns] = np.median(unit[columns])
    if not matrix_units.any():
        return unit
    matching = _units(form, _Centre.exact(centre), starts, known=matrix_units)
    return np.where(matrix_units, matrix_units, np.maximum(unit, matching))


def _sized(term: Term, scaling: Scaling, starts: Array) -> Term:
    """Return a penalty term with the median size of its magnitudes, which are F's arguments.

    `L0` does not depend on scale, so each of its magnitudes is rescaled to the size 1.
    """
    argument = term.argument
    unit = scaling.unit.copy()
    if argument.inputs.picks is None:  # its rows combine entries, whose units should then agree
        for first, last in pairwise(starts):
            unit[first:last] = evened(unit[first:last])
    sizes = argument.magnitude(0 * argument.inputs.offset, argument.inputs.reach(unit))
    median = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
    is_count = term.penalty.natural_scale == 0
    if is_count and isinstance(argument, Norms):
        units = positive(sizes, median)
        inputs = argument.inputs.rescaled(argument.repeated(1 / units))
        return replace(term, argument=replace(argument, inputs=inputs), size=1.0, units=units)
    return replace(term, size=median)


def _units(form: Form, centre: _Centre, starts: Array, known: Any = 0.0) -> Array:
    """Return the units that the rows suggest, given the nonzero units in `known`.

    An entry for which they suggest none takes the median of its variable. If that has none either,
    every row is taken to have the constant 1.
    """
    squares = _suggested_squares(form, centre, known)
    for first, last in pairwise(starts):
        variable = squares[first:last]
        if variable.any() and not variable.all():
            variable[variable == 0] = np.median(variable[variable > 0])
    if not squares.all():
        squares += _smooth_median(_rows_of_size_one(form), squares)
    return _within_bounds(form, squares)


def _units_with_default(form: Form, centre: _Centre, default: Array, known: Any = 0.0) -> Array:
    """Return the units that the rows suggest, and `default` where they suggest none."""
    squares = _suggested_squares(form, centre, known)
    return _within_bounds(form, positive(squares, default**2))


def _within_bounds(form: Form, squares: Array) -> Array:
    """Return the units that have these squares, but none wider than its entry's bounds."""
    width = positive(form.bounds.upper - form.bounds.lower, np.inf)
    return np.minimum(np.sqrt(positive(squares)), width)


def _suggested_squares(form: Form, centre: _Centre, known: Any) -> Array:
    """Return the squared units that are `known` or that the rows suggest, and else 0.

    Each round uses only the most reliable kind of row that gives a new unit. Losses and equalities
    come first. Inequalities are second, since they may be far from active. Those with integers are
    last, since their constant may be a big M.
    """
    squares = np.zeros(form.size) + known**2
    has_integers = _has_integers(form)
    for _ in range(MAX_PROPAGATIONS):
        unit = np.sqrt(squares)
        kinds = (  # generators, so that only those which are reached are computed
            _equalities_and_inputs(form, centre, unit),
            _continuous_inequalities(form, centre, unit, ~has_integers),
            _big_m_rows(form, centre, has_integers),
            # If nothing else sizes the x of x ≤ M·b, then M is a capacity, and is its unit.
            _linear_inequalities(form, centre, has_integers),
        )
        for rows in kinds:
            found = _smooth_median(rows, squares)
            if found.any():
                break
        squares += found
        if squares.all() or not found.any():
            break
    return squares


def _smooth_median(all_rows: Iterator[_SquaredRows], known: Array) -> Array:
    """Return the squared unit s of each entry that is in these rows and not `known`, and else 0.

    Row i has the squared coefficients Sᵢⱼ, nᵢ unknown entries, and the squared constant cᵢ, to
    which the known entries are added. With dᵢ = cᵢ + Σⱼ Sᵢⱼ·sⱼ, a fixed-point iteration solves

        Σᵢ (cᵢ/nᵢ − Sᵢⱼ·sⱼ) / dᵢ = 0,  over the rows i that have entry j.

    For rows of one entry this is Σᵢ tanh(½·log(rᵢ/sⱼ)) = 0, where rᵢ = cᵢ/Sᵢⱼ is the square that
    row i suggests. With sign in place of tanh, the solution would be the median of the rᵢ. As tanh
    is bounded too, an extreme row has no more than one vote.
    """
    is_unknown = known == 0
    blocks = []
    for S, constants in all_rows:
        constants = constants + S @ known
        is_informative = (constants > 0) & (constants < np.inf)
        if not is_informative.any():
            continue
        if not is_informative.all():
            S, constants = S[is_informative], constants[is_informative]
        pattern = (S > 0).astype(float)
        constant_per_unknown = 1 / positive(pattern @ is_unknown) * constants
        blocks.append((S, constants, pattern, constant_per_unknown))
    if not blocks:
        return np.zeros(known.size)
    squares = is_unknown.astype(float)
    for _ in range(MEDIAN_ITERATIONS):
        numerator, denominator = np.zeros(known.size), np.zeros(known.size)
        for S, constants, pattern, constant_per_unknown in blocks:
            d = constants + S @ squares
            numerator += (constant_per_unknown / d) @ pattern
            denominator += (1 / d) @ S
        squares = is_unknown * numerator / positive(denominator, np.inf)
    return squares


def _equalities_and_inputs(form: Form, centre: _Centre, unit: Array) -> Iterator[_SquaredRows]:
    """Yield the equalities, and the inputs of cones and atoms. `unit` is 0 where unknown."""

    def is_informative(rows: Affine, constants: Array) -> bool:
        """Rows without constants can still pass known units on, if they combine entries."""
        return bool(len(rows) and (constants.any() or (unit.any() and rows.picks is None)))

    for rows in [form.equalities, *(cone.inputs for cone in form.cones)]:
        constants = _squared_constants(rows, centre)
        if is_informative(rows, constants):
            yield from _row_by_row(rows, constants)
    for atom in form.atoms:
        constants = _squared_constants(atom.inputs, centre)
        if isinstance(atom, Composite):  # an exponent has no units, and so has the size 1
            constants += atom.of_parents(EXPONENTIAL)
        if not is_informative(atom.inputs, constants):
            continue
        if _is_summed_norm(form, atom):
            yield from _pooled(atom.inputs, constants)
        else:
            yield from _row_by_row(atom.inputs, constants)


def _is_summed_norm(form: Form, atom: Atom) -> bool:
    """Return whether an atom grows at least as a norm does, and its entries are added up.

    Only the total size of its inputs matters then, so they count as one row in the median.
    """
    if atom.degree is None or atom.degree < 1:
        return False
    return (
        atom.size == 1
        or any(atom is summand for _, summand in form.objective.atoms)
        or any(atom is term.argument for term in form.terms)
    )


def _continuous_inequalities(
    form: Form, centre: _Centre, unit: Array, is_continuous: Array
) -> Iterator[_SquaredRows]:
    """Yield the linear inequalities without integers, and then the nonlinear ones.

    In affine(x) + C·atom(x) ≤ 0 the two summands are taken to be of one size, so that each serves
    as the constant of the other.
    """
    yield from _linear_inequalities(form, centre, is_continuous)
    for rows in (form.convex, form.dc_constraints):
        constants = np.sqrt(_squared_constants(rows.affine, centre))
        affine_sizes = constants + rows.affine.reach(unit)
        for C, atom in rows.atoms:
            reach = atom.inputs.reach(unit)
            weights = abs(C)
            if reach.any():
                constants += weights @ atom.magnitude(atom.inputs(centre.x), reach)
            if not atom.degree:
                continue
            # An atom of degree k matches the affine part where weight·‖inputs‖ᵏ = affine size.
            row_weights = weights @ np.ones(atom.size)
            is_used = (row_weights > 0) & (affine_sizes > 0)
            if is_used.any():
                squared_norms = (affine_sizes[is_used] / row_weights[is_used]) ** (2 / atom.degree)
                per_input = atom.size * np.median(squared_norms) / len(atom.inputs)
                yield from _pooled(atom.inputs, np.full(len(atom.inputs), per_input))
        if len(rows):
            yield from _row_by_row(rows.affine, constants**2)


def _big_m_rows(form: Form, centre: _Centre, has_integers: Array) -> Iterator[_SquaredRows]:
    """Yield the inequalities with integers, at the integers that make their constants least.

    For x ≤ c + M·(1 − b), that is c, at b = 1. Three choices are compared: no integer moves, those
    with positive coefficients rise by 1, or those with negative ones do.
    """
    if not has_integers.any():
        return
    rows = form.inequalities[np.flatnonzero(has_integers)]
    integer = form.integer.astype(float)
    signed_sum = rows.matrix @ integer
    absolute_sum = rows.absolute.matrix @ integer
    changes = [0 * signed_sum, (signed_sum + absolute_sum) / 2, (signed_sum - absolute_sum) / 2]
    least = abs(rows(centre.x) + np.array(changes)).min(axis=0)
    rounding = ROUNDING * rows.terms(abs(centre.x) + integer)
    continuous_part = Affine(scaled(rows.matrix, 1.0, 1 - integer), rows.offset)
    yield from _row_by_row(continuous_part, np.where(least > rounding, least**2, 0.0))


def _linear_inequalities(form: Form, centre: _Centre, is_wanted: Array) -> Iterator[_SquaredRows]:
    """Yield the wanted linear inequalities, with their constants at the centre."""
    if not is_wanted.any():
        return
    rows = form.inequalities
    if not is_wanted.all():
        rows = rows[np.flatnonzero(is_wanted)]
    yield from _row_by_row(rows, _squared_constants(rows, centre))


def _rows_of_size_one(form: Form) -> Iterator[_SquaredRows]:
    """Yield every affine row of the form, as if its constant were 1."""
    affine_parts = [form.objective.affine, form.convex.affine, form.dc_constraints.affine]
    for rows in form.blocks + affine_parts:
        if len(rows):
            yield from _row_by_row(rows, np.ones(len(rows)))


def _has_integers(form: Form) -> Array:
    """Return whether each linear inequality has an integer entry."""
    if not form.integer.any():
        return np.zeros(len(form.inequalities), dtype=bool)
    return form.inequalities.reach(form.integer.astype(float)) > 0


def _squared_constants(rows: Affine, centre: _Centre) -> Array:
    """Return the squares of the rows' values at the centre, and 0 for what may be an error."""
    # An offset within a few roundings of the largest one may be a zero that was computed.
    rounding = np.finfo(float).eps * 10 * norm_inf(rows.offset)
    if centre.error.any():
        values = rows(centre.x)
        noise = rows.absolute.matrix @ centre.error + rounding * (abs(rows.offset) <= rounding)
    else:  # only the origin has no error
        values = rows.offset
        noise = rounding
    return np.where(abs(values) > noise, values**2, 0.0)


def _row_by_row(rows: Affine, constants: Array) -> Iterator[_SquaredRows]:
    """Yield the rows squared. Those of an operator, whose entries are unknown, count as one row."""
    if not rows.is_operator:
        yield _SquaredRows(rows.matrix**2, constants)
        return
    for indices in rows.parts:
        block = rows[indices]
        if block.is_operator:
            yield _sum_of_squares(block, constants[indices])
        else:
            yield _SquaredRows(block.matrix**2, constants[indices])


def _pooled(rows: Affine, constants: Array) -> Iterator[_SquaredRows]:
    """Yield the sum of the squared rows: one for the explicit rows, and one for each operator."""
    if not rows.is_operator:
        yield _sum_of_squares(rows, constants)
        return
    for indices in rows.parts:
        yield _sum_of_squares(rows[indices], constants[indices])


def _sum_of_squares(rows: Affine, constants: Array) -> _SquaredRows:
    """Return one row, whose coefficients are the columns' squared norms."""
    ones = np.ones(len(rows))
    # An operator's `absolute` adds its entries up as random ones, which gives a column's norm.
    squared_norms = rows.absolute.adjoint(ones) ** 2 if rows.is_operator else ones @ rows.matrix**2
    return _SquaredRows(squared_norms[None], constants.sum()[None])
