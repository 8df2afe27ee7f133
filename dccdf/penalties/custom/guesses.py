"""Warn of what had to be guessed about a user's function."""

import warnings

import numpy as np

from dccdf.penalties.custom.density import Density
from dccdf.penalties.custom.faults import ZERO


def warn_of_guesses(density: Density, stacklevel: int) -> None:
    """Warn if F was capped while it still rose, or if its slope at 0 is in doubt."""
    formula = density.table.formula
    if formula.passes_one():
        message = (
            f"{formula.function.name} passes 1 at t = {formula.high:.6g} while it still rises, and "
            "is taken to be 1 from there on. That is right if the distribution ends there, and a "
            "CDF that is clipped to [0, 1] gives no warning. If it has another limit, divide it by "
            "that. For an unbounded penalty, see Lp and LogSum"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
    # Far below a narrow mode, any slope is as good as 0 beside the body's, which is about 1/median.
    lower = density.lower
    if lower.in_doubt and lower.value / lower.edge > ZERO / density.median:
        slope = density(np.zeros(()))
        message = (
            f"{(density.given or formula.function).name} cannot be trusted below "
            f"t = {lower.edge:.6g}, and its behaviour at 0 cannot be told from its values. "
            f"The slope at 0 is taken to be {slope:.6g}, which may be wrong, as may is_concave. "
            "Avoid any cancellation, as with np.expm1 and np.log1p, or give from_cdf a pdf= that "
            "returns the slope at t = 0"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
