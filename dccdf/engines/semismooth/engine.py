"""The engine for every surrogate: proximal point steps, each by a semismooth Newton method.

A step from v₀ minimises the objective plus ‖v − v₀‖²/2σ. For multipliers y of the rows, its
minimiser is a prox, so its dual is smooth and has no constraints. Newton's method on that dual
needs only the prox's derivative, which is zero wherever an entry is. This is Li, Sun and Toh's
SSNAL.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dccdf.engines.base import Cost, Engine, Settings, SolverError, first_obstacle, general_obstacle
from dccdf.engines.conic.solvers import GRACE
from dccdf.engines.quadratic import kind_of
from dccdf.engines.semismooth.program import Layout, SeparableProgram
from dccdf.linalg.normal_equations import Jacobian
from dccdf.numerics import Array, norm_inf
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Accuracy, Majorant, Solution

#: σ is a level times the size of v over that of the forces on it. These are the first level, the
#: highest that rounding allows, and the least for the entries in which the objective is smooth.
FIRST, HIGHEST, SMOOTH = 1.0, 1e4, 1e3
#: A higher level gains more in a step, which is then harder. After so few Newton steps it is raised
#: by this factor or its square, and after so many the step is begun again at a lower one.
EASY, GROWTH, HARD = 4, 2.5, 30
#: The share of the forces that may be left unbalanced: by an answer, and by a mere step to one.
FINE, ROUGH = 1e-9, 1e-2
#: That is a share of the largest force, or of this many times an entry's own cost.
FAINT = 1e6
#: Forces that vanish are taken to be this share of what the objective suggests.
NEGLIGIBLE = 1e-2
#: The rows are met to this share of the size of v, and the entries resolved to this one.
MET, NOISE = 1e-11, 1e-9
#: A step that is not the last may miss its optimum by this share of its proximal term.
INEXACT = 1e-2
#: A line search ends where the slope is down to this share.
FLATTENED = 0.2
#: The first ridge on Newton's equations, over σ. It rises after a short step, and else falls.
DAMPING = 1e-2
STEPS, RETREATS, SEARCHES = 60, 6, 30
#: About how many Newton steps a subproblem takes, and one with no curvature. Inequalities other
#: than bounds multiply them.
_TYPICAL_STEPS, _LINEAR_STEPS, _CONSTRAINED = 5.0, 20.0, 2.5
#: So do penalties on far more rows than unknowns, as on an image, whose multipliers are not unique.
_DEGENERATE = 15.0


def _is_stencil(atom: Atom) -> bool:
    """Return whether it has kinks, on rows as sparse as differences."""
    return (
        isinstance(atom, Norms)
        and atom.degree == 1
        and 1 < atom.inputs.nonzeros / len(atom.inputs) <= 5
    )


class _Iterate(NamedTuple):
    """Multipliers y, the forces Mᵀy + q, the point w that they lead to, and v, its prox."""

    y: Array
    forces: Array
    w: Array
    v: Array


class SemismoothEngine(Engine):
    """Keeps its multipliers, its level and its last factor from one subproblem to the next."""

    name = "semismooth"

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        arguments = [term.argument for term in form.terms]
        return general_obstacle(form, settings) or first_obstacle(
            (form.has_operators, "an operator"),
            (not all(isinstance(atom, Norms) for atom in arguments), "a penalty not on lengths"),
            (
                not all(kind_of(a) or isinstance(a, Norms) for _, a in form.objective.convex),
                "a loss without a simple prox",
            ),
        )

    @staticmethod
    def cost(form: Form) -> Cost:
        seconds, memory = Layout(form).way()[1]
        lines = form.size + sum(len(rows) for rows in form.blocks if rows.picks is None)
        is_curved = form.ball or any(kind_of(atom) in ("square", "huber") for atom in form.atoms)
        is_curved = is_curved or not all(term.penalty.is_concave for term in form.terms)
        steps = _TYPICAL_STEPS if is_curved else _LINEAR_STEPS
        steps *= _CONSTRAINED if form.ball or form.bounds.general.size else 1
        mapped = sum(len(a.inputs) for a in form.atoms if a.inputs.picks is None and _is_stencil(a))
        steps *= _DEGENERATE if mapped > 1.5 * form.size else 1
        return Cost(steps * (1.5e-4 + 5e-8 * lines + seconds), memory + 300.0 * lines)

    def __init__(self, form: Form, settings: Settings) -> None:
        self._layout = Layout(form)
        self._program = program = SeparableProgram(self._layout)
        self._system: Any = None
        self._v, self._y = np.zeros(program.size), np.zeros(len(program.rows))
        self._level, self._damping = FIRST, DAMPING
        self._jacobian: Jacobian | None = None

    def solve(self, majorant: Majorant) -> Solution:
        program = self._program
        anchor = None if majorant.anchor is None else program.scaled(majorant.anchor.x)
        self._f = f = program.objective(majorant, anchor)
        if self._system is None:
            slacks, kind = program.size - program.form.size, self._layout.way()[0]
            self._system = kind(program.rows.matrix, slacks, f.groups)
        try:
            with np.errstate(all="ignore"):
                self._v, self._y, is_complete = self._minimised(majorant, anchor)
        except SolverError:
            self._y, self._level, self._jacobian = 0 * self._y, FIRST, None
            raise
        solution = program.solution(majorant, self._v, self._y, self.name, NOISE)
        return replace(solution, is_complete=is_complete)

    def _minimised(self, majorant: Majorant, anchor: Array | None) -> tuple[Array, Array, bool]:
        """Return v, y, and whether they were found in time."""
        f, v, y = self._f, self._v if anchor is None else anchor, self._predicted()
        forces = self._system.adjoint(y) + f.q
        force = norm_inf(forces if y.any() else np.append(f.gradient(1 + 0 * v, f.q), forces))
        level, force, retreats = self._level, force or 1.0, 0
        least = NEGLIGIBLE * (sum(majorant.values) / (abs(v).sum() + v.size) or force)
        for index in range(STEPS):
            size = max(norm_inf(v), 1.0)
            steps = np.where(self._program.is_kinked, level, max(level, SMOOTH)) * (size / force)
            is_done = partial(self._is_balanced, v, steps, least, majorant.accuracy, anchor)
            at, count, is_met = self._step(v, y, forces, steps, is_done)
            y, forces, _, new = at
            if time.time() > majorant.deadline + GRACE:
                return new, y, False
            if count == HARD and retreats < RETREATS:
                level, force, retreats = level / 10, max(force, norm_inf(forces)), retreats + 1
                continue
            if count == HARD:
                raise SolverError("Newton's method did not meet the constraints")
            v, done = new, is_done(at)
            if index == retreats:  # the next subproblem begins as this one should have
                self._level = min(level * GROWTH ** (-1 if count > EASY else 1 - done), HIGHEST)
            if done and is_met:
                return v, y, True
            force = max(norm_inf(forces), force / 10)
            level = min(
                level * GROWTH ** (2 if count <= 1 else 1 if count <= EASY else 0.5), HIGHEST
            )
        raise SolverError("the proximal steps did not settle")

    def _predicted(self) -> Array:
        """Return the multipliers that would keep the last answer's zeros under new surrogates."""
        if self._jacobian is None:
            return self._y
        old, system = -self._system.adjoint(self._y), self._system
        change = self._jacobian.times(self._f.groups, self._f.gradient(self._v, old) - old)
        return self._y - system.solve(system.forward(change))

    def _step(
        self, v: Array, y: Array, forces: Array, steps: Array, is_done: Callable
    ) -> tuple[_Iterate, int, bool]:
        """Return where a proximal step ends, its Newton steps, and whether it meets the rows."""
        f, system, met = self._f, self._system, MET * max(norm_inf(v), 1.0)
        shrink = 1 / (1 + steps * f.curvature)
        w, shrunk = (v - steps * forces) * shrink, steps * shrink
        at = _Iterate(y, forces, w, f.prox(w, shrunk))
        for count in range(HARD + 1):
            gradient = system.forward(at.v) + self._program.rows.offset
            if not np.isfinite(residual := norm_inf(gradient)):
                raise SolverError("a value is not finite")
            if residual <= met or count == HARD:
                break
            if count and residual < norm_inf(move := at.v - v):
                gap = gradient @ system.solve(gradient)
                if gap <= INEXACT * move @ (move / steps) and not is_done(at):
                    break
            self._jacobian = f.jacobian(at.w, at.v, shrunk)
            ridge = self._damping * steps.min()
            if not any(system.factor(self._jacobian, ridge * 1e3**k) for k in range(8)):
                raise SolverError("Newton's equations are singular")
            at, share = self._searched(at, gradient, shrunk)
            self._damping = min(max(self._damping / (4 if share >= 1 else share**0.5), 1e-14), 1.0)
        return at, count, residual <= met

    def _searched(self, at: _Iterate, gradient: Array, steps: Array) -> tuple[_Iterate, float]:
        """Go along Newton's direction to about where the dual stops rising, by regula falsi."""
        dy = self._system.solve(gradient)
        push, first = self._system.adjoint(dy), gradient @ dy
        dw, share = steps * push, 1.0
        low, rise, high, fall = 0.0, first, np.inf, 0.0
        for _ in range(SEARCHES):
            v = self._f.prox(w := at.w - share * dw, steps)
            slope, taken = first + push @ (v - at.v), share
            if -FLATTENED * first <= slope <= (0.9 if share == 1 else FLATTENED) * first:
                break
            if slope > 0:
                low, rise, fall = share, slope, fall / 2
            else:
                high, fall, rise = share, slope, rise / (1 + (high < np.inf))
            share = (
                4 * low if high == np.inf else low + (high - low) * max(rise / (rise - fall), 0.1)
            )
        if taken > 1e12:
            raise SolverError("the constraints seem to have no solution")
        return _Iterate(at.y + taken * dy, at.forces + taken * push, w, v), taken

    def _is_balanced(
        self,
        old: Array,
        steps: Array,
        least: float,
        accuracy: Accuracy,
        anchor: Array | None,
        at: _Iterate,
    ) -> bool:
        """Return whether a step was the last. While a penalty's entries move, more is to follow."""
        moved = 0.0
        for own, *_ in self._f.surrogates:
            if anchor is not None:
                start = anchor[own]
                moved = max(moved, norm_inf(at.v[own] - start) / max(norm_inf(start), 1.0))
        shares = {Accuracy.ROUGH: ROUGH, Accuracy.FULL: FINE}
        share = shares.get(accuracy, min(max(moved**1.25, FINE), ROUGH))
        allowed = share * np.minimum(max(norm_inf(at.forces), least), self._program.costs * FAINT)
        return bool((abs(at.v - old) <= steps * allowed).all())
