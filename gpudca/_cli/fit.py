"""`gpudca fit`."""

import argparse
import itertools
import math
import pathlib
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._arrays import checks
from .._errors import ConvergenceWarning
from .._penalties import named_penalty
from .._running.arguments.inputs import Options
from .._running.calls.solve import DEFAULTS
from . import common
from .files import output
from .messages import listed, need, note, print_json, with_flags

if TYPE_CHECKING:
    from .model_file import SavedModel
    from .training import Training

HELP = """Fit a sparse regression, classification or Cox model to a table.

It minimises the mean loss plus the penalty, on standardised columns, and
reports coefficients in the table's own units. Without --alpha, the strength is
chosen by cross-validation. Text columns are factors. The table is delimited
text, an Excel workbook, Parquet or LIBSVM.

examples:
  gpudca fit table.csv --target y --penalty auto --save model.json --plot cv.png
  gpudca fit table.xlsx --target diagnosis --ignore site --penalty scad --alpha 0.05
  gpudca fit trial.csv --target days --event died --output coefficients.csv"""

_ESTIMATORS = {"regression": "DCRegressor", "classification": "DCClassifier", "survival": "DCCox"}
_USUAL_LOSS = {"regression": "squared", "classification": "logistic", "survival": "cox"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=pathlib.Path, help="with a header row; - is standard input")
    parser.add_argument("--target", metavar="NAME", help="the column to predict")
    parser.add_argument("--alpha", type=float, help="the penalty's strength")
    parser.add_argument(
        "-o", "--output", type=pathlib.Path, help="a .csv file for the coefficients"
    )
    parser.add_argument(
        "--save", type=pathlib.Path, metavar="FILE", help="a .json file for the model"
    )
    parser.add_argument(
        "--plot", type=pathlib.Path, metavar="FILE", help="a .png, .pdf or .svg file"
    )
    parser.add_argument(
        "--summary", action="store_true", help="false discoveries, intervals, p-values"
    )
    parser.add_argument(
        "--intervals",
        choices=("debiased", "split"),
        help="gives --summary with these; split is slower and covers better (default: debiased)",
    )
    _, model = common.add_model_arguments(parser, penalty="mcp", search=True)
    model.add_argument(
        "--task",
        choices=("regression", "classification"),
        help="default: classification if the target is text or has two values",
    )
    model.add_argument(
        "--event",
        metavar="COLUMN[=VALUE]",
        help="for Cox: 1, or VALUE, marks an event at the target's time",
    )
    model.add_argument("--start", metavar="NAME", help="for Cox: a row is at risk after this time")
    model.add_argument("--strata", metavar="NAME", help="for Cox: each level has its own baseline")
    model.add_argument("--ties", choices=("efron", "breslow"), default="efron", help="for Cox")
    model.add_argument("--offset", metavar="NAME", help="a column that is added to the predictor")
    model.add_argument("--weights", metavar="COLUMN", help="a column of weights for the rows")
    model.add_argument(
        "--unpenalised", help="columns that always stay in", **common.listing("NAME")
    )
    model.add_argument(
        "--reference",
        help="the level that a factor's others are compared with",
        **common.listing("COLUMN=LEVEL"),
    )
    model.add_argument("--l1-ratio", type=float, default=1.0, help="below 1, an elastic net")
    model.add_argument("--joint", action="store_true", help="the same features for every class")
    switch = argparse.BooleanOptionalAction
    model.add_argument("--fit-intercept", action=switch, default=True, help="default: on")
    model.add_argument("--standardize", action=switch, default=True, help="default: on")
    model.add_argument("--cv", type=int, default=5, metavar="FOLDS", help="default: 5")
    model.add_argument("--fold-groups", metavar="COLUMN", help="rows that share it share a fold")
    model.add_argument("--rule", choices=("min", "1se"), default="min", help="1se selects fewer")
    model.add_argument("--seed", type=int, default=0, help="of the folds and splits (default: 0)")
    files = parser.add_argument_group("table")
    names = common.listing("NAME")
    files.add_argument("--ignore", help="columns to leave out", **names)
    files.add_argument("--categorical", help="columns whose numbers are codes for levels", **names)
    files.add_argument(
        "--missing",
        choices=("drop", "mean", "refuse"),
        default="drop",
        help="what to do with a row that has a missing value (default: drop)",
    )
    common.add_text_arguments(files)


def _single_penalty(options: argparse.Namespace) -> str:
    """For a fit at one strength. The shapes of auto are MCP's, with l1 as an infinite gamma."""
    return "mcp" if options.penalty == "auto" else str(options.penalty)


