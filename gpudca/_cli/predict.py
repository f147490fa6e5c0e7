"""`gpudca predict`."""

import argparse
import pathlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import common
from .features import FILL_IN, Columns
from .files import output
from .files.staging import File, opened
from .files.tables import read_table
from .messages import listed, note, print_json, printable
from .model_file import SavedModel

HELP = """Predict a table's rows with a model that `fit --save` wrote.

Columns are matched by name, in any order, and others are passed over. There is
one row of output for each row of the table: `prediction`, and for a classifier
a probability for each class.

example:
  gpudca predict model.json table.csv --output predictions.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=pathlib.Path, help="a .json file")
    parser.add_argument("table", type=pathlib.Path, help="as for fit; - is standard input")
    parser.add_argument("-o", "--output", type=pathlib.Path, help="a .csv file (default: print)")
    parser.add_argument(
        "--missing",
        choices=("drop", "mean", "refuse"),
        help="a row with a gap is left empty, filled with means, or refused (default: as fitted)",
    )
    common.add_text_arguments(parser.add_argument_group("table"))


class _Rows(NamedTuple):
    X: Any
    offset: np.ndarray | None
    #: For each row of the file, its row of `X`; −1 if it gets no prediction.
    places: np.ndarray


def _from_libsvm(file: File, saved: SavedModel) -> _Rows:
    from .training import read_libsvm

    names = [feature.name for feature in saved.features]
    X = read_libsvm(file, names[0])[0].numbers
    if names[0] not in ("0", "1") or X.shape[1] > len(names):
        raise ValueError(f"{file} has features that the model has not; it has {listed(names)}.")
    X.resize(X.shape[0], len(names))
    return _Rows(X, None, np.arange(X.shape[0]))


def _without_prediction(gaps: np.ndarray, saved: SavedModel, missing: str) -> np.ndarray:
    """`gaps` has a column for each feature, and one for any offset. Only those in use count."""
    names = [feature.name for feature in saved.features]
    starts = np.cumsum([0, *(len(feature.means) for feature in saved.features)])[:-1]
    gaps[:, : len(names)] &= np.logical_or.reduceat(np.any(saved.coefficients, axis=0), starts)
    lacking = np.asarray(gaps[:, len(names) if missing == "mean" else 0 :].any(axis=1))
    names += filter(None, [saved.offset])
    for rows, fate in ((lacking, "have no prediction"), (~lacking, "are filled with means")):
        if (found := gaps[rows]).any():
            where = listed([names[k] for k in np.flatnonzero(found.any(axis=0))])
            note(f"{found.any(axis=1).sum()} of {len(gaps)} rows {fate}, for gaps in {where}.")
    return lacking


def _from_table(file: File, saved: SavedModel, options: argparse.Namespace) -> _Rows:
    names, missing = [feature.name for feature in saved.features], options.missing or saved.missing
    factors = [feature.name for feature in saved.features if feature.levels is not None]
    extras = [] if saved.offset is None else [saved.offset]
    asked = dict.fromkeys(names + extras, "The model's column")
    table = read_table(file, options, asked, factors=factors, with_others=False)
    features, more = ([table.asked[name] for name in some] for some in (names, extras))
    columns = Columns.of(table, features, {table.asked[name] for name in factors}, "correct it")
    offset = table.numbers(more)
    gaps = np.c_[columns.gaps(), np.isnan(offset)]
    if missing == "refuse":
        table.refuse_any(gaps, features + more, FILL_IN)
    places = np.where(_without_prediction(gaps, saved, missing), -1, np.arange(len(gaps)))
    others = np.searchsorted(table.cells.lines, sorted(table.cells.passed_over))
    X = columns.matrix(saved.features)
    return _Rows(X, np.nan_to_num(offset[:, 0]) if more else None, np.insert(places, others, -1))


def _predictions(saved: SavedModel, rows: _Rows) -> list[Sequence[Any]]:
    """The rows of the output, with its header."""
    model = saved.estimator()
    titles, columns = ["prediction"], [model.predict(rows.X, rows.offset).tolist()]
    if hasattr(model, "predict_proba"):
        titles += [f"probability_{label}" for label in saved.classes or ()]
        columns += model.predict_proba(rows.X, rows.offset).T.tolist()
    found = [*zip(*columns, strict=True), ("",) * len(titles)]
    return [titles, *(found[place] for place in rows.places.tolist())]


def run(options: argparse.Namespace) -> int:
    from .files.variables import is_libsvm

    if options.output:
        output.check_output("--output", options.output, (".csv",), [options.model, options.table])
    elif options.json:
        raise ValueError("--json prints a summary, so the predictions need --output.")
    saved = SavedModel.load(options.model)
    with opened(options.table) as file:
        rows = _from_libsvm(file, saved) if is_libsvm(file) else _from_table(file, saved, options)
    predictions = _predictions(saved, rows)
    if not options.output:
        lines = output.as_csv(predictions).split("\n")[:-1]
        sys.stdout.writelines(printable(line) + "\n" for line in lines)
        return 0
    output.write_csv(options.output, predictions)
    count, predicted = len(rows.places), int(np.count_nonzero(rows.places >= 0))
    if options.json:
        summary = {
            "task": saved.task,
            "target": saved.target,
            "rows": count,
            "predicted": predicted,
        }
        columns = [feature.name for feature in saved.features]
        print_json(summary | {"columns": columns, "output": str(options.output)})
    else:
        print(
            printable(f"Predicted {saved.target} for {predicted} of {count} rows: {options.output}")
        )
    return 0
