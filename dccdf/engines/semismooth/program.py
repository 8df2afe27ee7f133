"""A form whose subproblems are a `Separable` function of v under linear equations.

v holds the scaled x, and then a slack for each row that is not an equality.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.fft import dct

from dccdf.engines.base import Cost
from dccdf.engines.multipliers import completed
from dccdf.engines.prox import Ball, Huber, Piece, Separable
from dccdf.engines.quadratic import corner_of, kind_of
from dccdf.engines.semismooth.cost import cheapest
from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import System
from dccdf.linalg.normal_equations import LONG, NormalEquations
from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Multipliers, Solution, convexified

#: Below its knee a surrogate is straight, and Newton's method would overshoot across that gap. So
#: this share of its curvature is added around the anchor, which leaves it a majorant.
BEND = 0.05
SWEEPS = 3


class Layout:
    """Which atoms act on x itself, and which get slacks. It is quick to make."""

    def __init__(self, form: Form) -> None:
        self.form, bounds = form, form.bounds
        is_taken, is_grouped = np.zeros((2, form.size), dtype=bool)
        is_bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        terms: Any = [t.argument for t in sorted(form.terms, key=lambda t: t.penalty.is_concave)]
        curved = [term.argument for term in form.terms if not term.penalty.is_concave]
        losses = sorted((a for _, a in form.objective.convex), key=lambda a: kind_of(a) == "square")
        atoms = terms + losses
        self.bare: list[Any] = []
        #: Each ℓ1 loss or concave penalty on the very entries of another, which gets its slopes.
        self.hosts: dict[Any, Any] = {}
        for atom in (a for a in atoms if isinstance(a, Norms) and a.inputs.picks is not None):
            own, factors = atom.inputs.picks  # type: ignore[misc]
            if atom.degree == 2:
                self.bare += [atom] * (not is_grouped[own].any())
                continue
            is_free = not (is_taken[own].any() or (atom.group > 1 and is_bounded[own].any()))
            if is_free and form.is_bare(atom) and factors.all() and np.bincount(own).max() == 1:
                self.bare.append(atom)
                is_taken[own], is_grouped[own] = True, atom.group > 1
            elif atom.group == 1 and form.is_bare(atom) and atom not in curved:
                for host in (a for a in terms if a in self.bare and a.group == 1):
                    if np.array_equal(host.inputs.picks[0], own):
                        self.hosts[atom] = host
        self.copied = [atom for atom in atoms if atom not in [*self.bare, *self.hosts]]
        if form.ball:  # a bound on its square is the same ball
            self.copied.append(replace(form.ball[0], degree=1))
        rows = form.inequalities
        self.general = rows[bounds.general] if bounds.general.size < len(rows) else rows

    def way(self) -> tuple[type[NormalEquations], Cost]:
        """Return how to solve Newton's equations, and what that costs."""
        n, equalities = self.form.size, self.form.equalities
        blocks = [equalities.matrix, self.general.matrix]
        blocks += [a.inputs.matrix[:n] if _is_tall(a) else a.inputs.matrix for a in self.copied]
        slacks = sum(block.shape[0] for block in blocks[1:])
        longest = max(block.size / n for block in blocks)
        spread = sum(
            a.size for a in self.bare if a.degree == 1 < a.group and a.group * longest > LONG
        )
        spread += sum(atom.size for atom in self.copied if _group(atom) > LONG)
        return cheapest(blocks, slacks, spread)


