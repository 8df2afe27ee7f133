"""The convex subproblem of one step, as a CVXPY problem on the caller's own variables."""

from dccdf.convexification.subproblem import convexify

__all__ = ["convexify"]