def _check_auto(options: argparse.Namespace) -> None:
    for flag in ("penalty", "gamma"):
        if getattr(options, flag) == "auto" and options.alpha is not None:
            raise ValueError(f"--{flag} auto needs cross-validation; leave --alpha out.")
    if options.penalty == "auto" and options.gamma is not None:
        raise ValueError("--penalty auto chooses the shape itself; leave --gamma out.")
    if options.penalty == "auto" and not options.standardize:
        raise ValueError("--penalty auto standardises the columns; leave --no-standardize out.")


def _check(options: argparse.Namespace) -> dict[str, Any]:
    """All that can be refused before the table is read. Returns the solver's keywords."""
    alpha = 1.0 if options.alpha is None else checks.number("--alpha", options.alpha)
    checks.integer("--cv", options.cv, minimum=2)
    keywords = common.solver_keywords(options) | {"l1_ratio": options.l1_ratio}
    _check_auto(options)
    gamma = math.inf if options.gamma == "auto" else options.gamma
    Options.checked(named_penalty(_single_penalty(options), alpha, gamma), DEFAULTS | keywords)
    if (options.loss == "cox") != (options.event is not None) and (options.loss or options.task):
        raise ValueError(
            "Cox's model takes the time as --target, with --event and no other loss or task."
        )
    if (options.start or options.strata) and options.event is None:
        raise ValueError("--start and --strata are for Cox's model; give --event too.")
    for word in (word for word in options.reference if "=" not in word):
        raise ValueError(f"--reference takes COLUMN=LEVEL, got {word!r}.")
    if options.reference and not options.fit_intercept and options.event is None:
        raise ValueError("--reference needs an intercept; leave --no-fit-intercept out.")
    if options.summary and (
        options.penalty in ("l1-l2", "trimmed-l1") or options.loss in ("huber", "multinomial")
    ):
        raise ValueError(
            "--summary covers separable penalties, such as mcp and l1, and the squared, logistic, "
            "Poisson and Cox losses; change --penalty or --loss, or leave it out."
        )
    files = [("--output", options.output, (".csv",)), ("--save", options.save, (".json",))]
    for flag, path, suffixes in (*files, ("--plot", options.plot, (".png", ".pdf", ".svg"))):
        if path:
            output.check_output(flag, path, suffixes, [options.table])
    if options.plot:
        need("matplotlib", "--plot")
    return keywords


def _settings(options: argparse.Namespace, data: "Training") -> dict[str, Any]:
    """The estimator's arguments, but for the solver's and those that give the strength."""
    names = ["penalty", "gamma", "positive", "standardize"]
    names += ["ties"] if data.task == "survival" else ["fit_intercept", "joint"]
    settings = {name: getattr(options, name) for name in names}
    if data.task != "survival":
        settings["loss"] = options.loss or _USUAL_LOSS[data.task]
    owners = np.arange(len(data.features)).repeat([len(f.means) for f in data.features])
    sizes = np.bincount(owners[~data.left_out])
    if max(sizes) > 1:
        settings["feature_groups"] = owners[~data.left_out]
    if data.unpenalised:
        is_penalised = [feature.name not in data.unpenalised for feature in data.features]
        settings["penalty_weights"] = np.sqrt(sizes) * is_penalised
    return settings


def _estimator(options: argparse.Namespace, data: "Training", settings: dict[str, Any]) -> Any:
    from .. import _estimators
    from .scoring import splitter

    if settings["alpha"] is not None:
        return getattr(_estimators, _ESTIMATORS[data.task])(**settings)
    count, what = (
        (len(data.y), "rows") if data.groups is None else (len(set(data.groups)), "groups")
    )
    if count < options.cv:
        raise ValueError(
            f"it has {count} {what}, fewer than the {options.cv} folds; lower --cv, or give "
            "--alpha."
        )
    others = {name: value for name, value in settings.items() if name != "alpha"}
    search = getattr(_estimators, f"{_ESTIMATORS[data.task]}CV")
    return search(cv=splitter(data, options.cv, options.seed), rule=options.rule, **others)


