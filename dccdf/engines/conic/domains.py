"""Move a point away from the edge of a domain, such as x = 0 for √x or log x.

On an edge, a concave function may have no tangent, or one too steep for a solver. Just outside it,
where a solver's error can leave a point, the function has no value. Both are mended by the first of

    x + θ·(x_interior − x),   for θ = 0 and then a rising sequence,

that serves, where x_interior is well inside every domain. DCCP damps its steps for the same reason
(Shen, Diamond, Gu and Boyd, "Disciplined convex-concave programming", 2016).

The *form* is the model in standard form. Its nonlinear functions are *atoms*, each of an affine map
of x, its *inputs*. An entry's *unit* is its typical size, and an input's *reach* is how far it
moves when each entry moves by its unit.
"""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import SolverError
from dccdf.engines.conic.majorant import Tangent, Tangents
from dccdf.engines.conic.program import ConicProgram
from dccdf.engines.conic.program_solver import ProgramSolver
from dccdf.numerics import Array, norm_inf
from dccdf.problem.atoms import Atom
from dccdf.problem.form import Form, Function, Scaling

#: The θ that are tried to bring a solver's answer into the domains. They go from rounding up to
#: about a solver's error, so that the answer stays optimal.
DOMAIN_REPAIR_FRACTIONS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)
#: The θ that are tried for tangents. A tangent at any point bounds a concave atom from above, so
#: they go all the way, but the first that serves is the nearest to touching at x.
TANGENT_FRACTIONS = (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99, 1.0)
#: The largest (change of a tangent over the inputs' reach) / (size of its atom). A steeper tangent
#: would leave the rest of its row near the solver's tolerance.
MAX_TANGENT_STEEPNESS = 1e6


class Domains:
    """The domains of a form's atoms. Their interior point is solved for when it is first needed."""

    def __init__(self, form: Form, scaling: Scaling, solver: ProgramSolver) -> None:
        self._form = form
        self._scaling = scaling
        self._solver = solver
        self._interior_point: Array | None = None
        self._has_searched = False

    def nudged_inwards(self, x: Array, deadline: float) -> Iterator[Array]:
        """Yield x, and then points further inside that differ from it only by a solver's error."""
        return self._towards_interior(x, DOMAIN_REPAIR_FRACTIONS, deadline)

    def tangents(self, x: Array, deadline: float) -> Tangents:
        """Return the concave atoms' tangents at x, or as near to x as a solver can take them."""
        form = self._form
        atoms = [atom for _, atom in form.objective.concave + form.dc_constraints.concave]
        for point in self._towards_interior(x, TANGENT_FRACTIONS, deadline):
            tangents = {}
            for atom in atoms:
                inputs = atom.inputs(point)
                jacobian = atom.jacobian(inputs)
                if jacobian is None or not self._suits_solver(atom, inputs, jacobian):
                    break
                tangents[atom] = Tangent(inputs, jacobian)
            else:
                return tangents
        raise SolverError("no point was found at which the concave terms have tangents")

    def _suits_solver(self, atom: Atom, inputs: Array, jacobian: sp.csr_array) -> bool:
        """Return whether a tangent is taken within the atom's domain, and is not too steep."""
        if not (atom.is_inside(inputs) and np.isfinite(atom.value(inputs)).all()):
            return False
        reach = atom.inputs.reach(self._scaling.unit)
        change = abs(jacobian) @ atom.limited(inputs, reach)
        return bool((change <= MAX_TANGENT_STEEPNESS * atom.magnitude(inputs, reach)).all())

    def _towards_interior(
        self, x: Array, fractions: tuple[float, ...], deadline: float
    ) -> Iterator[Array]:
        """Yield x, and then x + θ·(x_interior − x) for each fraction θ. Integers do not move."""
        yield x
        if not self._has_searched:
            self._interior_point = self._find_interior_point(deadline)
            self._has_searched = True
        if self._interior_point is not None:
            direction = np.where(self._form.integer, 0.0, self._interior_point - x)
            for fraction in fractions:
                yield x + fraction * direction

    def _find_interior_point(self, deadline: float) -> Array | None:
        """Return a point well inside all domains, which is feasible too if that is possible."""
        if not (len(self._form.domain) or self._form.domain_cones):
            return None
        # The constraints may hold every feasible point on an edge.
        for form in (self._form, _without_convex_constraints(self._form)):
            answer = self._solver.solve_auxiliary(_margin_program(form, self._scaling), deadline)
            # The value is about −margin, and a margin near the tolerance may be the solver's error.
            if answer.solution is not None and answer.value < -10 * form.tolerance:
                return answer.solution.x
        return None


def _margin_program(form: Form, scaling: Scaling) -> ConicProgram:
    """Return the program that maximises the margin to the domains' edges, up to one unit."""
    program = ConicProgram(form, scaling)
    margin = cp.Variable()
    # The distance from the centre only breaks ties, so its root mean square has the weight 1e-3.
    program.objective = cp.norm(program.u) / 1e3 / np.sqrt(form.size) - margin
    program.constraints.append(margin <= 1)
    program.add_convex_constraints()
    if len(form.domain):
        rows = program.convex_part(form.domain, program.row_factors(form.domain))
        # A constant row may be on its boundary at every x, and would then allow no margin at all.
        is_varying = form.domain.variation(*scaling) != 0
        program.constraints.append(rows + margin * is_varying.astype(float) <= 0)
    for cone in form.domain_cones:  # X ⪰ 0 becomes X ⪰ margin·reach·I
        inputs, at_centre, reach = program.input_variables(cone)
        shift = margin * norm_inf(reach) * cone.identity()
        program.constraints.append(cone.constraint(inputs - shift, at_centre, reach))
    return program


def _without_convex_constraints(form: Form) -> Form:
    no_rows = form.equalities[np.arange(0)]
    return replace(
        form, equalities=no_rows, inequalities=no_rows, convex=Function(no_rows), cones=()
    )
