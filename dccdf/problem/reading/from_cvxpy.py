"""Read the form from a model's expression trees."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as kinds

from dccdf import cvxpy_api as api
from dccdf.expressions import nodes
from dccdf.linalg.affine import Affine, assemble, selection, stack
from dccdf.numerics import PRECISION, Array, dense
from dccdf.penalties.atom import SpectralAtom
from dccdf.problem import rules
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Cone
from dccdf.problem.form import Form, Function, Scaling, Term
from dccdf.problem.reading.linear import Combination, LinearReader
from dccdf.problem.reading.recognition import Recogniser, simplified, unfolded


class Link(NamedTuple):
    """Ties some rows of a form to the entries of one of the caller's constraints."""

    #: The constraint's place among the problem's.
    place: int
    #: The name of the form's field, or the cone itself.
    block: Any
    first: int = 0
    #: The entry that each row belongs to, and the sign with which it does.
    entries: Array = np.zeros(0, dtype=int)
    sign: int = 1


class FormReader:
    """Sorts constraints into the form's blocks. `implicit` has the ids of atoms with no tangent."""

    def __init__(self, read: LinearReader, implicit: set[int]) -> None:
        self.links: list[Link] = []
        self._read, self._recognise, self._implicit = read, Recogniser(read), implicit
        self._rows: dict[str, list[Combination]] = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)
        self._cones: list[Cone] = []
        self._domain_cones: list[Cone] = []
        self._seen: set[int] = set()
        #: Each atom's linear conditions, by its `id`, until they are known to be edges.
        self._linear_conditions: dict[int, list[Combination]] = defaultdict(list)
        self._terms: list[Term] = []
        self._sources: dict[Any, Any] = {}

    def form(
        self, objective: cp.Expression, stated: Sequence[Any], implied: Sequence[cp.Constraint]
    ) -> Form:
        """Return the form, unscaled. Only the `stated` constraints are linked."""
        self._add("objective", self._read(objective))
        for place, constraint in enumerate(stated):
            self._constraint(constraint, place)
        for constraint in implied:
            self._constraint(constraint, None)
        for root in (root for root in [objective, *stated, *implied] if root is not None):
            self._domain(root)
        layout, affine = self._read.layout, self._read.affine
        if (boolean := np.flatnonzero(layout.boolean)).size:
            ends = selection(np.tile(boolean, 2), layout.size, np.repeat([1, -1], boolean.size))
            box = [Affine(ends, np.repeat([-1.0, 0.0], boolean.size))]
        else:
            box = []
        functions: Any = {n: self._function(n) for n in ("objective", "convex", "dc_constraints")}
        return Form(
            **functions,
            terms=tuple(self._terms),
            equalities=_settled(affine(self._rows["equalities"])),
            inequalities=stack([_settled(affine(self._rows["inequalities"])), *box], layout.size),
            cones=tuple(self._cones),
            integer=layout.integer,
            domain=self._function("domain"),
            domain_cones=tuple(self._domain_cones),
            edges=affine(self._rows["edges"]),
            scaling=Scaling(np.zeros(layout.size), np.ones(layout.size)),
            sources=self._sources,
        )

    def _constraint(self, constraint: Any, place: int | None) -> None:
        if constraint is None or not all(argument.size for argument in constraint.args):
            return None
        if isinstance(constraint, kinds.Inequality | kinds.NonPos | kinds.NonNeg):
            g = self._read(constraint.expr)
            return self._inequality(-g if isinstance(constraint, kinds.NonNeg) else g, place)
        is_equality = isinstance(constraint, kinds.Equality | kinds.Zero)
        is_affine = all(map(self._recognise.is_affine, constraint.args))
        if is_equality and is_affine:
            self._add("equalities", self._recognise.real_rows(constraint.expr), place)
        elif is_equality and not constraint.expr.is_complex():
            self._inequality(self._read(constraint.expr), place)
            self._inequality(-self._read(constraint.expr), place, -1)
        elif is_affine:
            self._cones.append(self._recognise.cone(constraint))
            self._sources[self._cones[-1]] = constraint
            self.links += [] if place is None else [Link(place, self._cones[-1])]
        else:
            rules.refuse(
                constraint,
                "is a cone or complex constraint that is not DCP",
                "Only real <=, >= and == may be nonconvex: give that part a variable of its own.",
            )
        return None

    def _inequality(self, g: Combination, place: int | None, sign: int = 1) -> None:
        g, entries = unfolded(g, self._read)
        if (unbounded := g.offset.real == -np.inf).any():
            g, entries = g[np.flatnonzero(~unbounded)], entries[~unbounded]
        block = "inequalities" if not g.atoms else "convex" if is_convex(g) else "dc_constraints"
        self._add(block, g, place, entries, sign)

    def _add(
        self, block: str, g: Combination, place: Any = None, entries: Any = None, sign: int = 1
    ) -> None:
        if place is not None:
            entries = np.arange(g.offset.size) if entries is None else entries
            self.links.append(Link(place, block, self._counts[block], entries, sign))
        g, replaced = simplified(g, self._read)
        self._seen.update(map(id, replaced))
        self._rows[block].append(g)
        self._counts[block] += g.offset.size
        for node, C in g.atoms:
            if not isinstance(node, rules.PENALTY_ATOMS):
                rules.check_curvature(node)
                convex, concave = split_by_curvature(node, C)
                is_solved = convex.nnz > 0 and block != "dc_constraints"
                self._domain(node, linearised=concave.nnz > 0, solved=is_solved)

    def _domain(self, root: Any, *, linearised: bool = False, solved: bool = False) -> None:
        """Add the conditions of the atoms in a tree.

        If every subproblem has the tree itself, it is `solved`, and needs no second copy of a cone.
        """
        for node in nodes([root]):
            if not isinstance(node, api.Atom) or node.is_constant():
                continue
            if id(node) not in self._seen:
                self._seen.add(id(node))
                self._own_domain(node, solved=solved)
            if linearised:  # an atom may be convex in one row, and linearised in a later one
                self._rows["edges"] += self._linear_conditions.pop(id(node), [])

    def _own_domain(self, node: Any, *, solved: bool) -> None:
        for condition in api.own_domain(node):
            if isinstance(condition, kinds.PSD):
                self._domain_cones.append(self._recognise.cone(condition))
                self._cones += self._domain_cones[-1:] * (not solved)
                self._sources[self._domain_cones[-1]] = node
            elif isinstance(condition, kinds.Equality):  # that a matrix is symmetric
                self._constraint(None if node.args[-1].is_hermitian() else condition, None)
            elif not (condition.expr.is_constant() or holds_by_sign(condition, self._read)):
                g = self._read(condition.expr)
                self._inequality(g, None)
                self._rows["domain"] += [g] * is_convex(g)
                self._linear_conditions[id(node)] += [g] * (not g.atoms)

    def _function(self, block: str) -> Function:
        """Stack a block's rows, and split their atoms by curvature."""
        affine, first = self._read.affine(self._rows[block]), 0
        sides: tuple[list[Any], list[Any]] = [], []
        for g in self._rows[block]:
            for node, C in g.atoms:
                if isinstance(node, rules.PENALTY_ATOMS):
                    coefficients = np.zeros(len(affine))
                    coefficients[first : first + C.shape[0]] = dense(C).real.ravel()
                    self._terms.append(self._term(node, coefficients, block == "objective"))
                    self._sources[self._terms[-1].argument] = node
                    continue
                convex, concave = split_by_curvature(node, C)
                for is_concave, part in enumerate((convex, concave)):
                    if part.nnz:
                        atom, factor = self._recognise.atom(node)
                        sides[is_concave].append((first, factor * part, atom))
                        self._sources[atom] = node
                        if is_concave:
                            rules.check_tangent(node, atom, self._implicit)
            first += g.offset.size
        return Function(affine, *(self._placed(side, first, block) for side in sides))

    def _placed(self, parts: list[Any], rows: int, block: str) -> tuple[tuple[Any, Atom], ...]:
        """Join the like norms of constraints that were written one at a time."""
        batches = defaultdict(list)
        for part in parts:
            joins = isinstance(atom := part[2], Norms) and block != "objective"
            batches[(atom.group, atom.degree) if joins else id(atom)].append(part)
        placed = []
        for batch in batches.values():
            firsts, matrices, atoms = zip(*batch, strict=True)
            starts, atom = np.cumsum([0, *(atom.size for atom in atoms)]), atoms[0]
            if len(atoms) > 1:
                inputs = stack([atom.inputs for atom in atoms], self._read.layout.size)
                atom = Norms(inputs, atom.group, atom.degree)
                self._sources[atom] = self._sources[atoms[0]]
            blocks = list(zip(firsts, starts, matrices, strict=False))
            C = assemble(blocks, (rows, starts[-1]))
            placed.append((dense(C) if C.size == rows * starts[-1] else C, atom))
        return tuple(placed)

    def _term(self, node: Any, coefficients: Array, in_objective: bool) -> Term:
        argument, is_spectral = node.args[0], isinstance(node, SpectralAtom)
        if not all(weight.is_constant() for weight in node.args[1:]):
            rules.refuse(node, "has weights that vary", "Weights are constants or Parameters.")
        if is_spectral:
            weights = np.ones(min(argument.shape))
        else:
            weights = self._read(node.args[1], argument.shape).offset
        is_affine = self._recognise.is_affine(argument)
        rules.check_penalty(node, coefficients, weights, is_affine=is_affine)
        make = self._recognise.magnitudes if node.penalty.natural_scale else self._recognise.counted
        make = self._recognise.singular_values if is_spectral else make
        if in_objective:
            return Term(node.penalty, coefficients[0] * weights, make(argument))
        return Term(node.penalty, weights, make(argument), coefficients)


