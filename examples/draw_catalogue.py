"""Draw F and f for each penalty in the catalogue.

python examples/draw_catalogue.py --output docs/figures/catalogue.png
"""

import argparse
import dataclasses
from pathlib import Path

from matplotlib.figure import Figure

import dccdf
from dccdf import plots

CATALOGUE = [
    dccdf.L0(),
    dccdf.CappedL1(),
    dccdf.SCAD(1),
    dccdf.MCP(1),
    dccdf.UQuadratic(0, 3),
    dccdf.Exponential(),
    dccdf.Weibull(0.5),
    dccdf.Rayleigh(),
    dccdf.FoldedNormal(),
    dccdf.GERF(4),
    dccdf.Chi(3),
    dccdf.ChiSquared(3),
    dccdf.GeneralizedGamma(0.5, 2),
    dccdf.TL1(),
    dccdf.Arctan(),
    dccdf.FoldedT(3),
    dccdf.GeneralizedBetaPrime(2, 1, 2),
    dccdf.L1(),
    dccdf.Lp(0.5),
    dccdf.LogSum(),
]
COLUMNS = 4


def title(J):
    """Return the constructor's call, without the scale of 1 that all share."""
    values = [f"{v:g}" for key, v in dataclasses.asdict(J).items() if key != "scale"]
    return f"{type(J).__name__}({', '.join(values)})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("catalogue.png"), help="the image")
    output = parser.parse_args().output

    figure = Figure((9.6, 8.4), layout="constrained")
    grid = figure.add_gridspec(-(-len(CATALOGUE) // COLUMNS), COLUMNS)
    for J, place in zip(CATALOGUE, grid, strict=False):
        ax = figure.add_subplot(place)
        plots.cdf(J, upto=4, ax=ax, label="$F(t)$", linewidth=2)
        plots.pdf(J, upto=4, ax=ax, label="$f(t)$; an arrowhead marks $f(0) = ∞$")
        ax.set(xlabel="", ylabel="", ylim=(-0.05, 1.6), xticks=range(5), yticks=[0, 1])
        ax.set_title(title(J), fontsize="medium")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    print(f"Drew {len(CATALOGUE)} penalties in {output}")


if __name__ == "__main__":
    main()
