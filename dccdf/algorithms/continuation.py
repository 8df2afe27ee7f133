"""Begin at the ℓ1 solution, and narrow each penalty from the data's size down to its own.

A penalty that is narrow from the start freezes the ℓ1 support: its zeros are too dear to leave
zero, and its nonzeros are free.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dccdf.algorithms.penalty_ccp import penalty_ccp
from dccdf.algorithms.run import Run
from dccdf.algorithms.stage import Stage, Widened
from dccdf.engines.base import UnboundedError
from dccdf.numerics import Array, norm_inf
from dccdf.penalties.surrogates import Surrogate, bends, has_pole
from dccdf.problem.form import Point, Term
from dccdf.problem.subproblem import Majorant

#: The first width, as a multiple of the largest magnitude: there F is still nearly linear.
WIDEST = 2.0
#: Each stage's width over the last: at first, and below `DECISIVE` times the first width, where
#: the support is all but decided.
GENTLY, BRISKLY, DECISIVE = 0.8, 0.4, 1e-2
#: A large model's stages are solved more roughly. Without a loss they are closer, to make up.
CLOSELY = 0.85
#: Beside a loss, so many steps a stage end about 1% lower than one. Without a loss, one will do.
STEPS = 3
#: A stage that moves no magnitude by this share of the largest is followed briskly too.
IDLE = 1e-3
#: An estimate is never still. It is idle if it moves by less than this share of its length.
NOISY = 0.02
#: Narrowing ends where every nonzero is this many widths, or the width is at the solver's noise.
FLAT, NARROWEST = 3.0, 1e-9
#: Where the ℓ1 solution is zero, it shows no size. Its slope is then lowered by this factor, a
#: few times.
EASING, EASINGS = 100.0, 4
#: Terms are out of balance if one has to be wider by this factor to cost as little as another.
UNLIKE = 1.5
#: Weights differ by up to this share while the penalty is wide, and by its square at the start.
#: That breaks ties, between which an interior-point solver would sit on a saddle.
TILT = 1e-3
#: With an iterative engine, up to so many rough steps come before the exact ones. They end once so
#: many in a row are level.
APPROACH, LEVEL = 50, 3


def own_width(term: Term) -> float:
    """Return the penalty's natural scale, or the data's where it has none."""
    natural = term.penalty.natural_scale
    return natural if 0 < natural < np.inf else term.size


def l1_start(
    run: Run,
    factors: Sequence[float | Array],
    anchor: Point | None = None,
    *,
    rough: bool = False,
) -> Point:
    """Solve with each F replaced by the steeper of its tangent and its chord, times a factor."""
    surrogates = []
    for term, factor in zip(run.form.terms, factors, strict=True):
        width, tangent = own_width(term), term.penalty._first_slope
        slope = max(term.penalty.cdf(width) / width, tangent if tangent < np.inf else 0.0)
        surrogates.append(Surrogate(slope * factor * _tilted(term, TILT**2 * rough)))
    values = () if anchor is None else run.stated.assess(anchor).values
    run.begin_stage()
    tau = 0.0 if anchor is None else run.tau
    point = run.solve(Majorant(tuple(surrogates), anchor, values, tau, rough))
    run.report(run.stated.assess(point))
    return point


def first_widths(run: Run, point: Point, *, ease: bool) -> tuple[Point, list[float]]:
    """Return the point to narrow from, and each term's first width."""
    factors = [1.0] * len(run.form.terms)
    ease &= run.form.loss_size > 0 and not run.form.linearised
    for _ in range(EASINGS * ease):
        pairs = zip(run.form.terms, point.magnitudes, strict=True)
        hidden = [
            bends(term.penalty) and term.weights.any() and norm_inf(t) < term.size / EASING**2
            for term, t in pairs
        ]
        if not any(hidden):
            break
        eased = [f / EASING if zero else f for f, zero in zip(factors, hidden, strict=True)]
        try:
            point, factors = l1_start(run, eased, rough=True), eased
        except UnboundedError:
            break
    widths = []
    for term, t, factor in zip(run.form.terms, point.magnitudes, factors, strict=True):
        # With a loss, a width below that of the ℓ1 slope could only shrink the point further.
        least = own_width(term) / factor if factor < 1 or not norm_inf(t) else 0.0
        widths.append(max(WIDEST * norm_inf(t), least))
    return point, widths


def balanced_widths(terms: Sequence[Term], widths: list[float]) -> list[float] | None:
    """Widen the terms until all cost the same on typical magnitudes, if they do not yet.

    Weights that suit a rank and a count of entries, say, may not suit their convex relaxations.
    """

    def cost(term: Term, width: float) -> float:
        small = term.size / EASING
        return float(term.weights.sum() * Widened.to(term, width).cdf(small))

    own = [i for i, term in enumerate(terms) if term.coefficients is None and term.weights.any()]
    least, new = min((cost(terms[i], widths[i]) for i in own), default=0.0), list(widths)
    for i in (i for i in own if bends(terms[i].penalty) and terms[i].penalty.is_concave):
        while cost(terms[i], new[i]) > least / CLOSELY and new[i] < widths[i] / NARROWEST:
            new[i] /= CLOSELY
    return new if any(a > UNLIKE * b for a, b in zip(new, widths, strict=True)) else None


