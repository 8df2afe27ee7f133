"""Minimise the objective on a given support, by the quickest method that takes the model.

A *switch* is an entry or a group that an ℓ0 penalty or a minimum size makes either zero (off) or
not (on), and a *state* says which are on. To *refit* is to solve the model at one state. The search
over supports does that for every state that it visits, so this is where its time goes.

`QuadraticRefit` solves a squared loss under linear constraints on the support alone. It needs
*coordinates*, variables in which each switch is a set of entries, and a state in which the *forced*
switches, which cannot be zero, are on. Any other model or state, and any on which that fails, goes
to `ElasticRefit`, which runs the general convex solvers, the *engines*.
"""

from contextlib import suppress

from numpy.linalg import LinAlgError

from dccdf.algorithms.local_search.candidate import Candidate
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.elastic import ElasticRefit
from dccdf.algorithms.local_search.quadratic import QuadraticRefit
from dccdf.algorithms.run import Run
from dccdf.engines.base import SolverError, UnboundedError
from dccdf.numerics import Array
from dccdf.problem.form import Point
from dccdf.problem.switches import Switches


class Refit:
    """Refits states, and adds up the work that the search has done."""

    def __init__(self, run: Run, switches: Switches, coordinates: Coordinates | None) -> None:
        self.elastic = ElasticRefit(run, switches, coordinates)
        self.quadratic: QuadraticRefit | None = None
        if coordinates and QuadraticRefit.takes(switches, coordinates, run.options.settings):
            self.quadratic = QuadraticRefit(switches, coordinates)
        #: Seconds by estimate, and not by the clock, so that no result depends on the machine.
        self.spent = 0.0
        self._forced = switches.forced

    def __call__(
        self, state: Array, near: Candidate | Point, *, allow_infeasible: bool = False
    ) -> Candidate | None:
        """Return the state's best point, warm-started from `near`, or None if none was found.

        Where the quadratic refit finds the state infeasible, `allow_infeasible` asks for the point
        of least violation in place of None.
        """
        if self.quadratic is not None and state[self._forced].all():
            self.spent += self.quadratic.estimated_seconds(state)
            with suppress(SolverError, LinAlgError):
                candidate = self.quadratic(state)
                if candidate is not None or not allow_infeasible:
                    return candidate
        return self._by_engines(state, near)

    def _by_engines(self, state: Array, near: Candidate | Point) -> Candidate | None:
        spent_before = self.elastic.spent
        # A bare point begins a search, where it is worth a second solve to settle feasibility.
        is_start = isinstance(near, Point)
        point = near if isinstance(near, Point) else near.point()
        try:
            return self.elastic(state, point, firm=is_start)
        except (SolverError, UnboundedError):
            return None
        finally:
            self.spent += self.elastic.spent - spent_before
