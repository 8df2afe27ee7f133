"""Solve a family's models on both sides, in turn, so that both meet the same load."""

from dataclasses import replace

from tqdm import tqdm

from benchmarks.releases.families import FAMILIES
from benchmarks.releases.worker import UNSTATED
from tests.judges.releases import is_slower

RETIMINGS = 2  # how often a model that looks slower is solved again, before it is listed


def models_of(family, first_seed, seeds=None):
    """Return (family, kind, seed) by each model's name."""
    seeds = range(first_seed, first_seed + (seeds or FAMILIES[family].seeds))
    return {
        f"{family}/{kind}/{seed}": (family, kind, seed)
        for kind in FAMILIES[family].kinds
        for seed in seeds
    }


def retime(model, release, tree, old, new):
    """Return both outcomes with their least times in further solves, made side by side.

    The first times are set aside, since a cached one may come from a quieter moment.
    """
    old_times, new_times = [], []
    for _ in range(RETIMINGS):
        old_again, new_again = release.solve(model), tree.solve(model)
        if not (old_again.is_answer and new_again.is_answer):
            break
        old_times.append(old_again.seconds)
        new_times.append(new_again.seconds)
        old = replace(old, seconds=min(old_times))
        new = replace(new, seconds=min(new_times))
        if not is_slower(old, new):
            break
    return old, new


def solve_on_both(models, release, tree, cache):
    """Return (old, new) by the name of each model that the release can state."""
    pairs = {}
    for name, model in tqdm(models.items(), leave=False, disable=None):
        if name not in cache.outcomes:
            cache.store(name, release.solve(model))
        old = cache.outcomes[name]
        if old.status == UNSTATED:
            continue
        new = tree.solve(model)
        if is_slower(old, new):
            old, new = retime(model, release, tree, old, new)
        pairs[name] = old, new
    return pairs
