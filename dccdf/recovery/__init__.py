"""Sparse recovery from A and y alone."""

from dccdf.recovery.entry import recover
from dccdf.recovery.paths import Path, path

__all__ = ["Path", "path", "recover"]
