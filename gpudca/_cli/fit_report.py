"""What `fit` shows and writes of a model."""

import pathlib
from typing import Any

import numpy as np

from .._estimators.inference import COLUMNS, TOO_NARROW
from .files import output
from .messages import printable, with_flags
from .model_file import SavedModel
from .scoring import described
from .training import Training

_INTERCEPT = "(intercept)"
_COLUMNS_SHOWN = 12


def _columns(saved: SavedModel) -> list[str]:
    return [title for feature in saved.features for title in feature.titles]


def _classes(saved: SavedModel) -> list[str]:
    """Of the rows of coefficients. One row for two classes is for the one that sorts last."""
    return [str(label) for label in (saved.classes or [])[-len(saved.coefficients) :]]


def _titles(saved: SavedModel) -> list[str]:
    return _classes(saved) if len(saved.coefficients) > 1 else ["coefficient"]


def summary(saved: SavedModel, rows: int) -> dict[str, Any]:
    columns, classes = _columns(saved), _classes(saved)
    owners = [feature.name for feature in saved.features for _ in feature.means]
    models = [
        ({"class": classes[k]} if classes else {})
        | {"coefficients": {columns[j]: row[j] for j in np.flatnonzero(row)}}
        | {"selected": list(dict.fromkeys(owners[j] for j in np.flatnonzero(row)))}
        | {"intercept": saved.intercepts[k]}
        for k, row in enumerate(saved.coefficients)
    ]
    used = np.flatnonzero(np.any(saved.coefficients, axis=0))
    return {
        "task": saved.task,
        "target": saved.target,
        "rows": rows,
        "features": len(saved.features),
        "columns": [feature.name for feature in saved.features],
        "factors": {f.name: f.levels for f in saved.features if f.levels is not None},
        "offset": saved.offset,
        "selected": list(dict.fromkeys(owners[j] for j in used)),
        "models": models,
    }


def show(found: dict[str, Any], folds: int | None) -> None:
    """`folds` chose the strength, unless it was given."""
    shape = "" if found["gamma"] is None else f"gamma = {float(found['gamma']):.4g}, "
    penalty = f"{found['penalty']}, {shape}"
    if found["penalty"] == "auto":
        penalty = "auto chose l1, " if found["gamma"] == "inf" else f"auto chose mcp, {shape}"
    chosen_by = {None: "", 0: ", by BIC"}.get(folds, f", by cross-validation on {folds} folds")
    columns = [
        f"{name} (factor)" if name in found["factors"] else name for name in found["columns"]
    ]
    more = f" and {len(columns) - _COLUMNS_SHOWN} more" * (len(columns) > _COLUMNS_SHOWN)
    lines = [
        f"{found['task'].capitalize()} of {found['target']} on {found['rows']} rows: "
        f"{penalty}alpha = {found['alpha']:.4g}{chosen_by}",
        f"Columns: {', '.join(columns[:_COLUMNS_SHOWN])}{more}"
        + (f"; offset {found['offset']}" if found["offset"] else ""),
    ]
    if references := [f"{name}={level}" for name, level in found["references"].items()]:
        lines.append(f"Reference levels: {', '.join(references)}")
    if scores := found["held_out"]:
        lines.append(
            f"Held-out {described(scores)} ({scores['folds']} folds), with "
            f"{len(found['selected'])} of {found['features']} features kept"
        )
    for fitted in found["models"]:
        whose = f" for class {fitted['class']}" if "class" in fitted else ""
        lines += ["", f"{len(fitted['selected'])} of {found['features']} features selected{whose}"]
        rows = [(printable(name), value) for name, value in fitted["coefficients"].items()]
        rows += [(_INTERCEPT, fitted["intercept"])] * (found["task"] != "survival")
        width = max((len(name) for name, _ in rows), default=0)
        lines += [f"  {name:<{width}}  {value: .6g}" for name, value in rows]
    print(*map(printable, lines), sep="\n")


def show_inference(found: Any) -> None:
    table = repr(found).replace(TOO_NARROW, with_flags(TOO_NARROW, "fit"))
    table = table.replace("features selected", "coefficients selected", 1)  # a factor has several
    print("", *map(printable, table.split("\n")), sep="\n")


def inference(found: Any) -> dict[str, Any]:
    """A `Summary`, for JSON."""
    rows = zip(*(getattr(found, title).tolist() for title in COLUMNS), strict=True)
    features = {
        name: dict(zip(COLUMNS, row, strict=True))
        for name, row in zip(found.names, rows, strict=True)
    }
    keys = ("marginal_fdr", "level", "intervals", "sandwich")
    return {key: getattr(found, key) for key in keys} | {"features": features}


def write_coefficients(path: pathlib.Path, saved: SavedModel) -> None:
    rows = zip(_columns(saved), *saved.coefficients, strict=True)
    output.write_csv(path, [["feature", *_titles(saved)], *rows, [_INTERCEPT, *saved.intercepts]])


def plot(path: pathlib.Path, model: Any, saved: SavedModel, data: Training) -> None:
    from matplotlib.figure import Figure

    from .._estimators.sample import Sample
    from .._plots import plot_effects

    validated = bool(np.size(getattr(model, "cv_losses_", ())))
    figure = Figure((11 if validated else 6.4, 4.8), layout="constrained")
    axes = figure.subplots(1, 1 + validated, squeeze=False)[0]
    if validated:
        model.plot(axes[0])
    sample = Sample(data.X, np.zeros(0), np.ones(len(data.y)), np.zeros(len(data.y)))
    spreads = data.for_all_levels(sample.spreads())
    names, titles = (list(map(printable, texts)) for texts in (_columns(saved), _titles(saved)))
    plot_effects(np.array(saved.coefficients) * spreads, names, titles, axes[-1])
    with output.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
