"""Give each public class and function its public path, which is the one that a pickle stores."""

import sys
from typing import Any

from dccdf.pickling.old_paths import keep_old_paths

#: The module that defines each public object, for doctest and Sphinx, which read its source.
DEFINED_IN: dict[Any, str] = {}


def publish(package: str) -> None:
    """Make a package the ``__module__`` of all in its ``__all__``, and keep their old paths."""
    module = sys.modules[package]
    for name in module.__all__:
        public = getattr(module, name)
        DEFINED_IN.setdefault(public, public.__module__)
        public.__module__ = package
    keep_old_paths(package)
