"""From a file to the rows that `fit` learns from."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from .columns import usable_columns
from .features import FILL_IN, Columns, Feature
from .files import variables
from .files.header import loose
from .files.staging import File, opened, reading
from .files.table import Table
from .files.tables import read_table
from .messages import listed, note

_TYPO = "correct it, or name the column with --categorical or --ignore"


class Training(NamedTuple):
    task: str
    target_name: str
    features: list[Feature]
    X: Any
    #: Numbers, labels, or the columns of time and event.
    y: np.ndarray
    offset_name: str | None = None
    offset: np.ndarray | None = None
    dropped: int = 0


def read_training(options: argparse.Namespace) -> Training:
    with opened(options.table) as file:
        found = (
            _from_libsvm(file, options) if variables.is_libsvm(file) else _from_table(file, options)
        )
    task = _task(options, found.y)
    y = _labels(found, options) if task == "classification" else found.y
    return found._replace(task=task, y=y)


def read_libsvm(file: File, first: str | None = None) -> tuple[Columns, np.ndarray]:
    """Features are named by their indices. `first` is that of a model, if there is one."""
    with reading(file):
        found = variables.libsvm(file, zero_based=True)
    X, y = (variables.load(file, name, variable) for name, variable in found.items())
    start = int(first == "1" or (first is None and not X[:, [0]].nnz))
    return Columns([str(j) for j in range(start, X.shape[1])], X[:, start:]), y


def _from_libsvm(file: File, options: argparse.Namespace) -> Training:
    if options.ignore or options.categorical or options.offset or options.event:
        raise ValueError(f"{file} is in LIBSVM format, whose columns have no names to choose by.")
    columns, y = read_libsvm(file)
    return Training("", "label", columns.features(), columns.numbers, y)


def _with_roles(file: File, options: argparse.Namespace) -> Table:
    """The table, in which every column that a flag names has been found."""
    if options.target is None:
        raise ValueError("fit needs --target, the name of the column to predict.")
    roles = [(options.target, "--target"), (options.event, "--event"), (options.offset, "--offset")]
    roles = [(name, flag) for name, flag in roles if name is not None]
    roles += [(name, "--categorical") for name in options.categorical]
    roles += [(name, "--ignore") for name in options.ignore]
    table = read_table(
        file,
        options,
        dict(roles),
        target=options.target,
        factors=options.categorical,
        ignored=options.ignore,
    )
    flags: dict[int, str] = {}
    for name, flag in roles:
        other = flags.setdefault(table.asked[name], flag)
        if other != flag and not (other == "--target" and flag in ("--ignore", "--categorical")):
            raise ValueError(f"{name!r} is named by both {other} and {flag}.")
    return table


def _rows_to_drop(
    table: Table, gaps: np.ndarray, columns: list[int], features: int, missing: str
) -> np.ndarray:
    """The first of `columns` are features; a gap in any other is never filled."""

    def where(found: np.ndarray) -> str:
        return listed([table.name(columns[k]) for k in np.flatnonzero(found.any(axis=0))])

    if missing == "refuse":
        table.refuse_any(gaps, columns, FILL_IN)
    dropped = np.asarray(gaps[:, features if missing == "mean" else 0 :].any(axis=1))
    if dropped.all():
        raise ValueError(
            f"Every row of {table.file} has a gap, in {where(gaps)}; pass --missing mean or "
            "--ignore."
        )
    if dropped.any():
        count = f"{dropped.sum()} of {len(dropped)} rows"
        note(f"{count} of {table.file} are dropped for gaps in {where(gaps[dropped])}.")
    if (filled := gaps[~dropped]).any():
        note(f"{filled.sum()} gaps in {where(filled)} are filled with their column's mean.")
    return dropped


def _from_table(file: File, options: argparse.Namespace) -> Training:
    table = _with_roles(file, options)
    target = table.asked[options.target]
    declared = {table.asked[name] for name in options.categorical}
    places, factors = usable_columns(table, declared - {target})
    columns = Columns.of(table, places, factors, _TYPO)
    holds_labels = _holds_labels(table, target, _wanted_task(options), target in declared)
    y, has_no_target = _target(table, target, holds_labels)
    extras = [table.asked[name] for name in (options.event, options.offset) if name is not None]
    more = table.numbers(extras)

    gaps = np.c_[columns.gaps(), has_no_target, np.isnan(more)]
    kept = ~_rows_to_drop(table, gaps, [*places, target, *extras], len(places), options.missing)
    columns, y, more = columns.rows(kept), y[kept], more[kept]
    features = columns.features()
    return Training(
        task="",
        target_name=table.name(target),
        features=features,
        X=columns.matrix(features),
        y=y if options.event is None else np.c_[y, more[:, 0]],
        offset_name=None if options.offset is None else table.name(extras[-1]),
        offset=None if options.offset is None else more[:, -1],
        dropped=int((~kept).sum()),
    )


def _wanted_task(options: argparse.Namespace) -> str | None:
    if options.event is not None:
        return "survival"
    if options.task or options.loss is None:
        return options.task
    return "classification" if options.loss in ("logistic", "multinomial") else "regression"


def _holds_labels(table: Table, j: int, task: str | None, is_declared: bool) -> bool:
    """Labels that are plain numbers are read as numbers."""
    if j not in table.cells.texts:
        return False
    levels, values, _ = table.cells.texts[j]
    has_text = np.isinf(values).any()
    is_truth = not has_text and any(level.lower() in ("true", "false") for level in levels)
    if task is None:
        return is_declared or is_truth or table.is_text(j)
    if task != "classification" and table.is_text(j):
        raise ValueError(
            f"Column {table.name(j)!r} holds text ({levels[0]!r}); a {task} needs numbers."
        )
    return task == "classification" and bool(is_truth or has_text)


def _target(table: Table, j: int, holds_labels: bool) -> tuple[np.ndarray, np.ndarray]:
    """Numbers, or labels as they were typed; and where it has gaps."""
    if not holds_labels:
        numbers = table.numbers([j], "correct it, or pass --task classification if it is a label")
        return numbers[:, 0], np.isnan(numbers[:, 0])
    levels, codes = table.factor(j)
    spellings: dict[str, str] = {}
    for level in levels:
        if (other := spellings.setdefault(loose(level), level)) != level:
            raise ValueError(
                f"{table.file}, column {table.name(j)!r}: the labels {level!r} and {other!r} "
                "differ only in letter case; spell each class one way."
            )
    return np.array([*levels, ""])[codes], codes < 0


def _task(options: argparse.Namespace, y: np.ndarray) -> str:
    is_label = y.dtype.kind == "U" or len(np.unique(y)) == 2
    return _wanted_task(options) or ("classification" if is_label else "regression")


def _labels(found: Training, options: argparse.Namespace) -> np.ndarray:
    are_whole = found.y.dtype.kind == "f" and (found.y == found.y.round()).all()
    labels = found.y.astype(np.int64 if are_whole else str)
    (classes, counts), name = np.unique(labels, return_counts=True), found.target_name
    if len(classes) > max(2, len(found.y) // 2):
        raise ValueError(
            f"Column {name!r} has {len(classes)} different values in {len(found.y)} rows, such as "
            f"{str(classes[0])!r}: too many for classes. A regression needs plain numbers."
        )
    rarest = f"Class {str(classes[counts.argmin()])!r} of column {name!r}"
    if counts.min() == 1:
        raise ValueError(f"{rarest} has a single row; correct its spelling, or remove the row.")
    if options.alpha is None and counts.min() < options.cv:
        raise ValueError(
            f"{rarest} has {counts.min()} rows, fewer than the {options.cv} folds; lower --cv, "
            "or give --alpha."
        )
    return labels
