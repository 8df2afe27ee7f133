"""Read a CVXPY problem into the *form*, the standard problem that the algorithms work on.

`problem.model` runs these steps:

1. `canonicalize` rewrites the expression trees, so that fewer kinds of node are left.
2. `variables` lays all the variables out in one real vector x.
3. `linear` reads each expression as a linear combination of variables and nonlinear nodes.
4. `reformulation` replaces some of those combinations by equivalents that are cheaper to solve.
5. `recognition` turns each nonlinear node into a function of an affine map of x.
6. `from_cvxpy` drives steps 3 to 5, and sorts the results by their curvature.
"""
