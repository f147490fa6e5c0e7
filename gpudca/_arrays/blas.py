"""The BLAS operations of compiled records, in NumPy. The CPU kernels replace each by a loop.

`columns[j]` is column j of a matrix, which may be longer than the vectors that it meets. `index`
lists the columns in use. No function returns an array, as a kernel could not allocate one.
"""

import numpy as np

from .ops import Array


def dots(out: Array, columns: Array, index: Array, v: Array) -> None:
    """out[k] = columns[index[k]]·v."""
    is_most = 2 * len(index) > len(columns)  # then all are quicker than a copy of those
    out[:] = (columns[:, : len(v)] @ v)[index] if is_most else columns[index, : len(v)] @ v


def products(out: Array, columns: Array, index: Array, vectors: Array) -> None:
    """`dots` with each row of `vectors`, into a row of `out`."""
    out[:] = vectors @ columns[index, : vectors.shape[1]].T


def add(out: Array, columns: Array, index: Array, factors: Array) -> None:
    """out += Σ factors[k]·columns[index[k]]."""
    out += factors @ columns[index, : len(out)]


def there_and_back(out: Array, matrix: Array, v: Array) -> float:
    """out = WᵀW v for the leading square W of `matrix`. Returns ‖W v‖²."""
    square = matrix[: len(v), : len(v)]
    product = square @ v
    out[:] = product @ square
    return product @ product


def subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    matrix[: len(left), : len(right)] -= left[:, None] * right


def pool(values: Array, member: Array, totals: Array) -> None:
    """Give each value the sum over its group. `totals` has room for one for each group."""
    values[:] = np.bincount(member, values)[member]


def picked_sums(out: Array, columns: Array, index: Array, factors: Array, places: Array) -> None:
    """Σ factors[k]·columns[index[k]], at some places only."""
    out[:] = factors @ columns[index[:, None], places]


def linked_sums(out: Array, places: Array, factors: Array, v: Array, sources: Array) -> None:
    """Each link k adds factors[k]·v[sources[k]] to out[places[k]], which starts at zero."""
    out[:] = np.bincount(places, factors * v[sources], len(out))


def raise_at(out: Array, places: Array, values: Array) -> None:
    np.maximum.at(out, places, values)
