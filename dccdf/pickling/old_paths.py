"""The private paths that pickles of earlier releases name, and where each leads now."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

#: For each public package: an old module, and the module that has its names now.
MOVED = {
    "dccdf": {
        "dccdf.dca.result": "dccdf",
        "dccdf.penalties.baselines": "dccdf",
        "dccdf.penalties.beta_prime": "dccdf",
        "dccdf.penalties.custom": "dccdf.penalties.custom.penalty",
        "dccdf.penalties.density": "dccdf.penalties.custom.density",
        "dccdf.penalties.functions": "dccdf.penalties.custom.functions",
        "dccdf.penalties.gamma": "dccdf",
        "dccdf.penalties.piecewise": "dccdf",
        "dccdf.penalties.quadrature": "dccdf.penalties.custom.quadrature",
        "dccdf.penalties.sample": "dccdf.penalties.custom.sample",
        "dccdf.penalties.survey": "dccdf.penalties.custom.cdf_table",
        "dccdf.recovery.entry": "dccdf",
        "dccdf.recovery.paths": "dccdf",
    },
    "dccdf.experiments": {
        "dccdf.experiments.entry": "dccdf.experiments",
    },
}

#: Private names that those modules had, and that nothing has now.
REMOVED = {"Survey", "_tidy"}


class Removed:
    """Stands for a removed class or function, until the object that held it has been restored."""


def keep_old_paths(package: str) -> None:
    """Let `pickle` import a public package's old modules, and find their names."""
    for old, new in MOVED.get(package, {}).items():
        vars(_module(old))["__getattr__"] = partial(_find, old, new)


def _module(name: str) -> ModuleType:
    """Return the module of that name, or an empty one in its place if there is none any more."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        is_it_or_a_parent = f"{name}.".startswith(f"{error.name}.")
        if not is_it_or_a_parent:  # the module exists, and lacks something that it imports
            raise
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def _find(old: str, new: str, name: str) -> Any:
    if name in REMOVED:
        return Removed
    # Attributes such as __file__ and __path__ describe the new module itself.
    if name.startswith("__") or not hasattr(module := importlib.import_module(new), name):
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
    return getattr(module, name)
