"""The general engine, which solves a convex subproblem of DCA through CVXPY.

The *form* is the model in standard form, and a *majorant* is one subproblem: the form with each
penalty and concave part replaced by a convex upper bound that touches it at the *anchor*. This
engine takes every cone that CVXPY does, and integers, so it is what the faster ones fall back on.

Solvers have absolute tolerances, so they are given u = (x − centre) / unit. The centre is the
anchor, and an entry's *unit* is its typical size. A solve has these steps:

1. Linearise the concave parts at the anchor (`domains`).
2. Write the subproblem in u (`majorant`), and solve it (`program_solver`, `integer_search`).
3. Return the answer if it is feasible, after small repairs.
4. Otherwise solve within boxes (`trust_region`). That gives a minimiser, or evidence that the
   subproblem is infeasible or unbounded, for which a solver's status alone is not trusted.
"""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dccdf.engines.base import (
    OPERATOR_REFUSAL,
    Cost,
    Engine,
    InfeasibleError,
    Settings,
    SolverError,
)
from dccdf.engines.conic.domains import Domains
from dccdf.engines.conic.integer_search import IntegerSearch, sees_all_coefficients
from dccdf.engines.conic.majorant import MajorantBuilder, Tangents
from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.program_solver import STATUSES_WITH_POINT, Answer, ProgramSolver
from dccdf.engines.conic.solver_check import check_solver
from dccdf.engines.conic.trust_region import TrustRegion
from dccdf.engines.factorisation import interior_point_cost
from dccdf.numerics import norm_inf, positive
from dccdf.problem.composite import spectrum_of
from dccdf.problem.form import Form, Point, Scaling
from dccdf.problem.scaling import SAME_SIZE_RATIO, local, objective_scale
from dccdf.problem.subproblem import Majorant, Solution

#: The largest ‖u‖∞ at which an answer is taken as it is. A solver's relative error of about 1e-8
#: is a whole unit there, and an unbounded subproblem may end "optimal" further out.
MAX_TRUSTED_DISTANCE = 1e8
#: A step may multiply the absolute terms of a nonconvex constraint by at most this. The constraint
#: is only penalised in the subproblem, so a full step could make an exponential overflow.
MAX_CONSTRAINT_GROWTH = 1e6
#: How often a step is halved to keep to `MAX_CONSTRAINT_GROWTH`. That leaves 2⁻³⁰ ≈ 1e-9 of it.
MAX_STEP_HALVINGS = 30


