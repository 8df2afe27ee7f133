"""What the tests and the doctests share."""

import gc
import importlib
import os

import pytest

# The tests run on several workers, whose threads would only compete.
for _name in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{_name}_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Collect the doctests of a public object from the module that defines it.

    doctest skips an object whose `__module__` is another, as its public path is.
    """
    is_source = collector.path.is_relative_to(collector.config.rootpath / "dccdf")
    if not (is_source and isinstance(collector, pytest.Module)):
        return (yield)
    from dccdf.pickling.public_paths import DEFINED_IN

    for package in ("estimators", "experiments", "theory"):
        importlib.import_module(f"dccdf.{package}")
    with pytest.MonkeyPatch.context() as patch:
        for public, module in DEFINED_IN.items():
            patch.setattr(public, "__module__", module)
        return (yield)


def pytest_collection_finish():
    """Spare the garbage collector from walking every module and test, again and again."""
    gc.freeze()