def narrow(
    run: Run, point: Point, widths: list[float], stages: float = np.inf, *, alike: bool = False
) -> Point:
    """Descend through ever narrower stages, and return the point for the stated one.

    The widths keep up with the magnitudes: each by itself, or if `alike` by one common factor.
    """
    terms = [replace(t, weights=_tilted(t, TILT)) for t in run.form.terms]
    share, firsts = 1.0, widths
    gently = CLOSELY if run.form.is_large and not run.form.loss_size else GENTLY
    stage, has_poles = None, run.form.has_poles
    ends = (t.penalty.natural_scale / width for t, width in zip(terms, widths, strict=True))
    last = min([GENTLY, *(end or DECISIVE**2 for end in ends)])  # about the last share
    while not run.outcome.is_final:
        triples = list(zip(terms, widths, point.magnitudes, strict=True))
        goes_on = stages > 0 and share > NARROWEST and any(_is_wide(*triple) for triple in triples)
        is_blurred = any(width < _blur(t, point) for t, width, _ in triples if bends(t.penalty))
        # An estimate's zeros are no base for a width below its error, or for a pole.
        if stage and point.is_estimate and (is_blurred if goes_on else has_poles):
            exact = replace(stage, rough=False, steps=1)
            point = snapped(run, penalty_ccp(run, exact, approached(run, stage, point)).point)
            if run.last and run.last[1].is_precise:
                continue
            break
        if not goes_on:
            break
        run.progress.advance("narrowing", np.log(share) / np.log(last))
        parts = tuple(Widened.to(term, width) for term, width, _ in triples)
        stage = Stage(parts, rough=True, steps=STEPS if run.form.loss_size else 1)
        try:
            before, point = point, penalty_ccp(run, stage, point).point
        except UnboundedError:  # a widened penalty is weaker than the stated one
            break
        point = snapped(run, point)
        pairs = zip(before.magnitudes, point.magnitudes, strict=True)
        size, share_moved = (np.linalg.norm, NOISY) if point.is_estimate else (norm_inf, IDLE)
        is_idle = all(size(new - old) < share_moved * size(new) for old, new in pairs)
        rate = gently if share > DECISIVE and not is_idle else BRISKLY
        share, stages = share * rate, stages - 1
        largest = [norm_inf(t) or np.inf for t in point.magnitudes]
        if alike:
            lags = [
                WIDEST * t / width for t, width in zip(largest, widths, strict=True) if t < np.inf
            ]
            rate, largest = min(rate, max(lags, default=1.0)), [np.inf] * len(terms)
        widths = [
            max(min(rate * width, WIDEST * t), NARROWEST * first)
            for width, first, t in zip(widths, firsts, largest, strict=True)
        ]
    return point


def approached(run: Run, stage: Stage, point: Point) -> Point:
    """Where an engine iterates, take rough steps until a stage's objective levels off."""
    stage = replace(stage, rough=True, steps=1)
    values: list[float] = []
    is_iterative = run.form.is_large or point.is_estimate
    for count in range(APPROACH if is_iterative and run.form.bends else 0):
        run.progress.advance("descending", count / APPROACH)
        end = penalty_ccp(run, stage, point)
        moves = zip(run.form.terms, point.magnitudes, end.point.magnitudes, strict=True)
        point, values = end.point, [*values[-LEVEL:], end.objective]
        if all(norm_inf(new - old) < _blur(term, point) for term, old, new in moves):
            break
        if count >= LEVEL and np.ptp(values) <= LEVEL * run.form.tolerance * abs(end.objective):
            break
    return point


def snapped(run: Run, point: Point) -> Point:
    """Return the likely exact fit near the point and note it, or else the point."""
    found = run.exact_fit and time.time() <= run.deadline and run.exact_fit.nearest(point)
    if not (found and found[1] and run.stated.assess(found[0]).is_feasible):
        return point
    run.outcome.is_final = True
    return found[0]


def _is_wide(term: Term, width: float, t: Array) -> bool:
    """Return whether a stage at this width would differ from the stated one."""
    if width <= term.penalty.natural_scale and not has_pole(term.penalty):
        return False
    return bool(((t > 0) & (t < FLAT * width) & (term.weights > 0)).any())


def _blur(term: Term, point: Point) -> float:
    """Return the least width at which an estimate's magnitudes mean anything."""
    if not point.is_estimate or point.noise is None:
        return 0.0
    reach = term.argument.inputs.reach(point.noise)
    return float(np.median(term.argument.magnitude(0 * reach, reach)))


def _tilted(term: Term, share: float) -> Array:
    """Return weights that all differ, and make no objective lower and no budget tighter."""
    golden = (np.sqrt(5) - 1) / 2
    tilt = share * (golden * np.arange(term.weights.size) % 1)
    return term.weights * (1 + tilt if term.coefficients is None else 1 - tilt)
