"""Choose the engine, and go on to another way of solving when one fails or its answer does."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from dccdf.cvxpy_api import OperatorProduct
from dccdf.engines.active_set.engine import ActiveSetEngine
from dccdf.engines.admm import AdmmEngine, capacity
from dccdf.engines.base import Engine, InfeasibleError, Settings, SolverError, ranked
from dccdf.engines.conic.engine import ConicEngine
from dccdf.engines.proximal_newton import NewtonEngine
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.engines.simplex import InteriorPoint, Simplex
from dccdf.expressions import brief
from dccdf.numerics import Array
from dccdf.problem.form import Form, Point, Scaling
from dccdf.problem.polish import Polisher
from dccdf.problem.scaling import stretched, zoomed
from dccdf.problem.subproblem import Majorant, Solution

ENGINES = (
    ActiveSetEngine,
    AdmmEngine,
    SemismoothEngine,
    NewtonEngine,
    Simplex,
    InteriorPoint,
    ConicEngine,
)
#: The values of `engine=`.
NAMES = ("auto", "cvxpy", "active_set", "admm")
#: After this many failures in a row, an engine is only a delay.
PATIENCE = 3
#: ADMM is quick on sparse solutions and crawls on dense ones. It yields a subproblem once it has
#: spent this many times the next engine's cost.
OVERRUN = 2.5
#: In a large problem, an engine that is this many times slower than ADMM is no fallback.
HOPELESS = 50.0
#: The seconds that the driver spends on a step, besides the engine.
STEP = 5e-4


def choose(form: Form, settings: Settings) -> list[type[Engine]]:
    """Return the engines to try in turn, or raise `ValueError` if the one asked for refuses."""
    able, refusals = ranked(ENGINES, form, settings)
    if settings.solver is not None and not ConicEngine.refusal(form, settings):
        able = [ConicEngine]  # the limit on memory is only on what we choose
    reasons = {name: f"engine={name!r} cannot take {refusals.get(name)}" for name in NAMES[1:]}
    operators = [node for node in form.sources.values() if isinstance(node, OperatorProduct)]
    if not able and operators:
        raise ValueError(
            f"{brief(operators[0])} needs engine='admm', which cannot take {refusals['admm']}. "
            "That engine takes penalties on entries, groups and singular values; squared, Huber, "
            "ℓ1, hinge and norm losses; linear constraints; balls of a positive radius; and no "
            "solver=. Anything else needs a matrix in place of the operator."
        )
    if not able:
        raise ValueError(f"No engine takes this problem: {'; '.join(reasons.values())}.")
    if able[0] is AdmmEngine and settings.engine == "auto" and capacity.is_large(form):
        limit = HOPELESS * AdmmEngine.cost(form).seconds
        able = [engine for engine in able if engine.cost(form).seconds <= limit]
    if settings.engine == "auto":
        return able[: able.index(ConicEngine) + 1] if ConicEngine in able else able
    asked = [engine for engine in able if engine.name == settings.engine]
    if not asked:
        other = next((engine.name for engine in able if engine.name in NAMES), "auto")
        raise ValueError(f"{reasons[settings.engine]}. Use engine={other!r}.")
    return asked + [ConicEngine] * (ConicEngine in able and ConicEngine not in asked)


def is_large(form: Form, settings: Settings) -> bool:
    """Return whether a problem has many unknowns, and goes to the first-order engine."""
    return capacity.is_large(form) and choose(form, settings)[0] is AdmmEngine


def _made(kind: type[Engine], other: type[Engine] | None, settings: Settings, form: Form) -> Engine:
    engine = kind(form, settings)
    if other is not None and isinstance(engine, AdmmEngine):
        engine.allowance = OVERRUN * other.cost(form).seconds
    return engine


@dataclass
class _Way:
    """An engine that is made when it is first needed."""

    label: str
    make: Callable[[Form], Engine]
    engine: Engine | None = None
    failures: int = 0


class Fallbacks:
    """Solves one form's subproblems, each by the first way that gives a feasible point."""

    def __init__(self, form: Form, settings: Settings, log: Callable[[str], object]) -> None:
        self.form, self._log, self._polish = form, log, Polisher(form)
        #: The latest point of any kind, around which to take a closer look.
        self._x = form.scaling.centre
        #: Where engines gave up on the latest subproblem.
        self.abandoned: list[Array] = []
        engines = choose(form, settings)
        #: About how many seconds a step takes, with all that the driver does for it.
        self.cost = STEP + engines[0].cost(form).seconds
        self._settings, self._has_conic = settings, ConicEngine in engines
        nexts = engines[1:] if settings.engine == "auto" else []
        self._ways = [
            _Way(engine.name, partial(_made, engine, other, settings))
            for engine, other in zip_longest(engines, nexts)
        ]
        if ConicEngine in engines:
            conic = partial(ConicEngine, settings=settings)
            self._ways.append(
                _Way(
                    "cvxpy, rescaled",
                    lambda f: conic(f, scaling=zoomed(form, form.scaling, self._x)),
                )
            )
            for rank in (1, 2) if settings.solver is None else ():
                self._ways.append(_Way("cvxpy, with another solver", partial(conic, rank=rank)))
            self._ways.append(
                _Way(
                    "cvxpy, unscaled",
                    lambda f: conic(f, scaling=Scaling(self._x, np.ones(form.size))),
                )
            )
        elif AdmmEngine in engines:
            finer = replace(form, precision=form.precision / 100, tolerance=form.tolerance / 10)
            self._ways.append(_Way("admm, to more digits", lambda _: AdmmEngine(finer, settings)))
        self._used = self._ways[0]

    def solve(
        self, majorant: Majorant, proves: Callable[[Solution], bool]
    ) -> tuple[Point, Solution]:
        """Return the minimiser or its draft. Only an `InfeasibleError` that stands is raised."""
        reasons, claims, self.abandoned = [], 0, []
        for way in [way for way in self._ways if way.failures < PATIENCE] or self._ways[-1:]:
            self._used = way
            try:
                point, solution = self._attempt(way, majorant)
            except InfeasibleError as error:
                # A search over integers leaves no proof, so it is made twice, scaled differently.
                claims += error.proof is None
                if claims > 1 or (error.proof is not None and proves(error.proof)):
                    raise
                reasons.append(
                    self._failed("it found no feasible point, and no proof of that", error.x)
                )
            except SolverError as error:
                reasons.append(self._failed(str(error), error.x))
                self.abandoned += [] if error.x is None else [error.x]
            else:
                way.failures, self._x = 0, point.x
                return point, solution
            if time.time() > majorant.deadline:
                break
        raise SolverError("; ".join(dict.fromkeys(reasons)))

    def solve_stretched(self, majorant: Majorant, x: Array, units: Array) -> Solution | None:
        """Solve through CVXPY, around x and in these larger units. Return None if that fails."""
        if not self._has_conic:
            raise SolverError("a linear cost is too faint for the first-order engine")
        try:
            return ConicEngine(self.form, self._settings, stretched(self.form, x, units)).solve(
                majorant
            )
        except SolverError:
            return None

    def reject(self, reason: str, x: Array) -> bool:
        """Give up the way that gave the last answer, and return whether another is left."""
        self._failed(reason, x)
        later = self._ways[next(i for i, way in enumerate(self._ways) if way is self._used) + 1 :]
        self._ways = later or self._ways
        return bool(later)

    def polished(self, point: Point) -> Point:
        """Return a draft with true zeros, and any other point as it is."""
        if point.noise is None:
            return point
        return replace(self._polish(point.x, point.noise), solver=point.solver)

    def with_zeros(self, x: Array, noise: Array) -> Array:
        """Return x with exact zeros in place of what is below the noise."""
        return self._polish(x, noise).x

    def _attempt(self, way: _Way, majorant: Majorant) -> tuple[Point, Solution]:
        way.engine = way.engine or way.make(self.form)
        solution = way.engine.solve(majorant)
        # Only a penalty that is infinitely steep at 0 needs true zeros at every step.
        can_wait = majorant.rough or (majorant.anchor is not None and not self.form.has_poles)
        if can_wait:
            point = self._polish.draft(solution.x, solution.noise, solution.magnitudes)
        else:
            point = self._polish(solution.x, solution.noise)
        point = replace(point, solver=solution.solver)
        if solution.is_complete and not point.is_feasible:
            raise SolverError(f"its answer violates a constraint by {point.violation:.0e}")
        return point, solution

    def _failed(self, reason: str, x: Array | None) -> str:
        self._used.failures += 1
        self._x = self._x if x is None else x
        self._log(f"fallback from {self._used.label}: {reason}")
        return f"{self._used.label}: {reason}"
