"""Choose the engines for a problem: those that take it, the quickest first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dccdf.cvxpy_api import OperatorProduct
from dccdf.engines.active_set.engine import ActiveSetEngine
from dccdf.engines.admm.cost import MANY_UNKNOWNS, is_beyond_newton
from dccdf.engines.admm.engine import AdmmEngine
from dccdf.engines.base import Cost, Engine, Settings
from dccdf.engines.conic.engine import ConicEngine
from dccdf.engines.proximal_newton import ProximalNewtonEngine
from dccdf.engines.resources import too_large
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.engines.simplex import SimplexEngine
from dccdf.expressions import brief
from dccdf.problem.form import Form
from dccdf.problem.splitting.blocks import Splitting
from dccdf.problem.splitting.translation import NoSplittingError, split

SPECIALISTS = (ActiveSetEngine, AdmmEngine, SemismoothEngine, ProximalNewtonEngine, SimplexEngine)
#: The values of `engine=`.
NAMES = ("auto", "cvxpy", "active_set", "admm")
#: In a large problem, an engine whose cost exceeds MAX_SLOWDOWN times ADMM's is no fallback: the
#: caller would wait for minutes where seconds were expected.
MAX_SLOWDOWN = 50.0


class Candidate(NamedTuple):
    """An engine that takes the problem, and has not been made yet."""

    name: str
    #: The nominal seconds of a typical subproblem.
    seconds: float
    make: Callable[[], Engine]


def choose(form: Form, settings: Settings) -> list[Candidate]:
    """Return the engines to try in turn, or raise `ValueError` if the one asked for refuses."""
    candidates, refusals = _candidates(form, settings)
    if not candidates:
        raise ValueError(_why_none(form, refusals))
    names = [candidate.name for candidate in candidates]
    if settings.engine == "auto":  # CVXPY has fallbacks of its own, so none comes after it
        is_conic_able = ConicEngine.name in names
        return candidates[: names.index(ConicEngine.name) + 1] if is_conic_able else candidates
    if settings.engine not in names:
        named = [f"engine={name!r}" for name in names if name in NAMES][:1]
        advice = " or ".join([*named, "engine='auto'"])
        raise ValueError(f"{_refusal(settings.engine, refusals)}. Use {advice}.")
    wanted = dict.fromkeys([settings.engine, ConicEngine.name])
    return [candidates[names.index(name)] for name in wanted if name in names]


def is_large(form: Form, settings: Settings) -> bool:
    """Return whether a problem goes to ADMM, and is too large for it to reach full accuracy."""
    splitting = splitting_of(form) if form.size >= MANY_UNKNOWNS else None
    if splitting is None or not is_beyond_newton(splitting):
        return False
    return choose(form, settings)[0].name == AdmmEngine.name


def splitting_of(form: Form) -> Splitting | None:
    """Return the form's splitting, or None if only CVXPY takes the form."""
    try:
        return split(form)
    except NoSplittingError:
        return None


def _candidates(form: Form, settings: Settings) -> tuple[list[Candidate], dict[str, str]]:
    """Return the engines that take a problem, the quickest first, and why the others do not."""
    offers: list[tuple[str, Cost, Callable[[], Engine]]] = []
    wants_no_slow_fallback = False
    try:
        if settings.solver is not None:
            raise NoSplittingError("a named solver, which is one of CVXPY's")
        splitting = split(form)
    except NoSplittingError as error:
        refusals = {engine.name: str(error) for engine in SPECIALISTS}
    else:
        wants_no_slow_fallback = settings.engine == "auto" and is_beyond_newton(splitting)
        refusals = {engine.name: engine.refusal(splitting, settings) for engine in SPECIALISTS}
        for engine in (engine for engine in SPECIALISTS if not refusals[engine.name]):
            offers.append((engine.name, engine.cost(splitting), partial(engine, splitting)))
    refusals[ConicEngine.name] = ConicEngine.refusal(form, settings)
    if not refusals[ConicEngine.name]:
        make_conic = partial(ConicEngine, form, settings)
        offers.append((ConicEngine.name, ConicEngine.cost(form), make_conic))

    candidates = []
    for name, cost, make in sorted(offers, key=lambda offer: offer[1].seconds):
        refusals[name] = too_large(cost.memory) if settings.solver is None else ""
        if not refusals[name]:
            candidates.append(Candidate(name, cost.seconds, make))
    if wants_no_slow_fallback and candidates and candidates[0].name == AdmmEngine.name:
        limit = MAX_SLOWDOWN * candidates[0].seconds
        candidates = [candidate for candidate in candidates if candidate.seconds <= limit]
    return candidates, refusals


def _why_none(form: Form, refusals: dict[str, str]) -> str:
    operators = [node for node in form.sources.values() if isinstance(node, OperatorProduct)]
    if not operators:
        reasons = "; ".join(_refusal(name, refusals) for name in NAMES[1:])
        return f"No engine takes this problem: {reasons}."
    return (
        f"{brief(operators[0])} needs engine='admm', which cannot take {refusals['admm']}. "
        "That engine takes penalties on entries, groups and singular values; squared, Huber, ℓ1, "
        "hinge, norm, logistic and Poisson losses; linear constraints; balls of a positive "
        "radius; and no solver=. Anything else needs a matrix in place of the operator."
    )


def _refusal(name: str, refusals: dict[str, str]) -> str:
    return f"engine={name!r} cannot take {refusals[name]}"
