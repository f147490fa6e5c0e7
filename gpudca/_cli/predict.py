"""`gpudca predict`."""

import argparse
import math
import pathlib
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from . import common
from .files import output
from .files.staging import opened
from .files.values import spelt
from .messages import note, print_json, printable

if TYPE_CHECKING:
    from .model_file import SavedModel
    from .new_rows import NewRows

HELP = """Predict a table's rows with a model that `fit --save` wrote.

It needs the columns that the model uses, by name and in any order. There is one
row of output for each row of the table: `prediction`, and for a classifier a
probability for each class. If the table has the target, the score is shown too.

examples:
  gpudca predict model.json table.csv --keep id --output predictions.csv
  gpudca predict cox.json patients.csv --times 365 730"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=pathlib.Path, help="a .json file")
    parser.add_argument("table", type=pathlib.Path, help="as for fit; - is standard input")
    parser.add_argument("-o", "--output", type=pathlib.Path, help="a .csv file (default: print)")
    parser.add_argument(
        "--missing",
        choices=("drop", "mean", "refuse"),
        help="leave a row with a missing value empty, fill it with means, or refuse it "
        "(default: as fitted)",
    )
    parser.add_argument(
        "--unseen",
        choices=("refuse", "empty", "mean"),
        default="refuse",
        help="likewise for a row with a level that the model has not seen (default: refuse)",
    )
    parser.add_argument("--keep", help="columns to carry into the output", **common.listing("NAME"))
    parser.add_argument(
        "--times", help="for Cox: gives the survival at each", **common.listing("T")
    )
    common.add_text_arguments(parser.add_argument_group("table"))


def _times(options: argparse.Namespace, saved: "SavedModel") -> list[float]:
    if options.times and saved.baseline is None:
        raise ValueError(
            f"--times needs a Cox model with its baseline, and {options.model} has none; fit one "
            "with --event and --save."
        )
    try:
        if not any(map(math.isnan, times := [float(text) for text in options.times])):
            return times
    except ValueError:
        pass
    raise ValueError(f"--times takes numbers, got {' '.join(options.times)}.")


def _survival(
    model: Any, saved: "SavedModel", rows: "NewRows", times: list[float], unseen: str
) -> dict[str, list[Any]]:
    """A row whose stratum is missing or unseen has none."""
    from .new_rows import known_levels

    strata = np.zeros(len(rows.z), int)
    if rows.table is not None and saved.baseline and saved.baseline["strata"]:
        strata = known_levels(
            rows.table, saved.roles["strata"], saved.baseline["strata"], saved, unseen
        )
    curves = model.predict_survival_function(rows.z, times, np.maximum(strata, 0)).astype(object)
    curves[strata < 0] = ""
    return {
        f"survival_{spelt(time)}": curve
        for time, curve in zip(times, curves.T.tolist(), strict=True)
    }


def _laid_out(columns: dict[str, list[Any]], rows: "NewRows", keep: list[str]) -> list[Any]:
    """The header, and a row for each of the file's, with empty cells for no prediction."""
    table, empty = rows.table, ("",) * len(columns)
    each = zip(zip(*columns.values(), strict=True), rows.is_lacking, strict=True)
    found = [empty if is_lacking else row for row, is_lacking in each]
    if table is None:
        return [list(columns), *found]
    for cells, codes in (table.column(table.asked[name]) for name in keep[::-1]):
        found = [(str(cells[code]), *row) for code, row in zip(codes.tolist(), found, strict=True)]
    if table.passed_over:
        count = len(table.passed_over)
        note(f"{count} of the rows of {table.file} hold no data, and get empty cells.")
    places = np.insert(
        np.arange(len(found)), np.searchsorted(table.lines, sorted(table.passed_over)), -1
    )
    found.append(("",) * len(keep) + empty)
    titles = [table.name(table.asked[name]) for name in keep]
    return [[*titles, *columns], *(found[place] for place in places.tolist())]


def _score(model: Any, saved: "SavedModel", rows: "NewRows") -> dict[str, Any] | None:
    """On the rows that have a prediction and a target. No fault in a target costs a prediction."""
    from .new_rows import outcomes
    from .scoring import outputs, scores

    try:
        if (found := outcomes(rows, saved)) is None:
            return None
        y, more = found
        kept = ~rows.is_lacking & ~np.isnan(np.column_stack([y, *more.values()])).any(axis=1)
        if kept.sum() < 2:
            return None
        y = model.classes_[y[kept].astype(int)] if saved.classes else y[kept]
        with warnings.catch_warnings(action="ignore"):
            more = {name: values[kept] for name, values in more.items()}
            return {"rows": len(y), **scores(model, y, *outputs(model, rows.z[kept], None), more)}
    except ValueError as error:
        note(f"there is no score: {error}")
        return None


def _print(table: list[Any]) -> None:
    """Only a terminal gets escapes, as a pipe's reader wants the text itself."""
    text = output.as_csv(table)
    if sys.stdout.isatty():
        sys.stdout.writelines(printable(line) + "\n" for line in text.split("\n")[:-1])
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))
    else:
        sys.stdout.write(text)


def run(options: argparse.Namespace) -> int:
    from .files.variables import is_libsvm
    from .model_file import SavedModel
    from .new_rows import from_libsvm, from_table
    from .scoring import described

    if options.output:
        output.check_output("--output", options.output, (".csv",), [options.model, options.table])
    elif options.json:
        raise ValueError("--json prints a summary, so the predictions need --output.")
    saved = SavedModel.load(options.model)
    model, times = saved.estimator(), _times(options, saved)
    with opened(options.table) as file:
        is_numbered = is_libsvm(file)
        if is_numbered and options.keep:
            raise ValueError(f"{file} is in LIBSVM format, whose columns have no names for --keep.")
        rows = from_libsvm(file, saved) if is_numbered else from_table(file, saved, options)
    if not np.isfinite(rows.z).all():
        raise ValueError(f"{file} has a number so large that the prediction overflows; correct it.")
    with np.errstate(all="ignore"):
        columns = {"prediction": model.predict(rows.z).tolist()}
        if hasattr(model, "predict_proba"):
            titles = [f"probability_{label}" for label in saved.classes or ()]
            columns |= dict(zip(titles, model.predict_proba(rows.z).T.tolist(), strict=True))
        columns |= _survival(model, saved, rows, times, options.unseen) if times else {}
    table, score = _laid_out(columns, rows, options.keep), _score(model, saved, rows)
    scored = score and f"On {score['rows']} rows of {file}: {described(score)}"
    if not options.output:
        _print(table)
        if scored:
            note(scored)
        return 0
    output.write_csv(options.output, table)
    count, predicted = len(table) - 1, int(np.count_nonzero(~rows.is_lacking))
    if options.json:
        summary = {
            "task": saved.task,
            "target": saved.target,
            "rows": count,
            "predicted": predicted,
        }
        names = [feature.name for feature in saved.features]
        print_json(summary | {"columns": names, "output": str(options.output), "score": score})
    else:
        done = f"Predicted {saved.target} for {predicted} of {count} rows: {options.output}"
        print(*map(printable, filter(None, [done, scored])), sep="\n")
    return 0
