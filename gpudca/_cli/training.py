"""From a file to the rows that `fit` learns from."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from .._losses import LOSSES
from . import roles
from .columns import note_units, usable_columns
from .features import FILL_IN, Feature, FeatureColumns
from .files import variables
from .files.staging import File, opened
from .files.table import DataTable
from .files.tables import Request, read_table
from .files.values import NUMBER, TEXT, Kind
from .messages import listed, note
from .references import left_out, reference_levels

_TYPO = "correct it, or name the column with --categorical or --ignore"
#: The flags that name one column; and those that name any number.
_ROLES = ("target", "event", "start", "offset", "weights", "strata", "fold_groups")
_LISTS = ("categorical", "unpenalised", "ignore", "reference")
#: The pairs of flags that may name the same column.
_COMPATIBLE = [
    {"target", "ignore"},
    {"target", "categorical"},
    {"categorical", "unpenalised"},
    *({"reference", other} for other in ("categorical", "unpenalised")),
    *({"fold_groups", other} for other in ("strata", "ignore", "categorical")),
    *({role, "ignore"} for role in ("weights", "strata")),
]
#: A LIBSVM file keeps its empty columns, unless it has more than this and they are the most.
_FEW_EMPTY = 1000


class Training(NamedTuple):
    file: str
    task: str
    features: list[Feature]
    #: The features' columns, but for those that are `left_out`: unpenalised reference levels.
    X: Any
    left_out: np.ndarray
    #: Numbers, labels, or the columns of start, time and event.
    y: np.ndarray
    #: What else an estimator's `fit` takes for each row; and the rows' groups for the folds.
    of_rows: dict[str, np.ndarray]
    groups: np.ndarray | None
    #: The column of each role; and what else the model's file keeps of how all was read.
    names: dict[str, str]
    reading: dict[str, Any]
    #: The reference level of each factor that has one.
    references: dict[str, str]
    unpenalised: tuple[str, ...] = ()
    dropped: int = 0

    def for_all_levels(self, values: np.ndarray) -> np.ndarray:
        """From an entry for each column of `X`, along the last axis, with zeros for the rest."""
        whole = np.zeros((*values.shape[:-1], len(self.left_out)))
        whole[..., ~self.left_out] = values
        return whole


def read_training(options: argparse.Namespace) -> Training:
    with opened(options.table) as file:
        found = (_from_libsvm if variables.is_libsvm(file) else _from_table)(file, options)
    is_label = found.y.dtype.kind == "U" or len(np.unique(found.y)) == 2
    task = _wanted_task(options) or ("classification" if is_label else "regression")
    y = _classes(found, options) if task == "classification" else found.y
    return found._replace(task=task, y=y)


def _flag(role: str) -> str:
    return "--" + role.replace("_", "-")


def _from_libsvm(file: File, options: argparse.Namespace) -> Training:
    """Features are named by their indices."""
    for role in (role for role in (*_ROLES[1:], *_LISTS) if getattr(options, role)):
        raise ValueError(
            f"{file} is in LIBSVM format, whose columns have no names for {_flag(role)}."
        )
    X, y = variables.libsvm_rows(file)
    if not len(used := np.unique(X.indices)):
        raise ValueError(f"{file} has no feature.")
    first = min(int(used[0]), 1)
    if X.shape[1] - len(used) <= max(_FEW_EMPTY, len(used)):
        used = np.arange(first, X.shape[1])
    X = variables.some_columns(X, used)
    means = np.asarray(X.mean(axis=0)).ravel().tolist()
    features = [Feature(str(j), [mean]) for j, mean in zip(used.tolist(), means, strict=True)]
    return Training(
        file=str(file),
        task="",
        features=features,
        X=X,
        left_out=np.zeros(len(features), bool),
        y=y,
        of_rows={},
        groups=None,
        names={"target": "label"},
        reading={"first_index": first},
        references={},
    )


def _with_roles(file: File, options: argparse.Namespace) -> DataTable:
    """The table, in which every column that a flag names has been found."""
    if options.target is None:
        raise ValueError(f"fit needs --target, the name of the column of {file} to predict.")
    named = [
        (getattr(options, role), role) for role in _ROLES if getattr(options, role) is not None
    ]
    named += [(name, role) for role in _LISTS for name in getattr(options, role)]
    codes = [name for name, role in named if role in ("categorical", "strata", "fold_groups")]
    in_use = {name for name, role in named if role != "ignore"}
    ignored = [name for name in options.ignore if name not in in_use]
    asked = {name: _flag(role) for name, role in named}
    with_values = [name for name, role in named if role in ("event", "reference")]
    request = Request(asked, (), codes, (), ignored, options.target, with_values)
    table = read_table(file, options, request)
    seen: dict[int, str] = {}
    for name, role in named:
        other = seen.setdefault(table.asked[name], role)
        if other != role and {other, role} not in _COMPATIBLE:
            raise ValueError(
                f"{name!r} of {file} is named by both {_flag(other)} and {_flag(role)}."
            )
    return table


def _rows_to_drop(
    table: DataTable, na: np.ndarray, columns: list[int], features: int, missing: str
) -> np.ndarray:
    """The first of `columns` are features; a missing value in any other is never filled."""

    def where(found: np.ndarray) -> str:
        return listed([table.name(columns[k]) for k in np.flatnonzero(found.any(axis=0))])

    if missing == "refuse":
        table.refuse_na(na, columns, FILL_IN)
    dropped = np.asarray(na[:, features if missing == "mean" else 0 :].any(axis=1))
    if dropped.all():
        remedy = "fill those in" if missing == "mean" else "pass --missing mean or --ignore"
        raise ValueError(
            f"Every row of {table.file} has a missing value, in {where(na)}; {remedy}."
        )
    if dropped.any():
        count = f"{dropped.sum()} of {len(dropped)} rows"
        note(f"{count} of {table.file} are dropped for missing values in {where(na[dropped])}.")
    if (filled := na[~dropped]).any():
        count = f"{filled.sum()} missing values"
        note(f"{count} in {where(filled)} are filled with their column's mean.")
    return dropped


def _dropped_levels(table: DataTable, columns: list[int], kept: np.ndarray) -> dict[str, list[str]]:
    """Those that stand only in dropped rows, by their column's name."""
    found = {}
    for j in () if kept.all() else columns:
        levels, codes = table.factor(j)
        if len(lost := np.setdiff1d(codes[codes >= 0], codes[kept])):
            found[table.name(j)] = [levels[code] for code in lost]
    return found


