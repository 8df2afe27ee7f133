"""Warn of what had to be guessed about a user's function."""

import warnings

import numpy as np

from dccdf.penalties.custom.density import Density


def warn_of_guesses(density: Density, stacklevel: int) -> None:
    """Warn if F was capped while it still rose, or if its slope at 0 is in doubt."""
    formula = density.table.formula
    if formula.passes_one():
        message = (
            f"{formula.function.name} passes 1 at t = {formula.high:.6g} while it still rises, and "
            "is taken to be 1 from there on. If that is meant, write np.minimum(F, 1). If it has "
            "another limit, divide it by that. For an unbounded penalty, see Lp and LogSum"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
    if density.lower.in_doubt:
        slope = density(np.zeros(()))
        message = (
            f"{(density.given or formula.function).name} cannot be trusted below "
            f"t = {density.lower.edge:.6g}, and its behaviour at 0 cannot be told from its values. "
            f"The slope at 0 is taken to be {slope:.6g}, which may be wrong, as may is_concave. "
            "Write it without cancellation, as with np.expm1 and np.log1p"
            + ("" if density.given else ", or give the density to from_cdf as pdf=")
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
