"""Recover an ECG of 1,024 samples from 320 random measurements, with a CDF learnt from them.

The signal is the one that PyWavelets ships. It is nearly sparse in a wavelet basis, so the model
looks for the wavelet coefficients z with the least J(z) that reproduce the measurements.
"""

import argparse
from pathlib import Path

import numpy as np
import pywt
from matplotlib.figure import Figure

import dccdf

MEASUREMENTS = 320


def wavelet_basis(length, wavelet="sym6"):
    """Return the orthonormal matrix whose columns are the wavelets, and each one's level."""
    blocks = pywt.wavedec(np.eye(length), wavelet, mode="periodization")
    levels = np.repeat(range(len(blocks)), [block.shape[1] for block in blocks])
    return np.hstack(blocks), levels


def snr(signal, estimate):
    return 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(signal - estimate))


def draw(signal, estimates, penalty, by_level, path):
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    axes = left.subplots(len(estimates), sharex=True, sharey=True)
    for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
        ax.plot(estimate, linewidth=0.8, label="recovered")
        ax.plot(signal, "k", linewidth=0.8, label="ECG")
        ax.set(title=f"{name}: {snr(signal, estimate):.1f} dB", ylabel="amplitude")
    axes[0].legend(loc="upper left")
    axes[-1].set_xlabel("sample")

    top, bottom = right.subplots(2, sharex=True, sharey=True)
    t = np.geomspace(0.1, 1e4, 300)
    top.semilogx(t, penalty.cdf(t), "k")
    for level, J in by_level.items():
        bottom.semilogx(t, J.cdf(t), label=level)
    top.set(title="The learnt CDF", ylabel="$F(t)$")
    bottom.set(title="One for each level", xlabel="magnitude $t$ of a coefficient", ylabel="$F(t)$")
    bottom.legend(title="level, coarse to fine", ncols=2, fontsize="small")
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="ecg.png", help="where to save the plot")
    parser.add_argument("--seed", type=int, default=0, help="fixes the measurements")
    options = parser.parse_args(arguments)

    signal = pywt.data.ecg().astype(float)
    basis, levels = wavelet_basis(signal.size)
    sensor = np.random.default_rng(options.seed).normal(size=(MEASUREMENTS, signal.size))
    A, y = sensor @ basis, sensor @ signal

    # The CDF is learnt from A and y alone, and its penalty goes into any CVXPY model.
    selection = dccdf.select(A, y)
    print(selection, end="\n\n")
    by_level = dccdf.select(A, y, groups=levels)

    estimates = {
        "The l1 norm": basis @ dccdf.recover(A, y, dccdf.L1()).x,
        "The learnt CDF": basis @ selection.x,
        "A CDF for each wavelet level": basis @ by_level.x,
    }
    for name, estimate in estimates.items():
        print(f"{name}: {snr(signal, estimate):.1f} dB")
    by_l1, by_cdf, _ = (snr(signal, estimate) for estimate in estimates.values())
    gain = by_cdf - by_l1
    print(f"Gain of the learnt CDF over l1: {gain:.1f} dB")
    draw(signal, estimates, selection.penalty, by_level.penalty, options.output)
    print(f"Saved {options.output}")
    return gain


if __name__ == "__main__":
    main()