def _saved(model: Any, options: argparse.Namespace, data: "Training") -> "SavedModel":
    from .model_file import SavedModel
    from .references import as_contrasts

    baseline = None
    if data.task == "survival":
        baseline = {"strata": [] if model._strata is None else model._strata.tolist()}
        baseline |= {"steps": model._steps.tolist(), "log_hazards": model._log_hazards.tolist()}
    saved = SavedModel(
        task=data.task,
        loss=options.loss or _USUAL_LOSS[data.task],
        target=data.names["target"],
        classes=model.classes_.tolist() if data.task == "classification" else None,
        features=data.features,
        offset=data.names.get("offset"),
        missing=options.missing,
        coefficients=data.for_all_levels(np.atleast_2d(model.coef_)).tolist(),
        intercepts=np.atleast_1d(model.intercept_).tolist(),
        roles={
            r: data.names[r] for r in ("weights", "event", "start", "strata") if r in data.names
        },
        reading=data.reading,
        baseline=baseline,
    )
    return as_contrasts(saved, data.references)


def _fitted(options: argparse.Namespace, data: "Training", settings: dict[str, Any]) -> Any:
    with common.about(data.file):
        model = _estimator(options, data, settings)
        titles = [title for feature in data.features for title in feature.titles]
        titles = list(itertools.compress(titles, ~data.left_out))
        model._wording = model._wording._replace(
            single="", scales="leave --no-standardize out", l1="--penalty l1", names=titles
        )
        groups = {"groups": data.groups} if options.alpha is None else {}
        return model.fit(data.X, data.y, **data.of_rows, **groups)


def _write(
    options: argparse.Namespace, model: Any, saved: "SavedModel", data: "Training", facts: Any
) -> None:
    from . import fit_report

    if options.save:
        small = saved.without_zeros() if "first_index" in saved.reading else saved
        small.save(options.save, {"gpudca": __version__, "rows": len(data.y), **facts})
    if options.output:
        fit_report.write_coefficients(options.output, saved)
    if options.plot:
        fit_report.plot(options.plot, model, saved, data)


def _inference(model: Any, options: argparse.Namespace, data: "Training") -> Any:
    """None if there is none, as the fit stands all the same."""
    from .._estimators.inference import of_single_features

    settings = {"intervals": options.intervals or "debiased", "random_state": options.seed % 2**32}
    try:
        found = of_single_features(
            model, data.X, data.y, groups=data.groups, **settings, **data.of_rows
        )
    except ValueError as error:
        note(f"{data.file} has no --summary: {error}")
        return None
    if len(found.names) < data.X.shape[1]:
        note("--summary leaves out the factors that are not --unpenalised, but adjusts for them.")
    factors = (f.name for f in data.features if f.levels and f.name in data.unpenalised)
    if whole := [name for name in factors if name not in data.references]:
        note(f"--summary has no contrasts for {listed(whole)}, for want of a --reference level.")
    return found


def run(options: argparse.Namespace) -> int:
    options.summary |= options.intervals is not None
    keywords = _check(options)
    from . import fit_report
    from .scoring import held_out
    from .training import read_training

    data, scores, inference = read_training(options), None, None
    settings = keywords | _settings(options, data) | {"alpha": options.alpha}
    with common.gentle_interrupt() as pressed:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model = _fitted(options, data, settings)
        alpha = getattr(model, "alpha_", options.alpha)
        gamma = getattr(model, "gamma_", options.gamma)
        facts = {"penalty": options.penalty, "alpha": alpha, "l1_ratio": options.l1_ratio}
        facts["gamma"] = "inf" if gamma == math.inf else gamma  # as --gamma takes it
        facts["converged"] = model.converged_
        saved = _saved(model, options, data)
        failure = common.written(lambda: _write(options, model, saved, data, facts))
        if not pressed.is_set():
            inference = _inference(model, options, data) if options.summary else None
            chosen = {"penalty": _single_penalty(options), "alpha": alpha, "gamma": gamma}
            single = _estimator(options, data, settings | chosen)
            # Other folds than those that chose the strength, whose luck would flatter it.
            scores = held_out(single, data, options.cv, options.seed + 1)

    if pressed.is_set():  # they may rest on solves that were cut short
        scores, inference = None, None
    summary = fit_report.summary(saved, len(data.y)) | {"references": data.references} | facts
    summary |= {"dropped_rows": data.dropped, "held_out": scores}
    if options.json:
        print_json(summary | {"summary": inference and fit_report.inference(inference)} | failure)
    else:
        fit_report.show(summary, model.cv_losses_.shape[1] if options.alpha is None else None)
        if inference:
            fit_report.show_inference(inference)
    for message in [] if pressed.is_set() else caught:
        note(f"warning: {with_flags(str(message.message), 'fit')}")
    if pressed.is_set():
        note("interrupted; the result is the best fit so far.")
    return common.exit_code(model.converged_, pressed, failure)
