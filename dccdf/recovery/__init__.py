"""Sparse recovery from A and y alone."""

from dccdf.recovery.path import Path, path
from dccdf.recovery.recover import recover

__all__ = ["Path", "path", "recover"]
