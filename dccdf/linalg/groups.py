"""A vector whose consecutive entries form groups of one size, as the rows of a matrix would."""

import numpy as np

from dccdf.numerics import Array


def group_lengths(v: Array, group: int) -> Array:
    """Return the Euclidean length of each group."""
    if group == 1:
        return abs(v)
    groups = v.reshape(-1, group)
    return np.sqrt(np.einsum("ij,ij->i", groups, groups))


def per_entry(values: Array, group: int) -> Array:
    """Return each group's value once for each of its entries."""
    return values if group == 1 else np.repeat(values, group)


def group_means(v: Array, group: int) -> Array:
    """Return, for each entry, the mean over its group."""
    return v if group == 1 else np.repeat(v.reshape(-1, group).mean(axis=1), group)
