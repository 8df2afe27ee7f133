"""A model's convex subproblems, as CVXPY problems that are well scaled."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.model import scaling
from dccdf.model.bounds import (
    NONNEGATIVE,
    Coefficients,
    EntrywiseBound,
    SpectralBound,
    TangentBound,
)
from dccdf.model.model import Model
from dccdf.model.program import Array, Majorant, peak
from dccdf.model.trees import flat, is_discrete, rewrite, twin
from dccdf.penalties.atom import SpectralAtom
from dccdf.penalties.checks import dense

#: CVXPY's memory for a compiled problem grows as parameters × variables: about 30 MB here.
#: Beyond it the coefficients are constants, and each subproblem is compiled anew.
COMPILE_ONCE_LIMIT = 4e6
#: The objective is scaled for its smaller part, but its larger part stays within this factor.
OBJECTIVE_RANGE = 1e4


class Scaled:
    """A model's expressions, carried over to variables and rows of size 1."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.factors = [
            1.0 if is_discrete(v) else float(scaling.rounded(model.units[v.id]))
            for v in model.variables
        ]
        pairs = list(zip(model.variables, self.factors, strict=True))
        self.variables = [twin(v, factor) for v, factor in pairs]
        self._leaves = {
            id(old): new if factor == 1 else factor * new
            for (old, factor), new in zip(pairs, self.variables, strict=True)
        }
        self._sizes: dict[int, Any] = dict(model.units)
        for hole, tangent in model.tangents:
            self._sizes[hole.id] = dense(scaling.size(tangent.atom, model.units))

    def transfer(self, root: Any, fillings: Mapping[int, cp.Expression] | None = None) -> Any:
        """Carry over an expression or constraint, with its placeholders filled."""
        leaves = self._leaves | dict(fillings or {})
        return rewrite(root, leaves, lambda node, args: scaling.balanced(node, args, self._sizes))

    def restore(self, values: list[Any]) -> Array:
        """Return the model's point for these values of the scaled variables."""
        return self.model.pack([f * value for f, value in zip(self.factors, values, strict=True)])

    def objective_size(self, majorant: Majorant) -> float:
        """Return what to divide the objective by, so that its smaller part is still resolved."""
        model, anchor, penalties = self.model, majorant.anchor, 0.0
        for index, (term, bound) in enumerate(zip(model.terms, majorant.surrogates, strict=True)):
            if term.load is None:
                reach = np.full(term.weights.size, term.size)
                is_curved = bound.curvature is not None or bound.gain is not None
                value = majorant.values[index] if is_curved else 0.0
                penalties += value or peak(bound(reach) - bound(0 * reach))
        price = majorant.price if majorant.price < np.inf else 0.0
        # A loss may be far smaller than its data, as when an intercept takes up a large mean.
        loss = typical = model.loss_size
        if anchor is not None:
            loss = np.clip(abs(anchor.loss), loss / OBJECTIVE_RANGE**2, loss * OBJECTIVE_RANGE**2)
            if model.loss_is_nonnegative and not penalties:
                paid = (
                    v for v, t in zip(majorant.values, model.terms, strict=True) if t.load is None
                )
                typical = min(typical, scaling.ORDINARY * (loss + sum(paid)))
        smaller = min(filter(None, (typical, penalties)), default=price or 1.0)
        return float(max(smaller, max(loss, penalties, price) / OBJECTIVE_RANGE))


class Subproblem(cp.Problem):
    """A problem that keeps its solver's raw answer, and leaves doubts about it to the caller."""

    raw: Any = None
    #: Whether only costs change from one solve to the next.
    same_rows = False

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        self.raw = solution
        answer = chain.invert(solution, inverse_data)
        if answer.status in cp.settings.ERROR:
            raise cp.SolverError(f"Solver '{chain.solver.name()}' failed.")
        self.unpack(answer)


