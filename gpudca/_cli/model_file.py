"""A fitted model as plain JSON. docs/command-line.md describes it; every later release opens it."""

import dataclasses
import json
import math
import pathlib
from typing import Any

import numpy as np

from .._losses import LOSSES
from .features import Feature
from .files import output
from .files.staging import opened
from .files.values import TYPES, Kind

_FORMAT, _VERSION = "gpudca-model", 2
_TASKS = ("regression", "classification", "survival")


@dataclasses.dataclass(frozen=True)
class SavedModel:
    task: str
    loss: str
    target: str
    classes: list[Any] | None
    features: list[Feature]
    offset: str | None
    missing: str
    #: A row for each output, with an entry for each column of each feature.
    coefficients: list[list[float]]
    intercepts: list[float]
    # Version 1 has none of the rest.
    #: The columns of the weights, events, starts and strata; and how the table was read.
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: Of a Cox model: the strata's labels, the steps, and the log of the hazard after each.
    baseline: dict[str, Any] | None = None
    version: int = _VERSION

    def kind_of(self, role: str) -> Kind:
        return Kind(*self.reading.get("kinds", {}).get(role, ()))

    def in_use(self) -> tuple[list[Feature], list[np.ndarray]]:
        """The features with a nonzero coefficient; and theirs, with a column for each output."""
        table, sizes = np.array(self.coefficients, float).T, [len(f.means) for f in self.features]
        starts = np.cumsum([0, *sizes])
        used = np.flatnonzero(np.logical_or.reduceat(table.any(axis=1), starts[:-1]))
        return [self.features[k] for k in used], [table[starts[k] : starts[k + 1]] for k in used]

    def without_zeros(self) -> "SavedModel":
        """With only the features in use, or the first."""
        used, own = self.in_use()
        rows = np.concatenate(own).T if used else np.zeros((len(self.intercepts), 1))
        return dataclasses.replace(
            self, features=used or self.features[:1], coefficients=rows.tolist()
        )

    def save(self, path: pathlib.Path, fitted_with: dict[str, Any]) -> None:
        content = {"format": _FORMAT, "version": _VERSION, **vars(self), "fitted_with": fitted_with}
        content["features"] = [vars(feature) for feature in self.features]
        with output.replacing(path) as file:
            file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")

    @classmethod
    def load(cls, path: pathlib.Path) -> "SavedModel":
        with opened(path) as file:
            try:
                content = json.loads(file.path.read_bytes())
            except (ValueError, RecursionError) as error:
                raise ValueError(f"{file} is not a model file, or is damaged: {error}.") from None
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f"{file} is not a model file; make one with `gpudca fit --save`.")
        if type(version := content.get("version")) is int and version > _VERSION:
            raise ValueError(
                f"{file} has format version {version}, and this gpudca reads up to {_VERSION}; "
                "install a newer one."
            )
        try:
            _require(type(version) is int and version > 0, "version")
            content = _from_version_1(content) if version == 1 else content
            given = {field.name: content[field.name] for field in dataclasses.fields(cls)}
            keys = [field.name for field in dataclasses.fields(Feature)]
            given["features"] = [Feature(*(f[key] for key in keys)) for f in given["features"]]
            (model := cls(**given))._check()
        except (KeyError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(
                f"{file} is damaged: {error} is missing or wrong; fit again with --save."
            ) from None
        return model

    def _check(self) -> None:
        _require(self.task in _TASKS, "task")
        _require(isinstance(self.loss, str) and self.loss in LOSSES, "loss")
        _require(self.task in LOSSES[self.loss]._tasks, "loss")
        _require(isinstance(self.target, str), "target")
        _require(isinstance(self.offset, str | None), "offset")
        _require(self.missing in ("drop", "mean", "refuse"), "missing")
        for feature in self.features:
            levels = [""] if feature.levels is None else feature.levels
            is_text = isinstance(levels, list) and all(
                isinstance(v, str) for v in (feature.name, *levels)
            )
            _require(
                is_text and _are_numbers(feature.means, len(levels)) and levels != [], "features"
            )
            is_factor = feature.levels is not None
            _require(_is_kind(feature.kind) and is_factor == (feature.type == "text"), "features")
        _require(
            0 < len({feature.name for feature in self.features}) == len(self.features), "features"
        )
        outputs = 1
        _require(self.task == "classification" or self.classes is None, "classes")
        if self.task == "classification":
            classes = self.classes if isinstance(self.classes, list) else []
            _require(
                len(set(classes)) == len(classes) > 1 and {*map(type, classes)} in ({str}, {int}),
                "classes",
            )
            outputs = len(classes) if len(classes) > 2 or self.loss == "multinomial" else 1
        columns = sum(len(feature.means) for feature in self.features)
        rows = self.coefficients
        _require(
            len(rows) == outputs and all(_are_numbers(row, columns) for row in rows), "coefficients"
        )
        _require(_are_numbers(self.intercepts, outputs), "intercepts")
        _require(_are_texts([*self.roles.keys(), *self.roles.values()]), "roles")
        self._check_reading()
        if self.baseline is not None:
            strata, steps, logs = (self.baseline[key] for key in ("strata", "steps", "log_hazards"))
            _require(
                self.task == "survival" and _are_numbers(logs, len(steps)) and logs != [],
                "baseline",
            )
            _require(
                all(_are_numbers(step, 2) for step in steps) and steps == sorted(steps), "baseline"
            )
            _require(_are_texts(strata) and bool(strata) == ("strata" in self.roles), "baseline")

    def _check_reading(self) -> None:
        own = self.reading
        if "decimal" in own.keys():  # noqa: SIM118
            _require(own["decimal"] in (".", ",") and isinstance(own["delimiter"], str), "reading")
        events = own.get("events") or ["0", "1"]
        _require(
            _are_texts(own.get("gaps", [])) and _are_texts(events) and len(events) == 2, "reading"
        )
        _require(all(_is_kind(Kind(*kind)) for kind in own.get("kinds", {}).values()), "reading")

    def estimator(self) -> Any:
        """One that predicts as if it had been fitted, from the predictors without intercepts."""
        from .._estimators import DCClassifier, DCCox, DCRegressor

        kinds: dict[str, Any] = {"regression": DCRegressor, "classification": DCClassifier}
        model = kinds[self.task](loss=self.loss) if self.task in kinds else DCCox()
        model.n_features_in_, model.classes_ = len(self.intercepts), np.array(self.classes)
        intercepts = self.baseline["log_hazards"] if self.baseline else self.intercepts
        model._store(np.eye(len(self.intercepts)), np.array(intercepts, float))
        if self.baseline:
            model._steps = np.array(self.baseline["steps"], float)
            model._strata = np.arange(max(len(self.baseline["strata"]), 1))
        return model


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It knew only plain numbers and factors."""
    kinds = (
        {"type": "number" if f["levels"] is None else "text", "unit": ""}
        for f in content["features"]
    )
    features = [own | kind for own, kind in zip(content["features"], kinds, strict=True)]
    return content | {"features": features, "roles": {}, "reading": {}, "baseline": None}


def _is_kind(kind: Kind) -> bool:
    return kind.type in TYPES and isinstance(kind.unit, str)


def _are_texts(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


def _are_numbers(values: Any, count: int) -> bool:
    is_list = isinstance(values, list) and len(values) == count
    return is_list and all(type(v) in (int, float) and math.isfinite(v) for v in values)


def _require(holds: bool, key: str) -> None:
    if not holds:
        raise KeyError(key)
