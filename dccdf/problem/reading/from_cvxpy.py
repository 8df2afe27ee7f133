"""Build the `Form`, the standard problem that the algorithms work on, from CVXPY's trees.

The objective and each constraint are read as a `Combination` g: an affine function of the vector x
of unknowns, plus Σ C·node over nonlinear nodes. Its rows are added to one *block* of the form:

    objective
    equalities       g = 0, with g affine
    inequalities     g ≤ 0, with g affine
    convex           g ≤ 0, with g convex
    dc_constraints   g ≤ 0, with a concave part or a penalty

A nonlinear equality is two inequalities, and cone constraints are listed apart. The signs in C
split each C·node into a convex and a concave part. A penalty, Σ wⱼ·F(tⱼ), becomes a `Term`.

The domains of the nodes, such as e ≥ 0 for log(e), become constraints too, since a concave node is
replaced by its tangent, which has no domain. Two more blocks repeat them, for the algorithms:

    domain           all the conditions g ≤ 0 that are convex
    edges            the affine conditions of the nodes that are linearised
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as kinds

from dccdf import cvxpy_api as api
from dccdf.expressions import nodes
from dccdf.linalg.affine import Affine, Matrix, assemble, selection, stack
from dccdf.numerics import Array, dense
from dccdf.penalties.atom import SpectralAtom
from dccdf.problem import rules
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Cone
from dccdf.problem.form import Form, Function, Scaling, Term
from dccdf.problem.reading.linear import Combination, LinearReader
from dccdf.problem.reading.recognition import Recogniser
from dccdf.problem.reading.reformulation import with_cheaper_atoms, without_max_or_abs
from dccdf.problem.reading.variables import Layout
from dccdf.tolerances import PRECISION


class Link(NamedTuple):
    """Which rows of the form come from one of the caller's constraints, for its dual values."""

    #: The constraint's index in the problem's list.
    place: int
    #: The name of the block, or the `Cone` itself, for which the other fields say nothing.
    block: Any
    #: The first of the consecutive rows in that block.
    first: int = 0
    #: For each row, the entry of the constraint from which it comes.
    entries: Array = np.zeros(0, dtype=int)
    #: -1 for the half −g ≤ 0 of a nonlinear equality g = 0.
    sign: int = 1


class _AtomUse(NamedTuple):
    """The term coefficients·atom, in the rows of a block that begin at `first_row`."""

    first_row: int
    coefficients: sp.csr_array
    atom: Atom


