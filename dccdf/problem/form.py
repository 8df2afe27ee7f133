"""The standard form to which every entry point reduces its problem, and its value at a point.

    minimise    objective(x) + Σ terms
    subject to  equalities(x) = 0,  inequalities(x) ≤ 0,  convex(x) ≤ 0,  cones,
                dc_constraints(x) + Σ terms ≤ 0,  and some entries of x whole.

The engines and the algorithms see only this *form*, and so need not know how a model was written.

- x is one real vector, which holds all the variables.
- An *atom* is a convex or concave function of an affine map of x, which is called its *inputs*.
- A *term* is a penalty Σ wⱼ·F(tⱼ). Its *magnitudes* t ≥ 0 are the entries of an atom.
- The *loss* is the objective without its terms.
- The *centre* and the *unit* of an entry of x are its origin and its typical distance from there,
  as estimated from the data. The *reach* of an affine row is how far it moves if each entry moves
  by its unit. Tolerances are relative to such sizes, so that they do not depend on the caller's
  choice of units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, Matrix
from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import bends, has_pole
from dccdf.problem.atoms import Atom
from dccdf.problem.composite import Cone
from dccdf.tolerances import FEASIBLE, PRECISION, ROUNDING

#: The size, in the caller's units, that an expression is given where all its summands vanish. A
#: relative tolerance alone would allow no error there. It is below 1 to leave small data resolved.
ABSOLUTE_SIZE_FLOOR = 1e-2
#: The factor by which |x − centre| may plausibly exceed its unit, which is only an estimate. Sizes
#: that set tolerances are capped there, so that a diverging x cannot loosen its own tolerance.
UNIT_UNCERTAINTY = 30.0


@dataclass(frozen=True, eq=False)
class Function:
    """The vector affine(x) + Σ C·atom(x), over pairs (C, atom) of a matrix and an atom.

    Each product C·atom is convex or is concave, and is listed accordingly.
    """

    affine: Affine
    convex: tuple[tuple[Matrix, Atom], ...] = ()
    concave: tuple[tuple[Matrix, Atom], ...] = ()

    def __len__(self) -> int:
        return len(self.affine)

    def __call__(self, x: Array) -> Array:
        if not self.atoms:
            return self.affine(x)
        with np.errstate(all="ignore"):
            return sum((C @ a.value(a.inputs(x)) for C, a in self.atoms), self.affine(x))

    @property
    def atoms(self) -> tuple[tuple[Matrix, Atom], ...]:
        return self.convex + self.concave

    def terms(self, x: Array) -> Array:
        """Return the sum of the absolute values of each row's summands."""
        total = self.affine.terms(x)
        with np.errstate(all="ignore"):
            for C, atom in self.atoms:
                total = total + abs(C) @ abs(atom.value(atom.inputs(x)))
        return total

    def variation(self, x: Array, unit: Array) -> Array:
        """Return the size of each row without its constant, if x moves by `unit` in each entry."""
        total = self.affine.reach(unit)
        for C, atom in self.atoms:
            total = total + abs(C) @ atom.magnitude(atom.inputs(x), atom.inputs.reach(unit))
        return total

    @cached_property
    def is_mixed(self) -> Array:
        """Whether each row has both a convex and a concave summand."""
        return self._rows_with(self.convex) & self._rows_with(self.concave)

    def jacobian(self, x: Array) -> sp.csr_array | None:
        """Return the Jacobian, or None if an atom has none at x."""
        total = sp.csr_array(self.affine.matrix)
        for C, atom in self.atoms:
            atom_jacobian = atom.jacobian_in_x(x)
            if atom_jacobian is None:
                return None
            total = total + sp.csr_array(C @ atom_jacobian)
        return total

    def _rows_with(self, pairs: tuple[tuple[Matrix, Atom], ...]) -> Array:
        """Return whether any of these atoms appears in each row."""
        appears = np.zeros(len(self), dtype=bool)
        for C, atom in pairs:
            appears |= abs(C) @ np.ones(atom.size) > 0
        return appears


