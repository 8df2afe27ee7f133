"""Disciplined DC programming with sparsity penalties built from probability distributions."""

import importlib
from types import ModuleType

from dccdf import penalties
from dccdf.algorithms.result import Iterate, Result, Status, Step
from dccdf.convexification import convexify
from dccdf.errors import ConvergenceWarning, DCError
from dccdf.operators import Operator
from dccdf.penalties import *  # noqa: F403
from dccdf.pickling.public_paths import publish
from dccdf.recovery import Path, path, recover
from dccdf.selection import Score, Selection, select
from dccdf.solving import is_dc, solve

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DCError",
    "Iterate",
    "Operator",
    "Path",
    "Result",
    "Score",
    "Selection",
    "Status",
    "Step",
    "convexify",
    "is_dc",
    "path",
    "recover",
    "select",
    "solve",
]
__all__ += penalties.__all__
publish(__name__)


def __getattr__(name: str) -> ModuleType:
    """Import the larger modules on first use, so that `import dccdf` loads no extra."""
    if name in ("estimators", "experiments", "plots", "theory"):
        return importlib.import_module(f"dccdf.{name}")
    raise AttributeError(f"module 'dccdf' has no attribute {name!r}")
