"""A recovery problem under the CDFs that are learnt from its own measurements."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dccdf.numerics import Array
from dccdf.recovery.problem import Recovery
from dccdf.selection.groups import Groups
from dccdf.selection.learning.cdfs import cdfs_of
from dccdf.selection.learning.vamp import learn

NAME = "learnt CDF"


class LearntProblem(NamedTuple):
    """What was learnt from a problem."""

    #: The same problem, under the learnt CDFs.
    problem: Recovery
    #: The penalty, or a dict of them by label, and what a table calls that.
    penalty: Any
    name: str
    #: The estimate of z, at which a solve begins.
    start: Array
    #: ‖Az − y‖ / noise there, or 0 without noise. Its square is the noise's share of the error with
    #: which the estimate would predict a new measurement.
    misfit: float


def with_learnt_cdfs(
    problem: Recovery, groups: Groups | None, tol: float, rng: np.random.Generator
) -> LearntProblem:
    """Learn from the measurements alone, without constraints or weights. See `learn`."""
    system, noise = problem.system, problem.noise or 0.0
    places = np.zeros(problem.weights.size, int) if groups is None else groups.places
    shrinkage, z = learn(system, noise, places, tol, rng)
    misfit = noise and float(np.linalg.norm(system.residual(z))) / noise
    if groups is None:
        (penalty,) = cdfs_of(shrinkage, misfit, [NAME])
        return LearntProblem(replace(problem, penalty=penalty), penalty, NAME, z, misfit)
    penalties = cdfs_of(shrinkage, misfit, [f"{NAME} of {label!r}" for label in groups.labels])
    by_group = tuple(zip(penalties, groups.members(), strict=True))
    by_label = dict(zip(groups.labels, penalties, strict=True))
    name = f"{NAME}s of {len(by_label)} groups"
    return LearntProblem(replace(problem, by_group=by_group), by_label, name, z, misfit)
