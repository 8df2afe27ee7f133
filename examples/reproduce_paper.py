"""Draw the four figures of Z. Zhou, arXiv:2106.06123, and print the numbers behind its claims.

    python examples/reproduce_paper.py --quick            # a small sample of everything
    python examples/reproduce_paper.py --jobs -1          # the whole study
    python examples/reproduce_paper.py shapes defaults    # some of the parts

docs/paper.md discusses the results.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

import dccdf
from dccdf import plots
from dccdf.experiments import sweep

# The paper's study.
M, N, LAM = 64, 256, 1e-7
SPARSITIES, REPLICATES = range(6, 33, 2), 100
SHAPES, SCALES = (0.01, 0.2, 0.5, 0.8, 1), (0.01, 1, 10, 100)

# What the paper leaves open. For k < 1, f(0) is infinite, so the weights are f(|x| + SMOOTHING):
# a tenth of the nonzeros' standard deviation.
SMOOTHING = 0.1
# Reweighting ends at this relative change in x, a hundredth of the error that counts as a success.
REWEIGHT_TOL, REWEIGHTINGS = 1e-5, 20
# ADMM ends at these relative residuals: finer again, so that its error is not taken for a change.
ADMM_TOL, ADMM_STEPS = 1e-6, 500
# ADMM's ρ makes this the largest soft threshold. That changes its speed, and not its limit.
THRESHOLD = 0.05


def name(k, scale):
    return f"k = {k}, σ = {scale}"


PENALTIES = {"ℓ1": dccdf.L1()} | {name(k, s): dccdf.Weibull(k, s) for s in SCALES for k in SHAPES}


def algorithm_1(A, y, lasso, smoothing):
    """Run iteratively reweighted ℓ1 for all the penalties at once, each in one row of X."""
    penalties = list(PENALTIES.values())
    shifts = [smoothing if J.pdf(0) == np.inf else 0 for J in penalties]
    first = lasso(A, y, np.ones((1, N)), np.zeros((1, N)), np.zeros((1, N)))
    X, U = (np.repeat(row, len(penalties), axis=0) for row in first)
    moving = np.arange(len(penalties))
    for _ in range(REWEIGHTINGS):
        weights = np.array([penalties[i].pdf(abs(X[i]) + shifts[i]) for i in moving])
        before = X[moving]
        X[moving], U[moving] = lasso(A, y, weights, before, U[moving])
        moving = moving[lengths(X[moving] - before) > REWEIGHT_TOL * lengths(before)]
        if not moving.size:
            break
    return dict(zip(PENALTIES, X, strict=True))


def admm(A, y, weights, Z, U):
    """Solve a weighted lasso for each row of weights, from the points Z and scaled duals U."""
    rho = LAM * weights.max(axis=1, keepdims=True) / THRESHOLD
    thresholds = LAM * weights / rho
    # In this basis AAᵀ + ρI is diagonal, whatever ρ.
    eigenvalues, basis = np.linalg.eigh(A @ A.T)
    A, y, diagonal = basis.T @ A, basis.T @ y, eigenvalues + rho
    for step in range(ADMM_STEPS):
        V = Z - U
        X = V + (y - V @ A.T) / diagonal @ A
        V = X + U
        U = np.clip(V, -thresholds, thresholds)
        before, Z = Z, V - U
        if step % 10 == 0:  # the test costs as much as a step
            residuals = np.maximum(lengths(X - Z), lengths(Z - before))
            if (residuals <= ADMM_TOL * lengths(Z)).all():
                break
    return Z, U


def active_set(A, y, weights, Z, U):
    """Solve the same lassos exactly. An infinite weight holds its entry at zero."""
    Z = np.zeros_like(Z)
    for z, w, free in zip(Z, weights, np.isfinite(weights), strict=True):
        result = dccdf.recover(
            A[:, free], y, dccdf.L1(), lam=LAM, weights=w[free], engine="active_set"
        )
        if result.status != "converged":
            raise RuntimeError(result.message)
        z[free] = result.x
    return Z, U


def lengths(rows):
    return np.linalg.norm(rows, axis=1)


def paper_methods(lasso, smoothing=SMOOTHING):
    """Return a method for each penalty. On each instance they share one run of Algorithm 1."""
    last = {}

    def method(label, A, y):
        if not np.array_equal(y, last.get("y")):
            last.update(y=y, answers=algorithm_1(A, y, lasso, smoothing))
        return last["answers"][label]

    return {label: partial(method, label) for label in PENALTIES}


def shapes(args):
    """Figures 1 to 3, which need no solver."""
    draw_distributions().savefig(args.output / "paper-distributions.png")
    draw_sparsity_measure().savefig(args.output / "paper-sparsity-measure.png")
    draw_weibull().savefig(args.output / "paper-weibull.png")


def algorithm(args):
    """Figure 4 by the paper's method, and a check of its ADMM against exact subproblems."""
    result = study(paper_methods(admm), args)
    report("Algorithm 1 with ADMM", result, args.output / "paper-study-algorithm-1.png")
    exact = study(paper_methods(active_set), args)
    ours, theirs = (np.array([won(r, p) for p in PENALTIES]) for r in (result, exact))
    print(f"\nADMM and exact subproblems agree on {(ours == theirs).sum()} of {ours.size} trials.")
    print("Successes of ADMM against exact:", compare(ours, theirs))
    print("Totals with exact subproblems:")
    print_totals(exact)