@dataclass(frozen=True, eq=False)
class Term:
    """One penalty term, Σ weightsⱼ F(tⱼ), whose magnitudes t are the entries of an atom."""

    penalty: Penalty
    weights: Array
    argument: Atom
    #: Its coefficient in each nonconvex constraint; None for a term of the objective.
    coefficients: Array | None = None
    #: A guess from the data at how large the magnitudes are, which errs on the small side.
    size: float = 1.0
    #: What a magnitude of 1 is in the caller's units. It is 1 except for `L0`, which is rescaled.
    units: Array | float = 1.0

    def __call__(self, x: Array) -> float:
        return float(self.weights @ self.penalty.cdf(self.magnitudes(x)))

    def magnitudes(self, x: Array) -> Array:
        """Return t at x, with what is only rounding set to 0.

        A penalty with F′(0) = 0 makes magnitudes small but never zero, so its t is not rounded.
        """
        atom = self.argument
        return atom.rounded(x) if self.penalty._first_slope else atom.value(atom.inputs(x))


class Scaling(NamedTuple):
    """The change of variables x = centre + unit·u, after which u is of size 1."""

    centre: Array
    unit: Array

    def apply(self, x: Array) -> Array:
        """Return the u of an x."""
        return (x - self.centre) / self.unit

    def invert(self, u: Array) -> Array:
        """Return the x of a u."""
        return self.centre + self.unit * u

    def reach(self, x: Array) -> Array:
        """Return how far each entry may move from x: a unit, or its distance from the centre."""
        return np.maximum(self.unit, abs(x - self.centre))


class Bounds(NamedTuple):
    """The linear inequalities, sorted into lower ≤ x ≤ upper and the general rows."""

    lower: Array
    upper: Array
    #: The indices of the inequalities that are not bounds on one entry.
    general: Array
    #: The inequality that states each lower bound, in rows[0], and each upper bound, in rows[1].
    rows: Array
    #: The entry's coefficient in that inequality, arranged as `rows` is.
    coefficients: Array

    def clip(self, x: Array) -> Array:
        """Return the projection of x onto the bounds."""
        return np.clip(x, self.lower, self.upper)


class Lazy:
    """An array that is computed when it is first needed, or pickled."""

    def __init__(self, compute: Callable[[], Array]) -> None:
        self._compute = compute

    @cached_property
    def value(self) -> Array:
        return self._compute()

    def __getstate__(self) -> dict[str, Array]:
        return {"value": self.value}


@dataclass(frozen=True, eq=False)
class Point:
    """A value of x, with all that the algorithms need to know about it."""

    x: Array
    #: The magnitudes t of each term.
    magnitudes: tuple[Array, ...]
    #: The objective, without its penalty terms.
    loss: float
    #: The largest relative violation of a convex constraint, or distance from a whole number.
    violation: float
    #: The largest `violation` that counts as feasible.
    tolerance: float
    #: The nonconvex constraints' values without their penalty terms.
    dc_values: Array = field(default_factory=lambda: np.zeros(0))
    #: The sizes that their violations are relative to. They are costly, and seldom needed.
    lazy_dc_sizes: Lazy = field(default_factory=lambda: Lazy(partial(np.zeros, 0)))
    #: Whether it is on the boundary of the domain of an atom that is linearised.
    on_edge: bool = False
    #: The name of the solver that found the point.
    solver: str | None = None
    #: The solver's error in each entry, if the point is not polished yet, so that an entry within
    #: that error of zero may still have to be made 0. Otherwise it is None.
    noise: Array | None = None
    #: Whether the magnitudes are an unfinished iterative solver's estimates, and not those of x.
    is_estimate: bool = False

    @property
    def dc_sizes(self) -> Array:
        return self.lazy_dc_sizes.value

    @property
    def is_feasible(self) -> bool:
        """Whether it meets the convex constraints, and is in the objective's domain."""
        return bool(self.violation <= self.tolerance and self.loss < np.inf)


