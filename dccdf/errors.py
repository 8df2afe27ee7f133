"""The errors and the warning that callers can catch."""

from cvxpy.error import DCPError


class DCError(DCPError, ValueError):
    """The model is outside the rules of disciplined DC programming."""


class ConvergenceWarning(UserWarning):
    """A solve ended short of a feasible stationary point; the result's status says why."""
