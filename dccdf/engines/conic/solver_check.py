"""Refuse a named solver that cannot take the subproblems, and say what would do instead.

The first subproblem has ℓ1 for each penalty and no nonconvex constraint, so it may need fewer
cones than the rest. The solver is therefore judged in advance, on a subproblem like the later ones.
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

#: The other kinds of surrogate are cases of these.
DISTINCT_SURROGATES = ("tight", "dc")
#: For each of `api.needs`, the least problem in a vector x of length 3 that has it.
_PROBES: dict[str, Callable[[cp.Variable], cp.Problem]] = {
    api.QUADRATIC: lambda x: cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0]),
    api.SECOND_ORDER: lambda x: _feasibility(cp.SOC(x[0], x[1:])),
    api.EXPONENTIAL: lambda x: _feasibility(cp.ExpCone(x[0], x[1], x[2])),
    api.POWER: lambda x: _feasibility(cp.PowCone3D(x[0], x[1], x[2], 0.5)),
    api.SEMIDEFINITE: lambda x: _feasibility(cp.diag(x) >> 0),
}


def check_solver(form: Form, settings: Settings) -> None:
    """Raise ValueError if the named solver cannot take the form's subproblems."""
    subproblem = _subproblem(form, settings.surrogate)
    if api.can_solve(settings.solver, subproblem):
        return
    refusal = f"{solvers.name_of(settings.solver)} cannot take this model's subproblems."
    advice = _advice(form, settings.solver, subproblem)
    raise ValueError(" ".join([refusal, *_causes(form, settings), advice]))


def _subproblem(form: Form, kind: str) -> cp.Problem:
    """Return a problem with the cones of each step. Those do not depend on the anchor."""
    magnitudes = tuple(np.ones(term.argument.size) for term in form.terms)
    anchor = replace(form.point(form.scaling.centre), magnitudes=magnitudes)
    surrogates = tuple(
        replace(majorise(term.penalty, t, kind), pull=None)  # a pull is linearised
        for term, t in zip(form.terms, magnitudes, strict=True)
    )
    majorant = Majorant(surrogates, anchor, values=(0.0,) * len(form.terms))
    program = MajorantBuilder(form, form.scaling, divisor=1.0).program(majorant, {}, once=True)
    return _with_integers(program.problem()) if form.integer.any() else program.problem()


def _causes(form: Form, settings: Settings) -> Iterator[str]:
    """Yield a sentence for each need that the solver cannot meet, with where it first arises."""
    solver, are_whole = settings.solver, bool(form.integer.any())
    if are_whole and not api.can_solve(solver, _with_integers(_feasibility())):
        yield "It takes no integers, and the model itself has integer or Boolean variables."
        are_whole = False
    origins: dict[str, str] = {}
    for origin, problem in _parts(form, settings.surrogate):
        for need in api.needs(problem):
            origins.setdefault(need, origin)
    for need, origin in origins.items():
        probe = _PROBES[need](cp.Variable(3))
        if not api.can_solve(solver, probe):
            yield f"It takes no {need}, and one comes from {origin}."
        elif are_whole and not api.can_solve(solver, _with_integers(probe)):
            yield f"It takes no {need} together with integers, and one comes from {origin}."


def _parts(form: Form, kind: str) -> Iterator[tuple[str, cp.Problem]]:
    """Yield a description and a problem for each part: the model's first, then the surrogates."""

    def stated(part: Any, role: str) -> str:
        """Quote the caller's expression, or give the part's role if the form has none."""
        return f"the model itself, in {brief(form.sources.get(part, role))}"

    for _, atom in form.objective.convex:
        yield stated(atom, "the loss"), _atom_alone(form, atom, in_objective=True)
    for _, atom in form.convex.convex + form.dc_constraints.convex:
        yield stated(atom, "a constraint"), _atom_alone(form, atom, in_objective=False)
    for cone in form.cones:
        inputs = ConicProgram(form, form.scaling).detached(cone)
        yield stated(cone, "a constraint"), _feasibility(cone.constraint(*inputs))
    for term in form.terms:
        problem = _atom_alone(form, term.argument, in_objective=term.coefficients is None)
        yield stated(term.argument, f"the magnitudes under {term.penalty!r}"), problem
    for term in form.terms:
        place = "" if term.coefficients is None else " in a constraint"
        origin = f"the surrogate of {term.penalty!r}{place}, under surrogate={kind!r}"
        yield origin, _subproblem(replace(form, terms=(term,)), kind)


def _atom_alone(form: Form, atom: Atom, *, in_objective: bool) -> cp.Problem:
    """Return a problem with just this atom. A square needs no cone if it is in the objective."""
    program = ConicProgram(form, form.scaling)
    total = cp.sum(program.atom(atom))
    if in_objective:
        program.objective = total
        return program.problem()
    return program.problem(total <= 0)


def _advice(form: Form, solver: Any, subproblem: cp.Problem) -> str:
    """Return a sentence with the solvers that take the subproblem, and any surrogate that helps."""
    choices = []
    if able := solvers.able_solvers(subproblem):
        choices.append(f"name a solver that can ({', '.join(able)})")
    for kind in DISTINCT_SURROGATES:
        if api.can_solve(solver, _subproblem(form, kind)):
            choices.append(f"keep {solvers.name_of(solver)} and pass surrogate={kind!r}")
    return ", or ".join(["Leave out solver=", *choices]) + "."


def _feasibility(*constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(0), list(constraints))


def _with_integers(problem: cp.Problem) -> cp.Problem:
    return cp.Problem(problem.objective, [*problem.constraints, cp.Variable(integer=True) >= 0])
