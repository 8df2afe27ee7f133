"""Least squares over at most K nonzeros: the driver proposes supports, and swaps improve them."""

from dccdf.recovery.subset.selection import Selection

__all__ = ["Selection"]
