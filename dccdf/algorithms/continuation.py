"""Continuation: narrow each penalty from the data's size down to its own.

A penalty that is narrow from the start freezes the ℓ1 support: its zeros are too dear to leave
zero, and its nonzeros are free. So the DCA first takes a few steps on each of the stages

    loss(x) + Σ F(t / stretchₖ),    with widths σₖ₊₁ = WIDTH_RATIO · σₖ,

where the width σ is the stretched F's natural scale, the magnitude at which it bends.

The *stated* stage is the last, with the caller's own F. A *pole* is an infinite slope of F at 0,
which a wide stage smooths by shifting t. An *exact fit* is a sparse solution of the equalities Az =
y that is almost surely the signal, and ends the narrowing.

Only the last stage needs an accurate answer, so the others take *rough* steps, at a loose
tolerance. An iterative engine (a solver of subproblems) then stops early, with an *estimate*: a
point that is not yet feasible, and whose entries have a known typical error, its *noise*.

H. Mohimani, M. Babaie-Zadeh and C. Jutten (2009), A fast approach for overcomplete sparse
decomposition based on smoothed ℓ0 norm.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dccdf.algorithms.penalty_ccp import penalty_ccp
from dccdf.algorithms.relaxation import TILT, on_the_way, tilted
from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Stage, Widened
from dccdf.algorithms.widths import FIRST_WIDTH, NARROWEST
from dccdf.engines.base import UnboundedError
from dccdf.numerics import Array, norm_inf
from dccdf.penalties.surrogates import bends, has_pole
from dccdf.problem.form import Point, Term
from dccdf.problem.subproblem import Accuracy

#: σₖ₊₁ / σₖ.
WIDTH_RATIO = 0.8
#: σₖ₊₁ / σₖ after an idle stage, and once the support is all but decided.
FAST_WIDTH_RATIO = 0.4
#: σₖ / σ₀ at which the support is all but decided.
DECIDED = 1e-2
#: The DCA steps on each stage if the objective has a loss. The final objective is then about 1%
#: lower than with one step a stage. Without a loss, a stage gets one step.
STEPS_BESIDE_LOSS = 3
#: A stage is idle if it changes the magnitudes t by ‖Δt‖∞ < IDLE_MOVE·‖t‖∞.
IDLE_MOVE = 1e-3
#: An iterative engine's estimate always moves, so its test is ‖Δt‖₂ < IDLE_ESTIMATE_MOVE·‖t‖₂.
IDLE_ESTIMATE_MOVE = 0.02
#: F counts as flat at magnitudes t ≥ FLAT·σ. Narrowing ends once all nonzeros are there.
FLAT = 3.0
#: The most rough steps that an iterative engine takes on a stage before the exact ones.
MAX_ROUGH_STEPS = 50
#: The number of rough steps in a row that must leave the objective level, to end them sooner.
LEVEL_STEPS = 3


class Start(NamedTuple):
    """Where a descent begins, and the τ of penalty CCP there."""

    point: Point
    tau: float
    #: Whether the point is a sparse fit that is likely exact, so that no other start is needed.
    is_exact_fit: bool = False


def narrow(
    run: Run, start: Start, widths: list[float], stages: float = np.inf, *, together: bool = False
) -> Start:
    """Descend through ever narrower stages, and return the start for the stated one.

    A width never lags far behind its term's magnitudes. If the widths fall `together`, they catch
    up by one common factor, and so keep their ratios.
    """
    form, heuristics = run.form, run.options.heuristics
    terms = [replace(t, weights=tilted(t, TILT)) for t in form.terms] if heuristics else form.terms
    first_widths, narrowing = widths, 1.0  # the latter is σₖ / σ₀
    expected = _last_narrowing(terms, widths)
    stage = None
    while not start.is_exact_fit:
        is_wide = any(map(_is_wide, terms, widths, start.point.magnitudes))
        goes_on = is_wide and stages > 0 and narrowing > NARROWEST
        # An estimate cannot tell a zero from an entry below its noise. That matters if the next
        # width is below the noise, or if the stated stage is next and has a pole, which would hold
        # wrong zeros for good. The last stage is then solved accurately first.
        needs_zeros = _is_below_noise(terms, widths, start.point) if goes_on else form.has_poles
        if stage is not None and start.point.is_estimate and needs_zeros:
            start, is_precise = _solved_exactly(run, stage, start)
            if is_precise:
                continue
            break
        if not goes_on:
            break
        run.monitor.progress.advance("narrowing", np.log(narrowing) / np.log(expected))
        parts = tuple(map(Widened.to, terms, widths))
        stage = Stage(parts, on_the_way(run), steps=STEPS_BESIDE_LOSS if form.loss_size else 1)
        try:
            descent = penalty_ccp(run, stage, start.point, start.tau)
        except UnboundedError:  # a widened penalty is weaker than the stated one
            break
        before, start = start.point, snapped(run, Start(descent.end.point, descent.tau))

        ratio = WIDTH_RATIO
        if narrowing <= DECIDED or _is_idle(before, start.point):
            ratio = FAST_WIDTH_RATIO
        narrowing, stages = narrowing * ratio, stages - 1
        narrower = _next_widths(widths, ratio, start.point, together=together)
        widths = [
            max(new, NARROWEST * first) for new, first in zip(narrower, first_widths, strict=True)
        ]
    return start


def settled(run: Run, stage: Stage, start: Start) -> Start:
    """Where an engine iterates, take rough steps until a stage's objective levels off."""
    form = run.form
    if not (form.bends and (form.is_large or start.point.is_estimate)):
        return start
    stage = replace(stage, accuracy=Accuracy.ROUGH, steps=1)
    values: list[float] = []
    for count in range(MAX_ROUGH_STEPS):
        run.monitor.progress.advance("descending", count / MAX_ROUGH_STEPS)
        descent = penalty_ccp(run, stage, start.point, start.tau)
        point = descent.end.point
        moves = zip(form.terms, start.point.magnitudes, point.magnitudes, strict=True)
        start = start._replace(point=point, tau=descent.tau)
        if all(norm_inf(new - old) < _noise_floor(term, point) for term, old, new in moves):
            break
        values = [*values[-LEVEL_STEPS:], descent.end.objective]
        is_level = np.ptp(values) <= LEVEL_STEPS * form.tolerance * abs(values[-1])
        if count >= LEVEL_STEPS and is_level:
            break
    return start


