"""The code in the README and the manual runs, and so do the examples."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from tests.cases import slow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("choosing.md", "experiments.md", "paths-and-estimators.md")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def pages_with_code():
    pages = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]
    return [slow(page) if page.name in SLOW_PAGES else page for page in pages]


@pytest.mark.parametrize("page", pages_with_code(), ids=lambda page: page.name)
def test_page(page):
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()

    return run


@pytest.mark.slow
def test_the_ecg_gains_five_decibels(example):
    assert example("recover_ecg") >= 5
    assert Path("ecg.png").stat().st_size


@pytest.mark.slow
def test_own_penalties_beat_l1(example):
    counts = example("own_penalty", "--trials", "4")
    assert counts.pop("l1") < min(counts.values()) / 1.5


def test_the_ingredients_are_found(example):
    assert example("convex_constraints").tolist() == [7, 42, 63, 99]


@pytest.mark.parametrize("name", ["piecewise_constant", "matrix_completion"])
def test_exact_where_the_convex_penalty_is_not(example, name):
    convex, ours = example(name)
    assert ours < 1e-5 < 1e-2 < convex


@pytest.mark.parametrize(
    "name", [slow("index_tracking"), slow("constrained_regression"), "draw_catalogue"]
)
def test_plots_are_saved(example, name):
    example(name, "--output", "plot.png")
    assert Path("plot.png").stat().st_size


@pytest.mark.parametrize(
    "arguments", ["recover_mri --side 48 --lines 7", slow("robust_pca --side 90 --share 0.35")]
)
def test_large_examples_at_a_small_size(example, arguments):
    convex, ours = example(*arguments.split(), "--output", "plot.png")
    assert ours < 1e-5 < 1e-3 < convex
    assert Path("plot.png").stat().st_size


@pytest.mark.slow
def test_the_portfolios_lie_between_the_unlimited_and_the_shortcut(example):
    unlimited, ours, shortcut = example("portfolio", "--points", "3").values()
    assert all(unlimited < ours)
    assert all(ours <= shortcut * (1 + 1e-6))
    assert ours.sum() < shortcut.sum()


@pytest.mark.slow
def test_the_lorenz_equations_are_found(example):
    found = example("lorenz")["L0"]
    assert found[found != 0] == pytest.approx([-10, 10, 28, -1, -1, -8 / 3, 1], abs=0.01)


def test_the_photograph_is_filled_in(example):
    assert min(example("inpaint_photograph", "--side", "64")) > 20


def test_the_figures_of_the_method_are_drawn(example):
    example("draw_method")
    assert {path.name for path in Path().glob("*.png")} == {"dc-split.png", "convergence.png"}


@pytest.mark.slow
def test_the_papers_figures_are_drawn(example):
    example("reproduce_paper", "--quick", "--output", ".")
    assert len(list(Path().glob("*.png"))) >= 4