class SeparableProgram:
    """The program's data, and the way back to the form."""

    def __init__(self, layout: Layout) -> None:
        self.form = form = layout.form
        self._bare, general, centre = layout.bare, layout.general, form.scaling.centre
        losses = dict(_compressed(atom, C.T @ np.ones(1)) for C, atom in form.objective.convex)
        short = dict(zip((atom for _, atom in form.objective.convex), losses, strict=True))
        copied = [short.get(atom, atom) for atom in layout.copied]
        rows = stack([form.equalities, general, *(atom.inputs for atom in copied)], form.size)
        self._unit = _equilibrated(rows.matrix, form.scaling.unit)
        #: Each atom's entries of v, which are its inputs over the size of their group.
        self._places: dict[Any, tuple[Any, Array]] = {}
        for atom in (atom for atom in self._bare if atom.degree == 1):
            (own, factors), sizes = atom.inputs.picks, _sizes(atom, self._unit)
            self._unit[own] = atom.repeated(sizes) / abs(factors)
            is_run = (np.diff(own) == 1).all()
            self._places[atom] = slice(own[0], own[-1] + 1) if is_run else own, sizes
        #: What the rows of each block are divided by, under its key among the multipliers.
        self._blocks: dict[Any, Array] = {
            form.equalities: positive(form.equalities.reach(self._unit)),
            form.inequalities: positive(general.reach(self._unit)),
        }
        self.size = form.size + len(general)
        for atom in copied:
            sizes, first = _sizes(atom, self._unit), self.size
            self._blocks[atom], self.size = np.repeat(sizes, _group(atom)), first + len(atom.inputs)
            self._places[atom] = slice(first, self.size), sizes
        factors = 1 / np.concatenate(list(self._blocks.values()))
        #: The rows without their slacks, which belong to the last ones in turn.
        self.rows = Affine(scaled(rows.matrix, factors, self._unit), factors * rows(centre))

        box = np.repeat([[-np.inf], [np.inf]], self.size, axis=1)
        box[:, : form.size] = (np.array(form.bounds[:2]) - centre) / self._unit
        box[1, form.size : form.size + len(general)] = 0.0
        #: The entries in which the objective may have a kink, and has no curvature.
        self.is_kinked = np.isfinite(box).any(axis=0)
        self._q, self._curvature = np.zeros((2, self.size))
        self._q[: form.size] = self._unit * form.objective.affine.adjoint(np.ones(1))
        self._hosts, self._slopes = layout.hosts, dict.fromkeys(self._places, 0.0)
        for atom in (atom for atom in layout.hosts if atom in losses):
            self._slopes[layout.hosts[atom]] += losses.pop(atom) * atom.inputs.reach(self._unit)
        #: A linear cost has to be balanced however small it is, or it may lead on for ever.
        self.costs = np.where(self._q, abs(self._q), np.inf)
        pieces = [piece for pair in losses.items() if (piece := self._added(*pair))]
        if form.ball:
            own, sizes = self._places[copied[-1]]
            pieces.append(Piece(own, copied[-1].group, Ball(form.ball[1] / sizes)))
            self._blocks[form.ball[0]] = self._blocks.pop(copied[-1])
        bounds = (box[0], box[1]) if self.is_kinked.any() else None
        self._fixed = Separable(self._q, self._curvature, bounds, (), tuple(pieces))
        for own, _ in self._places.values():
            self.is_kinked[own] = True
        self.is_kinked &= self._curvature == 0

    def scaled(self, x: Array) -> Array:
        """Return the v of a point."""
        u = (x - self.form.scaling.centre) / self._unit
        if u.size == self.size:
            return u
        return np.concatenate([u, self.rows(u)[len(self.form.equalities) :]])

    def objective(self, majorant: Majorant, anchor: Array | None) -> Separable:
        """Return a subproblem's objective, given the v of its anchor."""
        q, curvature, slopes = self._q.copy(), self._curvature.copy(), dict(self._slopes)
        surrogates = {}
        for term, surrogate in zip(self.form.terms, majorant.surrogates, strict=True):
            atom: Any = term.argument
            S, pull = convexified(term, surrogate, majorant.anchor)
            if host := self._hosts.get(atom):
                own, factors = atom.inputs.picks
                slopes[host] = slopes[host] + S.slope * abs(factors) * self._unit[own]
                q[own] -= 0.0 if pull is None else pull * factors * self._unit[own]
                continue
            own, sizes = self._places[atom]
            S = surrogates[atom] = S.stretched(1 / sizes)
            if pull is not None:
                signs = np.sign(atom.inputs.picks[1]) if atom in self._bare else 1.0
                q[own] -= signs * atom.repeated(sizes) * pull
            if anchor is not None and S.curvature is not None and S.knee is not None:
                bend = atom.repeated(BEND * S.curvature * (S.knee > 0))
                curvature[own] += bend
                q[own] -= bend * anchor[own]
        pieces = tuple(
            Piece(self._places[a][0], a.group, replace(S, slope=S.slope + slopes[a]))
            for a, S in surrogates.items()
        )
        return replace(self._fixed, q=q, curvature=curvature, surrogates=pieces)

    def solution(self, majorant: Majorant, v: Array, y: Array, name: str, noise: float) -> Solution:
        """`y` has the multipliers of the rows, and `noise` is relative to the largest entry."""
        u = v[: self.form.size]
        x = self.form.scaling.centre + self._unit * u
        multipliers = partial(self._multipliers, majorant, x, y)
        return Solution(x, name, noise * max(norm_inf(u), 1.0) * self._unit, multipliers)

    def _multipliers(self, majorant: Majorant, x: Array, y: Array) -> Multipliers:
        form, ends = self.form, np.cumsum([sizes.size for sizes in self._blocks.values()])
        pairs = zip(self._blocks.items(), np.split(y, ends), strict=False)
        stated = {form.equalities, form.inequalities, *form.atoms}
        known: Multipliers = {key: own / sizes for (key, sizes), own in pairs if key in stated}
        y = np.zeros(len(form.inequalities))
        y[form.bounds.general], known[form.inequalities] = known[form.inequalities], y
        for term, surrogate in zip(form.terms, majorant.surrogates, strict=True):
            pull = convexified(term, surrogate, majorant.anchor)[1]
            if pull is not None and term.argument in known:
                known[term.argument] = known[term.argument] + pull
        return completed(form, majorant, x, known)

    def _added(self, atom: Any, weights: Array) -> Piece | None:
        """Add the linear and quadratic parts of Σ weights·atom, and return the rest."""
        kind, rows = kind_of(atom), atom.inputs
        if kind == "square" and atom in self._bare:
            own, factors = rows.picks[0], rows.picks[1] * self._unit[rows.picks[0]]
            forces = 2 * atom.repeated(weights) * factors
            np.add.at(self._curvature, own, forces * factors)
            np.add.at(self._q, own, forces * rows(self.form.scaling.centre))
            return None
        own, sizes = self._places[atom]
        if kind == "square":
            self._curvature[own] = 2 * atom.repeated(weights) * sizes**2
            return None
        if kind == "huber":
            return Piece(own, 1, Huber(2 * weights * sizes**2, atom.tree.M.value / sizes))
        if kind == "hinge":  # max(e, c) is c + (h + |h|)/2, for h = e − c
            first, weights = len(self.form.equalities) - self.form.size, weights / 2
            self.rows.offset[own.start + first : own.stop + first] -= corner_of(atom) / sizes
            self._q[own] = weights * sizes
        return Piece(own, _group(atom), Surrogate(weights * sizes))


