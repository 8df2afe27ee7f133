"""`select` without candidates: the learnt CDF, its groups, and the ways out of learning."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info, threadpool_limits

import dccdf
from dccdf import L0, L1, select
from dccdf.experiments import gaussian
from tests.cases import close, slow
from tests.selection.test_select import compressible, snr


def l1_solution(A, y, noise=0.0, constraints=lambda z: [], weights=1.0):
    z = cp.Variable(A.shape[1], complex=np.iscomplexobj(A))
    fit = cp.norm(A @ z - y) <= noise if noise else A @ z == y
    objective = cp.Minimize(cp.norm1(cp.multiply(weights, z)))
    cp.Problem(objective, [fit, *constraints(z)]).solve(cp.CLARABEL)
    return z.value


def by_level(seed=0, m=64, N=192):
    """Return A, a signal whose three levels have unlike sizes, and each entry's level."""
    rng, levels = np.random.default_rng(seed), np.repeat([0, 1, 2], [N // 8, N // 4, 5 * N // 8])
    return rng.normal(size=(m, N)), rng.laplace(size=N) * 0.1**levels, levels


@pytest.fixture(scope="module")
def learnt():
    A, x, y = compressible(m=64, N=160)
    return A, x, y, select(A, y)


def test_it_beats_l1_at_a_stationary_point_of_its_own_model(learnt):
    A, x, y, chosen = learnt
    J, z = chosen.penalty, chosen.x
    assert (chosen.is_learnt, chosen.result.status) == (True, "converged")
    assert snr(z, x) > snr(l1_solution(A, y), x) + 2
    close(A @ z, y, 1e-9)
    gradient = np.sign(z) * J.pdf(abs(z))
    close(A.T @ np.linalg.lstsq(A.T, gradient)[0], gradient, 1e-5 * abs(gradient).max())
    assert chosen.result.value == pytest.approx(J(z))


def test_the_penalty_goes_into_another_model(learnt):
    A, x, y, chosen = learnt
    z, known = cp.Variable(x.size), np.argsort(-abs(x))[:3]
    constraints = [A @ z == y, z[known] == x[known], cp.norm(z) <= 2 * np.linalg.norm(x)]
    result = dccdf.solve(cp.Problem(cp.Minimize(chosen.penalty(z)), constraints))
    assert result.status == "converged"
    assert snr(z.value, x) > snr(chosen.x, x) - 0.5


def test_it_prints_plots_and_pickles(learnt):
    chosen = learnt[-1]
    assert [score.penalty for score in chosen.scores] == [chosen.penalty, L1()]
    assert "| learnt CDF |" in chosen.table()
    assert "confirmed on held-out rows" in str(chosen)
    twin = pickle.loads(pickle.dumps(chosen))
    assert (str(twin), twin.penalty) == (str(chosen), chosen.penalty)
    for plot in (dccdf.plots.cdf, dccdf.plots.pdf):
        ax = plot(chosen.penalty, ax=Figure().add_subplot())
        assert ax.get_legend_handles_labels()[1] == ["learnt CDF"]
    ax = dccdf.plots.scores(chosen, ax=Figure().add_subplot())
    assert ax.get_legend_handles_labels()[1] == ["learnt CDF", "L1()"]


@pytest.mark.parametrize("unit", [1e-9, slow(1e9)])
def test_units_do_not_matter(learnt, unit):
    A, _, y, chosen = learnt
    rows = 1024.0 ** (np.arange(y.size) % 3)
    close(select(rows[:, None] * A, unit * rows * y).x / unit, chosen.x, 1e-6)


@pytest.mark.parametrize(
    "kind", ["noise", slow("complex"), slow("complex noise"), slow("constraints"), slow("weights")]
)
def test_every_kind_of_problem(kind):
    rng = np.random.default_rng(0)
    A, x, _ = compressible(m=64, N=160)
    if "complex" in kind:
        A, x = A + 1j * A[::-1, ::-1], x * np.exp(2j * np.pi * rng.random(x.size))
    errors = 0.005 * rng.normal(size=64) * ("noise" in kind)
    y, options = A @ x + errors, {"noise": np.linalg.norm(errors)}
    if kind == "constraints":
        options["constraints"] = lambda z: [cp.sum(z) == x.sum(), cp.abs(z) <= abs(x).max()]
    if kind == "weights":
        options["weights"] = abs(x) < abs(x).max()
    chosen = select(A, y, **options)
    assert (chosen.is_learnt, chosen.result.status) == (True, "converged")
    assert snr(chosen.x, x) > snr(l1_solution(A, y, **options), x) + 1
    assert np.linalg.norm(A @ chosen.x - y) <= options["noise"] + 1e-6
    again = dccdf.recover(A, y, chosen.penalty, start=chosen.x, **options)
    assert again.value == pytest.approx(chosen.result.value, rel=1e-5)


def test_a_sparse_signal_in_noise_is_nearly_as_good_as_on_its_true_support():
    A, x, y = gaussian(64, 160, 6, noise=0.01)
    oracle = np.zeros(x.size)
    oracle[x != 0] = np.linalg.lstsq(A[:, x != 0], y)[0]
    chosen = select(A, y, noise=np.linalg.norm(A @ x - y))
    assert snr(chosen.x, x) > snr(oracle, x) - 2


@pytest.mark.slow
def test_an_operator_gives_what_its_matrix_gives():
    rng, (m, N) = np.random.default_rng(0), (130, 400)
    rows, x = rng.permutation(N)[:m], compressible(N=N).x

    def adjoint(y):
        return idct(np.bincount(rows, y.ravel(), N), norm="ortho")

    operator = LinearOperator((m, N), lambda z: dct(z.ravel(), norm="ortho")[rows], adjoint)
    A = dct(np.eye(N), norm="ortho", axis=0)[rows]
    ours, peer = select(operator, A @ x), select(A, A @ x)
    assert ours.is_learnt
    close(ours.x, peer.x, 1e-4)


def test_groups_get_a_cdf_each_and_the_objective_is_their_sum():
    A, x, levels = by_level()
    labels = np.array(["coarse", "middle", "fine"])[levels]
    chosen = select(A, A @ x, groups=labels)
    assert list(chosen.penalty) == ["coarse", "middle", "fine"]
    assert snr(chosen.x, x) > snr(select(A, A @ x).x, x) + 1
    z = cp.Variable(x.size)
    objective = sum(J(z[labels == label]) for label, J in chosen.penalty.items())
    result = dccdf.solve(cp.Problem(cp.Minimize(objective), [A @ z == A @ x]), start={z: chosen.x})
    assert result.value == pytest.approx(chosen.result.value)
    close(z.value, chosen.x, 1e-6)
    assert "learnt CDFs of 3 groups" in str(pickle.loads(pickle.dumps(chosen)))
    dccdf.plots.scores(chosen, ax=Figure().add_subplot())
    for plot in (dccdf.plots.cdf, dccdf.plots.pdf):
        ax = plot(chosen.penalty, ax=Figure().add_subplot())
        assert ax.get_legend_handles_labels()[1] == list(chosen.penalty)
    with pytest.raises(TypeError, match="a penalty on each group"):
        dccdf.recover(A, A @ x, chosen.penalty)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
@pytest.mark.parametrize(("s", "amplitudes"), [(22, "normal"), (16, "sign")])
def test_a_signal_that_l0_finds_comes_back_exact(s, amplitudes, seed):
    A, x, y = gaussian(64, 256, s, seed=seed, amplitudes=amplitudes)
    labels = [(j % 2, "a") for j in range(256)]
    chosen = select(A, y, groups=labels)
    is_found = dccdf.recover(A, y).likely_exact
    assert np.allclose(chosen.x, x, rtol=0, atol=1e-10) == is_found
    assert (chosen.penalty == {(0, "a"): L0(), (1, "a"): L0()}) == is_found


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_it_is_exact_under_unequal_columns_too(spread):
    A, x, _ = gaussian(160, 512, 60)
    A = A * np.exp(spread * np.random.default_rng(0).normal(size=512))
    close(select(A, A @ x).x, x, 1e-9)


@pytest.mark.slow
def test_under_a_blur_the_tournament_is_held():
    x, t = compressible().x, np.arange(100)
    A = np.exp(-(((t[::3, None] - t) / 3) ** 2))
    chosen, tournament = select(A, A @ x, groups=t % 2), select(A, A @ x, scales="auto")
    assert not chosen.is_learnt
    assert "A tournament was held" in str(chosen)
    assert chosen.penalty == {0: tournament.penalty, 1: tournament.penalty}
    assert chosen.table() == tournament.table()
    close(chosen.x, tournament.x, 0)


@pytest.mark.slow
def test_a_cdf_that_gains_nothing_is_not_kept():
    # Without weights every penalty gives the same problem, and the box all but decides z.
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(48, 80)), 1.0 * (rng.random(80) < 0.4) + 1e-3 * rng.random(80)
    chosen = select(A, A @ x, weights=0 * x, constraints=lambda z: [z >= 0, z <= 1.001])
    assert "did not confirm the learnt CDF" in chosen.message
    assert snr(chosen.x, x) > 40


@pytest.mark.slow
def test_a_noisy_sparse_signal_on_which_learning_stalls_gets_l0():
    # It is so near the limit that nothing recovers it once rows are held out.
    A, x, y = gaussian(80, 200, 24, noise=0.05, amplitudes="sign")
    chosen = select(A, y, noise=0.05)
    assert chosen.penalty == L0()
    close(chosen.x[x != 0], np.linalg.lstsq(A[:, x != 0], y)[0], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"surrogate": "l1"}, {"engine": "active_set"}])
