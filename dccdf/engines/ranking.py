"""Put the specialised engines in order for one problem."""

from collections.abc import Iterable

from dccdf.engines.base import Cost, Settings, Specialist
from dccdf.engines.resources import too_large
from dccdf.problem.splitting.blocks import Splitting


def ranked(
    engines: Iterable[type[Specialist]], splitting: Splitting, settings: Settings
) -> tuple[dict[type[Specialist], Cost], dict[str, str]]:
    """Return the cost of each engine that takes a problem, and by name why the others refuse.

    The quickest comes first.
    """
    costs, refusals = {}, {}
    for engine in engines:
        reason = engine.refusal(splitting, settings)
        if not reason:
            cost = engine.cost(splitting, settings)
            reason = too_large(cost.memory)
        if reason:
            refusals[engine.name] = reason
        else:
            costs[engine] = cost
    return dict(sorted(costs.items(), key=lambda pair: pair[1].seconds)), refusals
