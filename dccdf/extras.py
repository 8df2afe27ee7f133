"""Import an optional dependency, late."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from dccdf's '{extra}' extra. "
            f'In the project\'s folder, run: pip install ".[{extra}]"'
        ) from error
