"""Sparse matrices of SciPy, CuPy and torch behind SciPy's interface, stored by column."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from . import ops
from .ops import Array
from .place import Place, to_numpy
from .torch_sparse import TorchColumns

#: A dense piece of a sparse matrix may have as many entries as that stores, or this many.
_DENSE_ENTRIES = 2**20


def is_sparse(x: Any) -> bool:
    if ops.library(x) == "torch":
        return bool(str(x.layout) != "torch.strided")
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(x) for module in modules)


def map_entries(matrix: Any, function: Callable[[Array], Array]) -> Any:
    """The matrix with the same pattern and `function` of its stored values."""
    values = ops.packed(function(matrix.data))  # cuSPARSE takes a bare pointer, and no strides
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def entry_columns(matrix: Any) -> Array:
    """The column of each stored value."""
    if isinstance(matrix.indptr, np.ndarray):
        return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    places = ops.cast(ops.arange(int(matrix.nnz), matrix.indptr), matrix.indptr.dtype)
    return ops.namespace(places).searchsorted(matrix.indptr, places, side="right") - 1


def weighted_gram(left: Any, right: Any, weights: Array | None) -> np.ndarray:
    """leftᵀ diag(weights) right, as a dense array on the host."""
    if weights is not None:
        right = map_entries(right, lambda values: values * weights[right.indices])
    if ops.library(right.data) == "numpy":
        return np.asarray((left.T @ right).toarray())
    # cuSPARSE's product of two sparse matrices fails, or silently gives zeros, beyond about 1e9
    # intermediate products. So the right one is made dense, a few columns at a time.
    (m, k), strips = right.shape, []
    width = max(1, max(right.nnz, _DENSE_ENTRIES) // m)
    for start in range(0, k, width):
        part = right if width >= k else right[:, ops.arange(k, right.data)[start : start + width]]
        strips.append(to_numpy(left.T @ part.toarray()))
    return np.concatenate(strips, axis=1)


def bytes_per_entry(backend: str, itemsize: int) -> int:
    """What a solve holds for each stored entry, at its peak."""
    stored = itemsize + 4
    # On a GPU there is a second copy by rows, or cuSPARSE's buffer for one; and the sums of squares
    # go through two more arrays of values. torch also sorts, with a 64-bit index.
    return {"numpy": stored, "cupy": 2 * stored + 16, "torch": 2 * stored + 32}[backend]


def to_scipy(matrix: Any) -> Any:
    import scipy.sparse

    kind = ops.library(matrix)
    if kind != "torch":
        return matrix.get() if kind == "cupy" else matrix
    tensor = matrix.detach().to_sparse_coo()  # not coalesced: `canonical` says what repeats mean
    places = tuple(to_numpy(tensor._indices()))
    return scipy.sparse.coo_array((to_numpy(tensor._values()), places), shape=tuple(tensor.shape))


def canonical(matrix: Any, dtype: str, by_row: bool = False) -> Any:
    """A SciPy or CuPy matrix in `dtype`, with each entry stored once. The caller's is not changed.

    Repeated numbers add up, after the cast, as small integers would overflow. A repeated True is
    still True.
    """
    source = matrix
    if source.dtype != dtype and source.dtype != bool:
        source = source.astype(np.dtype(dtype))
    source = source.tocsr(copy=False) if by_row else source.tocsc(copy=False)
    if not source.has_canonical_format:
        source = source.copy() if source is matrix else source
        source.sum_duplicates()
    return source if source.dtype == dtype else source.astype(np.dtype(dtype))


def by_column(matrix: Any, place: Place, dtype: str) -> Any:
    """Any sparse matrix in `place`, free of duplicates. The caller's is never reordered."""
    at_home = Place.of(matrix) == place
    if place.backend == "torch" and at_home:
        tensor = matrix.detach().to_sparse_coo()
        tensor = tensor.coalesce() if ops.precision(tensor.dtype) == "bool" else tensor
        return TorchColumns.of(tensor.to(getattr(place.xp, dtype)))
    columns = canonical(matrix if at_home else to_scipy(matrix), dtype)
    if at_home:
        return map_entries(columns, lambda values: values) if place.is_cuda else columns
    if place.backend == "numpy":
        return columns
    index = "int32" if max(columns.nnz, *columns.shape) < 2**31 else "int64"
    if place.backend == "cupy" and index != "int32":
        raise ValueError(
            f"CuPy indexes sparse matrices with 32 bits, but A has {columns.nnz} entries; "
            "pass backend='torch' or device='cpu'."
        )
    parts = (
        place.put(columns.data),
        place.put(columns.indices, index),
        place.put(columns.indptr, index),
    )
    if place.backend == "torch":
        return TorchColumns(parts, columns.shape)
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csc_matrix(parts, shape=columns.shape)


def like(matrix: Any, place: Place) -> Any:
    """A SciPy matrix as a caller in `place` would have passed it."""
    if place.backend != "torch":
        return by_column(matrix, place, matrix.dtype.name)
    import torch

    entries = matrix.tocoo()
    parts = (place.put(np.array(entries.coords), "int64"), place.put(entries.data))
    return torch.sparse_coo_tensor(*parts, entries.shape, check_invariants=False)
