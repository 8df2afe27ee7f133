"""The part H of a split F = G − H, as a CVXPY expression."""

from operator import getitem
from typing import Any

import cvxpy as cp

from dccdf.cvxpy_api import TangentAtom
from dccdf.errors import DCError
from dccdf.expressions import brief, nodes
from dccdf.numerics import Array, dense
from dccdf.penalties.split import subtracted_slope

#: What to write, wherever H stands on the convex side of a model.
ONLY_SUBTRACTED = (
    "The H of dc_parts has no conic form, so it can only be subtracted: write "
    "Minimize(cp.sum(G) - cp.sum(H)) or cp.sum(G) - cp.sum(H) <= budget. To name it by a new "
    "variable s, write s <= H and not s == H."
)


class SubtractedPart(TangentAtom):
    """The expression H(t) = G(t) − F(t), entry by entry, with ``args == [t]``.

    H and H′ vanish at 0. So with H = 0 below that, it is convex and non-decreasing on the whole
    line, and adds no condition to the domain of t.
    """

    def __init__(self, t: Any, penalty: Any) -> None:
        self.penalty = penalty
        super().__init__(t)

    def get_data(self) -> list[Any]:
        return [self.penalty]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names only public paths, so it takes the H of any split and sets its state."""
        return getitem, (_AnySplit(), 1), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "penalty": self.penalty,
            "args": self.args,
            "id": self.id,
            "_shape": self.shape,
            "_label": self.label,
        }

    def name(self) -> str:
        return f"{self.penalty!r}.dc_parts({self.args[0].name()})[1]"

    def numeric(self, values: list[Any]) -> Array:
        _, H = self.penalty.dc_parts(dense(values[0]))
        return H.clip(min=0.0)  # where G and F cancel, rounding may leave either sign

    def slopes(self, t: Array) -> Array:
        return subtracted_slope(self.penalty, t.clip(min=0.0))

    @property
    def grad(self) -> dict[cp.Variable, Any]:
        """The Jacobian's transpose for each variable, or None for each if a value is missing."""
        if any(node.is_complex() and node.variables() for node in nodes(self.args)):
            raise ValueError(
                f"CVXPY has no gradients of complex expressions, so {brief(self)} has none. Write "
                "a modulus as cp.norm(cp.vstack([real, imaginary]), axis=0) of real variables, or "
                "call dccdf.solve(problem), which takes complex ones."
            )
        return super().grad

    def graph_implementation(self, *_: Any) -> Any:
        raise DCError(
            f"CVXPY cannot solve with {self.penalty!r}.dc_parts(t)[1]. {ONLY_SUBTRACTED} Then call "
            "dccdf.solve(problem), or replace H by its tangent, cp.linearize(H)."
        )


class _AnySplit:
    """Is unpickled as a pair (G, H) by a public call. That H is then given an atom's state."""

    def __reduce__(self) -> tuple[Any, ...]:
        from dccdf.penalties import L1  # it imports this module

        return L1().dc_parts, (cp.Constant(0.0),)
