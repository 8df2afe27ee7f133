"""What earlier releases pickled opens, and gives the numbers that they recorded."""

import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone

import dccdf
from tests.stored.compare import assert_same
from tests.stored.write import SIGNAL, WIDE, A, Y, numbers

FOLDER = Path(__file__).parent
RELEASES = sorted(file.stem for file in FOLDER.glob("*.zip"))
RECORDED = {
    release: json.loads(zipfile.Path(FOLDER / f"{release}.zip", "numbers.json").read_bytes())
    for release in RELEASES
}
each_release = pytest.mark.parametrize("release", RELEASES)


def load(release, name):
    with zipfile.ZipFile(FOLDER / f"{release}.zip") as archive:
        return pickle.loads(archive.read(f"{name}.pickle"))


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in RECORDED[release]]
)
def test_gives_the_recorded_numbers_also_when_pickled_again(release, name):
    opened = load(release, name)
    assert repr(opened)
    assert_same(numbers(opened), RECORDED[release][name])
    assert_same(numbers(pickle.loads(pickle.dumps(opened))), RECORDED[release][name])


def test_opens_in_a_process_that_has_imported_nothing():
    script = """
import pickle, sys, zipfile

first = zipfile.ZipFile("tests/stored/bd927cc.zip")
assert pickle.loads(first.read("Result.pickle")).status == "converged"
assert not sys.modules.keys() & {"sklearn", "matplotlib", "joblib", "dccdf.experiments"}
assert pickle.loads(b"cdccdf.experiments.entry\\nsweep\\n.").__name__ == "sweep"
for name in first.namelist():
    if name.endswith(".pickle"):
        pickle.loads(first.read(name))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=FOLDER.parents[1])


def test_an_old_module_has_no_names_but_those_that_moved():
    with pytest.raises(AttributeError, match="Missing"):
        pickle.loads(b"cdccdf.dca.result\nMissing\n.")
    assert not hasattr(sys.modules["dccdf.dca.result"], "__file__")


@each_release
@pytest.mark.parametrize("name", ["Weibull", "from_pdf_function", "from_sample", "subclass"])
def test_a_penalty_recovers_a_signal(release, name):
    assert_allclose(dccdf.recover(WIDE, WIDE @ SIGNAL, load(release, name)).x, SIGNAL, atol=1e-6)


@each_release
@pytest.mark.parametrize("name", ["Problem", "Problem_solved"])
def test_a_problem_solves(release, name):
    problem = load(release, name)
    problem.param_dict["weights"].value = np.full(6, 3.0)
    # X is all ones, with the one singular value 2.
    optimum = 3 * np.tanh(SIGNAL).sum() - np.expm1(-1)
    assert dccdf.solve(problem).value == pytest.approx(optimum, rel=1e-4)


@each_release
@pytest.mark.parametrize("name", ["CDFRegressor", "CDFRegressorCV", "CDFClassifier"])
def test_an_estimator_clones_and_refits(release, name):
    refitted = clone(load(release, name)).fit(A, Y > 0 if name == "CDFClassifier" else Y)
    assert_allclose(refitted.coef_, RECORDED[release][name]["coef_"], atol=1e-4)


def test_what_was_added_later_has_its_default():
    assert load("bd927cc", "CDFRegressor").ridge == 0
    search = load("bd927cc", "CDFRegressorCV")
    assert (search.ridge, search.rule) == (None, None)
    assert (search.ridge_, search.ridges_.tolist()) == (0, [0, 0])
    assert not hasattr(load("bd927cc", "CDFRegressorCV_unfitted"), "ridge_")
    assert load("bd927cc", "Sweep").penalty_misses == {}


@each_release
@pytest.mark.parametrize(
    ("name", "plot"),
    [("from_cdf_ufunc", "dc_parts"), ("Path", "path"), ("Sweep", "success_curves")],
)
def test_can_be_plotted(release, name, plot):
    ax = getattr(dccdf.plots, plot)(load(release, name), ax=Figure().subplots())
    assert ax.lines
