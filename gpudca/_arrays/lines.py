"""The products that records need on the host, by NumPy. The CPU kernels have a twin of each.

`lines` has a vector in each row, which may be longer than the vectors that it meets. `index` lists
the lines in use. None returns an array, as a kernel could not make one.
"""

import numpy as np

from .ops import Array


def dots(out: Array, lines: Array, index: Array, v: Array) -> None:
    """out[k] = lines[index[k]]·v."""
    is_most = 2 * len(index) > len(lines)  # then all are quicker than a copy of those
    out[:] = (lines[:, : len(v)] @ v)[index] if is_most else lines[index, : len(v)] @ v


def products(out: Array, lines: Array, index: Array, vectors: Array) -> None:
    """`dots` with each row of `vectors`, into a row of `out`."""
    out[:] = vectors @ lines[index, : vectors.shape[1]].T


def add(out: Array, lines: Array, index: Array, factors: Array) -> None:
    """out += Σ factors[k]·lines[index[k]]."""
    out += factors @ lines[index, : len(out)]


def there_and_back(out: Array, matrix: Array, v: Array) -> float:
    """out = WᵀW v for the leading square W of `matrix`. Returns ‖W v‖²."""
    square = matrix[: len(v), : len(v)]
    image = square @ v
    out[:] = image @ square
    return image @ image


def subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    matrix[: len(left), : len(right)] -= left[:, None] * right


def pool(values: Array, member: Array, totals: Array) -> None:
    """Give each value the sum over its group. `totals` has room for one for each group."""
    values[:] = np.bincount(member, values)[member]


def picked_sums(out: Array, lines: Array, index: Array, factors: Array, places: Array) -> None:
    """Σ factors[k]·lines[index[k]], at some places only."""
    out[:] = factors @ lines[index[:, None], places]


def linked_sums(out: Array, places: Array, factors: Array, v: Array, sources: Array) -> None:
    """Each link k adds factors[k]·v[sources[k]] to out[places[k]], which starts at zero."""
    out[:] = np.bincount(places, factors * v[sources], len(out))


def raise_at(out: Array, places: Array, values: Array) -> None:
    np.maximum.at(out, places, values)