class FormReader:
    """Reads one problem. `implicit` has the ids of the nodes that have no tangent."""

    def __init__(self, read: LinearReader, implicit: set[int]) -> None:
        self.links: list[Link] = []
        self._read = read
        self._recognise = Recogniser(read)
        self._implicit = implicit
        #: Each block's combinations, and its number of rows, by its name.
        self._blocks: dict[str, list[Combination]] = defaultdict(list)
        self._row_counts: dict[str, int] = defaultdict(int)
        self._cones: list[Cone] = []
        self._domain_cones: list[Cone] = []
        self._terms: list[Term] = []
        #: The ids of the nodes whose domains have been added, or are not needed.
        self._domain_done: set[int] = set()
        #: Each node's affine domain conditions, by its `id`. They are edges once it is linearised.
        self._possible_edges: dict[int, list[Combination]] = defaultdict(list)
        #: The CVXPY node behind each atom and cone, for error messages.
        self._sources: dict[Any, Any] = {}

    def form(
        self, objective: cp.Expression, stated: Sequence[Any], implied: Sequence[cp.Constraint]
    ) -> Form:
        """Return the form that minimises `objective`, with the identity for its scaling.

        `stated` are the caller's constraints, which get `links`. One that is None is skipped.
        `implied` are the others, such as the bounds of variables.
        """
        self._add_rows("objective", self._read(objective))
        for place, constraint in enumerate(stated):
            self._add_constraint(constraint, place)
        for constraint in implied:
            self._add_constraint(constraint)
        # The nodes that no block has shown, such as those inside penalties, have domains too.
        for root in [objective, *stated, *implied]:
            if root is not None:
                self._add_domains(root)

        layout = self._read.layout
        objective_function = self._function("objective")
        convex = self._function("convex")
        dc_constraints = self._function("dc_constraints")
        equalities = _without_rounding_in_constant_rows(self._affine("equalities"))
        inequalities = _without_rounding_in_constant_rows(self._affine("inequalities"))
        if layout.boolean.any():
            inequalities = stack([inequalities, _boolean_bounds(layout)], layout.size)
        return Form(
            objective=objective_function,
            terms=tuple(self._terms),  # which `_function` has collected
            equalities=equalities,
            inequalities=inequalities,
            convex=convex,
            cones=tuple(self._cones),
            dc_constraints=dc_constraints,
            integer=layout.integer,
            domain=self._function("domain"),
            domain_cones=tuple(self._domain_cones),
            edges=self._affine("edges"),
            scaling=Scaling(np.zeros(layout.size), np.ones(layout.size)),
            sources=self._sources,
        )

    def _add_constraint(self, constraint: Any, place: int | None = None) -> None:
        """Add a CVXPY constraint. `place` is its index, if it is one of the caller's."""
        if constraint is None or not all(argument.size for argument in constraint.args):
            return
        if isinstance(constraint, kinds.Inequality | kinds.NonPos | kinds.NonNeg):
            g = self._read(constraint.expr)
            self._add_inequality(-g if isinstance(constraint, kinds.NonNeg) else g, place)
            return
        is_equality = isinstance(constraint, kinds.Equality | kinds.Zero)
        is_affine = all(map(self._recognise.is_affine, constraint.args))
        if is_equality and is_affine:
            g = self._recognise.real_rows(constraint.expr)
            self._link(place, "equalities", np.arange(g.offset.size))
            self._add_rows("equalities", g)
        elif is_equality and not constraint.expr.is_complex():
            g = self._read(constraint.expr)
            self._add_inequality(g, place)
            self._add_inequality(-g, place, sign=-1)
        elif is_affine:
            cone = self._recognise.cone(constraint)
            self._cones.append(cone)
            self._sources[cone] = constraint
            if place is not None:
                self.links.append(Link(place, cone))
        else:
            rules.refuse(
                constraint,
                "is a cone or complex constraint that is not DCP",
                "Only real <=, >= and == may be nonconvex: give that part a variable of its own.",
            )

    def _add_inequality(self, g: Combination, place: int | None = None, sign: int = 1) -> None:
        """Add g ≤ 0 to the block that its curvature calls for."""
        g, entries = without_max_or_abs(g, self._read)
        always_holds = g.offset.real == -np.inf  # as x ≤ ∞ does
        if always_holds.any():
            g, entries = g[np.flatnonzero(~always_holds)], entries[~always_holds]
        if not g.atoms:
            block = "inequalities"
        elif is_convex(g):
            block = "convex"
        else:
            block = "dc_constraints"
        self._link(place, block, entries, sign)
        self._add_rows(block, g)

    def _link(self, place: int | None, block: str, entries: Array, sign: int = 1) -> None:
        """Record that a block's next rows come from the caller's constraint at `place`, if any."""
        if place is not None:
            self.links.append(Link(place, block, self._row_counts[block], entries, sign))

    def _add_rows(self, block: str, g: Combination) -> None:
        """Add g to a block, check its nodes against the DC rules, and add their domains."""
        g, replaced = with_cheaper_atoms(g, self._read)
        self._domain_done.update(map(id, replaced))
        self._blocks[block].append(g)
        self._row_counts[block] += g.offset.size
        for node, C in g.atoms:
            if isinstance(node, rules.PENALTY_ATOMS):
                continue
            rules.check_curvature(node)
            convex, concave = split_by_curvature(node, C)
            self._add_domains(
                node,
                is_linearised=concave.nnz > 0,
                is_in_every_subproblem=convex.nnz > 0 and block != "dc_constraints",
            )

    def _add_domains(
        self, root: Any, *, is_linearised: bool = False, is_in_every_subproblem: bool = False
    ) -> None:
        """Add the domain of each node in a tree, once.

        A tree that is in every convex subproblem enforces its semidefinite conditions itself. They
        are costly, so they are then not repeated among the cones.
        """
        for node in nodes([root]):
            if not isinstance(node, api.Atom) or node.is_constant():
                continue
            if id(node) not in self._domain_done:
                self._domain_done.add(id(node))
                for condition in api.own_domain(node):
                    if isinstance(condition, kinds.PSD):
                        cone = self._recognise.cone(condition)
                        self._sources[cone] = node
                        self._domain_cones.append(cone)
                        if not is_in_every_subproblem:
                            self._cones.append(cone)
                    else:
                        self._add_domain_rows(node, condition)
            if is_linearised:  # a node may be convex in one row, and linearised in a later one
                self._blocks["edges"] += self._possible_edges.pop(id(node), [])

    def _add_domain_rows(self, node: Any, condition: Any) -> None:
        """Add an equality or an inequality of a node's domain, unless it is known to hold."""
        if isinstance(condition, kinds.Equality):  # that a matrix is symmetric
            if not node.args[-1].is_hermitian():
                self._add_constraint(condition)
            return
        if condition.expr.is_constant() or holds_by_sign(condition, self._read):
            return
        g = self._read(condition.expr)
        self._add_inequality(g)
        if is_convex(g):
            self._blocks["domain"].append(g)
        if not g.atoms:
            self._possible_edges[id(node)].append(g)

    def _affine(self, block: str) -> Affine:
        """Return the affine part of a block's rows."""
        return self._read.affine(self._blocks[block])

    def _function(self, block: str) -> Function:
        """Return a block's rows as affine + convex + concave, and add its penalties as terms."""
        affine = self._affine(block)
        n_rows, first_row = len(affine), 0
        convex_uses: list[_AtomUse] = []
        concave_uses: list[_AtomUse] = []
        for g in self._blocks[block]:
            for node, C in g.atoms:
                if isinstance(node, rules.PENALTY_ATOMS):
                    coefficients = np.zeros(n_rows)
                    coefficients[first_row : first_row + C.shape[0]] = dense(C).real.ravel()
                    self._add_term(block, node, coefficients)
                    continue
                convex, concave = split_by_curvature(node, C)
                if convex.nnz:
                    convex_uses.append(self._atom_use(first_row, convex, node))
                if concave.nnz:
                    use = self._atom_use(first_row, concave, node)
                    rules.check_tangent(node, use.atom, self._implicit)
                    concave_uses.append(use)
            first_row += g.offset.size
        return Function(
            affine,
            convex=tuple(self._joined(batch, n_rows) for batch in _batches(convex_uses, block)),
            concave=tuple(self._joined(batch, n_rows) for batch in _batches(concave_uses, block)),
        )

    def _atom_use(self, first_row: int, coefficients: sp.csr_array, node: Any) -> _AtomUse:
        atom, factor = self._recognise.atom(node)
        self._sources[atom] = node
        return _AtomUse(first_row, factor * coefficients, atom)

    def _joined(self, batch: list[_AtomUse], n_rows: int) -> tuple[Matrix, Atom]:
        """Return C and one atom, such that C·atom is the sum of a batch in all a block's rows."""
        atom = batch[0].atom
        if len(batch) > 1:
            assert isinstance(atom, Norms)
            inputs = stack([use.atom.inputs for use in batch], self._read.layout.size)
            atom = Norms(inputs, atom.group, atom.degree)
            self._sources[atom] = self._sources[batch[0].atom]
        matrix_blocks, n_columns = [], 0
        for use in batch:
            matrix_blocks.append((use.first_row, n_columns, use.coefficients))
            n_columns += use.atom.size
        C = assemble(matrix_blocks, (n_rows, n_columns))
        is_full = C.size == n_rows * n_columns
        return dense(C) if is_full else C, atom

    def _add_term(self, block: str, node: Any, coefficients: Array) -> None:
        """Add a penalty, given its coefficient in each row of a block."""
        argument = node.args[0]
        if not all(weight.is_constant() for weight in node.args[1:]):
            rules.refuse(node, "has weights that vary", "Weights are constants or Parameters.")
        if isinstance(node, SpectralAtom):
            weights = np.ones(min(argument.shape))
        else:
            weights = self._read(node.args[1], argument.shape).offset
        is_affine = self._recognise.is_affine(argument)
        rules.check_penalty(node, coefficients, weights, is_affine=is_affine)

        magnitudes: Atom
        if isinstance(node, SpectralAtom):
            magnitudes = self._recognise.singular_values(argument)
        elif node.penalty.natural_scale == 0:  # ℓ0
            magnitudes = self._recognise.counted(argument)
        else:
            magnitudes = self._recognise.magnitudes(argument)
        self._sources[magnitudes] = node
        if block == "objective":
            self._terms.append(Term(node.penalty, coefficients[0] * weights, magnitudes))
        else:
            self._terms.append(Term(node.penalty, weights, magnitudes, coefficients))


