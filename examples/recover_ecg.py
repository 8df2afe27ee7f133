"""Recover an ECG of 1,024 samples from 320 random measurements, with a penalty chosen from them.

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


def solve(A, y, J):
    z = cp.Variable(A.shape[1])
    dccdf.solve(cp.Problem(cp.Minimize(J(z)), [A @ z == y]), tol=1e-3)
    return z.value


def draw(signal, estimates, selection, path):
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    dccdf.plots.scores(selection, ax=right.subplots()).set_title("Candidates, on held-out rows")
    axes = left.subplots(len(estimates), sharex=True, sharey=True)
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

    # Rows of A are held out and predicted, so the choice needs no knowledge of the signal.
    selection = dccdf.select(A, y, tol=1e-3, verbose=True)
    print(selection)

    # The chosen penalty goes into any CVXPY model.
    penalties = {"ℓ1": dccdf.L1(), "The chosen penalty": selection.penalty}
    estimates = {name: basis @ solve(A, y, J) for name, J in penalties.items()}
    low, high = (snr(signal, estimate) for estimate in estimates.values())
    print(f"\nSNR with l1:         {low:.1f} dB\nSNR with the choice: {high:.1f} dB")
    print(f"Gain:                {high - low:.1f} dB")
    draw(signal, estimates, selection, options.output)
    print(f"Saved {options.output}")
    return high - low


if __name__ == "__main__":
    main()
