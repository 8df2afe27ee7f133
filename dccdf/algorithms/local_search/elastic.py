"""The general refit: minimise the objective on a given support, with the ordinary convex solvers.

A *switch* is an entry or a group that is either zero (off) or not (on), because an ℓ0 penalty
*counts* it or a *floor* gives it a least nonzero size. A *state* says which are on. To *refit* is
to solve the model at one state, where each count is a constant. The switches that are off are not
constrained to 0. They get a steep slope on their magnitudes t:

    minimise  objective(x) + steepness · Σ_off slopeⱼ·tⱼ,    slopeⱼ = objective's size / tⱼ's size.

That is an exact penalty, as in the *elastic* mode of SQP methods. Only weights change from state to
state, so the *engines*, the solvers of subproblems, stay warm. And where a state has no feasible
point, some tⱼ stays positive, which shows by how much the state *misses*.

The engines get the *relaxed* model, which has no floors and no constraints on counts alone. If its
solution breaks a floor, they get the *floored* one, with the state's floors as linear constraints.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dccdf.algorithms.conclusion import conclude
from dccdf.algorithms.dca import Descent
from dccdf.algorithms.local_search.candidate import Candidate, QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.lagrangian import quadratic_model
from dccdf.algorithms.options import Options
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.penalty_ccp import at_fixed_tau, first_tau, penalty_ccp
from dccdf.algorithms.run import Run, engines_for
from dccdf.algorithms.stage import Stage, Widened
from dccdf.engines.base import InfeasibleError
from dccdf.numerics import Array, norm_inf
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.form import Anchor, Point
from dccdf.problem.subproblem import Accuracy
from dccdf.problem.switches import Switches
from dccdf.tolerances import ELASTIC_REMNANT, PRECISION, ROUGH_TOL

#: What a switch of typical size costs if it should be off, in multiples of the objective. The
#: larger ones are tried in turn where it matters whether a state is feasible.
STEEPNESSES = (1e3, 1e6, 1e9)
#: The most steps of a refit, where other terms are nonconvex too.
MAX_STEPS = 5
#: What new engines cost, in steps.
SETUP_STEPS = 2


@dataclass(frozen=True)
class CountAtState(Widened):
    """A count at one state: a constant, and slopes on the switches that are off."""

    slopes: Array = field(default_factory=lambda: np.zeros(0))
    constant: float = 0.0

    def value(self, t: Array) -> float:
        return float(self.slopes @ t) + self.constant

    def surrogate(self, t: Array, kind: str) -> Surrogate:
        return Surrogate(self.slopes)


class ElasticRefit:
    """Refits for a run. Its subproblems are no steps of that run."""

    def __init__(self, run: Run, switches: Switches, coordinates: Coordinates | None) -> None:
        self._run, self._switches, self._coordinates = run, switches, coordinates
        self._options = replace(run.options, callback=None, verbose=False)
        self._rough_options = replace(self._options, tol=max(run.options.tol, ROUGH_TOL))
        form = switches.relaxed.form
        # The run's engines can be shared if their penalties have the very same arguments, for then
        # they were made for the relaxed model.
        ours, theirs = ([term.argument for term in own.terms] for own in (form, run.engines.form))
        #: The relaxed model's.
        self.engines = run.engines if ours == theirs else engines_for(switches.relaxed, run.options)
        sizes = []
        for term in switches.objective_terms:
            reach = term.argument.inputs.reach(form.scaling.unit)
            sizes.append(term.argument.magnitude(0 * reach, reach))
        self._slopes = switches.objective_scale / np.concatenate(sizes)[switches.first_places]
        self._floors_bind = False
        #: About how many seconds the refits have taken.
        self.spent = 0.0

    def __call__(self, state: Array, near: Point, *, firm: bool = False) -> Candidate | None:
        """Return the fit from a point nearby, or None if the floors leave none.

        A `firm` one tries a steeper slope before it calls the state infeasible.
        """
        switches = self._switches
        try:
            run, descent = self._solved(state, near, STEEPNESSES[0])
            if firm and self._misses(state, descent) and run.form.loss_size:
                steeper_run, steeper = self._solved(state, near, STEEPNESSES[1])
                if not self._misses(state, steeper):
                    run, descent = steeper_run, steeper
        except InfeasibleError:
            return None
        end = descent.end
        is_feasible = end.is_feasible and not self._misses(state, descent)
        value = end.penalised_objective(run.form, descent.tau)
        if is_feasible:
            trimmed = switches.trimmed(state, switches.values(end.point))
            state, value = trimmed, value - switches.cost(state) + switches.cost(trimmed)

        def model() -> QuadraticModel:
            assert self._coordinates is not None
            multipliers = descent.last_subproblem[1].multipliers()
            return quadratic_model(
                switches, self._coordinates, run.form, state, end.point, multipliers
            )

        return Candidate(state, value, is_feasible, lambda: end.point, model)

    def settle(self, state: Array, point: Point) -> Outcome:
        """Converge on a state, at the point or at one that is no worse, and check the answer."""
        switches = self._switches
        for steepness in STEEPNESSES:
            run = self._run_at(state, steepness, self._options, floored=switches.floors.any())
            stage = replace(run.stated, steps=1 if switches.is_convex_at_state else np.inf)
            anchor = Anchor.at(run.form.point(point.x))
            descent = penalty_ccp(run, stage, anchor, first_tau(run, feasible=True))
            descent = self._without_remnants(run, state, descent)
            if not self._misses(state, descent):
                break
        given = run.stated.assess(replace(run.form.point(point.x), solver=point.solver))
        is_lower = descent.end.beats(given, PRECISION) and not self._misses(state, descent)
        return conclude(run, descent if is_lower else replace(descent, end=given))

    def _solved(self, state: Array, near: Point, steepness: float) -> tuple[Run, Descent]:
        """Solve roughly at a state, and return the run that did so with its descent.

        Floors change the constraints, and so need new engines for each state. So the state is first
        solved without them, and again only if one is broken. If one was broken or active in the
        last solve, that first attempt is skipped.
        """
        steps = 1 if self._switches.is_convex_at_state else MAX_STEPS
        for floored in (True,) if self._floors_bind else (False, True):
            run = self._run_at(state, steepness, self._rough_options, floored=floored, steps=steps)
            self.spent += run.engines.cost * (1 + (SETUP_STEPS if floored else 0))
            anchor, tau = Anchor.at(run.form.point(near.x)), first_tau(run, feasible=True)
            descent = at_fixed_tau(run, run.stated, anchor, tau, watches_tau=False)
            descent = self._without_remnants(run, state, descent)
            self.spent += run.engines.cost * (len(descent.history) - 1)
            room = -self._switches.floor_rows(state)(descent.end.point.x).max(initial=-np.inf)
            self._floors_bind = bool(room < ROUGH_TOL)
            if room >= 0:
                break
        return run, descent

    def _run_at(
        self,
        state: Array,
        steepness: float,
        options: Options,
        *,
        floored: bool | np.bool_,
        steps: float = np.inf,
    ) -> Run:
        """Return a run whose stated objective is that of the model at a state."""
        switches, outer = self._switches, self._run
        outer.check_time()
        model = switches.floored(state) if floored else switches.relaxed
        slopes = switches.by_term((state == 0) * steepness * self._slopes)
        is_on = np.append(state != 0, False)  # the last stands for the label −1, which is no switch
        parts = list(Stage.stated(model.form).parts)
        for index, labels in enumerate(switches.labels):
            term = model.form.terms[index]
            own = slopes[index] if index < len(slopes) else np.zeros_like(term.weights)
            constant = float(term.weights @ is_on[labels])
            parts[index] = CountAtState(term, slopes=own, constant=constant)
        stated = Stage(tuple(parts), Accuracy.ADAPTIVE, steps)
        engines = None if floored else self.engines
        return Run(model, options, outer.deadline, engines=engines, stated=stated)

    def _without_remnants(self, run: Run, state: Array, descent: Descent) -> Descent:
        """Zero what is left of the entries that are off, if that is tiny and stays feasible.

        No slope holds an entry at zero against a loss that is infinitely steep there, as a root is.
        """
        inputs, point = self._switches.inputs, descent.end.point
        is_off = state[self._switches.owners] == 0
        if not len(run.form.domain) or inputs.picks is None:  # such a loss has a domain
            return descent
        if not 0 < norm_inf(inputs(point.x)[is_off]) <= ELASTIC_REMNANT:
            return descent
        x = point.x.copy()
        x[inputs.picks[0][is_off]] = inputs.roots[is_off]
        end = run.stated.assess(replace(run.form.point(x), solver=point.solver))
        return replace(descent, end=end) if end.is_feasible else descent

    def _misses(self, state: Array, descent: Descent) -> bool:
        """Return whether a switch that should be off is not."""
        values = self._switches.values(descent.end.point)
        return bool(values[state[self._switches.owners] == 0].any())
