"""The Jacobian of a single CVXPY atom with respect to its arguments.

The DC algorithm replaces each concave function by its tangent. `composite` finds that by the chain
rule, from the Jacobians here. CVXPY's own are used except where they are missing, overflow, or hold
only for real arguments. At a kink, each row is a subgradient.

Rows and columns follow the entries in column-major order. For a complex argument z, the Jacobian G
stands for the derivative Re(conj(G)·dz).
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from dccdf import cvxpy_api as api
from dccdf.linalg.affine import selection
from dccdf.linalg.indexing import flat_indices, summation
from dccdf.numerics import Array, dense, flat


def jacobians(atom: Any, values: list[Any]) -> list[Any]:
    """Return the Jacobian for each argument, or None where there is none at these values.

    Raise `NotImplementedError` for an atom whose derivative is not known.
    """
    if isinstance(atom, api.QuadForm):  # xᴴPx, with P constant
        x, P = values
        return [_as_row(2 * P @ x), None]
    x = dense(values[0])
    if isinstance(atom, cp.abs):
        return [sp.diags_array(flat(np.sign(x)), format="csr")]
    if isinstance(atom, api.Power):
        p = float(atom.p.value)
        return [sp.diags_array(flat(p * x ** (p - 1)), format="csr")]
    if isinstance(atom, cp.log_sum_exp):
        return [summation(x.shape, atom.axis, softmax(x, axis=atom.axis))]
    if isinstance(atom, cp.cummax):
        return [_running_maximum_jacobian(x, atom.axis)]
    if isinstance(atom, api.quantum_rel_entr):
        return [_as_row(G) for G in _relative_entropy_gradients(x, dense(values[1]))]
    if isinstance(atom, cp.quad_over_lin):  # ‖x‖² / y
        y = values[1].item()
        squares = summation(x.shape, atom.axis) @ flat(x**2)
        return [summation(x.shape, atom.axis, 2 * x / y), sp.csr_array(-squares[:, None] / y**2)]
    if isinstance(atom, api.MatrixFrac):  # tr XᴴP⁻¹X, whose gradients are 2W and −WWᴴ for W = P⁻¹X
        W = np.linalg.solve(dense(values[1]), x).reshape(len(x), -1)
        return [_as_row(2 * W), _as_row(-W @ W.conj().T)]
    if isinstance(atom, api.SPECTRAL):
        eigenvalues, U = np.linalg.eigh(x)
        slopes = _eigenvalue_slopes(atom, eigenvalues)
        return [_spectral_jacobian(U, slopes, U.conj().swapaxes(-1, -2))]
    if isinstance(atom, cp.normNuc | cp.sigma_max):
        U, singular_values, Vh = np.linalg.svd(x, full_matrices=False)
        slopes = np.ones(singular_values.shape[-1], dtype=bool)
        if isinstance(atom, cp.sigma_max):
            slopes[1:] = False
        return [_spectral_jacobian(U, slopes, Vh)]
    if isinstance(atom, cp.perspective | api.SuppFuncAtom) or any(map(np.iscomplexobj, values)):
        raise NotImplementedError
    return api.gradients(atom, values)


def _as_row(gradient: Array) -> sp.csr_array:
    """Return the gradient of a scalar function as a Jacobian with one row."""
    return summation(gradient.shape, None, gradient)


def _running_maximum_jacobian(x: Array, axis: int | None) -> sp.csr_array:
    """Return the matrix that picks, for each entry, the latest one to attain the maximum so far."""
    indices = flat_indices(x.shape)
    if axis is None:  # `cummax` then takes the entries row by row
        x, indices, axis = x.ravel(), indices.ravel(), 0
    attains_maximum = x == np.maximum.accumulate(x, axis)
    positions = np.indices(x.shape)[axis]
    latest = np.maximum.accumulate(np.where(attains_maximum, positions, 0), axis)
    return selection(flat(np.take_along_axis(indices, latest, axis)), x.size)


def _spectral_jacobian(U: Array, slopes: Array, Vh: Array) -> sp.csr_array:
    """Return the Jacobian of f(s) at X = U·diag(s)·Vᴴ, with a row for each matrix of a batch.

    For a symmetric function f with the gradient `slopes`, the gradient in X is U·diag(slopes)·Vᴴ.
    """
    gradient = U * slopes[..., None, :] @ Vh
    return summation(gradient.shape, (-2, -1), gradient)


def _eigenvalue_slopes(atom: Any, eigenvalues: Array) -> Array:
    """Return the atom's derivative in each of the ascending eigenvalues; NaN outside its domain."""
    if isinstance(atom, cp.lambda_max):  # or its subclass `lambda_sum_largest`, whose k is real
        n_larger = np.arange(eigenvalues.shape[-1])[::-1]
        return np.clip(getattr(atom, "k", 1) - n_larger, 0, 1)
    eigenvalues = np.where(eigenvalues > 0, eigenvalues, np.nan)
    if isinstance(atom, cp.von_neumann_entr):
        return -np.log(eigenvalues) - 1
    if isinstance(atom, cp.log_det):
        return 1 / eigenvalues
    return -1 / eigenvalues**2  # `tr_inv`


def _relative_entropy_gradients(X: Array, Y: Array) -> tuple[Array, Array]:
    """Return the gradients of tr X(log X − log Y), in X and in Y.

    The first is log X + I − log Y. With Y = V·diag(b)·Vᴴ, the second is −V(D ∘ VᴴXV)Vᴴ by the
    Daleckii–Krein formula, where Dᵢⱼ = (log bᵢ − log bⱼ) / (bᵢ − bⱼ), or 1/bⱼ if bᵢ = bⱼ.
    """
    a, U = np.linalg.eigh((X + X.conj().T) / 2)
    b, V = np.linalg.eigh((Y + Y.conj().T) / 2)
    relative_gaps = b[:, None] / b - 1
    D = np.where(relative_gaps, np.log1p(relative_gaps) / relative_gaps, 1) / b
    in_x = U * (np.log(a) + 1) @ U.conj().T - V * np.log(b) @ V.conj().T
    in_y = -V @ (D * (V.conj().T @ X @ V)) @ V.conj().T
    return in_x, in_y
