"""Import dccdf from the folder of this file, and from nowhere else.

A checkout holds this file as `sitecustomize.py`, so Python runs it in every process that starts
there. Without it, an editable installation would supply any module that the checkout lacks.
"""

import sys
from importlib.machinery import PathFinder
from pathlib import Path


class CheckoutFinder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] != "dccdf":
            return None
        spec = PathFinder.find_spec(name, path or [str(Path(__file__).parent)])
        if spec is None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return spec


sys.meta_path.insert(0, CheckoutFinder)
