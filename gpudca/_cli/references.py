"""Reference levels: a factor's coefficients are contrasts with one level, whose own is zero."""

import argparse
import dataclasses

import numpy as np

from .features import Feature
from .files.header import Names
from .files.table import DataTable
from .messages import listed
from .model_file import SavedModel


def reference_levels(
    table: DataTable,
    features: list[Feature],
    unpenalised: tuple[str, ...],
    options: argparse.Namespace,
) -> dict[str, str]:
    """By the factor's name: those of --reference, and the first level of an unpenalised factor."""
    factors = {f.name: f.levels for f in features if f.levels is not None}
    named: dict[str, str] = {}
    for word in options.reference:
        name = table.name(table.asked[word])
        level = _named_level(table, word, factors.get(name))
        if named.setdefault(name, level) != level:
            raise ValueError(f"--reference names two levels of {name!r}; give one.")
    if options.positive or options.ridge:  # the fit would depend on which level sorts first
        return named
    free = [name for name in factors if name in unpenalised]
    if not options.fit_intercept and options.event is None:
        free = free[1:]  # the first one's levels take the place of the intercept
    return {name: factors[name][0] for name in free if len(factors[name]) > 1} | named


def _named_level(table: DataTable, word: str, levels: list[str] | None) -> str:
    name, level = Names(table.names).split(word)
    if level is None:
        raise ValueError(f"--reference takes COLUMN=LEVEL, and {word!r} is only a column.")
    if levels is None:
        raise ValueError(
            f"--reference {word}: {name!r} of {table.file} is not a factor; name it with "
            "--categorical if it has codes."
        )
    if len(found := Names(levels).matches(level)) != 1:
        raise ValueError(
            f"--reference {word}: {level!r} is not a level of {name!r} in the rows that are "
            f"fitted, which have {listed(levels)}."
        )
    if len(levels) == 1:
        raise ValueError(f"--reference {word}: {name!r} has no other level to compare with it.")
    return levels[found[0]]


def left_out(
    features: list[Feature], references: dict[str, str], unpenalised: tuple[str, ...]
) -> np.ndarray:
    """Which of the features' columns the fit does without.

    A penalised factor keeps all, so that its penalty does not depend on the reference.
    """
    return np.array(
        [
            f.name in unpenalised and references.get(f.name) == level
            for f in features
            for level in f.levels or [""]
        ]
    )


def as_contrasts(saved: SavedModel, references: dict[str, str]) -> SavedModel:
    """Each reference level's coefficient moves to the intercept, or to Cox's baseline."""
    coefficients = np.array(saved.coefficients)
    moved = np.zeros(len(coefficients))
    start = 0
    for feature in saved.features:
        if feature.levels and feature.name in references:
            own = coefficients[:, start : start + len(feature.levels)]
            reference = own[:, feature.levels.index(references[feature.name])].copy()
            own -= reference[:, None]
            moved += reference
        start += len(feature.means)
    saved = dataclasses.replace(saved, coefficients=coefficients.tolist())
    if saved.baseline is None:
        return dataclasses.replace(saved, intercepts=(moved + saved.intercepts).tolist())
    log_hazards = (moved + saved.baseline["log_hazards"]).tolist()
    return dataclasses.replace(saved, baseline=saved.baseline | {"log_hazards": log_hazards})
