"""Work out the multipliers that an engine has no need of itself, from those that it has."""

import numpy as np

from dccdf.numerics import FEASIBLE, Array, positive
from dccdf.penalties.surrogates import TINY, Surrogate
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, Multipliers, convexified


def completed(form: Form, majorant: Majorant, x: Array, known: Multipliers) -> Multipliers:
    """Add those of squares, of a ball, of bounds, and of norms of single entries.

    What the other rows leave of the gradient is shared out between the last two.
    """
    known = dict(known)
    rest = -form.objective.affine.adjoint(np.ones(1))
    pieces = [(atom, Surrogate(C.T @ np.ones(1))) for C, atom in form.objective.convex]
    for term, surrogate in zip(form.terms, majorant.surrogates, strict=True):
        outer, pull = convexified(term, surrogate, majorant.anchor)
        pieces.append((term.argument, outer))
        rest = rest if pull is None else rest + term.argument.inputs.adjoint(pull)
    bare = []
    for atom, outer in pieces:
        if isinstance(atom, Norms) and atom not in known:
            if atom.degree == 2:
                known[atom] = 2 * atom.repeated(outer.slope) * atom.inputs(x)
            else:
                slopes = outer.derivative(atom.value(atom.inputs(x))) + TINY
                bare.append((atom, atom.repeated(slopes)))
    for key, y in known.items():
        rest = rest - (key.inputs if isinstance(key, Atom) else key).adjoint(y)

    steepness, pull = np.zeros(x.size), np.sign(x - form.scaling.centre)
    for atom, slopes in bare:
        assert atom.inputs.picks is not None
        steepness += np.bincount(atom.inputs.picks[0], slopes * abs(atom.inputs.picks[1]), x.size)
    beyond = rest - np.where(pull, pull * steepness, np.clip(rest, -steepness, steepness))
    bounds, y = form.bounds, known.get(form.inequalities, np.zeros(len(form.inequalities))).copy()
    for side, (bound, sign) in enumerate(((bounds.lower, -1), (bounds.upper, 1))):
        held = (abs(x - bound) <= FEASIBLE * form.scaling.unit) & (sign * beyond > 0)
        y[bounds.rows[side, held]] = beyond[held] / bounds.coefficients[side, held]
        rest = rest - beyond * held
    known[form.inequalities] = y
    for atom, slopes in bare:
        assert atom.inputs.picks is not None
        columns, coefficients = atom.inputs.picks
        known[atom] = np.sign(coefficients) * slopes / positive(steepness)[columns] * rest[columns]

    if form.ball:
        length, radius = form.ball
        slope = form.convex.convex[0][0].sum() * length.degree * radius ** (length.degree - 1)
        known[form.convex] = np.array([np.linalg.norm(known[length]) / slope])
    return known
