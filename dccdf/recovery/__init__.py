"""Sparse recovery from A and y alone."""

from dccdf.recovery.entry import recover

__all__ = ["recover"]