class Anchor(Point):
    """A point at which to linearise, which is not itself an iterate.

    It counts as infeasible, so that any step from it is accepted.
    """

    @classmethod
    def at(cls, point: Point) -> "Anchor":
        return replace(cls(**vars(point)), violation=np.inf)


@dataclass(frozen=True, eq=False)
class Form:
    """A problem, as the engines and the algorithms see it."""

    objective: Function
    terms: tuple[Term, ...]
    equalities: Affine
    inequalities: Affine
    convex: Function
    cones: tuple[Cone, ...]
    dc_constraints: Function
    #: Whether each entry of x must be whole.
    integer: Array
    #: The atoms' domains, domain(x) ≤ 0, which are among the constraints too.
    domain: Function
    #: The domains' semidefinite conditions. Those that no convex atom implies are in `cones` too.
    domain_cones: tuple[Cone, ...]
    #: The linear conditions edges(x) ≤ 0 in the domains of the atoms that are linearised.
    edges: Affine
    scaling: Scaling
    #: The relative error of the data.
    precision: float = PRECISION
    #: The relative violation that a feasible point may have.
    tolerance: float = FEASIBLE
    #: Whether x is in the domains by the caller's expressions, which decide near the boundary.
    is_defined: Callable[[Array], bool] = lambda x: True
    #: For messages, the caller's expression behind an atom, a cone or an operator.
    sources: dict[Any, Any] = field(default_factory=dict)
    #: Whether it is so large that only a first-order engine suits it, and accuracy is costly.
    is_large: bool = False

    @property
    def size(self) -> int:
        return self.integer.size

    @property
    def linearised(self) -> bool:
        """Whether there are concave parts besides the penalties."""
        return bool(self.objective.concave or self.dc_constraints.concave)

    @property
    def has_operators(self) -> bool:
        """Whether a linear map is known only by its products."""
        return any(rows.is_operator for rows in self.blocks)

    @property
    def has_poles(self) -> bool:
        """Whether a penalty is infinitely steep at 0, and so needs true zeros."""
        return any(has_pole(term.penalty) for term in self.terms)

    @property
    def bends(self) -> bool:
        """Whether a penalty is anything but a multiple of ℓ1."""
        return any(bends(term.penalty) for term in self.terms)

    @cached_property
    def atoms(self) -> list[Atom]:
        """Every atom, with the terms' arguments."""
        pairs = self.objective.atoms + self.convex.atoms + self.dc_constraints.atoms
        return [atom for _, atom in pairs] + [term.argument for term in self.terms]

    @cached_property
    def blocks(self) -> list[Affine]:
        """The linear constraints, and the inputs of every atom and cone."""
        atom_inputs = [atom.inputs for atom in self.atoms]
        cone_inputs = [cone.inputs for cone in self.cones]
        return [self.equalities, self.inequalities, *atom_inputs, *cone_inputs]

    @cached_property
    def loss_size(self) -> float:
        """How large the loss is, going by the data; 0 if it is constant."""
        return float(positive(self.objective.variation(*self.scaling), 0.0)[0])

    @property
    def worth(self) -> float:
        """The objective's typical size: `loss_size`, plus the largest weight of each penalty."""
        penalties = sum(norm_inf(t.weights) for t in self.terms if t.coefficients is None)
        return (self.loss_size + penalties) or 1.0

    def informative_size(self, point: "Point", penalties: float) -> float:
        """Return the objective's size at a point, against which a gap or a gain is judged.

        That is |loss| + penalties if the loss is made of norms, squares and the like, which are 0
        at a perfect fit. A log-likelihood is known only up to a constant, which may dwarf all that
        varies. It then adds only the size whose tolerance is the loss's own error.
        """
        pairs, x = self.objective.convex, point.x
        if all(atom.degree for _, atom in pairs):
            return abs(point.loss) + penalties
        norms = sum(abs(C @ atom.value(atom.inputs(x))).item() for C, atom in pairs if atom.degree)
        return norms + penalties + abs(point.loss) * self.precision / self.tolerance

    @property
    def has_objective(self) -> bool:
        """Whether one feasible point can be better than another."""
        return bool(self.loss_size) or any(term.coefficients is None for term in self.terms)

    @cached_property
    def dc_scales(self) -> Array:
        """How large each nonconvex constraint is, going by the data."""
        constants = abs(self.dc_constraints.affine(self.scaling.centre))
        return positive(self.dc_constraints.variation(*self.scaling) + constants)

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds on x. Of several on one entry the tightest counts, and of those the first."""
        matrix, offset = self.inequalities.matrix, self.inequalities.offset
        singles = self.inequalities.singles
        general = np.delete(np.arange(offset.size), singles)
        # Row 0 is for lower bounds and row 1 for upper ones. Broadcasting takes no memory.
        shape = (2, self.size)
        limits = np.broadcast_to([[-np.inf], [np.inf]], shape)
        rows = np.broadcast_to(0, shape)
        coefficients = np.broadcast_to(1.0, shape)
        if singles.size:
            limits, rows, coefficients = limits.copy(), rows.copy(), coefficients.copy()
            stated = sp.csr_array(matrix[singles] if general.size else matrix)
            values = -offset[singles] / stated.data + 0.0  # adding 0.0 turns −0.0 into 0.0
            is_upper = stated.data > 0
            # The last assignment to a place stands, so the loosest bounds go first.
            tightness = np.where(is_upper, -values, values)
            order = np.lexsort((-singles, tightness))
            places = is_upper[order].astype(int), stated.indices[order]
            limits[places] = values[order]
            rows[places] = singles[order]
            coefficients[places] = stated.data[order]
        return Bounds(limits[0], limits[1], general, rows, coefficients)

    def is_bare(self, atom: Atom) -> bool:
        """Return whether each input is a multiple of one entry of x, measured from the centre."""
        return atom in self._bare_atoms

    @cached_property
    def _bare_atoms(self) -> set[Atom]:
        bare = set()
        for atom in self.atoms:
            inputs = atom.inputs
            if inputs.picks is None:
                continue
            if (abs(inputs(self.scaling.centre)) <= ROUNDING * abs(inputs.offset)).all():
                bare.add(atom)
        return bare

    def value(self, x: Array) -> float:
        """Return the objective, with its terms."""
        return self.objective(x).item() + sum(t(x) for t in self.terms if t.coefficients is None)

    def rows(self, name: str, x: Array) -> Array:
        """Return the values of the constraints in the field called `name`, with their terms."""
        values = getattr(self, name)(x)
        if name == "dc_constraints":
            for term in self.terms:
                if term.coefficients is not None:
                    values = values + term.coefficients * term(x)
        return values

    def point(self, x: Array, magnitudes: tuple[Array, ...] | None = None) -> Point:
        """Evaluate the form at x. The terms' magnitudes are computed unless they are given."""
        magnitudes = magnitudes or tuple(term.magnitudes(x) for term in self.terms)
        violation = self._violation(x)
        loss = float(self.objective(x)[0])
        is_outside_domain = self._is_near_domain_boundary(x) and not self.is_defined(x)
        if is_outside_domain or not all(np.isfinite(t).all() for t in magnitudes):
            loss = np.nan
            magnitudes = tuple(positive(t, 0.0) for t in magnitudes)
        if not (len(self.dc_constraints) or len(self.edges)):
            return Point(x, magnitudes, loss, violation, self.tolerance)
        return Point(
            x,
            magnitudes,
            loss,
            violation,
            self.tolerance,
            dc_values=self.dc_constraints(x),
            lazy_dc_sizes=Lazy(partial(self._dc_sizes, x)),
            on_edge=self.active_edges(x).size > 0,
        )

    def active_edges(self, x: Array) -> Array:
        """Return the indices of the `edges` that x is on or beyond. A constant row is no edge."""
        reach = self.edges.reach(self.scaling.unit)
        return np.flatnonzero((self.edges(x) >= -FEASIBLE * reach) & (reach > 0))

    def excesses(self, x: Array) -> Array:
        """Return the violation of each equality, inequality, convex row and cone, in that order."""
        rows = [abs(self.equalities(x)), self.inequalities(x), self.convex(x)]
        cones = [cone.violation(cone.inputs(x)) for cone in self.cones + self.domain_cones]
        return np.maximum(np.concatenate([*rows, cones]), 0.0)

    def sizes(self, x: Array, unit: Array, origin: Array) -> Array:
        """Return the size that each of the `excesses` is relative to.

        It is the affine part's value at `origin`, plus the change if x moves by `unit`.
        """

        def size(rows: Affine) -> Array:
            return rows.reach(unit) + abs(rows(origin))

        convex = self.convex.variation(x, unit) + abs(self.convex.affine(origin))
        cones = [norm_inf(size(cone.inputs)) for cone in self.cones + self.domain_cones]
        linear = [size(self.equalities), size(self.inequalities)]
        return positive(np.concatenate([*linear, convex, cones]))

    def _violation(self, x: Array) -> float:
        """Return the largest relative violation of a convex constraint, or of integrality."""
        violation = 0.0
        if self._sizes_at_centre.size:
            excesses = self.excesses(x)
            violation = norm_inf(excesses / self._sizes_at_centre)
            # The sizes at x cost more to compute, and matter only near or above the tolerance.
            if violation > self.tolerance / 10:
                sizes = self.sizes(x, self._unit_at(x), self.scaling.centre)
                violation = norm_inf(excesses / sizes)
        if self.integer.any():
            violation = max(violation, norm_inf((x - x.round())[self.integer]))
        return violation

    @cached_property
    def _sizes_at_centre(self) -> Array:
        centre, unit = self.scaling
        return self.sizes(centre, unit, centre)

    def _is_near_domain_boundary(self, x: Array) -> bool:
        """Return whether x is outside the atoms' domains, or inside by less than rounding."""
        return bool(len(self.domain) and (self.domain(x) > -self._domain_rounding).any())

    @cached_property
    def _domain_rounding(self) -> Array:
        centre, unit = self.scaling
        return PRECISION * self.domain.variation(centre, abs(centre) + unit)

    def _unit_at(self, x: Array) -> Array:
        """Return the size of each entry at x. FEASIBLE·|x| covers the rounding of a far centre."""
        return self.scaling.unit + abs(x - self.scaling.centre) + FEASIBLE * abs(x)

    def _dc_sizes(self, x: Array) -> Array:
        """Return the size that each nonconvex constraint's violation at x is relative to.

        It is the smaller of two measures: one from the centre, and the row's summands at x.
        """
        rows = self.dc_constraints
        unit = self._unit_at(x)
        from_centre = rows.variation(x, unit) + abs(rows.affine(self.scaling.centre))
        summands = rows.terms(x)
        # Convex and concave summands may cancel, as in (a + b)² − (a − b)². Then they overstate
        # the row, and its first-order change is the better measure.
        if rows.is_mixed.any() and (jacobian := rows.jacobian(x)) is not None:
            summands = np.where(rows.is_mixed, np.fmin(summands, abs(jacobian) @ unit), summands)
        sizes = np.minimum(from_centre, summands + ABSOLUTE_SIZE_FLOOR)
        # A penalty stays bounded, so its row's size must not grow with x until the penalty is lost.
        for term in self.terms:
            if term.coefficients is not None:
                capped = np.fmin(sizes, UNIT_UNCERTAINTY * self.dc_scales)
                sizes = np.where(term.coefficients, capped, sizes)
        return positive(sizes)
