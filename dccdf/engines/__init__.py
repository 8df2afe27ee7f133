"""Engines: each solves one convex subproblem at a time, and keeps what warms the next.

`conic` takes any form, through CVXPY. The others are specialists, which take its splitting.
"""
