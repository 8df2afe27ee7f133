"""Choose a penalty and its scale, from the measurements or from examples of the signal."""

from dccdf.selection.result import Score, Selection
from dccdf.selection.select import select

__all__ = ["Score", "Selection", "select"]