class ConicEngine(Engine):
    """Solves with the solver that the caller named, or else with a default one.

    `rank` picks among the default solvers, where 0 is the best for the problem. `scaling` replaces
    the form's own centre and units. Both give a second attempt at a subproblem that failed.
    """

    name = "cvxpy"

    @staticmethod
    def refusal(form: Form, settings: Settings) -> str:
        return OPERATOR_REFUSAL if form.has_operators else ""

    @staticmethod
    def cost(form: Form) -> Cost:
        seconds, memory = interior_point_cost(form)
        # A nuclear norm is a semidefinite cone, which costs hundreds of eigendecompositions.
        spectra = (sum(atom.shape) for atom in map(spectrum_of, form.atoms) if atom)
        return Cost(3e-3 + 1.5 * seconds + sum(2e-4 * n**2 + 1e-6 * n**3 for n in spectra), memory)

    def __init__(
        self, form: Form, settings: Settings, scaling: Scaling | None = None, rank: int = 0
    ) -> None:
        if settings.solver is not None:
            check_solver(form, settings)
        self._form = form
        self._base_scaling = scaling or form.scaling
        self._solver = ProgramSolver(settings, rank)
        self._domains = Domains(form, self._base_scaling, self._solver)
        #: The last builder, and the logarithms of the units and atoms' sizes that it was made for.
        self._builder: MajorantBuilder | None = None
        self._builder_log_sizes = np.zeros(0)

    def solve(self, majorant: Majorant) -> Solution:
        form, anchor, deadline = self._form, majorant.anchor, majorant.deadline
        centre = self._base_scaling.centre if anchor is None else anchor.x
        tangents = {} if anchor is None else self._domains.tangents(anchor.x, deadline)
        minimise = partial(self._minimise, majorant, tangents)
        repair = partial(self._repaired, majorant)

        answer = minimise(local(form, self._base_scaling, centre), np.inf)
        if answer.solution is not None and answer.distance < MAX_TRUSTED_DISTANCE:
            if solution := repair(answer.solution):
                return solution
            region = TrustRegion(form, self._base_scaling, answer.solution.x, deadline)
        else:
            region = TrustRegion(form, self._base_scaling, centre, deadline)
            if anchor is None or not anchor.is_feasible:
                region.move_to_feasible_point(self._solver)
                if answer.status == cp.INFEASIBLE and self._trusts_integer_search():
                    raise InfeasibleError

        if solution := region.minimise(majorant, minimise, repair):
            return solution
        status = "inaccurate" if answer.status in STATUSES_WITH_POINT else answer.status
        raise SolverError(f"{answer.solver}: {status}", region.centre)

    def _trusts_integer_search(self) -> bool:
        """Return whether "infeasible" is believed of integers, for which no multipliers exist."""
        form = self._form
        return bool(
            form.integer.any() and self._solver.is_exhaustive and sees_all_coefficients(form)
        )

    def _minimise(
        self, majorant: Majorant, tangents: Tangents, scaling: Scaling, radius: float
    ) -> Answer:
        """Solve the subproblem once, under ‖u‖∞ ≤ radius, which may be infinite."""
        form = self._form
        if radius < np.inf:  # each box has its own scaling, so no compiled problem would be reused
            builder = MajorantBuilder(form, scaling, objective_scale(form, scaling, majorant))
            write = MajorantBuilder.single_use_program
        else:
            builder = self._reusable_builder(majorant, scaling)
            write = MajorantBuilder.reusable_program

        def program_at(scaling: Scaling) -> ConicProgram:
            return write(builder.with_scaling(scaling), majorant, tangents)

        if form.integer.any():
            search = IntegerSearch(
                form, builder.scaling, self._solver, program_at, majorant.deadline, radius
            )
            answer = search.minimise()
        else:
            answer = self._solver.solve(program_at(builder.scaling), majorant.deadline, radius)
        if answer.solution is None:
            return answer
        multipliers = partial(builder.multipliers, answer.solution, tangents)
        return answer._replace(solution=replace(answer.solution, multipliers=multipliers))

    def _reusable_builder(self, majorant: Majorant, scaling: Scaling) -> MajorantBuilder:
        """Return the last builder if its scaling is near the given one, and else a new builder.

        A new scaling makes CVXPY compile again, which often takes longer than the solve. So the old
        one is kept while no size has changed by more than a factor `SAME_SIZE_RATIO`, and the
        centre has moved by at most `SAME_SIZE_RATIO` units.
        """
        form, (centre, unit) = self._form, scaling
        divisor = objective_scale(form, scaling, majorant)
        atom_sizes = [a.magnitude(a.inputs(centre), a.inputs.reach(unit)) for a in form.atoms]
        log_sizes = np.log(positive(np.concatenate([unit, *atom_sizes])))
        if (
            self._builder is None
            or norm_inf(log_sizes - self._builder_log_sizes) > np.log(SAME_SIZE_RATIO)
            or norm_inf(self._builder.scaling.apply(centre)) > SAME_SIZE_RATIO
        ):
            self._builder = MajorantBuilder(form, scaling, divisor)
            self._builder_log_sizes = log_sizes
        elif not 1 / SAME_SIZE_RATIO < divisor / self._builder.divisor < SAME_SIZE_RATIO:
            self._builder.divisor = divisor  # it only enters Parameters
        return self._builder

    def _repaired(self, majorant: Majorant, solution: Solution) -> Solution | None:
        """Return the solution within the bounds and the domains, or None if it is not feasible.

        A solver's error may have left it just outside a domain, where the objective has no value.
        """
        form, anchor = self._form, majorant.anchor
        clipped = np.clip(solution.x, form.bounds.lower, form.bounds.upper)
        for x in self._domains.nudged_inwards(clipped, majorant.deadline):
            point = form.point(x)
            if anchor is not None and anchor.is_feasible:
                point = _backtracked(form, anchor, point)
            is_in_domains = (
                point.loss < np.inf
                and np.isfinite(point.violation)
                and not np.isnan(point.dc_values).any()
            )
            if is_in_domains:
                return replace(solution, x=point.x) if point.is_feasible else None
        return None


def _backtracked(form: Form, anchor: Point, point: Point) -> Point:
    """Halve the step from the anchor until it keeps to `MAX_CONSTRAINT_GROWTH`.

    The subproblem is convex, so the shorter step is still feasible and still descends. That fails
    if an integer has moved, since a part of its step may be fractional. Such a step is taken whole.
    """
    rows = form.dc_constraints
    if not len(rows) or (point.x.round() != anchor.x.round())[form.integer].any():
        return point
    limits = MAX_CONSTRAINT_GROWTH * np.maximum(rows.terms(anchor.x), form.dc_scales)
    for _ in range(MAX_STEP_HALVINGS):
        if (rows.terms(point.x) <= limits).all():
            break
        point = form.point((point.x + anchor.x) / 2)
    return point