def defaults(args):
    """Figure 4 by `recover` with its default options."""
    methods = {label: partial(dccdf.recover, penalty=J, lam=LAM) for label, J in PENALTIES.items()}
    report("dccdf's defaults", study(methods, args), args.output / "paper-study-defaults.png")


def smoothing(args):
    """How much Algorithm 1 owes to the smoothing, at one s. With 0, it runs as printed."""
    for epsilon in args.smoothings:
        result = study(paper_methods(active_set, epsilon), args, s=[20])
        print(f"\nAlgorithm 1 with exact subproblems, s = 20, smoothing {epsilon}")
        print_totals(result)


def study(methods, args, s=None):
    settings = {"trials": args.replicates, "n_jobs": args.jobs, "progress": not args.quick}
    result = sweep(methods, M, N, s or args.sparsities, **settings)
    for failure in result.failures:
        print(failure)
    return result


def report(title, result, file):
    print(f"\n{title}\n\n{result}\n")
    print_totals(result)
    total = {label: count.sum() for label, count in result.successes.items()}
    pairs = [(min(list(PENALTIES)[1:], key=total.get), "ℓ1")]
    for scale in SCALES:
        pairs.append((name(1, scale), max((name(k, scale) for k in SHAPES[:-1]), key=total.get)))
    pairs += [(name(1, 1), name(1, scale)) for scale in SCALES if scale != 1]
    pairs.append((name(1, 100), "ℓ1"))
    print()
    for one, other in dict.fromkeys(pairs):
        print(f"{one} against {other}:", compare(won(result, one), won(result, other)))
    draw_study(title, result).savefig(file)


def print_totals(result):
    total = {label: count.sum() for label, count in result.successes.items()}
    print(f"Successes in {result.trials.sum()} trials. ℓ1 has {total['ℓ1']}.")
    print(" " * 8, *(f"{f'k = {k}':>9}" for k in SHAPES))
    for scale in SCALES:
        print(f"σ = {scale:<4}", *(f"{total[name(k, scale)]:9}" for k in SHAPES))


def won(result, label):
    return result.errors[label] <= result.tol


def compare(one, other):
    """The instances are shared, so only those with one winner tell two methods apart."""
    wins, losses = int((one & ~other).sum()), int((other & ~one).sum())
    p = binomtest(wins, wins + losses).pvalue if wins + losses else 1
    return f"{wins} won, {losses} lost, sign test p = {p:.2g}"


