"""Linearised ADMM, which is Chambolle and Pock's primal-dual method, for f(u) + Σ gᵢ(Kᵢu + cᵢ).

One step T takes the state z = (u, y₁, y₂, ...) to

    u⁺ = prox of f, with the step sizes τ, at  u − τ·Σ Kᵢᵀyᵢ,
    yᵢ⁺ = prox of gᵢ*, with the step sizes σᵢ, at  yᵢ + σᵢ·(Kᵢ(2u⁺ − u) + cᵢ).

`preconditioning` shapes τ and σᵢ. Where a block's rows are orthogonal this is ADMM itself.

The steps come in *epochs*, each from an origin z₀, and follow one of two rules:

    over-relaxation,      z ← z + ρ·(Tz − z),              is quick while they go straight;
    Halpern's averaging,  z ← (k·(2Tz − z) + z₀)/(k + 1),  converges linearly where they circle.

A *restart* begins an epoch. It picks the rule by the last epoch's path, unless the engine sets
`is_averaging`. It also moves each σᵢ towards the value at which u and yᵢ move equally far.

A. Chambolle and T. Pock (2011), A first-order primal-dual algorithm for convex problems with
applications to imaging. H. Lu and J. Yang (2024), Restarted Halpern PDHG for linear programming.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg.blas import daxpy, dscal

from dccdf.engines.admm.preconditioning import Preconditioned
from dccdf.numerics import Array, positive
from dccdf.problem.splitting.blocks import Splitting
from dccdf.tolerances import MACHINE_ERROR

#: ρ. The iteration converges for any value below 2.
RELAXATION = 1.8
#: Averaging begins if an epoch ends less than CIRCLING·(the length of its path) from its origin.
CIRCLING = 0.35
#: It stops if an epoch ends more than STRAIGHT·(that length) from its origin.
STRAIGHT = 0.9
#: An epoch ends once the residual is RESTART_DECAY times its first.
RESTART_DECAY = 0.2
#: Else it ends after RESTART_FRACTION·(the subproblem's iterations so far).
RESTART_FRACTION = 0.3
#: But such an epoch has at least MIN_EPOCH steps, and with averaging three times as many.
MIN_EPOCH = 20
#: The limit on new σᵢ / old σᵢ, and on its inverse, at one restart.
MAX_STEP_CHANGE = 3.0
#: The same over all the restarts, which keeps a block that stands still from an infinite step.
MAX_STEP_DRIFT = 1e6
#: An entry that is in no block has no limit on its step. It gets FREE_STEP times a typical one.
FREE_STEP = 1e3


class Iteration:
    """Keeps a state as one vector: u, then Σ Kᵢᵀyᵢ, and then each yᵢ.

    The *residual* is ‖Tz − z‖, in the norm in which it never grows, over the size of u.
    """

    def __init__(
        self, subproblem: Splitting, blocks: list[Preconditioned], scale: float, u: Array
    ) -> None:
        """Begin at u. Each block's first σ gives Σ unitⱼ²/τⱼ = `scale`, a size of the objective.

        Here unitⱼ is the typical size of uⱼ.
        """
        self.blocks, self._unit = blocks, subproblem.form.scaling.unit
        ends = np.cumsum([0, u.size, u.size, *(len(block.rows) for block in blocks)]).tolist()
        self._u, self._adjoints, *self._ys = (slice(*pair) for pair in pairwise(ends))
        #: z₀, z and Tz.
        self._origin, self._state, self._result = np.zeros((3, ends[-1]))
        self._result[self._u] = u

        self._curvature, minimiser = subproblem.ridge
        self._ridge_slope = -self._curvature * minimiser
        self._first_sigmas = scale / positive(np.array([b.bound @ self._unit**2 for b in blocks]))
        is_free = sum((block.bound for block in blocks), np.zeros(u.size)) == 0
        free_metric = scale / FREE_STEP / u.size / self._unit**2
        self._free_metric = subproblem.pooled(free_metric) * is_free
        self._set_steps(self._first_sigmas)
        self.is_averaging = False
        self.begin(subproblem)

    @property
    def u(self) -> Array:
        return self._result[self._u]

    @property
    def duals(self) -> list[Array]:
        """Each yᵢ, as a copy."""
        return [self._result[y].copy() for y in self._ys]

    @property
    def drifts(self) -> list[Array]:
        """How far each yᵢ has moved in this epoch."""
        return [self._result[y] - self._origin[y] for y in self._ys]

    def begin(self, subproblem: Splitting, steepening: float = 1.0) -> None:
        """Go on to a subproblem, whose penalties are steeper than the last one's by a factor."""
        self._q, self._f = subproblem.cost + self._ridge_slope, subproblem.nonsmooth
        pairs = zip(self.blocks, subproblem.blocks, strict=True)
        self._functions = [mine.function or stated.function for mine, stated in pairs]
        if steepening != 1:
            if not subproblem.form.loss_size:  # a loss would set the multipliers' size
                self._result[self._adjoints.start :] *= steepening
            self._first_sigmas = self._first_sigmas * steepening
            self._free_metric = self._free_metric * steepening
            self._set_steps(self._sigmas * steepening)
        self._begin_epoch()

    def advance(self, count: int) -> float:
        """Take a number of steps, and return the last one's residual."""
        for left in reversed(range(count)):
            if self._epoch_steps:
                self._move()
            self._apply_T()
            self._epoch_steps += 1
            if self._epoch_steps == 1 or not left:
                self._residuals.append(self._distance_to(self._state))
        return self._residuals[-1]

    def is_restart_due(self, count: int) -> bool:
        """Return whether the epoch should end, after `count` steps on this subproblem."""
        shortest = 3 * MIN_EPOCH if self.is_averaging else MIN_EPOCH
        is_long = self._epoch_steps >= max(RESTART_FRACTION * count, shortest)
        return is_long or self._residuals[-1] <= RESTART_DECAY * self._residuals[0]

    def restart(self) -> None:
        """Begin an epoch, with new steps."""
        path = np.mean(self._residuals) * self._epoch_steps
        least = STRAIGHT * path if self.is_averaging else CIRCLING * RELAXATION * path
        self.is_averaging = bool(self._distance_to(self._origin) < least)
        if self.blocks and self._epoch_steps > 1:
            squares = (self.u - self._origin[self._u]) ** 2
            primal = np.array([block.bound @ squares for block in self.blocks])
            pairs = zip(self.blocks, self.drifts, strict=True)
            dual = np.array([drift @ (drift / block.weights) for block, drift in pairs])
            # The balanced σ is √(dual/primal). Each goes half of the way there, in its logarithm.
            factors = np.nan_to_num(dual / primal / self._sigmas**2, nan=1.0) ** (1 / 4)
            sigmas = self._sigmas * np.clip(factors, 1 / MAX_STEP_CHANGE, MAX_STEP_CHANGE)
            first = self._first_sigmas
            self._set_steps(np.clip(sigmas, first / MAX_STEP_DRIFT, first * MAX_STEP_DRIFT))
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self._origin[:] = self._state[:] = self._result
        self._epoch_steps = 0
        self._residuals: list[float] = []

    def _move(self) -> None:
        """Make the next z from Tz, in place: BLAS's axpy needs no temporary vector."""
        if self.is_averaging:
            weight = self._epoch_steps / (self._epoch_steps + 1)
            daxpy(self._result, dscal(-weight, self._state), a=2 * weight)
            daxpy(self._origin, self._state, a=1 - weight)
        else:
            daxpy(self._result, dscal(1 - RELAXATION, self._state), a=RELAXATION)

    def _apply_T(self) -> None:
        state, result = self._state, self._result
        u, adjoints = state[self._u], result[self._adjoints]
        # f's linear and quadratic parts go into the argument and the steps of the rest's prox.
        w = self._metric * u
        w -= state[self._adjoints]
        w -= self._q
        w *= self._primal_steps
        result[self._u] = extrapolated = self._f.prox(w, self._primal_steps)
        extrapolated *= 2
        extrapolated -= u
        adjoints[:] = 0.0
        for block, g, y, sigma in zip(
            self.blocks, self._functions, self._ys, self.dual_steps, strict=True
        ):
            v = block.rows.matrix @ extrapolated
            if block.has_offset:
                v += block.rows.offset
            v *= sigma
            v += state[y]
            result[y] = v = g.conjugate_prox(v, sigma)
            adjoints += block.transposed @ v

    def _distance_to(self, state: Array) -> float:
        """Return how far Tz is from a state, over the size of u.

        The squared norm of a move is Σ Δu²/τ + Σ Δy²/σ − 2·Δyᵀ·K·Δu.
        """
        move = self._result - state
        du, pairs = move[self._u], zip(self._ys, self.dual_steps, strict=True)
        squares = du @ (self._metric * du) + sum(move[y] @ (move[y] / sigma) for y, sigma in pairs)
        squares = np.maximum(squares - 2 * du @ move[self._adjoints], MACHINE_ERROR * squares)
        return float(np.sqrt(squares / max(self.u @ (self._metric * self.u), self._least_size)))

    def _set_steps(self, sigmas: Array) -> None:
        self._sigmas, pairs = sigmas, list(zip(sigmas, self.blocks, strict=True))
        #: 1/τ.
        self._metric = sum((sigma * block.bound for sigma, block in pairs), self._free_metric)
        self._primal_steps = 1 / (self._metric + self._curvature)
        self.dual_steps = [sigma * block.weights for sigma, block in pairs]
        #: The squared size of a u of a hundredth of its units, which stands in for a smaller one.
        self._least_size = 1e-4 * self._metric @ self._unit**2
