"""`select` with its defaults, beside ℓ1 and beside a tournament of the default families.

A gain is the signal-to-noise ratio over ℓ1's, in decibels. A time is over that of one `recover`
with ℓ1 on the same problem, in the same run.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

import dccdf
from benchmarks.common import geometric_mean, header, isolated, recovered, row, timed
from benchmarks.real_signals import PHOTOGRAPHS, SIGNALS, wavelet_basis
from dccdf.experiments import gaussian

ECG = next(iter(SIGNALS))
SERIES = [name for name in SIGNALS if name.startswith(("ECG", "share", "membrane"))]


def random_rows(n, rng):
    return rng.normal(size=(n * 5 // 16, n))


def blur(n, rng):
    """Return samples, at random times, of the series under a Gaussian blur."""
    distances = abs(rng.choice(n, n * 5 // 16, replace=False)[:, None] - np.arange(n))
    return np.exp(-((np.minimum(distances, n - distances) / 2) ** 2) / 2) @ wavelet_basis(n)


def low_frequencies(n, rng):
    """Return rows of the series' DCT, sampled densely at low frequencies."""
    density = (1 + 32 * np.arange(n) / n) ** -1.5
    rows = rng.choice(n, n * 5 // 16, replace=False, p=density / density.sum())
    return dct(wavelet_basis(n), norm="ortho", axis=0)[rows]


def scrambled_dct(n, rng):
    """Return an operator for a quarter of the DCT of the shuffled entries, under random signs."""
    order, signs, rows = rng.permutation(n), rng.choice([-1, 1], n), rng.permutation(n)[: n // 4]
    inverse = np.argsort(order)

    def forward(z):
        return dct(signs * z.ravel()[order], norm="ortho")[rows]

    def adjoint(y):
        return (signs * idct(np.bincount(rows, y.ravel(), n), norm="ortho"))[inverse]

    return LinearOperator((rows.size, n), forward, adjoint, dtype=float)


def measure(signal, sensor, seed, ways, noise_db=np.inf):
    """Return the gain, the time and whether it learnt, for each way of calling `select`."""
    rng, x = np.random.default_rng(seed), signal.x
    A = sensor(x.size, rng)
    errors = rng.normal(size=A.shape[0])
    noise = np.linalg.norm(A @ x) * 10 ** (-noise_db / 20)
    y = A @ x + noise * errors / np.linalg.norm(errors)
    l1, unit = timed(dccdf.recover, A, y, dccdf.L1(), noise=noise)
    calls = {"default": {}, "by level": {"groups": signal.levels}, "tournament": {"scales": "auto"}}
    figures = []
    for way in ways:
        chosen, seconds = timed(dccdf.select, A, y, noise=noise, **calls[way])
        assert chosen.result.status == "converged", chosen.result.message
        gain = 20 * np.log10(np.linalg.norm(l1.x - x) / np.linalg.norm(chosen.x - x))
        figures.append([gain, seconds / unit, chosen.is_learnt])
    return figures


def table(title, cases, ways, seeds):
    """Print a row for each case, with mean gains and geometric means of the times."""
    header(title, *(f"{way}: {part}" for way in ways for part in ("gain", "time")), "learnt")

    def summary(name, figures):
        cells = []
        for gains, times, _ in np.transpose(figures, (1, 2, 0)):
            cells += [f"{gains.mean():.1f}", f"{geometric_mean(times):.1f}"]
        row(name, *cells, f"{sum(own[0][2] for own in figures)} of {len(figures)}")

    every = []
    for name, (signal, sensor, *noise_db) in cases.items():
        figures = [measure(signal, sensor, seed, ways, *noise_db) for seed in seeds]
        summary(name, figures)
        every += figures
    summary("all", every)


def signals(seeds):
    cases = {name: (load(), random_rows) for name, load in SIGNALS.items()}
    table("signal", cases, ["default", "by level", "tournament"], seeds)


def noisy(seeds):
    cases = {name: (SIGNALS[name](), random_rows, 25) for name in SERIES}
    table("at 25 dB of noise", cases, ["default", "by level", "tournament"], seeds)


def structured(seeds):
    sensors = {"blur": blur, "low frequencies": low_frequencies}
    cases = {
        f"{name.partition(' (')[0]}, {kind}": (SIGNALS[name](), sensor)
        for kind, sensor in sensors.items()
        for name in SERIES
    }
    table("signal and matrix", cases, ["default", "tournament"], seeds)


def measure_photograph(name, seed):
    return measure(PHOTOGRAPHS[name](), scrambled_dct, seed, ["default", "by level"])


def photographs(seeds):
    header("photograph", "gain", "time", "by level: gain", "by level: time", "peak MB")
    for name in PHOTOGRAPHS:
        figures, peak = isolated(measure_photograph, name, seeds[0])
        row(name, *(f"{value:.1f}" for own in figures for value in own[:2]), round(peak))


def sparse(seeds):
    """Count the exactly sparse signals that come back exact, near the limit of recovery."""
    header("m × N, nonzeros", "amplitudes", "signals", "`recover`", "`select`", "only `recover`")
    for m, N, s, amplitudes in [
        (64, 256, 26, "normal"),
        (64, 256, 18, "sign"),
        (160, 512, 74, "normal"),
        (160, 512, 50, "sign"),
        (160, 512, 78, "heavy-tailed"),
    ]:
        found = []
        for seed in range(10 * seeds.start, 10 * seeds.stop):
            A, x, y = gaussian(m, N, s, seed=seed, amplitudes=amplitudes)
            found.append([recovered(call(A, y).x, x) for call in (dccdf.recover, dccdf.select)])
        peer, ours = np.transpose(found)
        row(f"{m} × {N}, {s}", amplitudes, len(found), sum(peer), sum(ours), sum(peer & ~ours))


def example(seeds):
    """Time the README's first example as a whole process, with its imports and its drawing."""
    script = Path(__file__).parents[1] / "examples" / "recover_ecg.py"
    x = SIGNALS[ECG]().x
    header("seed", "seconds", "time")
    for seed in seeds:
        A = random_rows(x.size, np.random.default_rng(seed)) @ wavelet_basis(x.size)
        start = time.perf_counter()
        dccdf.recover(A, A @ x, dccdf.L1())
        middle = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, script, f"--seed={seed}", f"--output={folder}/ecg.png"]
            subprocess.run(command, check=True, capture_output=True)
        seconds = time.perf_counter() - middle
        row(seed, f"{seconds:.1f}", f"{seconds / (middle - start):.1f}")


PARTS = {part.__name__: part for part in (signals, noisy, structured, photographs, sparse, example)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    dccdf.select(*gaussian(20, 40, 2)[::2])  # so that no import is timed
    for name in options.parts or PARTS:
        PARTS[name](range(options.first_seed, options.first_seed + options.trials))


if __name__ == "__main__":
    main()
