"""Recover an ECG of 1,024 samples from 320 random measurements, with ℓ1 and with a CDF penalty.

The signal is the one that PyWavelets ships. It is nearly sparse in a wavelet basis, so the model
looks for the wavelet coefficients z with the least J(z) that reproduce the measurements.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
import pywt
from matplotlib.figure import Figure

import dccdf

MEASUREMENTS = 320


def wavelet_basis(length, wavelet="sym6"):
    """Return the orthonormal matrix whose columns are the wavelets."""
    return np.hstack(pywt.wavedec(np.eye(length), wavelet, mode="periodization"))


def snr(signal, estimate):
    return 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(signal - estimate))


def recover(A, y, J):
    z = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(J(z)), [A @ z == y])
    print(f"\nMinimising {J}")
    dccdf.solve(problem, verbose=True)
    return z.value


def draw(signal, estimates, path):
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots(len(estimates), sharex=True, sharey=True)
    for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
        ax.plot(estimate, linewidth=0.8, label="recovered")
        ax.plot(signal, "k", linewidth=0.8, label="ECG")
        ax.set(title=f"{name}: {snr(signal, estimate):.1f} dB", ylabel="amplitude")
    axes[0].legend(loc="upper left")
    axes[-1].set_xlabel("sample")
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="ecg.png", help="where to save the plot")
    parser.add_argument("--seed", type=int, default=0, help="fixes the measurements")
    options = parser.parse_args(arguments)

    signal = pywt.data.ecg().astype(float)
    basis = wavelet_basis(signal.size)
    sensor = np.random.default_rng(options.seed).normal(size=(MEASUREMENTS, signal.size))
    A, y = sensor @ basis, sensor @ signal

    by_l1 = recover(A, y, dccdf.L1())
    # The scale comes from the measurements alone. They can pin down about a quarter as many
    # coefficients as there are of them, so the penalty should bend at the smallest of those.
    scale = np.sort(abs(by_l1))[-MEASUREMENTS // 4]
    by_cdf = recover(A, y, dccdf.Weibull(shape=1, scale=round(scale, 1)))

    estimates = {"ℓ1": basis @ by_l1, "Weibull": basis @ by_cdf}
    low, high = (snr(signal, estimate) for estimate in estimates.values())
    print(f"\nSNR with l1:      {low:.1f} dB\nSNR with Weibull: {high:.1f} dB")
    print(f"Gain:             {high - low:.1f} dB")
    draw(signal, estimates, options.output)
    print(f"Saved {options.output}")
    return high - low


if __name__ == "__main__":
    main()
