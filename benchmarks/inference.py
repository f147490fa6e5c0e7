"""Do `summary`'s intervals cover, and is its false discovery rate the real one? A simulation.

Each data set has 200 rows and 300 columns, of which 8 matter. The strength is cross-validated.
Correlated columns follow one another with a correlation of 0.7, or all share one of 0.5. A false
discovery is a selected column whose true coefficient is zero.

Four more kinds of data, with independent columns, break the model's own errors:
- "class weights": 1000 rows, about a tenth of them in one class, which is weighted as "balanced";
- "survey weights": lognormal weights, which have nothing to do with the rows;
- "subjects": 8 rows for each of 100 subjects, who share their columns and most of their noise;
- "overdispersed": negative binomial counts, with a variance of μ + μ²/2.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
from parts.common import print_table, timed

import gpudca

ROWS, COLUMNS, TRUE = 200, 300, 8
DESIGNS = ("independent", "neighbours", "shared")
#: The size of a true coefficient, and the shape of MCP for the loss's curvature.
LOSSES = {"squared": (0.4, 3), "logistic": (0.9, 12), "poisson": (0.3, 3), "cox": (0.5, 6)}


#: Those with sandwich errors, and the loss of each.
SPECIAL = {"class weights": "logistic", "survey weights": "squared", "subjects": "squared"}
SPECIAL |= {"overdispersed": "poisson"}
CASES = [(loss, design) for loss in LOSSES for design in DESIGNS]
CASES += [(loss, design) for design, loss in SPECIAL.items()]


def make_data(loss: str, design: str, rng: np.random.Generator) -> tuple[Any, ...]:
    """X, y, the truth, and what else the fit and its summary take."""
    rows = {"class weights": 1000, "subjects": 100}.get(design, ROWS)
    X, truth = rng.standard_normal((rows, COLUMNS)), np.zeros(COLUMNS)
    for j in range(1, COLUMNS) if design == "neighbours" else ():
        X[:, j] = 0.7 * X[:, j - 1] + 0.51**0.5 * X[:, j]
    if design == "shared":
        X = (X + rng.standard_normal((ROWS, 1))) / 2**0.5
    truth[rng.permutation(COLUMNS)[:TRUE]] = LOSSES[loss][0] * np.resize([1, -1], TRUE)
    z = X @ truth
    if design == "class weights":
        truth /= 2
        return X, z / 2 + rng.logistic(size=rows) > 2.8, truth, {}
    if design == "subjects":
        groups = np.arange(rows).repeat(8)
        y = (z + rng.standard_normal(rows))[groups] + 0.5 * rng.standard_normal(8 * rows)
        return X[groups], y, truth, {"groups": groups}
    if design == "overdispersed":
        return X, rng.poisson(np.exp(1 + z) * rng.gamma(2, 0.5, rows)), truth, {}
    times, censoring = rng.exponential(np.exp(-z)), rng.exponential(3, ROWS)
    targets = {
        "squared": z + rng.standard_normal(ROWS),
        "logistic": z + rng.logistic(size=ROWS) > 0,
        "poisson": rng.poisson(np.exp(z)),
        "cox": np.c_[np.minimum(times, censoring), times <= censoring],
    }
    more = {"sample_weight": rng.lognormal(3, 0.7, ROWS)} if design == "survey weights" else {}
    return X, targets[loss], truth, more


def search(loss: str, penalty: str) -> Any:
    settings = {"alphas": 20, "min_ratio": 0.1, "standardize": True}
    settings["gamma"] = LOSSES[loss][1] if penalty == "mcp" else None
    if loss == "cox":
        return gpudca.DCCoxCV(penalty, **settings)
    kind = gpudca.DCClassifierCV if loss == "logistic" else gpudca.DCRegressorCV
    return kind(penalty, loss=loss, **settings)


def _rates(found: Any, truth: np.ndarray) -> list[float]:
    is_covered, is_null = (found.lower <= truth) & (truth <= found.upper), truth == 0
    errors = [(found.p_values[is_null] < level).mean() for level in (0.05, 0.001)]
    return [is_covered[~is_null].mean(), *errors]


def trial(loss: str, design: str, seed: int) -> dict[str, list[float]]:
    """The split intervals are the same for either penalty, so they are found once."""
    (X, y, truth, more), found = make_data(loss, design, np.random.default_rng(seed)), {}
    for penalty in ("l1", "mcp"):
        model = search(loss, penalty)
        if design == "class weights":
            model.set_params(class_weight="balanced")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gpudca.ConvergenceWarning)  # of the grid's end
            fitting = timed(functools.partial(model.fit, X, y, **more))[0]
        debiased = gpudca.summary(model, X, y, **more)
        real = np.count_nonzero(debiased.coef[truth == 0]) / max(np.count_nonzero(debiased.coef), 1)
        found[penalty] = [*_rates(debiased, truth), debiased.marginal_fdr, real, fitting]
    seconds, split = timed(lambda: gpudca.summary(model, X, y, intervals="split", **more))
    cost = seconds / min(found[penalty].pop() for penalty in ("l1", "mcp"))
    return found | {"split": [*_rates(split, truth), np.median(split.se / debiased.se), cost]}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--losses", nargs="+", default=list(LOSSES), choices=LOSSES)
    options = parser.parse_args(arguments)

    split, debiased = [], []
    for case in (case for case in CASES if case[0] in options.losses):
        trials = [trial(*case, seed) for seed in range(options.trials)]
        means = {key: np.mean([one[key] for one in trials], axis=0) for key in trials[0]}
        cells = {
            key: [f"{100 * v:.{d}f}" for v, d in zip(values, "01200", strict=True)]
            for key, values in means.items()
        }
        cost = np.median([one["split"][-1] for one in trials])
        split.append([*case, *cells["split"][:3], f"{means['split'][3]:.2f}", f"{cost:.1f}"])
        debiased += [[*case, penalty, *cells[penalty]] for penalty in ("mcp", "l1")]
    rates = ["nonzeros covered, %", "p < 0.05", "p < 0.001"]
    print_table(["loss", "data", *rates, "width over debiased", "time, in fits"], split)
    print_table(["loss", "data", "penalty", *rates, "estimated FDR", "real FDR"], debiased)


if __name__ == "__main__":
    main()
