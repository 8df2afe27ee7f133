"""Read CVXPY's expression trees into the form."""
