"""Arguments that carry labels, such as a Series, and go with features or groups that do too."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .place import to_numpy


def column_names(table: Any) -> list[Any] | None:
    """Those of a DataFrame."""
    columns = None if type(table) is np.ndarray else getattr(table, "columns", None)
    return None if columns is None or callable(columns) else list(columns)


def split(value: Any) -> tuple[Any, list[Any] | None]:
    """The values of a Series or a dict, and its labels; anything else as it is, and None."""
    if isinstance(value, Mapping):
        return list(value.values()), list(value)
    index = getattr(value, "index", None)
    return (value, None) if index is None or callable(index) else (value, list(index))


def places(name: str, own: Sequence[Any] | None, wanted: Sequence[Any] | None, what: str) -> Any:
    """Where each of `wanted` is among the argument's `own` labels; None to go by position.

    That is so if either has none, or if its own are only a numbering that matches nothing.
    """
    if own is None or wanted is None or list(own) == list(wanted):
        return None
    place = {label: k for k, label in enumerate(own)}
    if missing := [label for label in wanted if label not in place]:
        is_numbering = all(isinstance(label, int | np.integer) for label in own)
        if is_numbering and (len(missing) == len(wanted) or list(own) == list(range(len(own)))):
            return None
        raise ValueError(
            f"{name} has labels, but none for the {what} {missing[0]!r}; label it by the {what}s, "
            "or pass a plain array in their order."
        )
    if len(place) < len(own) or len(set(wanted)) < len(wanted):
        raise ValueError(f"{name} cannot follow labels that repeat; pass a plain array.")
    return np.array([place[label] for label in wanted])


def aligned(name: str, value: Any, wanted: Sequence[Any] | None, what: str = "feature") -> Any:
    """`value` in the order of the labels `wanted`, if both have labels."""
    values, own = split(value)
    order = places(name, own, wanted, what)
    return values if order is None else to_numpy(values)[order]
