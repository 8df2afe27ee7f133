"""The engine for one block of data, in a squared loss, a ball or equalities, and any surrogate.

This is ADMM in its Douglas–Rachford form: shrink, fit the data, repeat. Halpern's averaging, with
restarts that rebalance the step, keeps the convergence linear on the ℓ1 problems, where plain
ADMM crawls.
"""

import time
from functools import partial
from typing import Any

import numpy as np

from dccdf.engines.base import (
    Cost,
    Engine,
    Settings,
    SolverError,
    first_obstacle,
    general_obstacle,
)
from dccdf.engines.multipliers import completed
from dccdf.engines.projection import Projection, can_factorise
from dccdf.numerics import Array, norm_inf, positive
from dccdf.problem.affine import scaled, stack
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form
from dccdf.problem.least_squares import System
from dccdf.problem.subproblem import Majorant, Multipliers, Solution

#: The most iterations that an answer may take. It ends at a tenth of the data's precision.
ITERATIONS = 50_000
#: For a mere step towards one: the relative distance of the sparse and the fitted point at which
#: it ends, and the most iterations.
ROUGH = (1e-3, 60)
#: Restart once the distance has fallen to this share, or the epoch is this share of the solve.
PROGRESS, LONG = 0.2, 0.3
#: The first step shrinks a typical entry by this share of the largest.
FIRST_STEP = 0.1
_TYPICAL_STEPS = 120


