"""The tangent of a convex or concave atom, taken with respect to its affine arguments.

Differentiating there, and not down to the variables, keeps the Jacobian as sparse as the atom
itself, whatever matrices stand inside it.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise

from dccdf.errors import DCError
from dccdf.model.program import Array
from dccdf.model.trees import entries, flat, rebuilt, spread_to
from dccdf.penalties.checks import dense

#: These depend on the moduli of a complex argument alone, and rise with each of them.
OF_MODULI = (cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm, cp.quad_over_lin, cp.huber)


class OutsideDomainError(ArithmeticError):
    """An atom has no finite tangent at the point."""


class Tangent:
    """The affine function `offset + jacobian @ inputs` that touches an atom at a point."""

    def __init__(self, atom: cp.Expression) -> None:
        self.atom = atom
        self._stand_ins: list[tuple[cp.Expression, cp.Variable]] = []
        self._outer = self._detach(atom)
        parts = [
            flat(part)
            for inner, _ in self._stand_ins
            for part in ((cp.real(inner), cp.imag(inner)) if inner.is_complex() else (inner,))
        ]
        #: A real affine vector.
        self.inputs = cp.hstack(parts) if len(parts) > 1 else parts[0]
        #: Where the atom is finite. The conditions that are not convex hold everywhere.
        self.domain = [c for c in atom.domain if c.is_dcp()] if self._outer.domain else []
        self._check_differentiable()

    def at_values(self) -> tuple[Array, sp.coo_array]:
        """Return the offset and the Jacobian at the variables' current values."""
        values = [dense(inner.value) for inner, _ in self._stand_ins]
        for (inner, stand_in), value in zip(self._stand_ins, values, strict=True):
            stand_in.save_value(abs(value) if inner.is_complex() else value)
        offset = entries(self._outer)
        with np.errstate(all="ignore"):
            gradients = self._outer.grad
        blocks = []
        for (inner, stand_in), value in zip(self._stand_ins, values, strict=True):
            gradient = gradients[stand_in]
            if gradient is None:
                raise OutsideDomainError(str(self.atom))
            block = (gradient if sp.issparse(gradient) else sp.csc_array([[gradient]])).T
            offset = offset - block @ entries(stand_in)
            if inner.is_complex():  # |e| ≥ cos(φ) Re e + sin(φ) Im e, and is equal at its phase
                phase = np.angle(value).ravel(order="F")
                blocks += [block @ sp.diags_array(turn(phase)) for turn in (np.cos, np.sin)]
            else:
                blocks.append(block)
        jacobian = (sp.hstack(blocks) if len(blocks) > 1 else blocks[0]).tocoo()
        if not (np.isfinite(offset).all() and np.isfinite(jacobian.data).all()):
            raise OutsideDomainError(str(self.atom))
        return offset, jacobian

    def _detach(self, node: Any, parent: Any = None) -> cp.Expression:
        """Copy the atom onto a real variable for each of its affine arguments."""
        if node.is_constant():
            return node
        if not node.is_affine():
            arguments = node.args
            if isinstance(node, Elementwise):  # CVXPY's gradients go wrong on broadcast arguments
                arguments = [spread_to(argument, node.shape) for argument in arguments]
            return _with_gradient(node, [self._detach(inner, node) for inner in arguments])
        if node.is_complex() and not isinstance(parent, OF_MODULI):
            self._refuse("Of a complex expression, only abs, norms and sums of squares can be.")
        stand_in = cp.Variable(node.shape)
        self._stand_ins.append((node, stand_in))
        return stand_in

    def _check_differentiable(self) -> None:
        for _, stand_in in self._stand_ins:
            # An identity matrix, or ones, lies in the domain of nearly every atom.
            square = stand_in.ndim == 2 and len(set(stand_in.shape)) == 1
            stand_in.save_value(
                1 + (np.eye(*stand_in.shape) if square else np.zeros(stand_in.shape))
            )
        try:
            with np.errstate(all="ignore"):
                _ = self._outer.grad
        except (NotImplementedError, ValueError, TypeError, IndexError):
            self._refuse("CVXPY has no gradient for it: restate it with other atoms.")

    def _refuse(self, reason: str) -> None:
        raise DCError(
            f"The problem does not follow the DC rules:\n    {self.atom}\ncurves the wrong way, so "
            f"it has to be linearised. {reason}"
        )


def _with_gradient(node: Any, arguments: list[Any]) -> cp.Expression:
    """Rebuild an atom, in another form where CVXPY's gradient is missing."""
    if isinstance(node, cp.norm_inf):
        return cp.max(cp.abs(arguments[0]), axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, cp.quad_over_lin) and node.shape and arguments[1].is_constant():
        return cp.sum(cp.square(arguments[0]), node.axis, node.keepdims) / arguments[1]
    return rebuilt(node, arguments)
