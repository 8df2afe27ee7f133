"""The extended BIC, which chooses among the solutions of a path."""

import numpy as np

from dccdf.linalg.least_squares import System
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.tolerances import FEASIBLE


def size_cost(rows: float, chosen: Array) -> float:
    """Return what the extended BIC adds to the deviance of a model with the `chosen` columns."""
    spare, choice = rows - np.arange(1, chosen.sum() + 1), 2 * np.log(chosen.size)
    if (spare <= 0).any():
        return np.inf
    return float(np.maximum(np.log(rows) + choice, choice * rows / spare).sum())


def chosen_entries(penalty: Penalty, effects: Array, noise: float) -> Array:
    """Return which entries are in use. Where f(0) = 0 none is zero, so they must exceed noise."""
    return effects > (noise if penalty.pdf(0.0) == 0 else 0.0)


def extended_bic(fit: System, penalty: Penalty, z: Array | None) -> float:
    """Return the criterion of a least-squares fit; infinite where there is none."""
    if z is None:
        return np.inf
    m = fit.y.size
    noise = max(np.linalg.norm(fit.residual(z)), FEASIBLE * fit.norm) / np.sqrt(m)
    chosen = chosen_entries(penalty, abs(z) * fit.lengths, noise)
    return 2 * m * np.log(noise) + size_cost(m, chosen)
