"""Tests of the null space property. Each gives a proof, or vectors that may refute it.

The proofs share one step. Let F(t)/tᵖ never rise, and let c be its value at the smallest entry of
S. Then F ≤ c·tᵖ on S and F ≥ c·tᵖ off it, so the null space property for Σ|vⱼ|ᵖ implies that for J.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dccdf.penalties import Penalty
from dccdf.penalties.checks import Array
from dccdf.theory.kernel import Kernel
from dccdf.theory.origin import origin_of
from dccdf.theory.programs import maximise
from dccdf.theory.subsets import Circuits, find_circuits, sparse_vector
from dccdf.theory.witness import largest

#: How many vectors a test passes on or climbs from. They are ranked, so later ones seldom help.
GUESSES = 8
#: A climb changes S at most this often. Most stop after two or three steps.
STEPS = 5
#: Ties are confirmed in fractions with denominators up to this, which 12 digits identify.
DENOMINATOR = 10**6

_L1_PROOF = "F is concave, and A has the ℓ1 null space property"


class Evidence(NamedTuple):
    """The outcome of one test."""

    #: Why the property holds, if this test proves it.
    proof: str | None
    #: Rough kernel vectors, the most promising first.
    guesses: list[Array]


def by_projection(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Guess cheaply: a short vector, and those with much of their ℓ2 norm on s entries."""
    vectors = _projected_axes(kernel)
    for _ in range(STEPS):
        vectors = kernel.project(vectors * largest(vectors, s))
    return Evidence(None, [kernel.short_vector(), *vectors])


def by_climbing(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Guess vectors with much of their ℓ1 norm on s entries, by choosing S and v in turn."""
    vectors = _projected_axes(kernel)
    guesses: list[Array] = []
    seen: set[tuple[float, ...]] = set()
    for _ in range(STEPS):
        patterns = {tuple(c) for c in np.sign(vectors) * largest(vectors, s)} - seen
        if not patterns:
            break
        seen |= patterns
        vectors = maximise(kernel, np.array(sorted(patterns)))[0]
        guesses.extend(vectors)
    return Evidence(None, _best(np.array(guesses), s))


def by_coordinates(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Bound each entry by one linear program: |v| ≤ H|v|, so S holds at most a column's top s."""
    vectors, H = maximise(kernel, np.eye(kernel.N))
    proved = J.is_concave and _top(H.T, s).max() < 1 / 2
    return Evidence(f"{_L1_PROOF}, by N dual bounds." if proved else None, _best(vectors, s))


def by_patterns(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Decide the ℓ1 property by one linear program for each S and each choice of its signs."""
    signs = np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=s - 1)])
    unit = np.eye(kernel.N)
    patterns = [signs @ unit[list(S)] for S in itertools.combinations(range(kernel.N), s)]
    vectors, certificates = maximise(kernel, np.concatenate(patterns))
    proved = J.is_concave and certificates.max() < 1 / 2
    return Evidence(f"{_L1_PROOF}, for every sign on S." if proved else None, _best(vectors, s))


def by_spark(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Look for 2s dependent columns. They refute every J, and without them ℓ0 has the property."""
    if (v := sparse_vector(kernel, 2 * s)) is not None:
        return Evidence(None, [v])
    return Evidence(_spark_proof(s) if origin_of(J).power == 0 else None, [])


def by_circuits(kernel: Kernel, J: Penalty, s: int) -> Evidence:
    """Examine every kernel vector of minimal support."""
    circuits, power = find_circuits(kernel), origin_of(J).power
    guesses = [
        circuits.vector(k)
        for p in dict.fromkeys([power or 1.0, 1.0, 0.5, 0.0])
        for k in np.argsort(-_shares(circuits, s, p))[:GUESSES]
    ]
    return Evidence(_circuit_proof(kernel, circuits, J, s), guesses)


def _circuit_proof(kernel: Kernel, circuits: Circuits, J: Penalty, s: int) -> str | None:
    p, falls, _ = origin_of(J)
    if J.is_concave:
        doubtful = np.flatnonzero(_shares(circuits, s, 1.0) >= 1 / 2).tolist()
        if not doubtful:
            return f"{_L1_PROOF}, on every circuit."
        if falls and all(_is_tie(kernel, circuits, k, s) for k in doubtful):
            return f"{_L1_PROOF} but for exact ties, which F's curvature breaks."
    if p is None:
        return None
    if p == 0 or kernel.dimension == 1:
        share = _shares(circuits, s, p).max()
    elif p < 1:
        # With vⱼ fixed, Σ|vᵢ|ᵖ is concave on each orthant, so entry j's share peaks at a circuit.
        low, high = _powers(circuits, p)
        shares = np.zeros(kernel.N)
        np.maximum.at(shares, circuits.supports, high / (high - low + low.sum(axis=1)[:, None]))
        share = _top(shares, s)
    else:
        return None
    if share >= 1 / 2:
        return None
    if p == 0:
        return _spark_proof(s)
    return f"F(t)/t^p never rises for p = {p:.6g}, and A has the ℓp null space property."


def _spark_proof(s: int) -> str:
    return f"Every {2 * s} columns are independent, which for ℓ0 is the property itself."


def _powers(circuits: Circuits, p: float) -> tuple[Array, Array]:
    """Return bounds below and above on |vⱼ|ᵖ, where 0⁰ is 0."""
    sizes = np.abs(circuits.values)
    low, high = np.maximum(sizes - circuits.errors, 0.0), sizes + circuits.errors
    ceiling = high.max(axis=1, keepdims=True)
    return np.sign(low) * (low / ceiling) ** p, (high / ceiling) ** p


def _shares(circuits: Circuits, s: int, p: float) -> Array:
    """Return, for each circuit, a bound above on the share of Σ|vⱼ|ᵖ in any s entries."""
    low, high = _powers(circuits, p)
    inside = _top(high, s)
    return inside / (inside + np.sort(low)[:, :-s].sum(axis=1))


def _is_tie(kernel: Kernel, circuits: Circuits, k: int, s: int) -> bool:
    """Whether, in exact arithmetic, circuit k has over 2s nonzeros and at most half its ℓ1 in S."""
    v = np.array([Fraction(x).limit_denominator(DENOMINATOR) for x in circuits.values[k]])
    if np.count_nonzero(v) <= 2 * s or 2 * _top(np.abs(v), s) > np.abs(v).sum():
        return False
    rows = kernel.rows[:, circuits.supports[k]]
    return not any(v @ np.array([Fraction(entry) for entry in row]) for row in rows)


def _top(sizes: Array, s: int) -> Array:
    return np.sort(sizes)[..., -s:].sum(axis=-1)


def _best(vectors: Array, s: int) -> list[Array]:
    """Return those of the unit vectors with the most of their ℓ1 norm in s entries."""
    return list(vectors[np.argsort(-_top(np.abs(vectors), s))[:GUESSES]])


def _projected_axes(kernel: Kernel) -> Array:
    """Return the projections of the coordinate axes that lie nearest the kernel."""
    nearest = np.argsort(np.sum(kernel.basis**2, axis=0))[:GUESSES]
    return kernel.project(np.equal.outer(nearest, np.arange(kernel.N)).astype(float))
