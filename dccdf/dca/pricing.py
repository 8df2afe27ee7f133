"""Meet nonconvex constraints by raising the price of their slacks: Lipp and Boyd's penalty CCP.

At a price above the constraints' multipliers, a step of length δ violates them by about δ². So
the price rises only while a violation is larger than the step. Raising it always would freeze
the iterates short of a stationary point.
"""

import numpy as np

from dccdf.dca.loop import descend
from dccdf.dca.result import Status
from dccdf.dca.run import HaltError, Run
from dccdf.dca.stage import Assessment, Stage
from dccdf.engines.protocol import InfeasibleError, UnboundedError
from dccdf.model.program import FEASIBLE, Point

#: Prices, relative to the objective. The lowest lets the objective choose the basin. A start
#: that is feasible already is kept so. Beyond the highest, solvers lose sight of the objective.
LOWEST, KEEPING, HIGHEST = 1e-2, 1e2, 1e6
#: The price's growth while the iterates move, and once they have stopped (cubed, above `KEEPING`).
SLOWLY, QUICKLY = 1.5, 3.0
#: The relative size of the shake that frees a point at which a constraint has no slope.
NUDGE = 1e-3
#: The shakes to try in turn at a local minimum of the violation, and the price after one. At a low
#: price the objective would lead straight back.
ESCAPES, ESCAPING = (0.1, 0.3, 1.0, 1.0), 1e4


def opening_price(run: Run, *, feasible: bool = False) -> float:
    """Return the price to begin a route with."""
    return (KEEPING if feasible else LOWEST) * _unit(run)


def settle(run: Run, stage: Stage, point: Point) -> Assessment:
    """Descend, at rising prices, until the stage's nonconvex constraints are met."""
    if not run.program.side_sizes.size:
        return descend(run, stage, point)[0]
    end = _climb(run, stage, point)
    for share in ESCAPES:
        if run.price <= HIGHEST * _unit(run):
            break
        run.price = ESCAPING * _unit(run)
        end = _climb(run, stage, run.jittered(end.point.x, share))
    if run.price > HIGHEST * _unit(run):
        raise HaltError(
            Status.NO_FEASIBLE_POINT,
            "No point was found that meets the nonconvex constraints, though one may exist. "
            "Try restarts= or start=.",
        )
    return end


def _climb(run: Run, stage: Stage, point: Point) -> Assessment:
    """Raise the price until the constraints are met, or it passes the highest."""
    end, highest = stage.assess(point), HIGHEST * _unit(run)
    while run.price <= highest:
        try:
            end, step = descend(run, stage, point)
        except UnboundedError:
            if run.price * QUICKLY > highest:
                _check_bounded(run, stage, point)
            run.price *= QUICKLY
            continue
        if end.excess <= max(step, FEASIBLE):
            break
        point, dominant = end.point, run.price > KEEPING * _unit(run)
        run.price *= SLOWLY if step > NUDGE else QUICKLY ** (1 + 2 * dominant)
        if step == 0 and run.program.linearised and end.excess > 10 * NUDGE:
            point = run.jittered(point.x, NUDGE)
    return end


def _unit(run: Run) -> float:
    """Return the price at which violating every constraint costs as much as the objective."""
    return (run.objective_size or 1.0) / max(run.program.side_sizes.size, 1)


def _check_bounded(run: Run, stage: Stage, point: Point) -> None:
    """Raise `UnboundedError` if that holds with no slack, and so for the problem itself."""
    try:
        run.solve(run.stated.majorant(run.stated.assess(point), run.options.surrogate, np.inf))
    except InfeasibleError:
        return
