"""Whether the content of a model file is whole. A fault is named by its field."""

import sys
from collections.abc import Callable
from typing import Any

from .._losses import LOSSES
from .files.values import TYPES

_TASKS = ("regression", "classification", "survival")
_ROLES = ("weights", "event", "start", "strata")
_DATE_UNITS = ("", "day", "month")
#: NumPy holds classes that are whole numbers in 64 bits.
_CLASS_LIMIT = 2**63


class FieldError(ValueError):
    """Its text is the field's name, such as features[2].means."""


class _Section:
    """A JSON object, and the name that it has in the file."""

    def __init__(self, content: Any, name: str = "") -> None:
        if not isinstance(content, dict):
            raise FieldError(name)
        self.content = content
        self._prefix = f"{name}." if name else ""

    def take(self, key: str, holds: Callable[[Any], object]) -> Any:
        if key not in self.content or not holds(self.content[key]):
            raise FieldError(self._prefix + key)
        return self.content[key]

    def inner(self, key: str) -> "_Section":
        return _Section(self.content.get(key), self._prefix + key)


def check(content: dict[str, Any]) -> None:
    model = _Section(content)
    version = model.take("version", lambda v: type(v) is int and v > 0)
    task = model.take("task", lambda v: v in _TASKS)
    losses = [name for name, loss in LOSSES.items() if task in loss._tasks]
    loss = model.take("loss", lambda v: v in losses)
    model.take("target", _is_text)
    model.take("offset", lambda v: v is None or _is_text(v))
    model.take("missing", lambda v: v in ("drop", "mean", "refuse"))
    classes = model.take("classes", _are_classes if task == "classification" else _is_null)
    outputs = len(classes) if classes and (len(classes) > 2 or loss == "multinomial") else 1
    columns = _check_features(model, version)
    model.take("coefficients", lambda v: _is_table(v, columns) and len(v) == outputs)
    model.take("intercepts", lambda v: _are_numbers(v, outputs))
    if version == 1:
        return
    roles = model.inner("roles")
    model.take("roles", lambda v: v.keys() <= {*_ROLES})
    for role in [*roles.content, *["event"] * (task == "survival")]:
        roles.take(role, _is_text)
    _check_reading(model.inner("reading"), version)
    if model.take("baseline", lambda v: v is None or task == "survival") is not None:
        _check_baseline(model.inner("baseline"), roles)


def _check_features(model: _Section, version: int) -> int:
    """Returns the number of their columns."""
    names: set[str] = set()
    columns = 0
    for k, content in enumerate(model.take("features", lambda v: isinstance(v, list) and v)):
        feature = _Section(content, f"features[{k}]")
        names.add(feature.take("name", lambda v: _is_text(v) and v not in names))
        columns += _check_feature(feature, version)
    return columns


def _check_feature(feature: _Section, version: int) -> int:
    levels = feature.take("levels", lambda v: v is None or (_are_levels(v) and v))
    columns = len(levels) if levels else 1
    feature.take("means", lambda v: _are_numbers(v, columns))
    if version > 1:
        kind = feature.take("type", lambda v: v in TYPES)
        feature.take("levels", lambda v: (v is None) == (kind != "text"))
        feature.take("unit", lambda v: _is_unit(kind, v))
    return columns


def _check_reading(reading: _Section, version: int) -> None:
    if "first_index" in reading.content:
        reading.take("first_index", lambda v: type(v) is int and v in (0, 1))
        if len(reading.content) == 1:
            return
    reading.take("decimal", lambda v: v in (".", ","))
    reading.take("delimiter", _is_text)
    reading.take("gaps", _are_texts)
    reading.take("events", lambda v: v is None or (_are_levels(v) and len(v) == 2))
    kinds = reading.inner("kinds")
    for role in kinds.content:
        kinds.take(role, _is_kind_of_numbers)
    if version > 2 or "dropped_levels" in reading.content:
        dropped = reading.inner("dropped_levels")
        for name in dropped.content:
            dropped.take(name, _are_levels)


def _check_baseline(baseline: _Section, roles: _Section) -> None:
    strata = baseline.take("strata", _are_levels)
    if strata:
        roles.take("strata", _is_text)
    baseline.take("strata", lambda v: v or "strata" not in roles.content)
    steps = baseline.take("steps", lambda v: _is_table(v, 2) and v and v == sorted(v))
    places = set(range(max(len(strata), 1)))
    baseline.take("steps", lambda v: all(stratum in places for stratum, _ in v))
    baseline.take("log_hazards", lambda v: _are_numbers(v, len(steps)))


def _is_null(value: Any) -> bool:
    return value is None


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _are_texts(values: Any) -> bool:
    return isinstance(values, list) and all(map(_is_text, values))


def _are_levels(values: Any) -> bool:
    return _are_texts(values) and len(set(values)) == len(values)


def _are_classes(values: Any) -> bool:
    if not isinstance(values, list) or len(values) < 2:
        return False
    are_whole = all(type(v) is int and abs(v) < _CLASS_LIMIT for v in values)
    return _are_levels([*map(str, values)] if are_whole else values)


def _is_unit(kind: str, unit: Any) -> bool:
    if kind == "amount":
        return _is_text(unit)
    return unit in (_DATE_UNITS if kind == "date" else ("",))


def _is_kind_of_numbers(kind: Any) -> bool:
    is_pair = _are_texts(kind) and len(kind) == 2
    return is_pair and kind[0] in TYPES and kind[0] != "text" and _is_unit(*kind)


def _are_numbers(values: Any, count: int) -> bool:
    is_list = isinstance(values, list) and len(values) == count
    return is_list and all(type(v) in (int, float) and abs(v) <= sys.float_info.max for v in values)


def _is_table(rows: Any, width: int) -> bool:
    return isinstance(rows, list) and all(_are_numbers(row, width) for row in rows)
