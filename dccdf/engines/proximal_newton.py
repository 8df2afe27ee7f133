"""The engine for a logistic or Poisson loss: Newton's method, with quadratic programs for steps.

It takes a fraction of an exponential-cone solver's time, and its zeros are exact.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit

from dccdf.engines.active_set.engine import ActiveSetEngine
from dccdf.engines.admm import AdmmEngine
from dccdf.engines.base import Cost, Engine, Settings, SolverError, ranked
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.engines.simplex import InteriorPoint
from dccdf.linalg.affine import Affine, scaled
from dccdf.numerics import Array
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Multipliers, Solution

#: A step that promises less than this share of the loss's weights and curvature is the last, as
#: the next would promise about its square: for an answer, and for a mere step towards one.
FINE, ROUGH = 1e-11, 1e-4
#: A row's curvature is at least this share of its slope. Else a row that is far on the wrong side
#: would get a target too large for the quadratic program to resolve the others.
LEAST_CURVATURE = 1e-3
#: A larger slope would overflow in the quadratic program.
STEEPEST = 1e100
STEPS, HALVINGS = 100, 40
#: What solves a step, and about how many steps a subproblem takes.
_INNER, _TYPICAL_STEPS = (ActiveSetEngine, AdmmEngine, SemismoothEngine, InteriorPoint), 3


class NewtonEngine(Engine):
    """Solves each subproblem from its anchor."""

    name = "newton"

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        others = [atom for _, atom in form.objective.convex if not _is_smooth(atom)]
        if len(others) != len(form.objective.convex) - 1 or form.ball:
            return "a model without one logistic or exponential loss, or with a noise ball"
        if settings.surrogate == "dc" or form.has_operators:
            return "surrogate='dc', or an operator"
        inner = _quadratic_model(form, form.scaling.centre)[0]
        return SemismoothEngine.refusal(inner, settings)

    @staticmethod
    def cost(form: Form) -> Cost:
        inner = _quadratic_model(form, form.scaling.centre)[0]
        engines = ranked(_INNER, inner, Settings())[0] or [InteriorPoint]
        seconds, memory = engines[0].cost(inner)
        return Cost(min(_TYPICAL_STEPS * seconds, InteriorPoint.cost(inner).seconds), memory)

    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, self._settings = form, settings
        self._inner = ranked(_INNER, _quadratic_model(form, form.scaling.centre)[0], settings)[0][0]

    def solve(self, majorant: Majorant) -> Solution:
        form = self._form
        C, smooth = next(pair for pair in form.objective.convex if _is_smooth(pair[1]))

        def merit(x: Array) -> float:
            return majorant.objective(form.terms, form.point(x))

        start = majorant.anchor or form.point(form.scaling.centre)
        x, before = start.x, merit(start.x) if start.is_feasible else np.inf
        for _ in range(STEPS):
            inner, squares, roots = _quadratic_model(form, x)
            goal = self._inner(inner, self._settings).solve(replace(majorant, anchor=None))
            step = goal.x - x
            promise = np.linalg.norm(squares.inputs.matrix @ step) ** 2
            if promise <= (ROUGH if majorant.rough else FINE) * (C.sum() + roots @ roots):
                multipliers = partial(_renamed, goal, squares, smooth, roots)
                return replace(goal, multipliers=multipliers)
            for share in 0.5 ** np.arange(HALVINGS):
                if (after := merit(x + share * step)) <= before - share * promise / 4:
                    x, before = x + share * step, after
                    break
            if after != before or time.time() > majorant.deadline:
                break
        raise SolverError("Newton's method did not settle", x)


def _is_smooth(atom: Atom) -> bool:
    """Return whether the atom is the logistic or the exponential function of what is affine."""
    if not (isinstance(atom, Composite) and type(atom.tree) in (cp.logistic, cp.exp)):
        return False
    return atom.parents[0] is atom.tree


def _quadratic_model(form: Form, x: Array) -> tuple[Form, Norms, Array]:
    """Return the form whose squares have the smooth loss's slope and curvature at x.

    With it come the atom of those squares, and the factors of its rows.
    """
    pairs: Any = form.objective.convex
    C, atom = next(pair for pair in pairs if _is_smooth(pair[1]))
    rows, v = atom.inputs, atom.inputs(x)
    with np.errstate(over="ignore"):  # the slope, and the curvature over the slope
        slope, ratio = (np.exp(v), 1.0) if type(atom.tree) is cp.exp else (expit(v), expit(-v))
    ratio = np.maximum(ratio, LEAST_CURVATURE)
    roots = np.sqrt(C.T @ np.ones(1) * np.minimum(slope, STEEPEST) * ratio)
    squares = Norms(
        Affine(scaled(rows.matrix, roots), roots * (rows.offset - v + 1 / ratio)), v.size, 2
    )
    others = tuple(pair for pair in form.objective.convex if pair[1] is not atom)
    objective = replace(form.objective, convex=(*others, (np.full((1, 1), 0.5), squares)))
    return replace(form, objective=objective), squares, roots


def _renamed(solution: Solution, squares: Norms, smooth: Any, roots: Array) -> Multipliers:
    multipliers = solution.multipliers()
    multipliers[smooth] = roots * multipliers.pop(squares)
    return multipliers