def split_by_curvature(node: Any, C: Any) -> tuple[sp.csr_array, sp.csr_array]:
    """Return C₁ and C₂ with C = C₁ + C₂, such that C₁·node is convex and C₂·node is concave.

    For a node of unknown curvature, all of C is in C₂.
    """
    C = sp.csr_array(C.real if C.dtype.kind == "c" else C)
    is_convex_entry = ((C.data > 0) & node.is_convex()) | ((C.data < 0) & node.is_concave())
    if is_convex_entry.all():
        return C, sp.csr_array(C.shape)
    return _masked(C, is_convex_entry), _masked(C, ~is_convex_entry)


def is_convex(g: Combination) -> bool:
    """Return whether no row has a penalty or a concave part."""
    for node, C in g.atoms:
        if isinstance(node, rules.PENALTY_ATOMS):
            return False
        _, concave = split_by_curvature(node, C)
        if concave.nnz:
            return False
    return True


def holds_by_sign(condition: Any, read: LinearReader) -> bool:
    """Return whether a nonlinear domain condition holds by DCP's signs, as √x ≥ 0 does in √√x."""
    return bool(condition.expr.is_nonpos() and read(condition.expr).atoms)


def _masked(C: sp.csr_array, is_kept: Array) -> sp.csr_array:
    """Return a copy of C with only some of its stored entries."""
    masked = C.copy()
    masked.data *= is_kept
    masked.eliminate_zeros()
    return masked


