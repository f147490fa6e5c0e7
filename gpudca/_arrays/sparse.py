"""Sparse matrices of SciPy, CuPy and torch behind SciPy's interface, stored by column."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from . import ops
from .ops import Array
from .place import Place, to_numpy


def is_sparse(x: Any) -> bool:
    if ops.library(x) == "torch":
        return bool(str(x.layout) != "torch.strided")
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(x) for module in modules)


def _compressed(tensor: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return tensor.to_sparse_csr()


def _coordinates(places: Array, values: Array, shape: tuple[int, ...]) -> Any:
    import torch

    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_coo_tensor(places, values, shape).coalesce()


class _TorchMatrix:
    """A coalesced torch COO tensor, compressed by row on first use in each direction."""

    def __init__(self, tensor: Any) -> None:
        self.tensor, self.shape, self.data = tensor, tuple(tensor.shape), tensor.values()
        self.dtype, self.nnz = tensor.dtype, self.data.shape[0]

    @functools.cached_property
    def _by_row(self) -> Any:
        return _compressed(self.tensor)

    @functools.cached_property
    def T(self) -> "_TorchMatrix":
        return _TorchMatrix(self.tensor.t().coalesce())

    def __matmul__(self, dense: Array) -> Array:
        return self._by_row @ dense

    def __getitem__(self, key: tuple[slice, Array]) -> "_TorchMatrix":
        return _TorchMatrix(self.tensor.index_select(1, key[1]).coalesce())

    def toarray(self) -> Array:
        return self.tensor.to_dense()


def map_entries(matrix: Any, function: Callable[[Array], Array]) -> Any:
    """The matrix with the same pattern and `function` of its stored values."""
    values = function(matrix.data)
    if isinstance(matrix, _TorchMatrix):
        return _TorchMatrix(_coordinates(matrix.tensor.indices(), values, matrix.shape))
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_gram(left: Any, right: Any, weights: Array | None) -> Array:
    """leftᵀ diag(weights) right, as a dense array."""
    torch = isinstance(right, _TorchMatrix)
    if weights is not None:
        rows = right.tensor.indices()[0] if torch else right.indices
        right = map_entries(right, lambda values: values * weights[rows])
    if torch:
        return (left.T @ right._by_row).to_dense()
    return (left.T @ right).toarray()


def to_scipy(matrix: Any) -> Any:
    import scipy.sparse

    kind = ops.library(matrix)
    if kind != "torch":
        return matrix.get() if kind == "cupy" else matrix
    tensor = matrix.detach().to_sparse_coo().coalesce()
    places = tuple(to_numpy(tensor.indices()))
    return scipy.sparse.coo_array((to_numpy(tensor.values()), places), shape=tuple(tensor.shape))


def by_column(matrix: Any, place: Place, dtype: str) -> Any:
    """Any sparse matrix in `place`, free of duplicates. The caller's is never reordered."""
    at_home = Place.of(matrix) == place
    if place.backend == "torch" and at_home:
        tensor = matrix.detach().to_sparse_coo().to(getattr(place.xp, dtype))
        return _TorchMatrix(tensor.coalesce())
    source = matrix if at_home else to_scipy(matrix)
    if source.dtype != dtype:  # before duplicates are summed: small integers would overflow
        source = source.astype(np.dtype(dtype))
    columns = source.tocsc(copy=False)
    if not columns.has_canonical_format:
        columns = columns.copy() if columns is matrix else columns
        columns.sum_duplicates()
    if place.backend == "torch":
        entries = columns.tocoo()
        places = place.put(np.stack([entries.row, entries.col]), "int64")
        return _TorchMatrix(_coordinates(places, place.put(entries.data), columns.shape))
    if place.backend == "cupy" and not at_home:
        import cupyx.scipy.sparse
        import scipy.sparse

        if max(columns.nnz, *columns.shape) >= 2**31:
            raise ValueError(
                f"CuPy indexes sparse matrices with 32 bits, but A has {columns.nnz} entries; "
                "pass backend='torch' or device='cpu'."
            )
        return cupyx.scipy.sparse.csc_matrix(scipy.sparse.csc_matrix(columns))
    return columns
