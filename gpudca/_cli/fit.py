"""`gpudca fit`."""

import argparse
import math
import pathlib
import warnings
from typing import Any

import numpy as np

from .._arrays import checks
from .._arrays.errors import ConvergenceWarning
from .._penalties import named_penalty
from .._running.options import Options
from .._running.solve import DEFAULTS
from . import common, output
from .tables import Table, read_table

HELP = """Fit a sparse regression or classification to a table.

It minimises the mean loss plus the penalty, on standardised columns, and
reports coefficients in the table's own units. Without --alpha, the strength is
chosen by cross-validation.

examples:
  gpudca fit table.csv --target y --gamma auto --output coefficients.csv --plot cv.png
  gpudca fit table.csv --target diagnosis --ignore id --penalty scad --alpha 0.05"""

_INTERCEPT = "(intercept)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=pathlib.Path, help="delimited text with a header row")
    parser.add_argument("--target", required=True, metavar="NAME", help="the column to predict")
    parser.add_argument("--alpha", type=float, help="the penalty's strength")
    parser.add_argument(
        "-o", "--output", type=pathlib.Path, help="a .csv file for the coefficients"
    )
    parser.add_argument(
        "--plot", type=pathlib.Path, metavar="FILE", help="a .png, .pdf or .svg file"
    )
    _, model = common.add_model_arguments(parser, penalty="mcp", search=True)
    model.add_argument(
        "--task",
        choices=("regression", "classification"),
        help="default: classification if the target is text or has two values",
    )
    switch = argparse.BooleanOptionalAction
    model.add_argument("--fit-intercept", action=switch, default=True, help="default: on")
    model.add_argument("--standardize", action=switch, default=True, help="default: on")
    model.add_argument("--cv", type=int, default=5, metavar="FOLDS", help="default: 5")
    model.add_argument("--rule", choices=("min", "1se"), default="min", help="1se selects fewer")
    model.add_argument("--seed", type=int, default=0, help="shuffles the folds (default: 0)")
    files = parser.add_argument_group("table")
    files.add_argument(
        "--ignore",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="columns to leave out",
    )
    common.add_text_arguments(files)