class Subproblems(Scaled):
    """Builds the CVXPY problem for a majorant, or updates the last one where it can."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._tangents = [TangentBound(tangent) for _, tangent in model.tangents]
        self._terms = [
            SpectralBound(atom.args[0])
            if isinstance(atom, SpectralAtom)
            else EntrywiseBound(atom.args[0], float(scaling.rounded(term.size)))
            for atom, term in zip(model.atoms, model.terms, strict=True)
        ]
        self._layout: Any = None
        self._divisor = np.inf
        self._parameters: list[dict[str, cp.Parameter]] = []

    def problem(self, majorant: Majorant) -> Subproblem:
        """Return the subproblem. The model's variables hold the point to linearise at."""
        divisor = self.objective_size(majorant)
        if max(divisor / self._divisor, self._divisor / divisor) > scaling.ORDINARY:
            self._divisor, self._layout = divisor, None
        groups = self._coefficients(majorant)
        layout = [{name: values.shape for name, values in group.items()} for group in groups]
        count = sum(values.size for group in groups for values in group.values())
        if count * max(count, self.model.spread.size) > COMPILE_ONCE_LIMIT:
            return self._build([{n: cp.Constant(v) for n, v in group.items()} for group in groups])
        if layout != self._layout:
            self._layout = layout
            self._parameters = [
                {n: cp.Parameter(s, nonneg=n.startswith(NONNEGATIVE)) for n, s in group.items()}
                for group in layout
            ]
            self._problem = self._build(self._parameters)
            self._problem.same_rows = all(group.keys() <= {"slope"} for group in layout)
        for parameters, group in zip(self._parameters, groups, strict=True):
            for name, values in group.items():
                parameters[name].save_value(values)
        return self._problem

    def _coefficients(self, majorant: Majorant) -> list[Coefficients]:
        """Return the coefficients of each tangent, of each term, and of the slacks."""
        model, anchor = self.model, majorant.anchor
        groups = [bound.coefficients(anchor is not None) for bound in self._tangents]
        offsets = np.zeros(model.side_sizes.size)
        for index, (bound, term) in enumerate(zip(self._terms, model.terms, strict=True)):
            surrogate = majorant.surrogates[index]
            factor = 1 / self._divisor if term.load is None else 1.0
            groups.append(bound.coefficients(surrogate.scaled(factor)))
            if term.load is not None and anchor is not None:
                gap = majorant.values[index] - surrogate(anchor.magnitudes[index]).sum()
                offsets += term.load * gap
        slacks = {"offsets": offsets} if model.sides else {}
        if model.sides and majorant.price < np.inf:
            slacks["price"] = np.array(majorant.price / self._divisor)
        return [*groups, slacks]

    def _build(self, groups: list[dict[str, Any]]) -> Subproblem:
        model, remaining = self.model, iter(groups)
        fillings = {
            id(hole): bound.expression(next(remaining), self.transfer)
            for (hole, _), bound in zip(model.tangents, self._tangents, strict=True)
        }
        bounds = [bound.expression(next(remaining), self.transfer) for bound in self._terms]
        slacks = next(remaining)

        objective = self.transfer(model.objective.template, fillings) / self._divisor
        domains = [condition for _, tangent in model.tangents for condition in tangent.domain]
        constraints = [self.transfer(c) for c in model.constraints + domains]
        sides = [flat(self.transfer(side.template, fillings)) for side in model.sides]
        excess = cp.hstack(sides) + slacks["offsets"] if sides else None
        for term, bound in zip(model.terms, bounds, strict=True):
            if term.load is None:
                objective += bound
            else:
                excess += term.load * bound
        if excess is not None:
            slack = cp.Variable(excess.size, nonneg=True) if "price" in slacks else 0
            constraints.append(cp.multiply(1 / model.side_sizes, excess) <= slack)
            if "price" in slacks:
                objective += slacks["price"] * cp.sum(slack)
        return Subproblem(cp.Minimize(objective), constraints)