def _settled(rows: Affine) -> Affine:
    """Let the rows with no variable hold, if they miss by no more than rounding."""
    tiny = (rows.offset != 0) & (abs(rows.offset) <= PRECISION)
    if not tiny.any():
        return rows
    return Affine(
        rows.matrix, rows.offset * ~(tiny & (rows.reach(np.ones(rows.matrix.shape[1])) == 0))
    )


def split_by_curvature(node: Any, C: Any) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the part of C that makes C·node convex, and the rest."""
    C = sp.csr_array(C.real if C.dtype.kind == "c" else C)
    curves_up = ((C.data > 0) & node.is_convex()) | ((C.data < 0) & node.is_concave())
    if curves_up.all():
        return C, sp.csr_array(C.shape)
    convex, concave = C.copy(), C.copy()
    for part, kept in ((convex, curves_up), (concave, ~curves_up)):
        part.data *= kept
        part.eliminate_zeros()
    return convex, concave


def is_convex(g: Combination) -> bool:
    """Return whether no row has a penalty or a concave part."""
    return not any(
        isinstance(node, rules.PENALTY_ATOMS) or split_by_curvature(node, C)[1].nnz
        for node, C in g.atoms
    )


def holds_by_sign(condition: Any, read: LinearReader) -> bool:
    """Return whether a nonlinear condition needs no constraint, as for the root of a root."""
    return bool(condition.expr.is_nonpos() and read(condition.expr).atoms)
