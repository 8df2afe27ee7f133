"""The engine for proxes with Jacobians: the proximal point method, by semismooth Newton.

`program` writes the subproblem as  minimise φ(v) subject to Mv + offset = 0,  with a separable φ.
The proximal point method repeats

    vₖ₊₁ = argmin  φ(v) + Σ (vⱼ − vₖⱼ)²/(2σⱼ)  subject to the same rows,

until (vₖ₊₁ − vₖ)/σ, by which vₖ₊₁ misses the optimality conditions, is small. `newton` takes each
step. A larger σ needs fewer proximal steps, but more Newton steps in each. So it is adapted to
their number, through a dimensionless *level*:

    σ = level · (the size of v) / (the size of the slopes q + Mᵀy).

X. Li, D. Sun and K.-C. Toh (2018), A highly efficient semismooth Newton augmented Lagrangian method
for solving Lasso problems.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from dccdf.engines.base import OPERATOR_REFUSAL, Cost, Settings, SolverError, Specialist, lacking
from dccdf.engines.resources import MIN_SOLVER_SECONDS
from dccdf.engines.semismooth.cost import cheapest_equations, cost
from dccdf.engines.semismooth.newton import MAX_NEWTON_STEPS, DualNewton, Iterate
from dccdf.engines.semismooth.program import Objective, SlackProgram
from dccdf.numerics import Array, norm_inf
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.subproblem import Accuracy, Majorant, Solution
from dccdf.tolerances import (
    FAINT_COST_TOL,
    ROUGH_STATIONARITY_TOL,
    SEMISMOOTH_NOISE,
    STATIONARITY_TOL,
)

#: The highest level. The prox's argument is then 10⁴ times its value, which costs four digits.
MAX_LEVEL = 1e4
#: The least level for an entry in which φ is smooth. A long step there is no harder for Newton.
SMOOTH_LEVEL = 1e3
#: After a step of at most EASY_STEPS Newton steps the level is multiplied by GROWTH. After a
#: harder one it is multiplied by √GROWTH.
GROWTH = 2.5
EASY_STEPS = 4
#: How often a step that is too hard is begun again, at a tenth of the level.
MAX_RETREATS = 6
#: The level is at its highest after about 20 proximal steps, and few should follow.
MAX_PROXIMAL_STEPS = 60
#: Slopes that vanish count as MIN_SLOPE·(the penalties' value)/Σ(|vⱼ| + 1), so that the test
#: for stationarity can be met.
MIN_SLOPE = 1e-2


class SemismoothEngine(Specialist):
    """Keeps its multipliers, its level and its last factor from one subproblem to the next."""

    name = "semismooth"
    solves_loosely = True

    @staticmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        if splitting.form.has_operators:
            return OPERATOR_REFUSAL
        return lacking("prox_jacobian", splitting.functions)

    @staticmethod
    def cost(splitting: Splitting) -> Cost:
        return cost(splitting)

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting
        self._program = program = SlackProgram(splitting)
        self._v, self._y = np.zeros(program.size), np.zeros(len(program.rows))
        self._level = 1.0
        #: How many subproblems in a row have asked for `Accuracy.ADAPTIVE`.
        self._adaptive_count = 0
        self._objective = program.objective(splitting, None)
        # Which entries form groups is the same in every Jacobian.
        jacobian = self._objective.p.prox_jacobian(self._v, np.ones(program.size))
        groups = [blocks.entries for blocks in jacobian.radial]
        kind, slacks = cheapest_equations(splitting)[0], program.size - splitting.form.size
        self._newton = DualNewton(kind(program.rows.matrix, slacks, groups), program.rows.offset)

    def solve(self, majorant: Majorant) -> Solution:
        program, subproblem = self._program, self._splitting.at(majorant)
        anchor = None if majorant.anchor is None else program.point(majorant.anchor.x)
        objective = program.objective(subproblem, anchor)
        is_adaptive = majorant.accuracy is Accuracy.ADAPTIVE
        self._adaptive_count = self._adaptive_count + 1 if is_adaptive else 0
        try:
            with np.errstate(all="ignore"):
                end, is_complete = self._minimise(objective, majorant, anchor)
        except SolverError:
            self._y, self._level, self._newton.jacobian = 0 * self._y, 1.0, None
            raise
        self._v, self._y, self._objective = end.v, end.y, objective
        solution = program.solution(subproblem, end.v, end.y, self.name, SEMISMOOTH_NOISE)
        return solution if is_complete else replace(solution, is_complete=False, magnitudes=None)

    def _minimise(
        self, objective: Objective, majorant: Majorant, anchor: Array | None
    ) -> tuple[Iterate, bool]:
        """Return the last iterate, and whether it converged before the deadline."""
        v, y = self._v if anchor is None else anchor, self._predicted_multipliers(objective)
        slopes = self._newton.equations.adjoint(y) + objective.q
        slope_size = norm_inf(slopes) or norm_inf(objective.changing_gradient(1 + 0 * v)) or 1.0
        least_slope = MIN_SLOPE * (sum(majorant.values) / (abs(v).sum() + v.size) or slope_size)
        level, retreats = self._level, 0
        for index in range(MAX_PROXIMAL_STEPS):
            levels = np.where(self._program.is_kinked, level, max(level, SMOOTH_LEVEL))
            sigma = levels * (max(norm_inf(v), 1.0) / slope_size)
            is_last = partial(self._is_stationary, v, sigma, least_slope, majorant.accuracy, anchor)
            end, newton_steps, meets_rows = self._newton.step(
                objective, v, sigma, y, slopes, is_last
            )
            y, slopes = end.y, end.slopes
            if time.time() > majorant.deadline + MIN_SOLVER_SECONDS:
                return end, False
            if newton_steps == MAX_NEWTON_STEPS and not meets_rows:
                if retreats == MAX_RETREATS:
                    raise SolverError("Newton's method did not meet the constraints")
                level, retreats = level / 10, retreats + 1
                slope_size = max(slope_size, norm_inf(slopes))
                continue
            is_stationary = is_last(end)
            if index == retreats:  # the first step that succeeded
                self._level = _next_first_level(level, newton_steps, is_stationary)
            if is_stationary and meets_rows:
                return end, True
            v, slope_size = end.v, max(norm_inf(slopes), slope_size / 10)
            level = _next_level(level, newton_steps)
        raise SolverError("the proximal steps did not settle")

    def _predicted_multipliers(self, objective: Objective) -> Array:
        """Return the multipliers that would keep the last answer's zeros under a new objective.

        That is one Newton step for the change of the gradient, with the last factorisation.
        """
        jacobian, equations = self._newton.jacobian, self._newton.equations
        if jacobian is None:
            return self._y
        change = objective.changing_gradient(self._v) - self._objective.changing_gradient(self._v)
        return self._y - equations.solve(equations.forward(jacobian.times(change)))

    def _is_stationary(
        self,
        start: Array,
        sigma: Array,
        least_slope: float,
        accuracy: Accuracy,
        anchor: Array | None,
        end: Iterate,
    ) -> bool:
        """Return whether |vⱼ − startⱼ|/σⱼ ≤ tol·(the largest slope), for every entry."""
        tol = self._tolerance(accuracy, anchor, end.v)
        # An entry with a faint linear cost gets a tighter bound, or that cost could hide a
        # direction in which the objective is unbounded.
        sizes = self._program.costs * (FAINT_COST_TOL / STATIONARITY_TOL)
        sizes = np.minimum(sizes, max(norm_inf(end.slopes), least_slope))
        return bool((abs(end.v - start) <= tol * sigma * sizes).all())

    def _tolerance(self, accuracy: Accuracy, anchor: Array | None, v: Array) -> float:
        """Return the relative error allowed. While the penalties' entries move, DCA will go on."""
        if accuracy is Accuracy.ROUGH:
            return ROUGH_STATIONARITY_TOL
        if accuracy is Accuracy.FULL or anchor is None:
            return STATIONARITY_TOL
        moves = (
            norm_inf(v[entries] - anchor[entries]) / max(norm_inf(anchor[entries]), 1.0)
            for entries in self._program.penalised.values()
        )
        # With a power above 1, the error falls faster than DCA's steps do. The errors also have to
        # have a finite sum, or DCA itself might take the place of the proximal steps, and crawl.
        tol = min(max(moves, default=0.0) ** 1.25, ROUGH_STATIONARITY_TOL / self._adaptive_count**2)
        return max(tol, STATIONARITY_TOL)


def _next_level(level: float, newton_steps: int) -> float:
    """Return the level of the next proximal step."""
    return min(level * (GROWTH if newton_steps <= EASY_STEPS else GROWTH**0.5), MAX_LEVEL)


def _next_first_level(level: float, newton_steps: int, was_enough: bool) -> float:
    """Return the next subproblem's first level, given how this one's first step went."""
    if newton_steps > EASY_STEPS:
        return level / GROWTH
    return level if was_enough else min(level * GROWTH, MAX_LEVEL)