def _of_roles(
    table: DataTable, places: dict[str, int], options: argparse.Namespace
) -> tuple[dict[str, np.ndarray], dict[str, Kind], list[str] | None]:
    """Each role's column, with NaN or "" where missing; the numbers' kinds; the events' levels."""
    declared = places["target"] in {table.asked[name] for name in options.categorical}
    found, kinds, levels = {}, {}, None
    for role, j in places.items():
        if role == "target" and roles.holds_labels(table, j, _wanted_task(options), declared):
            found[role] = roles.labels(table, j)
        elif role in ("strata", "fold_groups"):
            names, codes = table.factor(j)
            found[role] = np.array([*names, ""])[codes]
        elif role == "event" and (levels := roles.event_levels(table, j, options.event)):
            found[role] = roles.events(table, j, levels)
        elif role == "weights":
            found[role] = roles.weights(table, j)
        else:
            kinds[role] = roles.kind_of_numbers(table, j)
            fix = "correct it" + ", or pass --task classification if it is a label" * (
                role == "target"
            )
            found[role] = table.numbers([j], {j: kinds[role]}, fix)[:, 0]
    return found, kinds, levels


def _require_in_range(
    table: DataTable, places: dict[str, int], own: dict[str, np.ndarray], loss: str
) -> None:
    def refuse(rows: np.ndarray, role: str, cause: str) -> None:
        for row in np.flatnonzero(rows)[:1]:
            table.refuse(row, places[role], f"{cause}; correct it, or remove the row")

    if "start" in own:
        refuse(own["start"] >= own["target"], "start", "is not before the row's time")
    elif "event" in own or loss == "poisson":
        refuse(own["target"] < 0, "target", "is negative, which a time or a count may not be")


