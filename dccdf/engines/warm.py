"""The engine for models with linear constraints: compile once, and keep one solver alive."""

from dataclasses import replace

import numpy as np

from dccdf.engines.backends import Backend
from dccdf.engines.protocol import SolverError
from dccdf.model.compiled import Compiled
from dccdf.model.program import FEASIBLE, Majorant, Point


class WarmEngine:
    """Passes each subproblem's weights to a backend."""

    def __init__(self, compiled: Compiled, backend: Backend) -> None:
        self.program = compiled.model
        self._compiled, self._backend = compiled, backend

    def solve(self, majorant: Majorant) -> Point:
        compiled, backend = self._compiled, self._backend
        v = backend.solve(compiled.weights(majorant), compiled.objective_size(majorant))
        point = self.program.point(compiled.x(v), backend.noise)
        if not (point.violation <= FEASIBLE and np.isfinite(point.loss)):
            raise SolverError(f"{backend.name} violated a constraint")
        return replace(point, solver=backend.name)
