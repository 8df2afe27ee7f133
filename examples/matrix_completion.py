"""Complete a 12 × 12 matrix of rank 2 from half its entries, by penalising its singular values."""

import cvxpy as cp
import numpy as np

import dccdf


def main():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 12))
    seen = np.unravel_index(rng.choice(144, 72, replace=False), matrix.shape)

    X, errors = cp.Variable(matrix.shape), []
    for name, J in (("nuclear norm", dccdf.L1()), ("exponential", dccdf.Exponential(1))):
        dccdf.solve(cp.Problem(cp.Minimize(J.spectral(X)), [X[seen] == matrix[seen]]))
        errors.append(np.linalg.norm(X.value - matrix) / np.linalg.norm(matrix))
        rank = np.linalg.matrix_rank(X.value, tol=1e-4)
        print(f"{name:>13}: rank {rank}, relative error {errors[-1]:.1e}")
    return errors


if __name__ == "__main__":
    main()
