"""Jacobians of CVXPY's atoms: our own where CVXPY's are missing, overflow or are only real.

For a complex argument z, the Jacobian G stands for the derivative Re(conj(G)·dz).
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from dccdf import cvxpy_api as api
from dccdf.linalg.affine import selection
from dccdf.linalg.indexing import places, summation
from dccdf.numerics import Array, dense, flat


def jacobians(atom: Any, values: list[Any]) -> list[Any]:
    """Return the Jacobian for each argument, or None where there is none at these values.

    Raise `NotImplementedError` for an atom whose derivative is not known.
    """
    if isinstance(atom, api.QuadForm):
        return [summation(values[0].shape, None, 2 * values[1] @ values[0]), None]
    x = dense(values[0])
    if isinstance(atom, cp.abs):
        return [sp.diags_array(flat(np.sign(x)), format="csr")]
    if isinstance(atom, api.Power):
        p = float(atom.p.value)
        return [sp.diags_array(flat(p * x ** (p - 1)), format="csr")]
    if isinstance(atom, cp.log_sum_exp):
        return [summation(x.shape, atom.axis, softmax(x, axis=atom.axis))]
    if isinstance(atom, cp.cummax):  # each entry is the last one that set a record
        own, axis = places(x.shape), atom.axis or 0
        x, own = (x.ravel(), own.ravel()) if atom.axis is None else (x, own)
        steps = np.indices(x.shape)[axis] * (x == np.maximum.accumulate(x, axis))
        return [
            selection(
                flat(np.take_along_axis(own, np.maximum.accumulate(steps, axis), axis)), x.size
            )
        ]
    if isinstance(atom, api.quantum_rel_entr):
        return [summation(x.shape, None, G) for G in _relative_entropy(x, dense(values[1]))]
    if isinstance(atom, cp.quad_over_lin):
        y = values[1].item()
        squares = summation(x.shape, atom.axis) @ flat(x**2)
        return [summation(x.shape, atom.axis, 2 * x / y), sp.csr_array(-squares[:, None] / y**2)]
    if isinstance(atom, api.MatrixFrac):
        solved = np.linalg.solve(dense(values[1]), x).reshape(len(x), -1)
        return [summation(G.shape, None, G) for G in (2 * solved, -solved @ solved.conj().T)]
    if isinstance(atom, api.SPECTRAL):
        eigenvalues, left = np.linalg.eigh(x)
        slopes, right = _slopes(atom, eigenvalues), left.conj().swapaxes(-1, -2)
    elif isinstance(atom, cp.normNuc | cp.sigma_max):
        left, singular, right = np.linalg.svd(x, full_matrices=False)
        slopes = (np.arange(singular.shape[-1]) == 0) | isinstance(atom, cp.normNuc)
    elif isinstance(atom, cp.perspective | api.SuppFuncAtom) or any(map(np.iscomplexobj, values)):
        raise NotImplementedError
    else:
        return api.gradients(atom, values)
    return [summation(x.shape, (-2, -1), left * slopes[..., None, :] @ right)]


def _slopes(atom: Any, eigenvalues: Array) -> Array:
    """Return the derivative with respect to each of the ascending eigenvalues."""
    if isinstance(atom, cp.lambda_max):  # `lambda_sum_largest` is one too
        return np.clip(getattr(atom, "k", 1) - np.arange(eigenvalues.shape[-1])[::-1], 0, 1)
    eigenvalues = np.where(eigenvalues > 0, eigenvalues, np.nan)
    if isinstance(atom, cp.von_neumann_entr):
        return -np.log(eigenvalues) - 1
    return 1 / eigenvalues if isinstance(atom, cp.log_det) else -1 / eigenvalues**2


def _relative_entropy(X: Array, Y: Array) -> tuple[Array, Array]:
    """Return the gradients of tr X(log X − log Y). That of a matrix logarithm is by differences."""
    (a, U), (b, V) = (np.linalg.eigh((M + M.conj().T) / 2) for M in (X, Y))
    ratios = b[:, None] / b - 1
    differences = np.where(ratios, np.log1p(ratios) / ratios, 1) / b
    logarithms = U * (np.log(a) + 1) @ U.conj().T - V * np.log(b) @ V.conj().T
    return logarithms, -V @ (differences * (V.conj().T @ X @ V)) @ V.conj().T