def snapped(run: Run, start: Start) -> Start:
    """Return the start at the likely exact fit that it is near, if there is one."""
    if not (run.options.heuristics and run.exact_fit) or time.time() > run.deadline:
        return start
    point, is_likely_exact = run.exact_fit.nearest(start.point) or (start.point, False)
    if is_likely_exact and run.stated.assess(point).is_feasible:
        return Start(point, start.tau, is_exact_fit=True)
    return start


def _solved_exactly(run: Run, stage: Stage, start: Start) -> tuple[Start, bool]:
    """Take one accurate step on a stage. Return its end, and whether it reached full accuracy."""
    start = settled(run, stage, start)
    accurate = replace(stage, accuracy=run.stated.accuracy, steps=1)
    descent = penalty_ccp(run, accurate, start.point, start.tau)
    _, solution = descent.last_subproblem
    return snapped(run, Start(descent.end.point, descent.tau)), solution.is_precise


def _next_widths(widths: list[float], ratio: float, point: Point, *, together: bool) -> list[float]:
    """Return the widths times the ratio, or less where the magnitudes have fallen faster."""
    limits = [FIRST_WIDTH * norm_inf(t) or np.inf for t in point.magnitudes]
    pairs = list(zip(widths, limits, strict=True))
    if not together:
        return [min(ratio * width, limit) for width, limit in pairs]
    lag = max((limit / width for width, limit in pairs if limit < np.inf), default=1.0)
    return [min(ratio, lag) * width for width in widths]


def _last_narrowing(terms: Sequence[Term], widths: list[float]) -> float:
    """Return about the last σₖ / σ₀, for the progress bar."""
    ends = (term.penalty.natural_scale / width for term, width in zip(terms, widths, strict=True))
    return min([WIDTH_RATIO, *(end or DECIDED**2 for end in ends)])


def _is_wide(term: Term, width: float, t: Array) -> bool:
    """Return whether a stage at this width would differ from the stated one."""
    if width <= term.penalty.natural_scale and not has_pole(term.penalty):
        return False
    return bool(((t > 0) & (t < FLAT * width) & (term.weights > 0)).any())


def _is_idle(before: Point, after: Point) -> bool:
    pairs = zip(before.magnitudes, after.magnitudes, strict=True)
    if after.is_estimate:
        length = np.linalg.norm
        return all(length(new - old) < IDLE_ESTIMATE_MOVE * length(new) for old, new in pairs)
    return all(norm_inf(new - old) < IDLE_MOVE * norm_inf(new) for old, new in pairs)


def _is_below_noise(terms: Sequence[Term], widths: list[float], point: Point) -> bool:
    pairs = zip(terms, widths, strict=True)
    return any(width < _noise_floor(term, point) for term, width in pairs if bends(term.penalty))


def _noise_floor(term: Term, point: Point) -> float:
    """Return the typical error of an estimate's magnitudes, and 0 for any other point."""
    if not point.is_estimate or point.noise is None:
        return 0.0
    errors = term.argument.inputs.reach(point.noise)
    return float(np.median(term.argument.magnitude(0 * errors, errors)))
