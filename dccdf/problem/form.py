"""The one form to which every entry point reduces its problem.

minimise    objective(x) + Σ terms
subject to  equalities(x) = 0,  inequalities(x) ≤ 0,  convex(x) ≤ 0,  cones,
            dc_constraints(x) + Σ terms ≤ 0,  and some entries of x whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, Matrix
from dccdf.numerics import FEASIBLE, PRECISION, ROUNDING, Array, norm_inf, positive
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import bends, has_pole
from dccdf.problem.atoms import Atom
from dccdf.problem.composite import Cone

#: A nonconvex constraint whose terms vanish is met to `FEASIBLE` of this, in the caller's units.
SMALL = 1e-2
#: The units of a scaling are a guess from the data, which is good to about this factor.
REACH = 30.0


@dataclass(frozen=True, eq=False)
class Function:
    """The vector affine(x) + Σ C·atom(x), over pairs (C, atom) that are convex or are concave."""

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
        """Return the sum of the absolute values of each row's terms."""
        with np.errstate(all="ignore"):
            parts = (abs(C) @ abs(a.value(a.inputs(x))) for C, a in self.atoms)
            return sum(parts, self.affine.terms(x))

    def variation(self, x: Array, unit: Array) -> Array:
        """Return how large each row's varying terms are, if each entry of x moves by its unit."""
        parts = (abs(C) @ a.magnitude(a.inputs(x), a.inputs.reach(unit)) for C, a in self.atoms)
        return sum(parts, self.affine.reach(unit))

    @cached_property
    def is_mixed(self) -> Array:
        """Whether each row has both a convex and a concave part."""
        convex, concave = (
            sum((abs(C) @ np.ones(a.size) for C, a in pairs), np.zeros(len(self))) > 0
            for pairs in (self.convex, self.concave)
        )
        return convex & concave

    def jacobian(self, x: Array) -> sp.csr_array | None:
        """Return the Jacobian, or None if an atom has none at x."""
        total = sp.csr_array(self.affine.matrix)
        for C, atom in self.atoms:
            if (own := atom.jacobian_in_x(x)) is None:
                return None
            total = total + sp.csr_array(C @ own)
        return total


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
    #: What a magnitude of 1 is in the caller's units. Only a count's are rescaled.
    units: Array | float = 1.0

    def __call__(self, x: Array) -> float:
        return float(self.weights @ self.penalty.cdf(self.magnitudes(x)))

    def magnitudes(self, x: Array) -> Array:
        """Return them at x. Where f(0) = 0 they are small and not zero, and so are left alone."""
        atom = self.argument
        return atom.rounded(x) if self.penalty._first_slope else atom.value(atom.inputs(x))


class Scaling(NamedTuple):
    """The change of variables x = centre + unit·u, after which u is of size 1."""

    centre: Array
    unit: Array

    def apply(self, x: Array) -> Array:
        return (x - self.centre) / self.unit

    def invert(self, u: Array) -> Array:
        return self.centre + self.unit * u


class Bounds(NamedTuple):
    """The inequalities, sorted into bounds on x and the rest."""

    lower: Array
    upper: Array
    #: The indices of the other rows.
    general: Array
    #: For each entry's lower and upper bound, the row that states it and that row's coefficient.
    rows: Array
    coefficients: Array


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
    #: Each term's.
    magnitudes: tuple[Array, ...]
    #: The objective, without its penalty terms.
    loss: float
    #: The largest relative violation of a convex constraint, and the largest that is allowed.
    violation: float
    tolerance: float
    #: The nonconvex constraints' values without their penalty terms.
    dc_values: Array = field(default_factory=lambda: np.zeros(0))
    #: Their sizes, which are dear to measure and needed only where one is violated.
    lazy_dc_sizes: Lazy = field(default_factory=lambda: Lazy(partial(np.zeros, 0)))
    #: Whether it is on the boundary of the domain of an atom that is linearised.
    on_edge: bool = False
    #: What found the point.
    solver: str | None = None
    #: For a draft, whose small magnitudes are only taken for zero, the error of each entry.
    noise: Array | None = None
    #: Whether an iterative engine is only on its way, and the magnitudes are its estimates.
    is_estimate: bool = False

    @property
    def dc_sizes(self) -> Array:
        return self.lazy_dc_sizes.value

    @property
    def is_feasible(self) -> bool:
        """Whether it meets the convex constraints, and is in the objective's domain."""
        return bool(self.violation <= self.tolerance and self.loss < np.inf)


