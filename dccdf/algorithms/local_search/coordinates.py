"""A change of variables x = Bv + x₀, under which turning a switch off zeroes coordinates of v.

The switches are groups of rows of an affine map Dx + d, such as `diff(x)`. The first coordinates
of v are the values of those rows. The others span the null space of D, and are always free. So a
state is a support in v, whatever was counted.
"""

import numpy as np
import scipy.linalg as la

from dccdf.linalg.affine import Affine, product, scaled, selection, stack
from dccdf.numerics import Array, dense
from dccdf.problem.switches import Switches
from dccdf.tolerances import ROUNDING

#: The SVD of an n × n matrix takes about SVD_SECONDS_PER_CUBE·n³ seconds.
SVD_SECONDS_PER_CUBE = 5e-10


class Coordinates:
    """The map from v to x, and the model's linear constraints in terms of v."""

    #: The map v ↦ Bv + x₀.
    x: Affine
    #: The lower bounds on v in row 0, and the upper bounds in row 1.
    bounds: Array

    def __init__(self, switches: Switches) -> None:
        form = switches.relaxed.form
        n_rows = len(switches.inputs)
        #: Whether each coordinate is one entry of x, shifted and scaled.
        self.is_permutation = is_permutation(switches)
        if self.is_permutation:
            self.x, self.bounds = _by_permutation(switches)
            dependencies = np.zeros((0, n_rows))
            inequalities = form.inequalities[form.bounds.general]
        else:
            self.x, self.bounds, dependencies = _by_pseudoinverse(switches)
            inequalities = form.inequalities
        self.size = self.bounds.shape[1]
        n_free = self.size - n_rows
        #: Each coordinate's switch, or -1 for a free coordinate.
        self.owners = np.pad(switches.owners, (0, n_free), constant_values=-1)
        #: Whether the rows of D are linearly dependent. Equalities then keep v consistent.
        self.has_dependent_rows = len(dependencies) > 0
        consistency = Affine(
            np.pad(dependencies, ((0, 0), (0, n_free))),
            -dependencies @ switches.inputs(form.scaling.centre),
        )
        self.equalities = stack([self.of(form.equalities), consistency], self.size)
        #: The inequalities that `bounds` does not state.
        self.inequalities = self.of(inequalities)

    def of(self, rows: Affine) -> Affine:
        """Return an affine map of x as a map of v."""
        if self.x.picks is None or not isinstance(rows.matrix, np.ndarray):
            return Affine(product(rows.matrix, self.x.matrix), rows(self.x.offset))
        # Permuting the columns is far quicker than a product of dense and sparse matrices.
        columns, factors = self.x.picks
        order = np.argsort(columns)
        matrix = rows.matrix.take(order, axis=1)
        matrix *= factors[order]
        return Affine(matrix, rows(self.x.offset))

    def support(self, state: Array) -> Array:
        """Return the coordinates that a state lets be nonzero."""
        is_on = np.append(state, 1)  # the owner -1 of a free coordinate selects this last entry
        return is_on.take(self.owners).nonzero()[0]


def is_permutation(switches: Switches) -> bool:
    """Return whether the rows of D pick distinct entries of x."""
    picks = switches.inputs.picks
    return picks is not None and np.bincount(picks[0]).max() == 1


def cost(switches: Switches) -> float:
    """Return the estimated seconds that `Coordinates(switches)` takes."""
    if switches.inputs.is_operator:
        return np.inf
    if is_permutation(switches):
        return 0.0
    return SVD_SECONDS_PER_CUBE * float(max(switches.inputs.matrix.shape)) ** 3


def _by_permutation(switches: Switches) -> tuple[Affine, Array]:
    """Return the map that puts the switches' entries of x first, and the bounds on v."""
    form, inputs = switches.relaxed.form, switches.inputs
    centre, unit = form.scaling
    assert inputs.picks is not None
    switched = inputs.picks[0]
    order = np.append(switched, np.delete(np.arange(form.size), switched))
    origin = centre.copy()
    origin[switched] = inputs.roots
    to_x = Affine(selection(np.argsort(order), form.size, unit), origin)
    bounds = (np.array([form.bounds.lower, form.bounds.upper]) - origin) / unit
    return to_x, bounds[:, order]


def _by_pseudoinverse(switches: Switches) -> tuple[Affine, Array, Array]:
    """Return the map with B = [D⁺, null(D)], the bounds on v, and D's left null space as rows."""
    form, inputs = switches.relaxed.form, switches.inputs
    centre, unit = form.scaling
    U, singular_values, Vt = la.svd(dense(scaled(inputs.matrix, 1.0, unit)))
    rank = np.count_nonzero(singular_values > ROUNDING * singular_values[0])
    pseudoinverse = Vt[:rank].T / singular_values[:rank] @ U[:, :rank].T
    basis = unit[:, None] * np.hstack([pseudoinverse, Vt[rank:].T])
    to_x = Affine(basis, centre - unit * (pseudoinverse @ inputs(centre)))
    unbounded = np.tile([[-np.inf], [np.inf]], form.size - rank)
    return to_x, np.hstack([switches.bounds, unbounded]), U[:, rank:].T
