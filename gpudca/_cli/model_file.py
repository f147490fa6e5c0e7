"""A fitted model as plain JSON. docs/command-line.md describes it; every later release opens it."""

import dataclasses
import json
import math
import pathlib
from typing import Any

import numpy as np

from .features import Feature
from .files import output
from .files.staging import opened

_FORMAT, _VERSION = "gpudca-model", 1
_LOSSES = {
    "regression": ("squared", "huber", "poisson"),
    "classification": ("logistic", "multinomial", "squared", "huber"),
    "survival": ("cox",),
}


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
            _require(type(version) is int and version == _VERSION, "version")
            given = {field.name: content[field.name] for field in dataclasses.fields(cls)}
            features = given["features"]
            given["features"] = [Feature(f["name"], f["means"], f["levels"]) for f in features]
            (model := cls(**given))._check()
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"{file} is damaged: {error} is missing or wrong.") from None
        return model

    def _check(self) -> None:
        _require(isinstance(self.task, str) and self.task in _LOSSES, "task")
        _require(self.loss in _LOSSES[self.task], "loss")
        _require(isinstance(self.target, str), "target")
        _require(isinstance(self.offset, str | None), "offset")
        _require(self.missing in ("drop", "mean", "refuse"), "missing")
        for feature in self.features:
            levels = [""] if feature.levels is None else feature.levels
            is_text = isinstance(levels, list) and all(
                isinstance(v, str) for v in (feature.name, *levels)
            )
            _require(is_text and _are_numbers(feature.means, len(levels)), "features")
        _require(
            0 < len({feature.name for feature in self.features}) == len(self.features), "features"
        )
        outputs = 1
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

    def estimator(self) -> Any:
        """One that predicts, as if it had been fitted."""
        from .._estimators import DCClassifier, DCCox, DCRegressor

        kinds: dict[str, Any] = {"regression": DCRegressor, "classification": DCClassifier}
        model = kinds[self.task](loss=self.loss) if self.task in kinds else DCCox()
        model._store(np.array(self.coefficients, float), np.array(self.intercepts, float))
        model.n_features_in_, model.classes_ = len(self.coefficients[0]), np.array(self.classes)
        return model


def _are_numbers(values: Any, count: int) -> bool:
    is_list = isinstance(values, list) and len(values) == count
    return is_list and all(type(v) in (int, float) and math.isfinite(v) for v in values)


def _require(holds: bool, key: str) -> None:
    if not holds:
        raise KeyError(key)