class Anchor(Point):
    """A point that only says where the next majorant touches. Any step from it is accepted."""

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
    integer: Array
    #: The atoms' domains, domain(x) ≤ 0, which are among the constraints too.
    domain: Function
    #: Their semidefinite conditions. Those that no convex atom implies are among the cones too.
    domain_cones: tuple[Cone, ...]
    #: The linear conditions of the atoms that are linearised.
    edges: Affine
    scaling: Scaling
    #: The relative error of the data.
    precision: float = PRECISION
    #: The relative violation that a feasible point may have.
    tolerance: float = FEASIBLE
    #: Whether x is in the domains by the caller's own arithmetic, which decides on their very edge.
    is_defined: Callable[[Array], bool] = lambda x: True
    #: For messages, the caller's expression behind an atom, a cone or an operator.
    sources: dict[Any, Any] = field(default_factory=dict)
    #: Whether it is so large that only a first-order engine suits it, and accuracy is dear.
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
        parts: list[Any] = [*self.atoms, *self.cones]
        return [self.equalities, self.inequalities, *(a.inputs for a in parts)]

    @cached_property
    def loss_size(self) -> float:
        """How large the loss is, going by the data; 0 if it is constant."""
        return float(positive(self.objective.variation(*self.scaling), 0.0)[0])

    @property
    def worth(self) -> float:
        """How large the objective is: its loss, and one entry of each of its penalties."""
        penalties = sum(norm_inf(t.weights) for t in self.terms if t.coefficients is None)
        return self.loss_size + penalties or 1.0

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
        """Where several rows bound an entry, the tightest and then the first states the bound."""
        M, offset = self.inequalities.matrix, self.inequalities.offset
        single = self.inequalities.singles
        defaults: Any = [[-np.inf], [np.inf]], 0, 1.0
        ends, rows, coefficients = (np.broadcast_to(v, (2, self.size)) for v in defaults)
        if single.size:
            ends, rows, coefficients = ends.copy(), rows.copy(), coefficients.copy()
            picked = sp.csr_array(M if single.size == offset.size else M[single])
            values, is_upper = -offset[single] / picked.data + 0.0, picked.data > 0
            order = np.lexsort((-single, np.where(is_upper, -values, values)))  # the last one wins
            place = is_upper[order].astype(int), picked.indices[order]
            ends[place], rows[place] = values[order], single[order]
            coefficients[place] = picked.data[order]
        general = np.delete(np.arange(offset.size), single)
        return Bounds(ends[0], ends[1], general, rows, coefficients)

    def is_bare(self, atom: Atom) -> bool:
        """Return whether each input is a multiple of one entry of x, measured from the centre."""
        return atom in self._bare

    @cached_property
    def _bare(self) -> set[Atom]:
        picked = (atom for atom in self.atoms if atom.inputs.picks is not None)
        centre = self.scaling.centre
        return {
            a for a in picked if (abs(a.inputs(centre)) <= ROUNDING * abs(a.inputs.offset)).all()
        }

    def value(self, x: Array) -> float:
        """Return the objective, with its terms."""
        return self.objective(x).item() + sum(t(x) for t in self.terms if t.coefficients is None)

    def rows(self, name: str, x: Array) -> Array:
        """Return the values of the block of constraints that has this name, with their terms."""
        terms = self.terms if name == "dc_constraints" else ()
        budgets = (t.coefficients * t(x) for t in terms if t.coefficients is not None)
        return sum(budgets, getattr(self, name)(x))

    def point(self, x: Array, magnitudes: tuple[Array, ...] | None = None) -> Point:
        """Evaluate the form at x, but for the terms' magnitudes if those are given."""
        magnitudes = magnitudes or tuple(term.magnitudes(x) for term in self.terms)
        excesses = self.excesses(x) if self._sizes.size else self._sizes
        violation = norm_inf(excesses / self._sizes)
        if violation > self.tolerance / 10:  # worth the cost of sizing the rows at this very point
            violation = norm_inf(excesses / self.sizes(x, self._unit_at(x), self.scaling.centre))
        if self.integer.any():
            violation = max(violation, norm_inf((x - x.round())[self.integer]))
        loss = float(self.objective(x)[0])
        is_outside = self._is_near_edge(x) and not self.is_defined(x)
        if is_outside or not all(np.isfinite(t).all() for t in magnitudes):
            loss, magnitudes = np.nan, tuple(positive(t, 0.0) for t in magnitudes)
        known = (x, magnitudes, loss, violation, self.tolerance)
        if not (len(self.dc_constraints) or len(self.edges)):
            return Point(*known)
        on_edge = (self.edges(x) >= -FEASIBLE * self.edges.reach(self.scaling.unit)).any()
        return Point(
            *known, self.dc_constraints(x), Lazy(partial(self._dc_sizes, x)), bool(on_edge)
        )

    def excesses(self, x: Array) -> Array:
        """Return the violation of each equality, inequality, convex row and cone."""
        parts = [abs(self.equalities(x)), self.inequalities(x), self.convex(x)]
        cones = [cone.violation(cone.inputs(x)) for cone in self.cones + self.domain_cones]
        return np.maximum(np.concatenate([*parts, cones]), 0.0)

    def sizes(self, x: Array, unit: Array, origin: Array) -> Array:
        """Return the size of each: its constant at `origin`, plus its change over a unit."""

        def size(rows: Affine) -> Array:
            return rows.reach(unit) + abs(rows(origin))

        convex = self.convex.variation(x, unit) + abs(self.convex.affine(origin))
        cones = [norm_inf(size(cone.inputs)) for cone in self.cones + self.domain_cones]
        linear = [size(self.equalities), size(self.inequalities)]
        return positive(np.concatenate([*linear, convex, cones]))

    @cached_property
    def _sizes(self) -> Array:
        return self.sizes(*self.scaling, self.scaling.centre)

    def _is_near_edge(self, x: Array) -> bool:
        return bool(len(self.domain) and (self.domain(x) > -self._domain_rounding).any())

    @cached_property
    def _domain_rounding(self) -> Array:
        centre, unit = self.scaling
        return PRECISION * self.domain.variation(centre, abs(centre) + unit)

    def _unit_at(self, x: Array) -> Array:
        """The last part allows for the rounding of an x that is far from the origin."""
        return self.scaling.unit + abs(x - self.scaling.centre) + FEASIBLE * abs(x)

    def _dc_sizes(self, x: Array) -> Array:
        rows = self.dc_constraints
        unit = self._unit_at(x)
        centred = rows.variation(x, unit) + abs(rows.affine(self.scaling.centre))
        own = rows.terms(x)
        # As in (v + i)² − (v − i)², terms that cancel are no measure.
        if rows.is_mixed.any() and (jacobian := rows.jacobian(x)) is not None:
            own = np.where(rows.is_mixed, np.fmin(own, abs(jacobian) @ unit), own)
        sizes = np.minimum(centred, own + SMALL)
        for term in self.terms:  # a penalty stays bounded, and must not vanish beside a large x
            if term.coefficients is not None:
                sizes = np.where(term.coefficients, np.fmin(sizes, REACH * self.dc_scales), sizes)
        return positive(sizes)
