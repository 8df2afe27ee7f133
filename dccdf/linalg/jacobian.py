"""The shape that the Jacobian of a proximal operator has.

A prox that acts entry by entry has a diagonal Jacobian. One that only changes the length of a
group of entries has there the block a·I + (b − a)·eeᵀ, where e is the group's direction: it scales
by b along e, and by a across it.
"""

from typing import NamedTuple

import numpy as np

from dccdf.numerics import Array


class RadialBlocks(NamedTuple):
    """Blocks of one size. Each array has a row for each block."""

    #: The indices of the block's entries.
    entries: Array
    #: The unit vector e.
    directions: Array
    #: The factor b.
    along: Array


class Jacobian(NamedTuple):
    """A symmetric matrix. In a block, `diagonal` holds the factor a for each entry."""

    diagonal: Array
    radial: tuple[RadialBlocks, ...] = ()

    @classmethod
    def of_groups(cls, directions: Array, across: Array, along: Array) -> "Jacobian":
        """Return the Jacobian whose blocks cover consecutive entries."""
        entries = np.arange(directions.size).reshape(directions.shape)
        diagonal = np.repeat(across, directions.shape[1])
        return cls(diagonal, (RadialBlocks(entries, directions, along),))

    def times(self, v: Array) -> Array:
        """Return the product with a vector."""
        product = self.diagonal * v
        for entries, directions, along in self.radial:
            excess = along - self.diagonal[entries[:, 0]]
            components = np.einsum("ij,ij->i", directions, v[entries])
            product[entries] += (excess * components)[:, None] * directions
        return product

    def scaled(self, factors: Array) -> "Jacobian":
        """Return the product with diag(factors). The entries of a block must share a factor."""
        radial = (
            RadialBlocks(entries, directions, along * factors[entries[:, 0]])
            for entries, directions, along in self.radial
        )
        return Jacobian(self.diagonal * factors, tuple(radial))