def _batches(uses: list[_AtomUse], block: str) -> list[list[_AtomUse]]:
    """Group the uses that can share one atom: `Norms` of one group size and degree, in constraints.

    So a thousand constraints that were written in a loop cost no more than one on a vector.
    """
    batches = defaultdict(list)
    for use in uses:
        key: Any = id(use.atom)
        if isinstance(use.atom, Norms) and block != "objective":
            key = use.atom.group, use.atom.degree
        batches[key].append(use)
    return list(batches.values())


def _boolean_bounds(layout: Layout) -> Affine:
    """Return the rows x − 1 ≤ 0, and then −x ≤ 0, for the Boolean entries of x."""
    columns = np.flatnonzero(layout.boolean)
    matrix = selection(np.tile(columns, 2), layout.size, np.repeat([1, -1], columns.size))
    return Affine(matrix, np.repeat([-1.0, 0.0], columns.size))


def _without_rounding_in_constant_rows(rows: Affine) -> Affine:
    """Return the rows with an offset of 0 where there is no variable and the offset is rounding.

    A row such as 0·x = 1e-16 would otherwise make the problem infeasible.
    """
    is_tiny = (rows.offset != 0) & (abs(rows.offset) <= PRECISION)
    if not is_tiny.any():
        return rows
    is_constant = rows.reach(np.ones(rows.matrix.shape[1])) == 0
    return Affine(rows.matrix, np.where(is_tiny & is_constant, 0.0, rows.offset))
