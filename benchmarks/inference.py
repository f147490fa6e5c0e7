"""Do `summary`'s intervals cover, and is its false discovery rate the real one? A simulation.

Each data set has 200 rows and 300 columns, of which 8 matter. The strength is cross-validated.
Correlated columns follow one another with a correlation of 0.7, or all share one of 0.5. A false
discovery is a selected column whose true coefficient is zero.
"""

import argparse
import itertools
import warnings
from typing import Any

import numpy as np
from parts.common import print_table

import gpudca

ROWS, COLUMNS, TRUE = 200, 300, 8
DESIGNS = ("independent", "neighbours", "shared")
#: The size of a true coefficient, and the shape of MCP for the loss's curvature.
LOSSES = {"squared": (0.4, 3), "logistic": (0.9, 12), "poisson": (0.3, 3), "cox": (0.5, 6)}


def make_data(loss: str, design: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    X, truth = rng.standard_normal((ROWS, COLUMNS)), np.zeros(COLUMNS)
    for j in range(1, COLUMNS) if design == "neighbours" else ():
        X[:, j] = 0.7 * X[:, j - 1] + 0.51**0.5 * X[:, j]
    if design == "shared":
        X = (X + rng.standard_normal((ROWS, 1))) / 2**0.5
    truth[rng.permutation(COLUMNS)[:TRUE]] = LOSSES[loss][0] * np.resize([1, -1], TRUE)
    z = X @ truth
    times, censoring = rng.exponential(np.exp(-z)), rng.exponential(3, ROWS)
    targets = {
        "squared": z + rng.standard_normal(ROWS),
        "logistic": z + rng.logistic(size=ROWS) > 0,
        "poisson": rng.poisson(np.exp(z)),
        "cox": np.c_[np.minimum(times, censoring), times <= censoring],
    }
    return X, targets[loss], truth


def search(loss: str, penalty: str) -> Any:
    settings = {"alphas": 20, "min_ratio": 0.1, "standardize": True}
    settings["gamma"] = LOSSES[loss][1] if penalty == "mcp" else None
    if loss == "cox":
        return gpudca.DCCoxCV(penalty, **settings)
    kind = gpudca.DCClassifierCV if loss == "logistic" else gpudca.DCRegressorCV
    return kind(penalty, loss=loss, **settings)


def trial(loss: str, penalty: str, design: str, seed: int) -> list[float]:
    X, y, truth = make_data(loss, design, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)  # of the grid's end
        found = gpudca.summary(search(loss, penalty).fit(X, y), X, y)
    is_covered, is_null = (found.lower <= truth) & (truth <= found.upper), truth == 0
    real = np.count_nonzero(found.coef[is_null]) / max(np.count_nonzero(found.coef), 1)
    errors = [(found.p_values[is_null] < level).mean() for level in (0.05, 0.001)]
    return [is_covered.mean(), is_covered[~is_null].mean(), *errors, found.marginal_fdr, real]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--losses", nargs="+", default=list(LOSSES), choices=LOSSES)
    options = parser.parse_args(arguments)

    rows = []
    for case in itertools.product(options.losses, ("mcp", "l1"), DESIGNS):
        means = np.mean([trial(*case, seed) for seed in range(options.trials)], axis=0)
        rows.append([*case, *(f"{100 * v:.{d}f}" for v, d in zip(means, "101200", strict=True))])
    header = ["loss", "penalty", "columns", "covered, %", "of the nonzeros"]
    print_table([*header, "p < 0.05", "p < 0.001", "estimated FDR", "real FDR"], rows)


if __name__ == "__main__":
    main()
