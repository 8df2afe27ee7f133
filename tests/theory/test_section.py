import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from dccdf.theory import programs, spherical_section
from dccdf.theory.kernel import Kernel
from tests.theory.brute import directions, gaussian, line, spread


def delta(A, q):
    return spread(directions(A), q).min()


@pytest.mark.parametrize("q", [1.2, 2, 7, np.inf])
@pytest.mark.parametrize("shape", [(1, 4), (3, 6), (5, 9), (6, 7)])
def test_small_matrices_are_exact(shape, q):
    A = gaussian(1, *shape)
    section, expected = spherical_section(A, q), delta(A, q)
    assert section.is_exact
    assert expected * (1 - 1e-8) <= section.lower <= expected
    assert section.upper == pytest.approx(expected, rel=1e-9)
    assert spread(section.vector, q) == pytest.approx(section.upper, rel=1e-12)
    assert np.abs(A @ section.vector).max() < 1e-12


@pytest.mark.parametrize("q", [2, np.inf])
@pytest.mark.parametrize("seed", range(8))
def test_degenerate_integer_matrices(seed, q):
    A = np.random.default_rng(seed).integers(-1, 2, size=(5, 8))
    section = spherical_section(A, q)
    assert [section.lower, section.upper] == pytest.approx([delta(A, q)] * 2, rel=1e-8)


@pytest.mark.parametrize("q", [1.5, 2, np.pi])
def test_without_enumeration_the_bounds_enclose_the_truth(q):
    A = gaussian(2, 6, 11)
    section = spherical_section(A, q, exact=False)
    assert section.lower == pytest.approx(delta(A, np.inf), rel=1e-8)
    assert not section.is_exact
    assert delta(A, q) * (1 - 1e-9) <= section.upper <= delta(A, q) * 1.05
    assert np.abs(A @ section.vector).max() < 1e-12


def test_the_search_improves_on_the_linear_programs():
    A = gaussian(0, 8, 16)
    vertices = programs.maximise(Kernel(A), np.eye(16))[0]
    assert spherical_section(A, 1.3, exact=False).upper < 0.99 * spread(vertices, 1.3).min()


@pytest.mark.slow
@pytest.mark.parametrize("size", np.geomspace(1e-14, 1e-12, 7))
def test_a_rank_on_the_edge_of_rounding(size):
    A = gaussian(6, 4, 8)
    A[3] = A[2] + size * A[3]
    # The subtraction is exact, so this matrix has the same kernel and is well conditioned.
    truth = delta(np.vstack([A[:3], (A[3] - A[2]) / size]), 2)
    section = spherical_section(A, 2)
    assert 1 <= section.lower <= truth
    assert np.abs(A @ section.vector).max() < 1e-12


def test_extreme_q():
    v = np.array([4, 2, 1, 1])
    perplexity = np.exp(-np.sum(v / 8 * np.log(v / 8)))
    near_one = spherical_section(line(v), 1 + 1e-13)
    assert 2 - 1e-9 < near_one.lower <= near_one.upper == pytest.approx(perplexity)
    assert spherical_section(line(v), 1e300).lower == pytest.approx(2)


@pytest.mark.parametrize("q", [2, np.inf])
def test_trivial_kernels_and_zero_columns(q):
    for A in np.eye(3), gaussian(0, 5, 3), [[2]]:
        section = spherical_section(A, q)
        assert (section.lower, section.upper, section.vector) == (np.inf, np.inf, None)
    for A in np.zeros((2, 3)), [[0]], [[1, 0, 2, 3], [4, 0, 1, 1]]:
        section = spherical_section(A, q)
        assert (section.lower, section.upper) == (1, 1)


@pytest.mark.parametrize("q", [2, np.inf])
def test_only_the_kernel_matters(q):
    A = gaussian(3, 4, 7)
    scaled = A * np.array([1e-150, 1, 1e10, 1e150])[:, None]
    for same in scaled, np.vstack([A, A, np.zeros(7)]), gaussian(4, 9, 4) @ A:
        section = spherical_section(same, q)
        assert [section.lower, section.upper] == pytest.approx([delta(A, q)] * 2, rel=1e-8)


@pytest.mark.parametrize("fault", ["fails", "inaccurate"])
def test_the_bounds_do_not_rest_on_the_solver(monkeypatch, fault):
    linprog, rng = programs.linprog, np.random.default_rng(0)

    def faulty(*args, **kwargs):
        solution = linprog(*args, **kwargs)
        solution.x += 1e-3 * rng.normal(size=solution.x.size)
        solution.eqlin.marginals *= 1.1
        return OptimizeResult(success=False) if fault == "fails" else solution

    monkeypatch.setattr(programs, "linprog", faulty)
    A = gaussian(5, 5, 8)
    section = spherical_section(A)
    assert 1 < section.lower < delta(A, np.inf) < section.upper
    assert not section.is_exact
    assert np.abs(A @ section.vector).max() < 1e-12
