"""Runs glmnet and grpreg on each of their rows in the manual's table of other libraries.

R fits a path on its own grid. gpudca follows that grid with the arguments that the table gives.
It needs Rscript on the path, with glmnet, grpreg and survival.
"""

import argparse
import io
import pathlib
import shutil
import subprocess
import sys
import tempfile
from typing import Any, NamedTuple

import numpy as np
from parts.common import print_table

from gpudca import DCClassifier, DCCox, DCRegressor

_PROGRAM = """
suppressMessages({{library(glmnet); library(grpreg); library(survival)}})
for (file in list.files(pattern = "txt$"))
  assign(sub(".txt", "", file), drop(as.matrix(read.table(file))))
fit <- {call}
beta <- if (is.list(fit$beta)) do.call(rbind, fit$beta) else fit$beta
if (inherits(fit, "grpreg") && !inherits(fit, "grpsurv")) beta <- beta[-1, ]
write.table(cbind(fit$lambda, t(as.matrix(beta))), row.names = FALSE, col.names = FALSE)
"""
_TIGHT = {
    "glmnet": "nlambda = 20, lambda.min.ratio = 0.05, thresh = 1e-14, maxit = 1e7",
    "grpreg": "nlambda = 20, lambda.min = 0.05, eps = 1e-10, max.iter = 1e7",
}


class Row(NamedTuple):
    """`fit` names the data that go to the estimator's fit, y first."""

    call: str
    model: Any
    fit: tuple[str, ...] = ("y",)
    #: alpha over R's lambda.
    factor: float = 1.0


def make_data(m: int = 300) -> dict[str, np.ndarray]:
    """Correlated columns in unequal units, of which the last three code a factor."""
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((m, 9)) + 0.5 * rng.standard_normal((m, 1))) * np.arange(1, 10)
    X = np.c_[X, np.eye(4)[rng.integers(4, size=m), 1:]]
    z = X[:, [0, 1, 3, 9]] @ [0.7, -0.3, 0.1, 0.8]
    Z, stop = np.c_[z, -z / 2, X[:, 4] / 8], np.ceil(20 * rng.exponential(np.exp(-z)))
    return {
        "X": X,
        "y": z + 2 * rng.standard_normal(m),
        "Y": Z + rng.standard_normal((m, 3)),
        "two": 1.0 * (z + rng.logistic(size=m) > 0),
        "three": (Z + rng.gumbel(size=(m, 3))).argmax(axis=1),
        "counts": rng.poisson(np.exp(z / 2)),
        "spells": np.c_[np.floor(stop * rng.random(m) ** 3), stop, rng.random(m) < 0.7],
        "offset": rng.normal(0, 0.2, m),
        "sample_weight": rng.uniform(0.5, 2, m),
        "strata": rng.integers(1, 4, m),
        "pf": np.r_[0, rng.uniform(0.5, 3, 11)],
        "group": np.repeat([1, 2, 3, 4, 5], [2, 1, 3, 3, 3]),
        "multiplier": np.array([1, 2, 0.5, 1.5, 1]),
    }


