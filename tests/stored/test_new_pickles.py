"""A pickle names only public paths, and holds no cache."""

import copy
import inspect
import io
import pickle
import pickletools
from dataclasses import dataclass, field
from functools import cached_property

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.estimators import CDFRegressor
from tests.stored import write
from tests.stored.compare import assert_same

PUBLIC = {(package.__name__, name) for package in write.PACKAGES for name in package.__all__}


@pytest.fixture(scope="module")
def objects():
    return write.objects()


def own_globals(pickled):
    """Return the module and the name of each thing that a pickle imports from dccdf."""
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return {(module, name) for module, name in found if module.split(".")[0] == "dccdf"}


def strings(pickled):
    return {argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)}


def test_every_kind_of_object_names_only_public_paths(objects):
    named = {name: own_globals(pickle.dumps(value)) for name, value in objects.items()}
    assert {name: paths - PUBLIC for name, paths in named.items() if paths - PUBLIC} == {}
    assert named["public_names"] == PUBLIC


def test_every_kind_of_object_comes_back(objects):
    twins = pickle.loads(pickle.dumps(objects))
    assert_same(write.numbers(twins), write.numbers(objects))


def test_a_penalty_is_pickled_alike_before_and_after_use(objects):
    for name in write.penalties():
        assert strings(pickle.dumps(objects[f"{name}_used"])) == strings(
            pickle.dumps(objects[name])
        )


@pytest.mark.parametrize("name", ["from_cdf_with_pdf", "from_pdf_function", "folded_function"])
def test_a_custom_penalty_is_pickled_without_its_tables(objects, name):
    assert "ndarray" not in strings(pickle.dumps(objects[name]))


def test_an_atom_keeps_its_identity_and_no_cache():
    z = cp.Variable(2)
    atom = dccdf.L0()(z).set_label("count")
    assert not atom.is_convex()
    assert not any("convex" in string for string in strings(pickle.dumps(atom)))
    twin, variable = pickle.loads(pickle.dumps((atom, z)))
    assert (twin.id, twin.label) == (atom.id, "count")
    assert twin.args[0] is variable


def test_cloudpickle_names_only_public_paths():
    @dataclass(frozen=True)
    class Local(dccdf.Exponential):
        pass

    pickled = cloudpickle.dumps([Local(2), dccdf.from_cdf(lambda t: t / (1 + t))])
    assert own_globals(pickled) == {("dccdf", "Exponential"), ("dccdf", "from_cdf")}
    assert [J([2]) for J in pickle.loads(pickled)] == pytest.approx([1 - np.exp(-1), 2 / 3])


def test_a_result_drops_its_caches_and_gains_new_fields(objects):
    @dataclass(frozen=True)
    class Later(dccdf.Result):
        notes: list = field(default_factory=list)
        attempts: int = 0

        @cached_property
        def cache(self):
            return "large"

    later = object.__new__(Later)
    later.__setstate__(objects["Result"].__getstate__())
    assert (later.notes, later.attempts, later.cache) == ([], 0, "large")
    assert "cache" not in vars(copy.copy(later))


def test_a_subclass_of_an_estimator_gains_new_parameters():
    class Own(CDFRegressor):
        def __init__(self):
            super().__init__(alpha=0.1)

    older = Own()
    del older.ridge
    twin = copy.copy(older)
    assert (twin.alpha, twin.ridge) == (0.1, 0)


def test_the_source_of_functions_and_methods_is_still_found():
    assert inspect.getsource(dccdf.from_cdf).startswith("def from_cdf(")
    assert inspect.getsource(dccdf.Penalty.spectral).lstrip().startswith("def spectral(")
