"""Refuse a solver that the caller named if it cannot take the subproblems, and say what would do.

DCA's first subproblem has ℓ1 for each penalty and no nonconvex constraint, so it may need fewer
cones than the later ones. The solver is therefore judged in advance, on one like the later ones.

The message names each missing cone and its origin in the *form*, the model in standard form. That
is an *atom* (a nonlinear function of an affine map), a cone constraint, or the *surrogate* (the
convex upper bound) of a penalty *term*.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf import cvxpy_api as api
from dccdf.engines.base import Settings
from dccdf.engines.conic import solvers
from dccdf.engines.conic.majorant import MajorantBuilder
from dccdf.engines.conic.program import ConicProgram
from dccdf.expressions import brief
from dccdf.penalties.surrogates import majorise
from dccdf.problem.atoms import Atom
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant

#: The values of `surrogate=` that the advice tries. The other values give special cases of these.
DISTINCT_SURROGATES = ("tight", "dc")
#: For each feature that `api.needs` reports, a problem in x ∈ ℝ³ that needs only that feature.
_PROBES: dict[str, Callable[[cp.Variable], cp.Problem]] = {
    api.QUADRATIC: lambda x: cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0]),
    api.SECOND_ORDER: lambda x: _feasibility(cp.SOC(x[0], x[1:])),
    api.EXPONENTIAL: lambda x: _feasibility(cp.ExpCone(x[0], x[1], x[2])),
    api.POWER: lambda x: _feasibility(cp.PowCone3D(x[0], x[1], x[2], 0.5)),
    api.SEMIDEFINITE: lambda x: _feasibility(cp.diag(x) >> 0),
}


def check_solver(form: Form, settings: Settings) -> None:
    """Raise ValueError if the named solver cannot take the form's subproblems."""
    subproblem = _typical_subproblem(form, settings.surrogate)
    if api.can_solve(settings.solver, subproblem):
        return
    refusal = f"{solvers.name_of(settings.solver)} cannot take this model's subproblems."
    advice = _advice(form, settings.solver, subproblem)
    raise ValueError(" ".join([refusal, *_causes(form, settings), advice]))


def _typical_subproblem(form: Form, kind: str) -> cp.Problem:
    """Return a problem with the cones of DCA's later subproblems, under this `surrogate=`.

    The cones do not depend on where the surrogates touch, so every magnitude is taken to be 1.
    What is linearised needs no cone and is left out: the concave atoms, and a surrogate's `pull`.
    """
    magnitudes = tuple(np.ones(term.argument.size) for term in form.terms)
    anchor = replace(form.point(form.scaling.centre), magnitudes=magnitudes)
    surrogates = tuple(
        replace(majorise(term.penalty, t, kind), pull=None)
        for term, t in zip(form.terms, magnitudes, strict=True)
    )
    majorant = Majorant(surrogates, anchor, values=(0.0,) * len(form.terms))
    builder = MajorantBuilder(form, form.scaling, divisor=1.0)
    problem = builder.single_use_program(majorant, tangents={}).problem()
    return _with_integers(problem) if form.integer.any() else problem


def _causes(form: Form, settings: Settings) -> Iterator[str]:
    """Yield a sentence for each need that the solver cannot meet, with where it first arises."""
    solver, has_integers = settings.solver, form.integer.any()
    takes_its_integers = has_integers and api.can_solve(solver, _with_integers(_feasibility()))
    if has_integers and not takes_its_integers:
        yield "It takes no integers, and the model itself has integer or Boolean variables."
    origins: dict[str, str] = {}
    for origin, problem in _components(form, settings.surrogate):
        for need in api.needs(problem):
            origins.setdefault(need, origin)
    for need, origin in origins.items():
        probe = _PROBES[need](cp.Variable(3))
        if not api.can_solve(solver, probe):
            yield f"It takes no {need}, and one comes from {origin}."
        elif takes_its_integers and not api.can_solve(solver, _with_integers(probe)):
            yield f"It takes no {need} together with integers, and one comes from {origin}."


def _components(form: Form, kind: str) -> Iterator[tuple[str, cp.Problem]]:
    """Yield a description and a problem for each atom and cone, and then for each surrogate."""

    def quoted(component: Any, role: str) -> str:
        """Quote the caller's expression, or give its role if the model came from arrays."""
        return f"the model itself, in {brief(form.sources.get(component, role))}"

    for _, atom in form.objective.convex:
        yield quoted(atom, "the loss"), _as_objective(form, atom)
    for _, atom in form.convex.convex + form.dc_constraints.convex:
        yield quoted(atom, "a constraint"), _as_constraint(form, atom)
    for cone in form.cones:
        inputs = ConicProgram(form, form.scaling).input_variables(cone)
        yield quoted(cone, "a constraint"), _feasibility(cone.constraint(*inputs))
    for term in form.terms:
        as_problem = _as_objective if term.coefficients is None else _as_constraint
        problem = as_problem(form, term.argument)
        yield quoted(term.argument, f"the magnitudes under {term.penalty!r}"), problem
    for term in form.terms:
        place = "" if term.coefficients is None else " in a constraint"
        origin = f"the surrogate of {term.penalty!r}{place}, under surrogate={kind!r}"
        yield origin, _typical_subproblem(replace(form, terms=(term,)), kind)


def _as_objective(form: Form, atom: Atom) -> cp.Problem:
    """Return a problem that minimises just this atom. A square then needs no cone."""
    program = ConicProgram(form, form.scaling)
    program.objective = cp.sum(program.atom(atom))
    return program.problem()


def _as_constraint(form: Form, atom: Atom) -> cp.Problem:
    """Return a problem that bounds just this atom."""
    program = ConicProgram(form, form.scaling)
    return program.problem(cp.sum(program.atom(atom)) <= 0)


def _advice(form: Form, solver: Any, subproblem: cp.Problem) -> str:
    """Return a sentence with the solvers that take the subproblem, and any surrogate that helps."""
    choices = []
    if able := solvers.able_solvers(subproblem):
        choices.append(f"name a solver that can ({', '.join(able)})")
    for kind in DISTINCT_SURROGATES:
        if api.can_solve(solver, _typical_subproblem(form, kind)):
            choices.append(f"keep {solvers.name_of(solver)} and pass surrogate={kind!r}")
    return ", or ".join(["Leave out solver=", *choices]) + "."


def _feasibility(*constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(0), list(constraints))


def _with_integers(problem: cp.Problem) -> cp.Problem:
    return cp.Problem(problem.objective, [*problem.constraints, cp.Variable(integer=True) >= 0])