def make_rows(data: dict[str, np.ndarray]) -> list[Row]:
    data["times"] = data["spells"][:, 1:]
    factors, group = {"penalty_weights": data["pf"] / data["pf"].mean()}, data["group"]
    mix = 0.4 + 0.6 / data["y"].std()

    def net(kind: Any, **more: Any) -> Any:
        return kind("l1", standardize=True, **more)

    def grouped(kind: Any, penalty: str, **more: Any) -> Any:
        return kind(penalty, standardize="groups", feature_groups=group, **more)

    classes, cox = 'X, three, "multinomial"', net(DCCox, ties="breslow")
    spells = "stratifySurv(Surv(spells[, 1], spells[, 2], spells[, 3]), strata)"
    sizes = np.sqrt(np.bincount(group)[1:])
    return [
        Row("glmnet(X, y, weights = sample_weight)", net(DCRegressor), ("y", "sample_weight")),
        Row("glmnet(X, y, penalty.factor = pf)", net(DCRegressor, **factors)),
        Row("glmnet(X, y, alpha = 0.4)", net(DCRegressor, l1_ratio=0.4 / mix), factor=mix),
        Row(
            "glmnet(X, y, lower.limits = -0.1, upper.limits = 0.5)",
            net(DCRegressor, bounds=(-0.1, 0.5)),
        ),
        Row(
            'glmnet(X, two, "binomial", alpha = 0.4, penalty.factor = pf)',
            net(DCClassifier, l1_ratio=0.4, **factors),
            ("two",),
        ),
        Row(
            'glmnet(X, counts, "poisson", offset = offset)',
            net(DCRegressor, loss="poisson"),
            ("counts", "offset"),
        ),
        Row('glmnet(X, Y, "mgaussian")', net(DCRegressor, joint=True), ("Y",)),
        Row(
            f"glmnet({classes}, penalty.factor = pf)",
            net(DCClassifier, loss="multinomial", **factors),
            ("three",),
        ),
        Row(
            f'glmnet({classes}, type.multinomial = "grouped")',
            net(DCClassifier, loss="multinomial", joint=True),
            ("three",),
        ),
        Row('glmnet(X, Surv(times[, 1], times[, 2]), "cox")', cox, ("times",)),
        Row(f'glmnet(X, {spells}, "cox")', cox, ("spells", "strata")),
        Row("grpreg(X, y, group)", grouped(DCRegressor, "l1")),
        Row("grpreg(X, y, group, alpha = 0.4)", grouped(DCRegressor, "l1", l1_ratio=0.4)),
        Row(
            "grpreg(X, y, group - 1)",
            grouped(DCRegressor, "l1", penalty_weights=np.r_[0, sizes[1:]]),
        ),
        Row(
            "grpreg(X, y, group, group.multiplier = multiplier)",
            grouped(DCRegressor, "l1", penalty_weights=data["multiplier"]),
        ),
        Row('grpreg(X, y, group, "grMCP")', grouped(DCRegressor, "mcp", gamma=3)),
        Row('grpreg(X, y, group, "grMCP", alpha = 0.4)', grouped(DCRegressor, "mcp", l1_ratio=0.4)),
        Row('grpreg(X, y, group, "grSCAD")', grouped(DCRegressor, "scad", gamma=4)),
        Row(
            'grpreg(X, two, group, "grMCP", "binomial")',
            grouped(DCClassifier, "mcp", gamma=12),
            ("two",),
        ),
    ]


def compare(row: Row, data: dict[str, np.ndarray], folder: str) -> np.ndarray:
    """At each strength, the largest difference over R's largest coefficient, both standardised."""
    program = _PROGRAM.format(call=f"{row.call[:-1]}, {_TIGHT[row.call[:6]]})")
    pathlib.Path(folder, "fit.R").write_text(program)
    printed = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True)
    table, X = np.loadtxt(io.StringIO(printed)), data["X"]
    theirs, ours = table[:, 1:].reshape(len(table), -1, X.shape[1]), []
    model = type(row.model)(**row.model.get_params() | {"tol": 1e-8, "warm_start": True})
    for lam in table[:, 0]:
        model.set_params(alpha=row.factor * lam)
        model.fit(X, data[row.fit[0]], **{name: data[name] for name in row.fit[1:]})
        ours.append(np.atleast_2d(model.coef_))
    spreads = X.std(axis=0)
    return abs((ours - theirs) * spreads).max(axis=(1, 2)) / abs(theirs * spreads).max()


def main(arguments: list[str] | None = None) -> int:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    if not shutil.which("Rscript"):
        print("Rscript is not on the path, so nothing was compared.")
        return 1
    data, table = make_data(), []
    rows = make_rows(data)
    with tempfile.TemporaryDirectory() as folder:
        for name, values in data.items():
            np.savetxt(f"{folder}/{name}.txt", values)
        for row in rows:
            found = compare(row, data, folder)
            along = (found[len(found) // 4], found[len(found) // 2], found[-1], found.max())
            table.append([row.call, len(found), *(f"{v:.0e}" for v in along)])
    print_table(["in R", "strengths", "early", "middle", "last", "largest difference"], table)
    return 0


if __name__ == "__main__":
    sys.exit(main())
