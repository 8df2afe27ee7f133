"""Sparse regression with the signs that a physician would expect.

The data is scikit-learn's diabetes set (Efron, Hastie, Johnstone and Tibshirani, 2004): ten
measurements of 442 patients, and the progress of the disease a year later. The serum measurements
are strongly correlated, so a free fit may give cholesterol a protective effect. Here each risk
factor's coefficient is held at or above zero, and that of HDL at or below.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

import dccdf
from dccdf.estimators import CDFRegressorCV

NAMES = [
    "age",
    "sex",
    "BMI",
    "pressure",
    "cholesterol",
    "LDL",
    "HDL",
    "chol./HDL",
    "triglycerides",
    "sugar",
]
SEX, HDL = NAMES.index("sex"), NAMES.index("HDL")
RISKS = [j for j in range(len(NAMES)) if j not in (SEX, HDL)]


def signs(coef):
    return [coef[RISKS] >= 0, coef[HDL] <= 0]


def draw(models):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    places = np.arange(len(NAMES))
    for shift, (label, model) in zip((-0.2, 0.2), models.items(), strict=True):
        left.barh(places + shift, model.coef_, height=0.4, label=label)
        errors = np.sqrt(2 * model.loss_path_.mean(axis=2))
        best = model.penalties_.index(model.penalty_)
        (line,) = right.semilogx(model.alphas_[best], errors[best], label=label)
        right.plot(model.alpha_, errors.min(), "o", color=line.get_color())
    left.axvline(0, color="black", linewidth=0.8)
    left.set_yticks(places, NAMES)
    left.invert_yaxis()
    left.set(xlabel="effect of one standard deviation", title="Coefficients")
    left.legend()
    right.set(xlabel="alpha", ylabel="root mean square error", title="Cross-validation")
    right.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="constrained_regression.png", help="the plot's file")
    output = parser.parse_args().output

    X, y = load_diabetes(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    scaler = StandardScaler().fit(X_train)
    X_train, X_test = scaler.transform(X_train), scaler.transform(X_test)

    penalties = [dccdf.Exponential(scale) for scale in (3, 10, 30)]
    models = {
        "free": CDFRegressorCV(penalties).fit(X_train, y_train),
        "constrained": CDFRegressorCV(penalties, constraints=signs).fit(X_train, y_train),
    }
    for label, model in models.items():
        terms = ", ".join(f"{NAMES[j]} {model.coef_[j]:+.1f}" for j in np.flatnonzero(model.coef_))
        print(f"{label}: {model.penalty_}, held-out R² {model.score(X_test, y_test):.3f}")
        print(f"    {terms}")

    draw(models).savefig(output, dpi=120)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
