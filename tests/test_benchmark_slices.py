"""A quick slice of each benchmark that judges answers."""

import numpy as np
import pytest

from tests.cases import slow
from tests.judges import cvxpy_suite, judge
from tests.judges.atoms import verdict as atom_verdict
from tests.models import atoms, families, grammar

each = pytest.mark.parametrize


def atom_cases():
    """Return every 16th case. One in four of those is among the quick tests."""
    return [slow(*case) if i % 4 else case for i, case in enumerate(atoms.CASES[::16])]


@pytest.mark.slow
@each("first", range(0, 60, 20))
def test_random_models(first):
    verdicts = {
        seed: judge.solve_and_judge(grammar.model(seed)) for seed in range(first, first + 20)
    }
    assert not {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault}
    assert sum(v.status in judge.DECIDED and not v.doubt for v in verdicts.values()) >= 16


@pytest.mark.slow
@each(
    "seed",
    [
        pytest.param(203386, id="poor unit"),
        pytest.param(218408, id="diverging steps"),
        pytest.param(500716, id="a count drops at an edge"),
    ],
)
def test_random_models_of_rare_kinds(seed):
    assert not judge.solve_and_judge(grammar.model(seed)).fault


@each(("name", "mode"), atom_cases())
def test_atoms_and_attributes(name, mode):
    verdict = atom_verdict(name, mode)
    assert (verdict.status, verdict.fault) == ("converged", "")


@pytest.mark.slow
def test_problems_from_cvxpys_tests(tmp_path):
    cases = cvxpy_suite.collect(tmp_path, ["test_nonlinear_atoms"])
    assert len(cases) >= 10
    outcomes = [(name, *cvxpy_suite.replay(*case)) for name, *case in cases]
    assert not [outcome for outcome in outcomes if outcome[1] != "agrees"]
    _, pickled, status, value = next(case for case in cases if case[2] == "optimal")
    assert cvxpy_suite.replay(pickled, status, value + 1)[0] != "agrees"
    assert cvxpy_suite.replay(pickled, "infeasible", np.inf)[0] == "another status"


@pytest.mark.slow
@each("family", ["operators", "big-m", "rays"])
def test_random_models_made_to_mislead(family):
    verdicts = {seed: judge.solve_and_judge(families.model(seed, family)) for seed in range(20)}
    assert not {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault}
    assert sum(verdict.status in judge.DECIDED for verdict in verdicts.values()) >= 8
