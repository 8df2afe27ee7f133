"""The general engine, which writes each convex subproblem in CVXPY and calls one of its solvers.

| module | job |
|---|---|
| `engine` | the steps of one solve; start here |
| `program` | the convex constraints, in scaled variables |
| `majorant`, `surrogates` | the subproblem's objective and its convexified constraints |
| `domains` | tangents and points near the edge of a function's domain |
| `trust_region` | solves within boxes, which shows infeasibility and unboundedness |
| `integer_search`, `branch_and_bound` | integer variables |
| `program_solver` | picks a solver for a program, and reads its answer |
| `solvers`, `solver_check` | each solver's settings, and the message when one lacks a cone |
"""