def draw_distributions():
    penalties = {
        "exponential, σ = 1": dccdf.Exponential(1),
        "folded normal, σ = 1": dccdf.FoldedNormal(1),
        "uniform on [0, 2]": dccdf.CappedL1(2),
        "Rayleigh, σ = 1": dccdf.Rayleigh(1),
        "Weibull, k = 1.5, σ = 1": dccdf.Weibull(1.5, 1),
    }
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, J in penalties.items():
        plots.pdf(J, upto=4, ax=left)
        plots.cdf(J, upto=4, ax=right, label=label)
        print(f"{label}: F is {'concave' if J.is_concave else 'not concave'}")
    right.legend()
    return figure


def draw_sparsity_measure():
    x, thetas = np.arange(1, 51) ** -2.0, np.geomspace(1e-5, 1e5, 201)
    families = {
        "exponential, θ = 1/σ": lambda theta: dccdf.Exponential(1 / theta),
        "Rayleigh, θ = σ": dccdf.Rayleigh,
        "Weibull, k = 1.5, θ = σ": partial(dccdf.Weibull, 1.5),
    }
    figure = Figure((7, 3.4), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="θ", ylabel=r"$J_\theta(x)$")
    for label, family in families.items():
        ax.plot(thetas, [family(theta)(x) for theta in thetas], label=label)
        print(f"{label}: J =", ", ".join(f"{family(t)(x):.3g} at θ = {t}" for t in (0.01, 1, 100)))
    ax.axhline(dccdf.L0()(x), color="black", linestyle="--", linewidth=1, label="ℓ0")
    figure.legend(loc="outside right center")
    return figure


def draw_weibull():
    x = np.linspace(-1.5, 1.5, 1201)
    t = abs(x)
    figure = Figure((10, 4.6), layout="constrained")
    colors = {0.1: "C0", 0.5: "C1", 1: "C2", 2: "C3"}
    for ax, ks in zip(figure.subplots(1, 2), [(0.1, 0.5, 1), (2,)], strict=True):
        for k in ks:
            for scale, dashes in {0.1: ":", 1: "--", 100: "-"}.items():
                J = dccdf.Weibull(k, scale)
                curve = J.cdf(t) / J.cdf(1)
                ax.plot(x, curve, dashes, color=colors[k], label=name(k, scale))
            gap = abs(curve - t**k)[t <= 1].max()
            print(f"{name(k, scale)}: F(t)/F(1) is within {gap:.2g} of t^k on [0, 1]")
        ax.plot(x, t, color="black", linewidth=0.8, label="ℓ1")
        ax.plot(x, t**0.5, "-.", color="black", linewidth=0.8, label="ℓ½")
        ax.set(xlabel="$x$", ylabel="$F(|x|) / F(1)$", ylim=(0, 1.5))
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, fontsize="small")
    return figure


def draw_study(title, result):
    figure = Figure((10, 7), layout="constrained")
    figure.suptitle(f"{title}: {M} × {N}, {result.trials.min()} replicates, with 95% bands")
    for ax, scale in zip(figure.subplots(2, 2).flat, SCALES, strict=True):
        for k, marker in zip(SHAPES, "os^vD", strict=True):
            style = {"label": f"k = {k}", "marker": marker, "markersize": 4, "linewidth": 1}
            plots.success_curves(result, name(k, scale), ax=ax, **style)
        plots.success_curves(result, "ℓ1", ax=ax, color="black", linestyle="--")
        ax.set(title=f"σ = {scale}", xticks=result.s)
    return figure


def main():
    parts = {part.__name__: part for part in (shapes, algorithm, smoothing, defaults)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="a small sample of the study")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the figures")
    parser.add_argument("--jobs", type=int, help="the number of workers; -1 for every core")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(unknown)}")
    args.sparsities, args.replicates = ([16, 24], 2) if args.quick else (SPARSITIES, REPLICATES)
    args.smoothings = [0] if args.quick else [0, 1e-7, 1e-5, 0.001, 0.01, SMOOTHING, 1]
    args.output.mkdir(parents=True, exist_ok=True)
    for part in args.parts or parts:
        parts[part](args)


if __name__ == "__main__":
    main()