def _from_table(file: File, options: argparse.Namespace) -> Training:
    table = _with_roles(file, options)
    places = {
        r: table.asked[getattr(options, r)] for r in _ROLES if getattr(options, r) is not None
    }
    factors, free = ({table.asked[name] for name in getattr(options, role)} for role in _LISTS[:2])
    wanted = free.union(table.asked[word] for word in options.reference)
    kinds = usable_columns(table, factors - {places["target"]}, wanted)
    columns = FeatureColumns.of(table, kinds, _TYPO)
    (own, role_kinds, events) = _of_roles(table, places, options)
    note_units(table, kinds | {places[role]: kind for role, kind in role_kinds.items()})
    _require_in_range(table, places, own, options.loss)

    lacking = [v == "" if v.dtype.kind == "U" else np.isnan(v) for v in own.values()]
    na, where = np.column_stack([columns.na(), *lacking]), [*kinds, *places.values()]
    kept = ~_rows_to_drop(table, na, where, len(kinds), options.missing)
    columns, own = columns.rows(kept), {role: values[kept] for role, values in own.items()}
    for k in (k for k, factor in columns.factors.items() if not factor.levels):
        raise ValueError(
            f"{file} has no {columns.names[k]!r} in the rows that are left; pass --ignore."
        )
    features, y = columns.features(), [own[r] for r in ("start", "target", "event") if r in own]
    keywords = {"offset": "offset", "weights": "sample_weight", "strata": "strata"}
    with_levels = [j for j, kind in kinds.items() if kind == TEXT]
    with_levels += [j for role, j in places.items() if role == "strata"]
    reading = {
        "decimal": table.notation.decimal,
        "delimiter": table.delimiter,
        "gaps": options.na,
        "kinds": {role: list(kind) for role, kind in role_kinds.items() if kind != NUMBER},
        "events": events,
        "dropped_levels": _dropped_levels(table, with_levels, kept),
    }
    unpenalised = tuple(map(table.name, free))
    references = reference_levels(table, features, unpenalised, options)
    unused = left_out(features, references, unpenalised)
    X = columns.matrix(features)
    return Training(
        file=str(table.file),
        task="",
        features=features,
        X=X[:, ~unused] if unused.any() else X,
        left_out=unused,
        y=np.column_stack(y) if len(y) > 1 else y[0],
        of_rows={keyword: own[role] for role, keyword in keywords.items() if role in own},
        groups=own.get("fold_groups"),
        names={role: table.name(j) for role, j in places.items()},
        reading=reading,
        references=references,
        unpenalised=unpenalised,
        dropped=int((~kept).sum()),
    )


def _wanted_task(options: argparse.Namespace) -> str | None:
    if options.event is not None:
        return "survival"
    if options.task or options.loss is None:
        return options.task
    return "classification" if LOSSES[options.loss]._tasks[0] == "classification" else "regression"


def _classes(found: Training, options: argparse.Namespace) -> np.ndarray:
    are_whole = found.y.dtype.kind == "f" and (found.y == found.y.round()).all()
    labels = found.y.astype(np.int64 if are_whole and abs(found.y).max() < 2**53 else str)
    classes, counts = np.unique(labels, return_counts=True)
    column = f"column {found.names['target']!r} of {found.file}"
    if len(classes) > max(2, len(found.y) // 2):
        raise ValueError(
            f"The {column} has {len(classes)} different values in {len(found.y)} rows, such as "
            f"{str(classes[0])!r}: too many for classes. A regression needs plain numbers."
        )
    rarest = f"Class {str(classes[counts.argmin()])!r} of {column}"
    if counts.min() == 1:
        raise ValueError(f"{rarest} has a single row; correct its spelling, or remove the row.")
    if options.alpha is None and counts.min() < options.cv:
        raise ValueError(
            f"{rarest} has {counts.min()} rows, fewer than the {options.cv} folds; lower --cv, "
            "or give --alpha."
        )
    return labels
