"""The engine for linear programs: HiGHS's simplex method.

    minimise  qᵀv + Σ wⱼ|vⱼ|  subject to  equalities, inequalities and bounds.

Each penalised entry is written vⱼ = pⱼ − nⱼ with p, n ≥ 0, so that |vⱼ| = pⱼ + nⱼ at the minimum.
A new subproblem changes only the costs. So one solver is kept alive, and its last basis stays
feasible and is a few pivots from the next.
"""

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from dccdf.engines import quadratic
from dccdf.engines.base import Cost, Settings, SolverError, Specialist
from dccdf.engines.factorisation import simplex_cost
from dccdf.engines.quadratic import Duals, QuadraticProgram
from dccdf.engines.resources import seconds_left
from dccdf.functions import Zero
from dccdf.linalg.affine import stack
from dccdf.problem.form import Scaling
from dccdf.problem.scaling import objective_scale
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.subproblem import Majorant, Solution
from dccdf.tolerances import NEGLIGIBLE_VIOLATION, VERTEX_NOISE

#: With more equalities, a cold solve can take minutes.
MAX_EQUALITIES = 600
#: More columns also make a cold solve too slow.
MAX_COLUMNS = 10_000
#: The limit on pivots is MAX_PIVOTS·(rows + columns). A solve that passes it is cycling.
MAX_PIVOTS = 10


class SimplexEngine(Specialist):
    """Keeps HiGHS's basis from one subproblem to the next."""

    name = cp.HIGHS

    @staticmethod
    def refusal(splitting: Splitting, settings: Settings) -> str:
        if reason := quadratic.refusal(splitting, settings):
            return reason
        shape = quadratic.shape_of(splitting)
        if shape.fit or splitting.ridge[0].any():
            return "a quadratic loss, or a noise ball"
        equalities = sum(len(block.rows) for block in splitting.blocks_of(Zero))
        is_large = equalities > MAX_EQUALITIES or shape.columns > MAX_COLUMNS
        return "so large a program" if is_large else ""

    @staticmethod
    def cost(splitting: Splitting) -> Cost:
        return simplex_cost(splitting.form)

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting
        self._program = program = QuadraticProgram(splitting)
        self._penalised = program.penalised
        inequalities = program.bound_rows(program.lower, program.upper)
        rows = stack([program.equalities, inequalities], program.size)
        A = sp.csr_array(rows.matrix)
        A = sp.hstack([A, -A[:, self._penalised]], format="csr")

        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("simplex_iteration_limit", MAX_PIVOTS * sum(A.shape))
        for side in ("primal", "dual"):
            highs.setOptionValue(f"{side}_feasibility_tolerance", NEGLIGIBLE_VIOLATION)
        lower = np.zeros(A.shape[1])
        lower[np.setdiff1d(np.arange(program.size), self._penalised)] = -np.inf
        highs.addVars(lower.size, lower, np.full(lower.size, np.inf))
        is_equality = np.arange(len(rows)) < len(program.equalities)
        floors, ceilings = np.where(is_equality, -rows.offset, -np.inf), -rows.offset
        highs.addRows(len(rows), floors, ceilings, A.nnz, A.indptr, A.indices, A.data)

    def solve(self, majorant: Majorant) -> Solution:
        program, highs, penalised = self._program, self._highs, self._penalised
        subproblem, form = self._splitting.at(majorant), self._splitting.form
        weights = program.weights(subproblem)
        costs = np.concatenate([program.q + weights, (weights - program.q)[penalised]])
        # HiGHS's tolerances are absolute, so the objective is scaled to about 1 near the anchor.
        around = form.scaling.centre if majorant.anchor is None else majorant.anchor.x
        divisor = objective_scale(form, Scaling(around, form.scaling.unit), majorant)
        highs.changeColsCost(costs.size, np.arange(costs.size), costs / divisor)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left(majorant.deadline))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(highs.modelStatusToString(highs.getModelStatus()))

        answer = highs.getSolution()
        v, negative_parts = np.split(np.array(answer.col_value), [program.size])
        v[penalised] -= negative_parts
        y = -divisor * np.array(answer.row_dual)
        duals = Duals(*np.split(y, [len(program.equalities)]))
        return program.solution(subproblem, v, lambda: duals, self.name, VERTEX_NOISE)