class AdmmEngine(Engine):
    """Keeps its primal and dual points from one subproblem to the next.

    Its variable z is x from the centre, in the units in which the penalties see it.
    """

    name = "admm"
    #: It gives up after this many times its `cost`.
    allowance = np.inf

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        if reason := general_obstacle(form, settings):
            return reason
        arguments: list[Any] = [term.argument for term in form.terms]
        if not (arguments and all(isinstance(a, Norms) and form.is_bare(a) for a in arguments)):
            return "a model whose penalties are not on the variables' own entries or groups"
        uses = sum(np.bincount(a.inputs.picks[0], minlength=form.size) for a in arguments)
        bounded = np.isfinite(form.bounds.lower) | np.isfinite(form.bounds.upper)
        losses = [atom for _, atom in form.objective.convex]
        return first_obstacle(
            (settings.surrogate == "dc", "surrogate='dc'"),
            (norm_inf(uses) > 1, "two penalties on one entry"),
            (form.bounds.general.size, "constraints other than bounds"),
            (
                any(a.group > 1 and bounded[a.inputs.picks[0]].any() for a in arguments),
                "bounded groups",
            ),
            (
                not all(isinstance(atom, Norms) and atom.degree == 2 for atom in losses)
                or form.objective.affine.reach(form.scaling.unit).any(),
                "a loss that is not a sum of squares",
            ),
            (
                bool(losses) + bool(form.ball) + bool(len(form.equalities)) != 1,
                "constraints or losses beside the one block of data",
            ),
        )

    @staticmethod
    def cost(form: Form) -> Cost:
        blocks = [rows for rows in form.blocks if rows.picks is None]
        products = 1 if all(can_factorise(rows.matrix) for rows in blocks) else 10
        entries = sum(np.prod(r.matrix.shape) if products == 1 else r.nonzeros for r in blocks)
        each = 4e-5 + (3e-10 if products == 1 else 2e-9) * entries + 2e-8 * form.size
        return Cost(_TYPICAL_STEPS * products * each, 40.0 * entries)

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, (centre, unit) = form, form.scaling
        self._terms: list[Any] = [term.argument for term in form.terms]
        self._unit = unit / form.terms[0].size
        for atom in self._terms:
            self._unit[atom.inputs.picks[0]] = 1 / positive(abs(atom.inputs.picks[1]))
        columns = [atom.inputs.picks[0] for atom in self._terms]
        self._columns = [c if (np.diff(c) != 1).any() else slice(c[0], c[-1] + 1) for c in columns]
        box = [(bound - centre) / self._unit for bound in form.bounds[:2]]
        self._box = box if np.isfinite(box).any() else None

        losses: Any = form.objective.convex
        #: Each block's key among the multipliers, and its rows' factors.
        self._blocks = [(a, a.repeated(np.sqrt(2 * C.T @ np.ones(1)))) for C, a in losses]
        self._noise = None if losses else form.ball[1] if form.ball else 0.0
        if form.ball:
            self._blocks = [(form.ball[0], np.ones(len(form.ball[0].inputs)))]
        elif not losses:
            self._blocks = [(form.equalities, 1 / positive(form.equalities.reach(self._unit)))]
        rows = stack([getattr(key, "inputs", key) for key, _ in self._blocks], form.size)
        factors = np.concatenate([factors for _, factors in self._blocks])
        fit = System(scaled(rows.matrix, factors, self._unit), -factors * rows(centre))
        self._project = Projection(fit, self._noise, form.precision)
        self._size = _largest_entry(fit) or form.terms[0].size
        # The dual point and the step are kept relative to the surrogates' steepness.
        self._z, self._dual = np.zeros((2, form.size))

    def solve(self, majorant: Majorant) -> Solution:
        form, anchor, reach = self._form, majorant.anchor, FIRST_STEP * self._size
        if anchor is not None and self._is_free(majorant):
            return Solution(anchor.x, self.name, 0 * anchor.x, dict)
        tolerance, limit = ROUGH if majorant.rough else (form.precision / 10, ITERATIONS)
        zeros = [np.zeros(atom.size) for atom in self._terms]
        rises = [
            norm_inf(S(t + reach) - S(t)) for S, t in zip(majorant.surrogates, zeros, strict=True)
        ]
        steepness = (max(rises) or form.loss_size) / reach or 1.0
        shrink = partial(self._shrink, majorant)
        step, z, dual = reach / steepness, self._z, self._dual * steepness
        origin = v = z + step * dual
        epoch, first, distance = 0, np.inf, 1.0
        for count in range(1, limit + 1):
            z, last_step = shrink(v, step), step
            move = self._project(2 * z - v, step, max(min(distance, 1.0), tolerance) / 100) - z
            distance = float(np.linalg.norm(move) / np.maximum(np.linalg.norm(z), self._size))
            if not distance > tolerance or time.time() > majorant.deadline:
                break
            if count > self.allowance * _TYPICAL_STEPS:
                self._z, self._dual = z, (v - z) / step / steepness
                raise SolverError("it converges slowly")
            epoch += 1
            first = distance if epoch == 1 else first
            if epoch > 1 and (distance <= PROGRESS * first or epoch >= max(LONG * count, 10)):
                last_z, z = shrink(origin, step), shrink(v + move, step)
                last_dual, dual = (origin - last_z) / step, (v + move - z) / step
                step = _rebalanced(step, z - last_z, dual - last_dual)
                origin = v = z + step * dual
                epoch = 0
            else:
                v = (origin + epoch * (v + 2 * move)) / (epoch + 1)
        if not np.isfinite(distance):
            raise SolverError("a value is not finite")
        self._z = shrink(v, step)
        self._dual = (v - self._z) / step / steepness
        x = form.scaling.centre + self._unit * self._z
        noise = 0.0 if majorant.rough else 10 * tolerance * max(norm_inf(self._z), self._size)
        y = self._project.multipliers(last_step)
        multipliers = partial(self._multipliers, majorant, x, y)
        is_complete = not majorant.rough and time.time() <= majorant.deadline
        return Solution(x, self.name, noise * self._unit, multipliers, is_complete)

    def _shrink(self, majorant: Majorant, v: Array, step: float) -> Array:
        """Return the prox of the surrogates and the bounds."""
        z = v.copy()
        for atom, own, surrogate in zip(
            self._terms, self._columns, majorant.surrogates, strict=True
        ):
            if atom.group == 1:
                z[own] = np.copysign(surrogate.prox(abs(v[own]), step), v[own])
            else:
                lengths = atom.lengths(v[own])
                z[own] *= atom.repeated(surrogate.prox(lengths, step) / positive(lengths))
        return np.clip(z, *self._box) if self._box else z

    def _is_free(self, majorant: Majorant) -> bool:
        """Return whether the anchor is feasible and costs nothing, so that no point is better."""
        anchor = majorant.anchor
        if anchor is None or self._noise is None or anchor.violation > anchor.tolerance / 10:
            return False
        pairs = zip(majorant.surrogates, anchor.magnitudes, strict=True)
        return all((S(t) == S(0 * t)).all() for S, t in pairs)

    def _multipliers(self, majorant: Majorant, x: Array, y: Array) -> Multipliers:
        parts = np.split(y, np.cumsum([factors.size for _, factors in self._blocks]))
        known = {
            key: factors * own for (key, factors), own in zip(self._blocks, parts, strict=False)
        }
        return completed(self._form, majorant, x, known)


def _largest_entry(fit: System) -> float:
    """Return that of the best multiple of Aᵀy."""
    direction = fit.adjoint @ (fit.y / fit.norm)
    image = float(np.linalg.norm(fit.A @ direction))
    return image and fit.norm * norm_inf(direction) * float(np.linalg.norm(direction) / image) ** 2


def _rebalanced(step: float, primal_move: Array, dual_move: Array) -> float:
    """Move the step, by at most a factor of ten, towards that at which both move equally far."""
    primal, dual = np.linalg.norm(primal_move), step * np.linalg.norm(dual_move)
    return step * float(np.clip(np.sqrt(primal / dual), 0.1, 10)) if primal and dual else step