def _is_tall(atom: Any) -> bool:
    M = atom.inputs.matrix
    return kind_of(atom) == "square" and isinstance(M, np.ndarray) and len(M) > M.shape[1]


def _compressed(atom: Any, weights: Array) -> tuple[Any, Array]:
    """Return a loss and its weights. Squares are no more than the columns, up to a constant."""
    if not _is_tall(atom):
        return atom, weights
    rows = atom.inputs.rescaled(atom.repeated(np.sqrt(weights)))
    short = System(rows.matrix, rows.offset).compressed()
    # A triangle's last rows may be mere rounding, which would be scaled up. Mixed, all are alike.
    A, y = (dct(part, axis=0, norm="ortho") for part in (short.A, short.y))
    return Norms(Affine(A, y), 1, 2), np.ones(y.size)


def _equilibrated(matrix: Any, unit: Array) -> Array:
    """Return units that give all the columns one length, and are as large as these on the whole.

    The form's units follow each row's constant, and so vary at random along a time series.
    """
    S, squares = matrix**2, np.ones(unit.size)
    for _ in range(SWEEPS):
        squares = 1 / positive((1 / positive(S @ squares, np.inf)) @ S, np.inf)
    used = squares > 0
    ratio = np.median(unit[used] ** 2 / squares[used]) if used.any() else 0.0
    return positive(np.sqrt(ratio * squares), unit)


def _group(atom: Any) -> int:
    """Return how many inputs share a size."""
    return getattr(atom, "group", 1) if kind_of(atom) != "square" else 1


def _sizes(atom: Any, unit: Array) -> Array:
    """Return how far the inputs of each group typically move."""
    return positive(np.sqrt(np.mean(atom.inputs.reach(unit).reshape(-1, _group(atom)) ** 2, 1)))
