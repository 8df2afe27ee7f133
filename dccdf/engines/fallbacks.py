"""Solve each subproblem with the first engine that can, and go on to the next when one cannot.

An engine is passed over when it fails, when its answer is infeasible or fails the check, and when
it is slow. One rule says what slow means. A subproblem has a *budget*, which is a multiple of what
the next engine would take. An engine whose work cannot be foreseen counts it as it goes, and yields
once the budget is spent. So a wrong choice costs only a bounded factor.

An answer is then *polished*: what is zero within its error is set to zero exactly.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dccdf.engines.admm.engine import AdmmEngine
from dccdf.engines.base import Engine, InfeasibleError, Settings, SolverError
from dccdf.engines.choice import choose
from dccdf.engines.conic.engine import ConicEngine
from dccdf.numerics import Array
from dccdf.problem.form import Form, Point, Scaling
from dccdf.problem.polish import Polisher
from dccdf.problem.scaling import stretched, zoomed
from dccdf.problem.splitting.translation import split
from dccdf.problem.subproblem import Majorant, Solution

#: budget = BUDGET_FACTOR × the next engine's cost. That cost is a warm solve's, and the next engine
#: would start cold.
BUDGET_FACTOR = 2.5
#: An engine that has failed on MAX_FAILURES subproblems in a row is only a delay, and is skipped.
MAX_FAILURES = 3
#: The nominal seconds that the driver spends on a step, besides the engine.
DRIVER_SECONDS = 5e-4


@dataclass(eq=False)
class _Fallback:
    """An engine, which is made when it is first needed."""

    label: str
    make: Callable[[], Engine]
    budget: float = np.inf
    engine: Engine | None = None
    failures: int = 0


class Fallbacks:
    """Solves one form's subproblems. `log` is told of each engine that is passed over."""

    def __init__(self, form: Form, settings: Settings, log: Callable[[str], object]) -> None:
        self.form, self._settings, self._log = form, settings, log
        self._polish = Polisher(form)
        #: The latest point of any kind, around which CVXPY's subproblem can be scaled anew.
        self._x = form.scaling.centre
        #: Where engines gave up on the latest subproblem.
        self.abandoned: list[Array] = []

        candidates = choose(form, settings)
        #: The nominal seconds of a step, with all that the driver does for it.
        self.cost = DRIVER_SECONDS + candidates[0].seconds
        self._chain = [_Fallback(candidate.name, candidate.make) for candidate in candidates]
        if settings.engine == "auto":  # an engine that the caller names is not hurried
            for fallback, successor in zip(self._chain, candidates[1:], strict=False):
                fallback.budget = BUDGET_FACTOR * successor.seconds
        names = [candidate.name for candidate in candidates]
        self._has_conic = ConicEngine.name in names
        if self._has_conic:
            self._chain += self._conic_variants()
        elif AdmmEngine.name in names:
            self._chain.append(_Fallback("admm, to more digits", self._finer_admm))
        self._current = self._chain[0]

    @property
    def solves_loosely(self) -> bool:
        """Whether the engine that gave the last answer may have solved loosely."""
        return self._current.engine is not None and self._current.engine.solves_loosely

    def solve(
        self, majorant: Majorant, proves: Callable[[Solution], bool]
    ) -> tuple[Point, Solution]:
        """Return the minimiser, or raise `SolverError` if every engine fails.

        An `InfeasibleError` is passed on if `proves` accepts its proof, or if two engines claim it.
        """
        reasons, unproved_claims, self.abandoned = [], 0, []
        able = [fallback for fallback in self._chain if fallback.failures < MAX_FAILURES]
        for fallback in able or self._chain[-1:]:
            self._current = fallback
            try:
                point, solution = self._attempt(fallback, majorant)
            except InfeasibleError as error:
                # A search over integers leaves no proof, so it is made twice, scaled differently.
                unproved_claims += error.proof is None
                if unproved_claims > 1 or (error.proof is not None and proves(error.proof)):
                    raise
                reason = "it found no feasible point, and no proof of that"
                reasons.append(self._note_failure(reason, error.x))
            except SolverError as error:
                reasons.append(self._note_failure(str(error), error.x))
                if error.x is not None:
                    self.abandoned.append(error.x)
            else:
                fallback.failures, self._x = 0, point.x
                return point, solution
            if time.time() > majorant.deadline:
                break
        raise SolverError("; ".join(dict.fromkeys(reasons)))

    def solve_stretched(self, majorant: Majorant, x: Array, units: Array) -> Solution | None:
        """Solve through CVXPY, around x and in these larger units. Return None if that fails.

        The check asks for this where a faint cost may have been overlooked. A model that CVXPY
        cannot take then gets a `SolverError`.
        """
        if not self._has_conic:
            raise SolverError("a linear cost is too faint for the first-order engine")
        engine = ConicEngine(self.form, self._settings, stretched(self.form, x, units))
        try:
            return engine.solve(majorant)
        except SolverError:
            return None

    def reject(self, reason: str, x: Array) -> bool:
        """Give up the engine that gave the last answer, and return whether another is left."""
        self._note_failure(reason, x)
        later = self._chain[self._chain.index(self._current) + 1 :]
        self._chain = later or self._chain
        return bool(later)

    def polished(self, point: Point) -> Point:
        """Return the point with exact zeros, if it is not yet polished."""
        if point.noise is None:
            return point
        return replace(self._polish(point.x, point.noise), solver=point.solver)

    def with_zeros(self, x: Array, noise: Array) -> Array:
        """Return x with exact zeros in place of what is below the noise."""
        return self._polish(x, noise).x

    def _attempt(self, fallback: _Fallback, majorant: Majorant) -> tuple[Point, Solution]:
        fallback.engine = fallback.engine or fallback.make()
        solution = fallback.engine.solve(replace(majorant, budget=fallback.budget))
        # The polish can wait, unless the step may be the only one, or a penalty is infinitely steep
        # at 0 and so needs the zeros in x itself.
        can_wait = majorant.rough or (majorant.anchor is not None and not self.form.has_poles)
        if can_wait and solution.magnitudes is not None:
            point = self._unpolished(solution)
        else:
            point = self._polish(solution.x, solution.noise)
        if solution.is_complete and not point.violation <= point.tolerance:
            raise SolverError(f"its answer violates a constraint by {point.violation:.0e}")
        if solution.is_complete and not point.is_feasible:
            raise SolverError("the objective is infinite or undefined at its answer")
        return replace(point, solver=solution.solver), solution

    def _unpolished(self, solution: Solution) -> Point:
        """Return the point with the engine's own magnitudes, whose zeros are exact."""
        form = self.form
        point = form.point(form.bounds.clip(solution.x), solution.magnitudes)
        if solution.is_complete:
            return replace(point, noise=solution.noise)
        # An estimate's magnitudes are far from those of x. It counts as infeasible, which keeps
        # its objective from being compared with another point's.
        violation = max(point.violation, 2 * form.tolerance)
        return replace(point, violation=violation, noise=solution.noise, is_estimate=True)

    def _conic_variants(self) -> list[_Fallback]:
        """Return the other ways in which CVXPY may succeed, where its first has failed."""
        form = self.form
        conic = partial(ConicEngine, form, self._settings)

        def rescaled() -> Engine:
            return conic(scaling=zoomed(form, form.scaling, self._x))

        def unscaled() -> Engine:
            return conic(scaling=Scaling(self._x, np.ones(form.size)))

        ranks = (1, 2) if self._settings.solver is None else ()
        return [
            _Fallback("cvxpy, rescaled", rescaled),
            *(_Fallback("cvxpy, with another solver", partial(conic, rank=rank)) for rank in ranks),
            _Fallback("cvxpy, unscaled", unscaled),
        ]

    def _finer_admm(self) -> Engine:
        form = self.form
        finer = replace(form, precision=form.precision / 100, tolerance=form.tolerance / 10)
        return AdmmEngine(split(finer))

    def _note_failure(self, reason: str, x: Array | None) -> str:
        self._current.failures += 1
        if x is not None:
            self._x = x
        self._log(f"fallback from {self._current.label}: {reason}")
        return f"{self._current.label}: {reason}"
