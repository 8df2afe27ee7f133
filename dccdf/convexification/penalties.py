"""The convex bound on one penalty term, in CVXPY."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.convexification.touching_point import TouchingPoint
from dccdf.convexification.writing import Writer, added, applied, flattened, multiplied
from dccdf.linalg.affine import Affine
from dccdf.numerics import Array, svd
from dccdf.penalties import TL1, Penalty
from dccdf.penalties.atom import SpectralAtom
from dccdf.penalties.surrogates import Surrogate, bends, has_pole, majorise
from dccdf.problem.atoms import Atom, Norms, SingularValues
from dccdf.problem.form import Term
from dccdf.problem.reading.recognition import Recogniser
from dccdf.problem.subproblem import convexified_at


@dataclass(frozen=True)
class PenaltyBound:
    """Σ `convex` + `linear`(x), which is at least the penalty wherever `fixed` holds."""

    convex: list[cp.Expression]
    linear: Affine
    #: The constraints that keep zeros at zero.
    fixed: list[cp.Constraint]
    #: What the penalty charges at the anchor for the entries that are fixed, and only nearly zero.
    residue: float = 0.0


@dataclass(frozen=True)
class PenaltyBounds:
    """Bounds the penalty atoms of a canonical tree, by surrogates of one kind."""

    anchor: TouchingPoint
    writer: Writer
    recognise: Recogniser
    kind: str
    smoothing: float

    def bound(self, node: Any, weights: Array) -> PenaltyBound:
        """Return the bound on Σ weightsⱼ F(tⱼ), where t are the node's magnitudes."""
        x, argument = self.anchor.x, self.writer.frozen(node.args[0])
        is_spectral = isinstance(node, SpectralAtom)
        read = self.recognise.singular_values if is_spectral else self.recognise.magnitudes
        atom = read(node.args[0])
        if not bends(node.penalty):  # ℓ1 is its own bound, at any point
            convex = _written(Surrogate(weights * node.penalty.pdf(0.0)), argument, atom)
            return PenaltyBound(convex, Affine(np.zeros((1, x.size)), np.zeros(1)), [])

        penalty, shift = _smoothed(node.penalty, self.smoothing)
        v = self.anchor.inputs(atom, argument)
        t = Term(penalty, weights, atom).magnitudes(x)
        t = np.where(t >= 0, t, atom.value(v))  # x itself may be just outside the domain
        if has_pole(penalty) and not shift:
            zeros, fixed = self._zeros(node, atom, weights > 0)
        else:
            zeros, fixed = np.zeros(t.size, dtype=bool), []

        # The entries that are fixed or have no weight need no bound, so any finite slope will do.
        free = np.where(zeros, 0.0, weights)
        S = majorise(penalty, np.where(free > 0, t + shift, 1.0), self.kind)
        S = S.stretched(1.0, shift).scaled(free)
        if S.pull is not None and not is_spectral:
            self.anchor.jacobian(atom, v, argument)  # refuses a point with no tangent to H
        S, pull = convexified_at(atom, S, v)
        pull = np.zeros(v.size) if pull is None else pull

        values = penalty.cdf(t + shift)
        constant = free @ values - S(t).sum() + pull @ (v - atom.inputs.offset)
        linear = Affine(-atom.inputs.adjoint(pull)[None], np.array([constant]))
        return PenaltyBound(_written(S, argument, atom), linear, fixed, (weights - free) @ values)

    def _zeros(self, node: Any, atom: Atom, is_charged: Array) -> tuple[Array, list[cp.Constraint]]:
        """Return which magnitudes are zero, and the constraints that keep them so."""
        argument = self.writer.frozen(node.args[0])
        if not isinstance(atom, SingularValues):
            atom = self.recognise.counted(node.args[0])
        zeros = is_charged & self.anchor.zeros(atom, argument)
        if not zeros.any():
            return zeros, []
        if isinstance(atom, Norms):
            rows = atom.inputs[np.flatnonzero(atom.repeated(zeros))]
            return zeros, [added(self.writer.affine(rows)) == 0]
        if isinstance(atom, SingularValues):
            left, _, right = svd(atom.matrix(atom.inputs(self.anchor.x)))
            if atom.shape[0] >= atom.shape[1]:
                return zeros, [argument @ right[zeros].conj().T == 0]
            return zeros, [left[:, zeros].conj().T @ argument == 0]
        entries = flattened(argument)
        return zeros, [(entries if zeros.all() else entries[np.flatnonzero(zeros)]) <= 0]


def _smoothed(penalty: Penalty, smoothing: float) -> tuple[Penalty, float]:
    """Return F and ε, such that F(t + ε) is the function to bound."""
    if not (smoothing and has_pole(penalty)):
        return penalty, 0.0
    if penalty.natural_scale == 0:  # a count, for which t / (t + ε) stands
        return TL1(smoothing), 0.0
    return penalty, smoothing


def _written(S: Surrogate, argument: Any, atom: Atom) -> list[cp.Expression]:
    """Return the terms of Σ S(t) that are not zero, where t are the argument's magnitudes."""
    if isinstance(atom, SingularValues):
        return [multiplied(S.slope[0], cp.normNuc(argument))] if S.slope.any() else []
    entries = flattened(argument)
    t = entries if entries.is_nonneg() else cp.abs(entries)
    terms = [applied(S.slope[None], t)] if S.slope.any() else []
    if S.curvature is not None and S.knee is not None and S.curvature.any():
        root = np.sqrt(S.curvature / 2)
        if S.knee.any():
            terms.append(cp.sum_squares(cp.pos(multiplied(root, t) - root * S.knee)))
        else:
            terms.append(cp.sum_squares(multiplied(root, entries)))
    for height, corner in S.hinges:
        if height.any():
            terms.append(applied(height[None], cp.pos(t - corner)))
    if S.gain is not None and S.gain.any():
        terms.append(cp.sum(cp.power(multiplied(S.gain ** (1 / S.power), t), S.power)))
    return terms
