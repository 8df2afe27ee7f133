"""A form's subproblems as f(u) + Σ gᵢ(Kᵢu + cᵢ), where u is x from its centre.

f has the linear cost, the bounds, and what acts on u's own entries. All else is a `Block`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from dccdf.engines.admm.blocks import Block
from dccdf.engines.admm.functions import Balls, Box, Huber, Proximable, radial
from dccdf.engines.admm.thresholding import Thresholding
from dccdf.engines.multipliers import completed
from dccdf.engines.quadratic import corner_of, kind_of
from dccdf.linalg.affine import Affine, scaled, selection
from dccdf.numerics import Array, positive
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import spectrum_of
from dccdf.problem.form import Form
from dccdf.problem.scaling import evened
from dccdf.problem.subproblem import Majorant, Multipliers, convexified

#: The most iterations for meeting the equalities exactly. Orthogonal rows need only a few.
RESTORING = 10


class Splitting:
    """The functions and their maps, and the way back to the form."""

    def __init__(self, form: Form) -> None:
        self.form, self._unit = form, form.scaling.unit
        self._cost = form.objective.affine.adjoint(np.ones(1))
        self.q, self.curvature = self._cost, np.zeros(form.size)
        self.blocks: list[Block] = []
        #: The entries, their factors and the function, for each atom that is a part of f.
        self._bare: dict[Atom, tuple[Any, Any, Proximable]] = {}
        self._is_taken, self._is_grouped = np.zeros((2, form.size), dtype=bool)
        self._pending: list[tuple[Block, int, Any]] = []
        self.spectra: dict[Atom, Thresholding] = {}

        losses = [(atom, C.T @ np.ones(1)) for C, atom in form.objective.convex]
        for term in sorted(form.terms, key=lambda term: isinstance(term.argument, Norms)):
            self._add_norms(term.argument, Surrogate(term.weights))
        for atom, weights in sorted(losses, key=lambda pair: kind_of(pair[0]) == "square"):
            self._add_loss(atom, weights)
        self._add_linear_constraints()
        for C, atom in form.convex.convex:
            self._add_balls(sp.coo_array(C), atom)  # type: ignore[arg-type]
        for block, group, whiten in self._pending:
            block = block.balanced(group, self._unit, self.pooled)
            self.blocks.append((whiten and whiten(block)) or block)
        del self._pending

    def reweight(self, majorant: Majorant) -> None:
        """Give the terms their surrogates."""
        self.q = self._cost
        for term, S in zip(self.form.terms, majorant.surrogates, strict=True):
            atom: Any = term.argument
            if atom in self.spectra and atom in self._bare and majorant.rough:
                # The weights rise as the values fall, so that thresholding is their exact prox. It
                # is not convex, but it turns the singular vectors as freely under any weights.
                self.spectra[atom].weights = S.slope - (0 if S.pull is None else S.pull)
                continue
            S, pull = convexified(term, S, majorant.anchor)
            self.q = self.q if pull is None else self.q - atom.inputs.adjoint(pull)
            if atom in self.spectra:
                self.spectra[atom].weights = S.slope
            elif atom in self._bare:
                self._bare[atom] = *self._bare[atom][:2], radial(atom, S)
            else:
                next(b for b in self.blocks if b.key is atom).function = radial(atom, S)

    def prox(self, w: Array, steps: Array) -> Array:
        """Return the prox of f, without its linear and quadratic parts. It overwrites w."""
        for own, factors, function in self._bare.values():
            if factors is None:
                w[own] = function.prox(w[own], steps[own])
            else:
                w[own] = function.prox(factors * w[own], factors**2 * steps[own]) / factors
        return w if self._box is None else self._box.prox(w, steps)

    def pooled(self, metric: Array) -> Array:
        """Return a metric under which the entries of each of f's groups share a step."""
        metric = metric.copy()
        for atom, (own, factors, _) in self._bare.items():
            if (group := _group(atom)) > 1:
                squares = 1.0 if factors is None else factors**2
                means = (metric[own] / squares).reshape(-1, group).mean(axis=1)
                metric[own] = squares * np.repeat(means, group)
        return metric

    def restored(self, x: Array) -> Array:
        """Return x, moved to meet the equalities if that is easy. Zeros and bounds are kept."""
        form, rows = self.form, self.form.equalities
        if all(b.key is not rows for b in self.blocks) or self.spectra.keys() & self._bare.keys():
            return x
        u = x - form.scaling.centre
        is_held = self._is_taken & (u == 0)
        if self._box is not None:
            is_held |= (u <= self._box.lower) | (u >= self._box.upper)
        unit = evened(self._unit) * ~is_held
        factors = 1 / positive(rows.reach(unit), np.inf)
        matrix = scaled(rows.matrix, factors, unit)
        move = lsmr(matrix, -factors * rows(x), atol=1e-12, btol=1e-12, maxiter=RESTORING)[0]
        return np.clip(x + unit * move, *form.bounds[:2])

    def multipliers(self, x: Array, duals: list[Array], majorant: Majorant | None) -> Multipliers:
        """Return the form's. Without a majorant, they are the constraints' alone."""
        form = self.form
        known: Multipliers = {}
        for block, y in zip(self.blocks, duals, strict=True):
            if block.key is None:
                continue
            rows = getattr(block.key, "inputs", block.key)
            known.setdefault(block.key, np.zeros(len(rows)))[block.own] = block.back(y)
        if majorant is None:
            wanted = {form.equalities, form.inequalities, *(a for _, a in form.convex.convex)}
            known = {key: y for key, y in known.items() if key in wanted}
        bounded = next((y for b, y in zip(self.blocks, duals, strict=True) if b.key is None), None)
        if bounded is not None:
            y = known.setdefault(form.inequalities, np.zeros(len(form.inequalities)))
            for side, sign in enumerate((-1, 1)):
                held = self._bounded[pressed := sign * bounded > 0]
                y[form.bounds.rows[side, held]] = (
                    bounded[pressed] / form.bounds.coefficients[side, held]
                )
        return completed(form, majorant, x, known, self._pins, ~self._is_grouped)

    def _add(
        self,
        key: Any,
        own: Any,
        function: Proximable,
        group: int = 1,
        whiten: Any = None,
        corner: Any = 0.0,
    ) -> None:
        rows = getattr(key, "inputs", key)
        rows = rows if isinstance(own, slice) or own.size == len(rows) else rows[own]
        rows = Affine(rows.matrix, rows(self.form.scaling.centre) - corner)
        self._pending.append((Block(key, own, rows, function), group, whiten))

    def _add_norms(self, atom: Any, S: Surrogate) -> None:
        function: Proximable
        if spectrum := spectrum_of(atom):
            function = self.spectra[atom] = Thresholding(spectrum, S.slope)
        else:
            function = radial(atom, S)
        if self.form.is_bare(atom):
            own, factors = atom.inputs.picks
            if factors.all() and np.bincount(own).max() == 1 and not self._is_taken[own].any():
                self._is_taken[own], self._is_grouped[own] = True, _group(atom) > 1
                own = slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own
                self._bare[atom] = own, None if (factors == 1).all() else factors, function
                return
        self._add(atom, slice(None), function, _group(atom))

    def _add_loss(self, atom: Any, weights: Array) -> None:
        kind, rows = kind_of(atom), atom.inputs
        if kind == "hinge":
            self._add(atom, slice(None), Huber(0.0, weights), corner=corner_of(atom))
        elif kind == "huber":
            slope = 2 * atom.tree.M.value * weights
            self._add(atom, slice(None), Huber(-slope, slope, 1 / positive(2 * weights)))
        elif kind != "square":
            self._add_norms(atom, Surrogate(weights))
        elif rows.picks is not None and not self._is_grouped[rows.picks[0]].any():
            forces = 2 * atom.repeated(weights)
            self.curvature += rows.adjoint(forces * rows.picks[1])
            self._cost = self._cost + rows.adjoint(forces * rows(self.form.scaling.centre))
        else:
            curvatures = 2 * atom.repeated(weights)
            limit = np.where(curvatures > 0, np.inf, 0.0)

            def whiten(block: Block) -> Block | None:
                white = block.whitened(np.sqrt(curvatures), is_equality=False)
                return white and replace(white, function=Huber(softness=1.0))

            self._add(atom, slice(None), Huber(-limit, limit, 1 / positive(curvatures)), 1, whiten)

    def _add_linear_constraints(self) -> None:
        """An equality on one entry is a pair of bounds. Those on a group's entries are a block."""
        form, rows, centre = self.form, self.form.equalities, self.form.scaling.centre
        lower, upper = (bound - centre for bound in form.bounds[:2])
        self._bounded = np.flatnonzero(self._is_grouped & (np.isfinite(lower) | np.isfinite(upper)))
        if (own := self._bounded).size:
            picked = Affine(selection(own, form.size), np.zeros(own.size))
            self._pending.append((Block(None, own, picked, Box(lower[own], upper[own])), 1, None))
            lower[own], upper[own] = -np.inf, np.inf

        singles = rows.singles
        single = Affine(sp.csr_array(rows.matrix[singles]), rows.offset[singles])
        columns, first = np.unique(single.matrix.indices, return_index=True)
        values = single.roots[first] - centre[columns]
        fits = ~self._is_grouped[columns] & (lower[columns] <= values) & (values <= upper[columns])
        self._pins = singles[first[fits]]
        lower[columns[fits]] = upper[columns[fits]] = values[fits]
        self._box = Box(lower, upper) if np.isfinite([lower, upper]).any() else None

        def whiten(block: Block) -> Block | None:
            return block.whitened(
                np.sqrt(block.weights + np.zeros(len(block.rows))), is_equality=True
            )

        is_left = rows.reach(self._unit) > 0
        is_left[self._pins] = False
        for part in rows.parts:
            if (own := part[is_left[part]]).size:
                self._add(rows, own, Huber(), 1, whiten)
        for part in form.inequalities.parts:
            if (own := np.intersect1d(part, form.bounds.general, assume_unique=True)).size:
                self._add(form.inequalities, own, Huber(0.0))

    def _add_balls(self, C: sp.coo_array, atom: Norms) -> None:
        weights, owners = np.zeros(atom.size), np.zeros(atom.size, dtype=int)
        rows, owners[C.col] = np.unique(C.row, return_inverse=True)
        weights[C.col], levels = C.data, -self.form.convex.affine.offset[rows]
        if rows.size > 1 or not levels.all() or (atom.degree == 1 and atom.size > 1):
            self._add(atom, slice(None), Balls(atom, weights, owners, levels), atom.group)
            return
        squares = atom.repeated((weights / levels) ** (2 / atom.degree))

        def ellipsoid(squares: Array) -> Balls:
            entries = replace(atom, group=1, degree=2)
            return Balls(entries, squares, np.zeros(squares.size, dtype=int), np.ones(1))

        def whiten(block: Block) -> Block | None:
            white = block.whitened(np.sqrt(squares), is_equality=False)
            return white and replace(white, function=ellipsoid(np.ones(len(white.rows))))

        self._add(atom, slice(None), ellipsoid(squares), 1, whiten)


def _group(atom: Any) -> int:
    """Return how many inputs share a step."""
    return atom.group if isinstance(atom, Norms) else len(atom.inputs)