def _labels(table: Table, options: argparse.Namespace) -> np.ndarray | None:
    """The target as class labels, or None for a regression."""
    assert table.target is not None
    is_text, (classes, counts) = (
        table.target.dtype == object,
        np.unique(table.target, return_counts=True),
    )
    implied = {None: None, "logistic": "classification"}.get(options.loss, "regression")
    task = (
        options.task
        or implied
        or ("classification" if is_text or len(classes) == 2 else "regression")
    )
    if task == "regression":
        if is_text:
            raise ValueError(
                f"Column {table.target_name!r} holds text ({classes[0]!r}); "
                "a regression needs numbers."
            )
        return None
    if len(classes) > max(2, len(table.target) // 2):
        raise ValueError(
            f"Column {table.target_name!r} has {len(classes)} different values in "
            f"{len(table.target)} rows, such as {str(classes[0])!r}: too many for classes. "
            "A regression needs plain numbers."
        )
    rarest = f"Class {str(classes[counts.argmin()])!r} of column {table.target_name!r}"
    if counts.min() == 1:
        raise ValueError(f"{rarest} has a single row; correct its spelling, or remove the row.")
    if options.alpha is None and counts.min() < options.cv:
        raise ValueError(
            f"{rarest} has {counts.min()} rows, fewer than the {options.cv} folds; lower --cv, "
            "or give --alpha."
        )
    whole = not is_text and (classes == classes.round()).all()
    return table.target.astype(np.int64 if whole else str)


def _model(options: argparse.Namespace, keywords: dict[str, Any], classify: bool, rows: int) -> Any:
    from sklearn.model_selection import KFold, StratifiedKFold

    from .._estimators import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

    names = ("penalty", "gamma", "positive", "fit_intercept", "standardize")
    keywords = keywords | {name: getattr(options, name) for name in names}
    keywords["loss"] = options.loss or ("logistic" if classify else "squared")
    if options.alpha is not None:
        return (DCClassifier if classify else DCRegressor)(alpha=options.alpha, **keywords)
    if rows < options.cv:
        raise ValueError(
            f"The table has {rows} rows, fewer than the {options.cv} folds; give --alpha."
        )
    # Tables are often sorted, so the folds are shuffled.
    folds = (StratifiedKFold if classify else KFold)(
        options.cv, shuffle=True, random_state=options.seed
    )
    return (DCClassifierCV if classify else DCRegressorCV)(cv=folds, rule=options.rule, **keywords)


def _plot(path: pathlib.Path, model: Any, table: Table, titles: list[str]) -> None:
    from matplotlib.figure import Figure

    from .._plots import plot_effects

    validated = bool(np.size(getattr(model, "cv_losses_", ())))
    figure = Figure((11 if validated else 6.4, 4.8), layout="constrained")
    axes = figure.subplots(1, 1 + validated, squeeze=False)[0]
    if validated:
        model.plot(axes[0])
    plot_effects(
        np.atleast_2d(model.coef_) * table.values.std(axis=0), table.names, titles, axes[-1]
    )
    with output.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _shape(gamma: float | None) -> float | str | None:
    """As --gamma takes it; JSON has no infinity."""
    return "inf" if gamma == math.inf else gamma


def _report(summary: dict[str, Any], chosen_by: str) -> None:
    shape = "" if summary["gamma"] is None else f"gamma = {float(summary['gamma']):.4g}, "
    print(
        f"{summary['task'].capitalize()} of {summary['target']} on {summary['rows']} rows: "
        f"{summary['penalty']}, {shape}alpha = {summary['alpha']:.4g}{chosen_by}"
    )
    for fitted in summary["models"]:
        selected = fitted["coefficients"]
        whose = f" for class {fitted['class']}" if "class" in fitted else ""
        print(f"\n{len(selected)} of {summary['features']} features selected{whose}")
        rows = [*selected.items(), (_INTERCEPT, fitted["intercept"])]
        width = max(len(name) for name, _ in rows)
        for name, value in rows:
            print(f"  {''.join(filter(str.isprintable, name)):<{width}}  {value: .6g}")


def run(options: argparse.Namespace) -> int:
    alpha = 1.0 if options.alpha is None else checks.number("--alpha", options.alpha)
    checks.integer("--cv", options.cv, minimum=2)
    keywords = common.solver_keywords(options)
    if (searches := options.gamma == "auto") and options.alpha is not None:
        raise ValueError("--gamma auto needs cross-validation; leave --alpha out.")
    gamma = math.inf if searches else options.gamma
    Options.checked(named_penalty(options.penalty, alpha, gamma), DEFAULTS | keywords)
    if options.output:
        output.check_output("--output", options.output, (".csv",), [options.table])
    if options.plot:
        output.check_output("--plot", options.plot, (".png", ".pdf", ".svg"), [options.table])
        common.need("matplotlib", "--plot")
    table = read_table(options.table, options, options.target, options.ignore)
    labels = _labels(table, options)
    model = _model(options, keywords, labels is not None, len(table.values))

    with common.gentle_interrupt() as pressed:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model.fit(table.values, table.target if labels is None else labels)
        coef, intercepts = np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)
        classes = [] if labels is None else [str(label) for label in model.classes_[-len(coef) :]]
        titles = classes if len(coef) > 1 else ["coefficient"]
        if options.output:
            rows = [[name, *row] for name, row in zip(table.names, coef.T.tolist(), strict=True)]
            output.write_csv(
                options.output, [["feature", *titles], *rows, [_INTERCEPT, *intercepts.tolist()]]
            )
        if options.plot:
            _plot(options.plot, model, table, titles)

    models = [
        ({"class": classes[k]} if classes else {})
        | {"coefficients": {table.names[j]: float(row[j]) for j in np.flatnonzero(row)}}
        | {"intercept": float(intercepts[k])}
        for k, row in enumerate(coef)
    ]
    summary = {
        "task": "regression" if labels is None else "classification",
        "target": table.target_name,
        "rows": len(table.values),
        "features": len(table.names),
        "penalty": options.penalty,
        "alpha": getattr(model, "alpha_", options.alpha),
        "gamma": _shape(getattr(model, "gamma_", options.gamma)),
        "converged": model.converged_,
        "selected": [table.names[j] for j in np.flatnonzero(coef.any(axis=0))],
        "models": models,
    }
    if options.json:
        common.print_json(summary)
    elif options.alpha is not None:
        _report(summary, "")
    else:
        folds = model.cv_losses_.shape[1]
        _report(summary, f", by cross-validation on {folds} folds" if folds else ", by BIC")
    for message in [] if pressed.is_set() else caught:
        common.note(f"warning: {message.message}")
    if pressed.is_set():
        common.note("interrupted; the result is the best fit so far.")
    return common.exit_code(model.converged_, pressed)
