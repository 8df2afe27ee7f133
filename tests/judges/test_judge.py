"""The judge accepts true answers and rejects spoilt ones. No answer here comes from dccdf."""

from itertools import count, islice
from types import SimpleNamespace

import numpy as np
import pytest

from tests.cases import slow
from tests.judges import booleans, judge
from tests.models import atoms, big_m, grammar, operators, rays

each = pytest.mark.parametrize


def answer(model, u, **spoilt):
    """Put u in the variables, and judge a true report of it, or a spoilt one."""
    first = 0
    for block in model.blocks:
        share = u[first : (first := first + block.size)]
        block.variable.save_value(block.shaped(block.offset + block.unit * share))
    rows = [(row, judge.stated(row.terms)[1]) for row in model.rows if row.factor is not None]
    violations = [np.max(row.factor * (abs(level) if row.equal else level)) for row, level in rows]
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


@pytest.mark.slow
def test_the_judge_sees_through_units_and_offsets():
    models = [model for model in map(grammar.model, range(40)) if model.witness is not None]
    verdicts = [answer(model, model.witness) for model in models]
    assert sum("falls by" in verdict.fault for verdict in verdicts) >= 0.7 * len(models)
    for model in models:
        if model.convex and model.bounded and not model.integers.size:
            best = judge.attempt(judge.Step(model).solve)[0][1]
            assert not answer(model, best).fault


def first_models(family, condition, number=3):
    return islice(filter(condition, map(family.model, count())), number)


def claim(model, status):
    """Judge the claim that a model is infeasible, or that it is unbounded."""
    value = model.factor * {"infeasible": np.inf, "unbounded": -np.inf}[status]
    return judge.judge(model, SimpleNamespace(status=status, value=value))


def is_solvable(model):
    return model.bounded and model.witness is not None


@each("family", [operators, big_m, rays])
def test_the_judge_rejects_a_claim_that_a_solvable_model_has_no_minimum(family):
    for model in first_models(family, is_solvable):
        assert claim(model, "infeasible").fault.startswith("false infeasible")
        assert claim(model, "unbounded").fault.startswith("false unbounded")


@each("family", [operators, slow(big_m), rays])
def test_the_judge_takes_no_other_status_for_an_infeasible_model(family):
    for model in first_models(family, lambda model: model.witness is None):
        assert claim(model, "infeasible") == ("infeasible", "", "")
        assert claim(model, "unbounded").fault.startswith("false unbounded")
        # So far along the ray, a violation of 1 is small beside the terms.
        for size in (0, 1e9):
            u = np.resize([size, size, 0.0, 0.0], model.u.size)
            assert answer(model, u).fault.startswith("false converged")


@each("family", [operators, rays])
def test_the_judge_takes_no_other_status_for_an_unbounded_model(family):
    for model in first_models(family, lambda model: model.optimum == -np.inf):
        assert claim(model, "unbounded") == ("unbounded", "", "")
        assert claim(model, "infeasible").fault.startswith("false infeasible")
        u = model.witness if model.convex else np.array([1e16, 1e16, 0, 0])
        assert answer(model, u).fault.startswith("false converged")


def test_the_judge_rejects_a_spoilt_answer_with_an_operator():
    for model in first_models(operators, lambda model: model.convex and is_solvable(model), 12):
        best = judge.attempt(judge.Step(model).solve)[0][1]
        assert not answer(model, best).fault
        assert answer(model, best + 5).fault.startswith("false converged")


def test_the_judge_rejects_a_spoilt_answer_under_big_m_rows():
    for model in first_models(big_m, is_solvable):
        best, _ = booleans.best_point(model)
        assert answer(model, best) == ("converged", "", "")
        assert "above the optimum" in answer(model, model.witness).fault


def test_the_judge_rejects_a_boolean_that_is_only_nearly_zero():
    """Under an M of 1e8, a Boolean of 1e-7 frees its entry and escapes its fixed cost."""
    model = big_m.model(14)
    best, _ = booleans.best_point(model)
    assert best[1] == 1
    assert "below the bound" in answer(model, np.array([best[0], 1e-7])).fault


def can_descend(model):
    """Whether convex steps can leave the witness, as they can if 0 < F′(0) < ∞."""
    names = {term.penalty for row in model.rows for term in row.terms}
    return is_solvable(model) and not names & {"L0", "Lp", "Weibull", "Rayleigh"}


def test_the_judge_rejects_a_spoilt_answer_on_a_ray():
    for model in first_models(rays, can_descend, 2):
        best = descend(model)
        assert judge.total(model.terms, best, {})[0] == pytest.approx(model.optimum, abs=1e-4)
        assert answer(model, best) == ("converged", "", "")
        assert "falls by" in answer(model, best / 2).fault
        assert "below the bound" in answer(model, 1e9 * best).fault
