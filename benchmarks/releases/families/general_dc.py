"""General DC programs from random starts, of the kinds that dccp gives as examples."""

import cvxpy as cp
import numpy as np

from benchmarks.general_dc import PROBLEMS
from benchmarks.releases.families.trial import problem_trial, seeded
from tests.models import slow_models


def filter_by_magnitude(rng):
    """The low-pass filter with the least gain in its stop band."""
    taps, top = cp.Variable(int(rng.integers(8, 13))), cp.Variable()
    angles = np.outer(np.linspace(0, np.pi, 60), np.arange(taps.size))
    gains = [cp.norm(np.array([np.cos(row), np.sin(row)]) @ taps) for row in angles]
    constraints = [gain >= 0.9 for gain in gains[:20]]
    constraints += [gain <= 1.1 for gain in gains[:30]]
    constraints += [gain <= top for gain in gains[30:]]
    return cp.Problem(cp.Minimize(top), constraints), {taps: rng.normal(size=taps.size), top: 1.0}


def collision_avoidance(rng, steps=20):
    """Two vehicles swap places on the least fuel, and keep their distance."""
    ends = np.array([[-2.0, 0], [2, 0]]) + 0.2 * rng.normal(size=(2, 2))
    tracks = [cp.Variable((steps, 2)) for _ in range(2)]
    constraints, start = [cp.norm(tracks[0] - tracks[1], axis=1) >= 1], {}
    for track, first, last in zip(tracks, ends, ends[::-1], strict=True):
        constraints += [track[0] == first, track[1] == first, track[-2] == last, track[-1] == last]
        start[track] = np.linspace(first, last, steps) + 0.1 * rng.normal(size=(steps, 2))
    fuel = sum(cp.sum(cp.abs(cp.diff(track, 2))) for track in tracks)
    return cp.Problem(cp.Minimize(fuel), constraints), start


def farthest_point(rng):
    """The point of a polytope that is farthest from the origin."""
    x = cp.Variable(10)
    constraints = [rng.normal(size=(30, 10)) @ x <= 1, cp.abs(x) <= 3]
    return cp.Problem(cp.Maximize(cp.norm(x)), constraints), {x: rng.normal(size=10)}


def covariance(rng):
    return slow_models.covariance(rng, n=6, samples=10)


def looped_phase_retrieval(rng):
    return slow_models.looped_phase_retrieval(rng, n=8)


def from_start(model):
    problem, start = model
    for variable, value in start.items():
        variable.value = value
    return problem_trial(problem, start="current")


def from_default_start(model):
    problem, _ = model
    return problem_trial(problem)


MODELS = (
    *PROBLEMS,
    filter_by_magnitude,
    collision_avoidance,
    farthest_point,
    covariance,
    looped_phase_retrieval,
)
KINDS = seeded(from_start, *MODELS) | {
    f"{name} with no start": kind
    for name, kind in seeded(from_default_start, filter_by_magnitude, farthest_point).items()
}
