"""What is wrong with a function that is no CDF, in words for its author."""

import numpy as np

from dccdf.penalties.checks import Array

# What a user's function is allowed for its inaccuracy, relative to the size of its values: about
# eight roundings in single precision. Numerical integration and printed coefficients need as much.
SLACK = 1e-6
# What double precision may leave of an exact 0, where the other terms are of order 1: about 4500ε.
ZERO = 1e-12

# The remedy for a formula that is negative, or has no value, where the distribution has no mass.
GUARD = ". Outside its support a formula needs a guard, as in np.where(inside, formula, 0)"


def check_monotone(name: str, t: Array, F: Array) -> None:
    """Raise ValueError unless the values are numbers in [0, 1] that never fall."""
    if np.isnan(F).any():
        raise nan_error(name, t[np.isnan(F).argmax()])
    highest = np.maximum.accumulate(F)
    falls = highest - F > SLACK * np.minimum(np.abs(highest), 1) + ZERO
    if falls.any():
        # A fall is plainest where it is half done.
        drop = np.nan_to_num(highest - F, nan=0.0) * falls
        low = np.argmax(drop >= drop.max() / 2)
        high = np.argmax(F[:low])
        remedy = ". If it is a density, use from_pdf. If it is a survival function S, pass 1 - S"
        raise ValueError(
            f"{name} decreases, from {F[high]:.6g} at t = {t[high]:.6g} to {F[low]:.6g} at "
            f"t = {t[low]:.6g}{remedy if dies_away(F) else ''}"
        )
    for outside, fault, remedy in [
        (F > 1 + SLACK, "exceeds 1", ""),
        (F < -SLACK, "is negative", GUARD),
    ]:
        if outside.any():
            at = outside.argmax()
            raise ValueError(f"{name} {fault}: it is {F[at]:.8g} at t = {t[at]:.6g}{remedy}")


def dies_away(values: Array) -> bool:
    """Whether values are never negative and end near 0, as those of a density do."""
    return bool(values.min() >= 0 and values[-1] <= SLACK * values.max())


def nan_error(name: str, t: float, remark: str = GUARD) -> ValueError:
    """Return the error for a function that has no real value at t."""
    return ValueError(f"{name} returns NaN at t = {t:.6g}, or a number that is not real{remark}")


def jump_error(name: str, t: float) -> ValueError:
    """Return the error for a CDF that is not continuous."""
    return ValueError(
        f"{name} jumps near t = {t:.6g}, as a discrete distribution's does, but a penalty must be "
        "continuous. Use from_sample for data, or L0 for a count"
    )


def changed_error(name: str, t: float, then: float, now: float) -> ValueError:
    """Return the error for a function that no longer means what it did."""
    return ValueError(
        f"{name} has changed since the penalty was made: at t = {t:.6g} it was {then:.8g}, and is "
        f"now {now:.8g}. It reads a variable or an object that has changed, as a function made in "
        "a loop does. Bind the value, as in `lambda t, s=s: ...`, with a copy of any array or "
        "object, or make the penalty again"
    )
