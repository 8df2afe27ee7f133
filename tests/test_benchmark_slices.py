"""A quick slice of each benchmark that judges answers, and proof that the judge can say no."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.judges import cvxpy_suite, judge
from tests.judges.atoms import verdict as atom_verdict
from tests.models import atoms, grammar

each = pytest.mark.parametrize


@each("first", range(0, 60, 20))
def test_random_models(first):
    verdicts = {
        seed: judge.solve_and_judge(grammar.model(seed)) for seed in range(first, first + 20)
    }
    assert not {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault}
    assert sum(v.status in judge.DECIDED and not v.doubt for v in verdicts.values()) >= 16


@each("seed", [pytest.param(203386, id="poor unit"), pytest.param(218408, id="diverging steps")])
def test_random_models_of_rare_kinds(seed):
    assert not judge.solve_and_judge(grammar.model(seed)).fault


@each(("name", "mode"), atoms.CASES[::16])
def test_atoms_and_attributes(name, mode):
    verdict = atom_verdict(name, mode)
    assert (verdict.status, verdict.fault) == ("converged", "")


def test_problems_from_cvxpys_tests(tmp_path):
    cases = cvxpy_suite.collect(tmp_path, ["test_nonlinear_atoms"])
    assert len(cases) >= 10
    outcomes = [(name, *cvxpy_suite.replay(*case)) for name, *case in cases]
    assert not [outcome for outcome in outcomes if outcome[1] != "agrees"]
    _, pickled, status, value = next(case for case in cases if case[2] == "optimal")
    assert cvxpy_suite.replay(pickled, status, value + 1)[0] != "agrees"
    assert cvxpy_suite.replay(pickled, "infeasible", np.inf)[0] == "another status"


def answer(model, u, **spoilt):
    """Put u in the variables, and judge a true report of it, or a spoilt one."""
    first = 0
    for block in model.blocks:
        share = u[first : (first := first + block.size)]
        block.variable.save_value(block.shaped(block.offset + block.unit * share))
    rows = [(row, judge.stated(row.terms)[1]) for row in model.rows if row.factor]
    violations = [row.factor * np.max(abs(level) if row.equal else level) for row, level in rows]
    report = {
        "status": "converged",
        "value": model.factor * judge.stated(model.terms)[1],
        "violation": max([0, *violations]),
    }
    return judge.judge(model, SimpleNamespace(**report | spoilt))


def descend(model):
    """Return a stationary point, by convex steps on the twin."""
    u = model.witness
    for _ in range(12):
        u = judge.attempt(lambda u: judge.Step(model, u).solve()[1], u)[0]
    return u


@each("mode", atoms.MODES)
def test_the_judge_rejects_a_spoilt_answer(mode):
    model = atoms.model("log_sum_exp of vector", mode)
    best = descend(model)
    assert answer(model, best) == ("converged", "", "")
    for u, spoilt, fault in [
        ((best + model.witness) / 2, {}, "false converged"),
        (best + 5, {}, "false converged"),
        (best * np.nan, {}, "false converged"),
        (best, {"value": model.problem.objective.value + 1e-4}, "wrong value"),
        (best, {"violation": 1e-4}, "wrong violation"),
        (best + 5, {"status": "max_iters", "violation": 0}, "wrong violation"),
        (best, {"status": "infeasible", "value": np.inf}, "false infeasible"),
        (best, {"status": "unbounded", "value": -np.inf}, "false unbounded"),
    ]:
        assert answer(model, u, **spoilt).fault.startswith(fault)


@each(("name", "entry"), [("integer (3,)", 0.5), ("nonneg (3,)", -0.01), ("NSD (2, 2)", 0.1)])
def test_the_judge_rejects_a_broken_attribute(name, entry):
    assert "violation" in answer(atoms.model(name, "linearised"), np.full(3, entry)).fault


def test_the_judge_sees_through_units_and_offsets():
    models = [model for model in map(grammar.model, range(40)) if model.witness is not None]
    verdicts = [answer(model, model.witness) for model in models]
    assert sum("falls by" in verdict.fault for verdict in verdicts) >= 0.7 * len(models)
    for model in models:
        if model.convex and model.bounded and not model.integers.size:
            best = judge.attempt(judge.Step(model).solve)[0][1]
            assert not answer(model, best).fault
