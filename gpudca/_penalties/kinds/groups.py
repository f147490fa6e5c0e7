"""A partition of the features into groups, of any sizes and in any order."""

from typing import Any

import numpy as np

from ..._arrays import Array, Place, labelled, ops, to_numpy
from ..._arrays.lazy import lazy

_COLLECTIONS = (list, tuple, set, frozenset, range, np.ndarray)
_EXAMPLE = "write [0, 0, 1] for a group of two and a group of one"


class Groups:
    """`member` has each feature's group, numbered from zero with none left out."""

    def __init__(self, member: np.ndarray) -> None:
        self.member, self.sizes = member, np.bincount(member)
        self._indices: dict[Place, list[Array]] = {}

    @classmethod
    def of(cls, labels: np.ndarray) -> "Groups":
        """In the order of the sorted labels."""
        return cls(np.unique(labels, return_inverse=True)[1])

    def restricted(self, index: Array) -> tuple["Groups", np.ndarray]:
        """Those of some features, and which of these groups they are."""
        kept, member = np.unique(self.member[to_numpy(index)], return_inverse=True)
        return Groups(member), kept

    @lazy
    def _by_size(self) -> list[np.ndarray]:
        """Where each group is in order of size; then for each size, a row of features per group."""
        sizes, order = self.sizes, np.argsort(self.sizes, kind="stable")
        features = np.lexsort((self.member, sizes[self.member]))
        distinct, counts = np.unique(sizes, return_counts=True)
        blocks = np.split(features, np.cumsum(distinct * counts)[:-1])
        shaped = (block.reshape(count, -1) for block, count in zip(blocks, counts, strict=True))
        return [np.argsort(order), *shaped]

    def _on_device(self, like: Array) -> list[Array]:
        if (place := Place.of(like)) not in self._indices:
            self._indices[place] = [place.put(index) for index in (self.member, *self._by_size)]
        return self._indices[place]

    def sums(self, v: Array) -> Array:
        if isinstance(v, np.ndarray):
            if v.ndim == 2:
                return np.array([self.sums(row) for row in v])
            return np.bincount(self.member, v).astype(v.dtype, copy=False)
        # A GPU's scattered sums are not repeatable, so gather the groups of each size instead.
        xp, (_, places, *blocks) = ops.namespace(v), self._on_device(v)
        gathered = (xp.reshape(ops.take(v, xp.reshape(b, (-1,))), b.shape) for b in blocks)
        return ops.take(xp.concat([xp.sum(block, axis=1) for block in gathered]), places)

    def lengths(self, x: Array) -> Array:
        return self.sums(ops.modulus_squared(x)) ** 0.5

    def spread(self, values: Array) -> Array:
        """Each feature gets its group's."""
        if isinstance(values, np.ndarray):
            return values[..., self.member]
        return ops.take(values, self._on_device(values)[0])


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas's NA
        return True


def checked_labels(
    name: str, given: Any, per: str = "feature", example: str = _EXAMPLE
) -> np.ndarray:
    if isinstance(given, set | frozenset | str):
        raise TypeError(f"{name} must have a label for each {per}, in order; {example}.")
    if isinstance(given, list | tuple) and any(isinstance(v, _COLLECTIONS) for v in given):
        raise ValueError(f"{name} must be a vector of labels, not of lists of {per}s; {example}.")
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries; give every {per} a label.")
    labels = np.array(to_numpy(given))
    each = given if isinstance(given, list | tuple) else labels.ravel()
    is_plain = labels.dtype.kind in "biu"
    if labels.ndim != 1 or not labels.size or (not is_plain and any(map(_is_missing, each))):
        raise ValueError(
            f"{name} must be a vector with one label per {per} and none missing, got shape "
            f"{labels.shape}; {example}."
        )
    if labels.dtype.kind == "O" and not _can_be_sorted(labels):
        raise TypeError(f"{name} must hold labels that can be sorted: numbers, or text.")
    labels.flags.writeable = False
    return labels


def _can_be_sorted(labels: np.ndarray) -> bool:
    try:
        np.sort(labels)
    except (TypeError, ValueError):
        return False
    return not any(isinstance(label, set | frozenset | list) for label in labels)


def in_sorted_order(name: str, weights: Any, given: Any, labels: np.ndarray) -> Any:
    """The groups' `weights` for the sorted `labels`, of which `given` is the caller's form.

    They follow their own labels if they have any, and else the levels of an ordered Categorical.
    """
    wanted, kind = np.unique(labels).tolist(), getattr(given, "dtype", None)
    values, own = labelled.split(weights)
    order = labelled.places(name, own, wanted, "group")
    if order is None and getattr(kind, "ordered", False) and own != wanted:
        levels = list(kind.categories)  # type: ignore[union-attr]
        used = [level for level in levels if level in set(wanted)]
        own = levels if np.size(values) == len(levels) else used
        order = labelled.places(name, own, wanted, "group") if np.size(values) == len(own) else None
    return values if order is None else to_numpy(values)[order]