def test_options_that_need_a_concave_cdf_get_the_tournament(options):
    A, x, y = compressible(m=64, N=160)
    with pytest.warns(dccdf.ConvergenceWarning, match="left out"):
        chosen = select(A, y, **options)
    assert "the learnt CDF was refused" in chosen.message
    assert chosen.penalty.is_concave
    assert snr(chosen.x, x) > snr(l1_solution(A, y), x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"lam": 1e-3}, "in place of lam="),
        ({"heuristics": False}, "heuristics=False"),
        ({"noise": 100}, "z = 0 fits"),
    ],
)
def test_where_learning_does_not_apply_the_table_says_why(options, reason):
    A, _, y = compressible(m=12, N=24)
    chosen = select(A, y, **options)
    assert not chosen.is_learnt
    assert reason in str(chosen)


def test_blas_has_one_thread_meanwhile_and_the_callers_afterwards():
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    (A, _, y), seen = gaussian(20, 40, 2), []
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(2) as pool:
        before = counts()
        list(pool.map(lambda _: select(A, y, callback=lambda _: seen.append(counts())), range(4)))
        assert counts() == before
    assert all(1 in own for own in seen)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"groups": [0, 1]}, ValueError, "each of 100 entries, not 2"),
        ({"groups": 5}, TypeError, "of type int"),
        ({"groups": [[0, 1], [2, 3]]}, TypeError, "not a list of entries"),
        ({"groups": np.zeros((10, 10))}, ValueError, "Flatten"),
        ({"groups": np.full(100, np.nan)}, ValueError, "missing labels"),
        ({"groups": pd.array([None] * 100, "Int64")}, ValueError, "missing labels"),
        ({"groups": np.zeros(100), "penalties": L1()}, ValueError, "excludes penalties"),
    ],
)
def test_bad_groups(options, error, cause):
    A, _, y = compressible()
    with pytest.raises(error, match=cause):
        select(A, y, **options)
