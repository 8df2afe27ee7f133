"""Hold `convexify` to its promises on a random model, by the values of the model's twin."""

import cvxpy as cp
import numpy as np

import dccdf
from tests.judges.judge import PENALTIES, total, value

#: Relative to 1 plus the size of the twin's terms. Offsets of 5e5 units cost some digits.
TOLERANCE = 1e-6


def values_at(model, u):
    """Return the value of each of the problem's variables at the twin's u."""
    parts = np.split(u, np.cumsum([block.size for block in model.blocks]))
    pairs = zip(model.blocks, parts, strict=False)
    return {block.variable: block.shaped(block.offset + block.unit * part) for block, part in pairs}


def move_to(model, u):
    for variable, own in values_at(model, u).items():
        variable.save_value(own)


def twin_value(terms, u):
    with np.errstate(all="ignore"):
        return total(terms, u, {})


def is_in_domain(model, u):
    """Return whether u is in the atoms' domains, and has the variables' attributes."""
    model.u.value = u
    attributes = [row for block in model.blocks for row in block.rows]
    with np.errstate(all="ignore"):
        inside = all(np.all(condition.violation() <= 0) for condition in model.domain)
    return inside and all(np.all(twin_value(row.terms, u)[0] <= 0) for row in attributes)


def poles(model):
    terms = model.terms + [term for row in model.rows for term in row.terms]
    return [term for term in terms if term.penalty and PENALTIES[term.penalty][2]]


def keeps_zeros(model, anchor, u):
    """Return whether all that is zero under a pole at the anchor is zero at u."""
    pairs = ((value(term.twin, anchor), value(term.twin, u)) for term in poles(model))
    return all(np.all(after[abs(before) < 1e-6] == 0) for before, after in pairs)


def holds(constraint):
    if isinstance(constraint, cp.constraints.Inequality):
        return np.all(value(constraint.expr) <= 0)
    return np.all(constraint.violation() <= 0)


def points_near(model, anchor, rng, count):
    """Yield points in the domain, at many distances. Half of them keep the anchor's zeros."""
    for trial in range(count):
        step = rng.normal(size=anchor.size) * 10 ** rng.uniform(-3, 0.3)
        step *= (rng.random(anchor.size) < 0.7) & ((anchor != 0) | (trial % 2 == 0))
        if is_in_domain(model, anchor + step):
            yield anchor + step


def check_subproblem(model, surrogate, count=10):
    """Check the subproblem at the model's witness, and return how many other points were tried."""
    problem, anchor = model.problem, model.witness
    used = {variable.id for variable in problem.variables()}
    at = {v: own for v, own in values_at(model, anchor).items() if v.id in used}
    subproblem = dccdf.convexify(problem, at, surrogate=surrogate)
    assert subproblem.is_dcp()
    assert type(subproblem.objective) is type(problem.objective)
    assert {variable.id for variable in subproblem.variables()} == used
    assert all(variable.value is None for variable in problem.variables())
    own = {id(constraint) for constraint in subproblem.constraints}
    assert all(id(c) in own for c in problem.constraints if c.is_dcp())
    stated = {id(constraint) for constraint in problem.constraints}
    new = [constraint for constraint in subproblem.constraints if id(constraint) not in stated]
    # Rows and constraints were made in the same order, and an id counts up.
    rows = [row for row in model.rows if row.factor is not None]
    pairs = zip(sorted(problem.constraints, key=lambda c: c.id), rows, strict=True)
    nonconvex = [row for constraint, row in pairs if not constraint.is_dcp()]

    move_to(model, anchor)
    bound = value(subproblem.objective.expr) / model.factor
    _, size = twin_value(model.terms, anchor)
    assert abs(bound - problem.objective.value / model.factor) <= TOLERANCE * size, "no touch"
    factor = max([1.0, *(row.factor for row in nonconvex)])
    assert all(np.all(c.violation() <= TOLERANCE * factor) for c in new), "the anchor is cut off"

    tried = 0
    for u in points_near(model, anchor, np.random.default_rng(0), count):
        move_to(model, u)
        if keeps_zeros(model, anchor, u):
            tried += 1
            objective, size = twin_value(model.terms, u)
            bound = value(subproblem.objective.expr) / model.factor
            assert bound >= objective - TOLERANCE * size, "no bound"
        if all(map(holds, new)):
            for row in nonconvex:
                excess, size = twin_value(row.terms, u)
                assert np.all((abs(excess) if row.equal else excess) <= TOLERANCE * size), "a row"
    return tried
