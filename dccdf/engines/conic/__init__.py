"""The general engine, which writes each subproblem in CVXPY and calls one of its solvers."""
