"""Atoms: the nonlinear parts of a problem, each a convex or concave function of affine *inputs*.

An atom gives its value, its Jacobian and its magnitude, and can write itself in CVXPY.
This module has the two that carry sparsity: the lengths of groups, and singular values. Any other
is a `Composite`, which keeps the caller's own CVXPY tree.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, Matrix, product
from dccdf.linalg.groups import group_lengths, per_entry
from dccdf.linalg.indexing import as_matrix, as_vector
from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties.atom import singular_values
from dccdf.tolerances import ROUNDING


class Atom(ABC):
    """A convex or concave function of `inputs`, with `size` entries.

    Below, v is a value of the inputs, which are real: a complex entry takes two. `reach` is how far
    each input typically moves.
    """

    inputs: Affine
    #: k if it is positively homogeneous of degree k, and else None.
    degree: float | None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def value(self, v: Array) -> Array: ...

    @abstractmethod
    def magnitude(self, v: Array, reach: Array) -> Array:
        """Return how large each entry is, for inputs within the reach of v."""

    @abstractmethod
    def expression(self, e: cp.Expression, v: Array, reach: Array, ties: list) -> cp.Expression:
        """Return the atom of e in CVXPY, written so that a solver sees numbers of size 1 near v.

        The constraints on any new variables that this needs are added to `ties`.
        """

    def jacobian(self, v: Array) -> sp.csr_array | None:
        """Return a subgradient of each entry, or None outside the domain's interior."""
        raise NotImplementedError

    def jacobian_in_x(self, x: Array) -> Matrix | None:
        """Return the Jacobian with respect to x, or None if none is known there."""
        try:
            jacobian = self.jacobian(self.inputs(x))
        except NotImplementedError:
            return None
        return None if jacobian is None else product(jacobian, self.inputs.matrix)

    def pooled(self, sizes: Array) -> Array:
        """Given a magnitude for each input, return the largest of those that it is mixed with."""
        return np.full(sizes.size, norm_inf(sizes))

    def limited(self, v: Array, reach: Array) -> Array:
        """Return the reach, shortened where the atom is steep, as `exp` is or `log` near 0."""
        return reach

    def is_inside(self, v: Array) -> bool:
        """Return whether v is in the domain, outside which some atoms still have a value."""
        return True

    def rounded(self, x: Array) -> Array:
        """Return the value at x, with the inputs that are only rounding taken for zero."""
        v = self.inputs(x)
        if self.inputs.picks is None or self.inputs.offset.any():
            v = np.where(abs(v) <= ROUNDING * self.inputs.terms(x), 0.0, v)
        return self.value(v)


@dataclass(frozen=True, eq=False)
class Norms(Atom):
    """The length of each `group` of consecutive inputs (degree 1), or its square (degree 2).

    That covers absolute values, moduli, row norms and sums of squares.
    """

    inputs: Affine
    group: int = 1
    degree: int = 1

    @property
    def size(self) -> int:
        return len(self.inputs) // self.group

    def lengths(self, v: Array) -> Array:
        """Return the length of each group."""
        return group_lengths(v, self.group)

    def repeated(self, values: Array) -> Array:
        """Return each group's value for each of its inputs."""
        return per_entry(values, self.group)

    def pooled(self, sizes: Array) -> Array:
        return self.repeated(sizes.reshape(-1, self.group).max(axis=1))

    def value(self, v: Array) -> Array:
        return self.lengths(v) if self.degree == 1 else self.lengths(v) ** 2

    def magnitude(self, v: Array, reach: Array) -> Array:
        return self.value(np.maximum(abs(v), reach))

    def jacobian(self, v: Array) -> sp.csr_array:
        slopes = 2 * v if self.degree == 2 else v / self.repeated(positive(self.lengths(v)))
        starts = np.arange(0, v.size + 1, self.group)
        return sp.csr_array((slopes, np.arange(v.size), starts), (self.size, v.size))

    def expression(self, e: cp.Expression, v: Array, reach: Array, ties: list) -> cp.Expression:
        scale = positive(self.lengths(np.maximum(abs(v), reach)))
        e = cp.multiply(1 / self.repeated(scale), e)
        if self.group == 1:
            scaled = cp.abs(e) if self.degree == 1 else cp.square(e)
        elif self.size == 1:
            scaled = cp.norm(e) if self.degree == 1 else cp.sum_squares(e)
        else:
            e = cp.reshape(e, (self.group, self.size), order="F")
            scaled = cp.norm(e, axis=0) if self.degree == 1 else cp.sum(cp.square(e), axis=0)
        return cp.multiply(scale**self.degree, scaled)


@dataclass(frozen=True, eq=False)
class SingularValues(Atom):
    """The singular values of a matrix. Only their sum is convex, and that is the `expression`."""

    inputs: Affine
    shape: tuple[int, int]
    degree = 1

    @property
    def size(self) -> int:
        return min(self.shape)

    def matrix(self, v: Array) -> Array:
        """Return the inputs as the matrix."""
        return as_matrix(v, self.shape)

    def vector(self, X: Array) -> Array:
        """Return a matrix as inputs."""
        return as_vector(X)

    def value(self, v: Array) -> Array:
        return singular_values(self.matrix(v), 0.0)

    def rounded(self, x: Array) -> Array:
        terms = abs(self.matrix(self.inputs.terms(x)))
        return singular_values(self.matrix(self.inputs(x)), ROUNDING * terms)

    def magnitude(self, v: Array, reach: Array) -> Array:
        return np.full(self.size, np.linalg.norm(np.maximum(abs(v), reach)) / np.sqrt(self.size))

    def expression(self, e: cp.Expression, v: Array, reach: Array, ties: list) -> cp.Expression:
        scale = norm_inf(self.magnitude(v, reach)) or 1.0
        e = e[::2] + 1j * e[1::2] if e.size > np.prod(self.shape) else e
        return scale * cp.normNuc(cp.reshape(e / scale, self.shape, order="F"))
