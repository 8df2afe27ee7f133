"""Clear away the rounding that a steep penalty would count, in the point that is returned."""

import cvxpy as cp
import numpy as np

from dccdf.model.model import Model
from dccdf.model.program import FEASIBLE, Array, Point, peak
from dccdf.penalties.atom import SpectralAtom

#: A point is rounded to these many bits in turn: to ten digits, and then to what is still feasible.
BITS = (33, 28, 25)


def tidy(model: Model, point: Point) -> Array:
    """Return x, rounded where that lowers the objective or a violation and keeps it feasible."""
    x = point.x
    for bits in BITS:
        if np.array_equal(new := _rounded(model, x, point.magnitudes, bits), x):
            continue
        (value, violation), (new_value, new_violation) = model.measure(x), model.measure(new)
        lower = model.sign * (value - new_value) > FEASIBLE * abs(value)
        if (lower or new_violation < violation - FEASIBLE) and model.point(
            new
        ).violation <= FEASIBLE:
            x = new
    return x


def _rounded(model: Model, x: Array, magnitudes: tuple[Array, ...], bits: int) -> Array:
    """Make entries that are nearly equal the same, and tiny singular values zero."""
    values = dict(zip((v.id for v in model.variables), model.unpack(x), strict=True))
    for atom, t in zip(model.atoms, magnitudes, strict=True):
        argument = atom.args[0]
        if not isinstance(argument, cp.Variable):
            for key in (variable.id for variable in argument.variables()):
                grid = 2 ** np.ceil(np.log2(peak(values[key]) or 1.0) - bits)
                values[key] = np.round(values[key] / grid) * grid
        elif isinstance(atom, SpectralAtom):
            left, _, right = np.linalg.svd(values[argument.id], full_matrices=False)
            values[argument.id] = (left * t) @ right
    return model.pack(list(values.values()))
