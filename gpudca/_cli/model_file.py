"""A fitted model as plain JSON. docs/command-line.md describes it; every later release opens it."""

import dataclasses
import json
import pathlib
from typing import Any

import numpy as np

from .features import Feature
from .files import output
from .files.staging import opened
from .files.values import Kind
from .model_checks import FieldError, check

_FORMAT, _VERSION = "gpudca-model", 3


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

    def levels(self) -> dict[str, list[str]]:
        """Of each factor, in use or not, and of the classes and strata; by the column's name."""
        found = {f.name: f.levels for f in self.features if f.levels is not None}
        if self.classes:
            found[self.target] = [str(label) for label in self.classes]
        if self.baseline and self.baseline["strata"]:
            found[self.roles["strata"]] = self.baseline["strata"]
        return found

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
                place = (
                    f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
                )
                raise ValueError(
                    f"{file} is not a model file, or is damaged: it cannot be read as JSON{place}."
                ) from None
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(
                f"{file} is not a model file, as its 'format' is not {_FORMAT!r}; make one with "
                "`gpudca fit --save`."
            )
        if type(version := content.get("version")) is int and version > _VERSION:
            raise ValueError(
                f"{file} has format version {version}, and this gpudca reads up to {_VERSION}; "
                "install a newer one."
            )
        try:
            check(content)
        except FieldError as field:
            raise ValueError(
                f"{file} is damaged: '{field}' is missing or wrong; fit again with --save."
            ) from None
        content = _from_version_1(content) if version == 1 else content
        given = {field.name: content[field.name] for field in dataclasses.fields(cls)}
        keys = [field.name for field in dataclasses.fields(Feature)]
        given["features"] = [Feature(*(f[key] for key in keys)) for f in given["features"]]
        return cls(**given)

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
