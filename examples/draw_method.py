"""Draw the DC split of a Weibull CDF with one majorant, and the runs of one solve."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dccdf
from dccdf import plots
from dccdf.experiments import gaussian


def draw_split():
    J, touch = dccdf.Weibull(shape=2, scale=1), 1.2
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    plots.dc_parts(J, upto=2.5, ax=left)
    left.set(title="Weibull(2, 1) is G − H", ylabel="", ylim=(-0.1, 2.6))

    t = np.linspace(0, 2.5, 200)
    slope = 2 * touch - J.pdf(touch)  # H′ = G′ − f
    tangent = J.dc_parts(touch)[1] + slope * (t - touch)
    right.plot(t, J.cdf(t), label="$F$")
    right.plot(t, J.dc_parts(t)[0] - tangent, "--", color="C3", label="$G$ less the tangent of $H$")
    right.plot(touch, J.cdf(touch), "ko", label="$t_0$")
    right.set(title="One step minimises this convex bound", xlabel="$t$")
    right.legend()
    return figure


def draw_runs():
    A, _, y = gaussian(64, 256, 26, seed=0)
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    plots.convergence(dccdf.recover(A, y, dccdf.Weibull(1, 0.1)), ax=figure.add_subplot())
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the images")
    folder = parser.parse_args().output
    draw_split().savefig(folder / "dc-split.png", dpi=100)
    draw_runs().savefig(folder / "convergence.png", dpi=100)
    print(f"Saved dc-split.png and convergence.png in {folder}")


if __name__ == "__main__":
    main()
