"""A sparse torch matrix with the part of SciPy's CSC interface that the operators use."""

import warnings
from typing import Any

from .lazy import lazy
from .ops import Array


def _by_row(parts: tuple[Array, Array, Array], shape: tuple[int, int]) -> Any:
    import torch

    data, indices, indptr = parts
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            indptr, indices, data, shape, device=data.device, check_invariants=False
        )


def _edges(lengths: Array, dtype: Any) -> Array:
    import torch

    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).to(dtype)


class TorchColumns:
    """torch multiplies quickly only by rows, so a second copy is made for A x on first use."""

    def __init__(self, parts: tuple[Array, Array, Array], shape: tuple[int, int]) -> None:
        self.data, self.indices, self.indptr = parts
        self.shape, self.dtype, self.nnz = shape, self.data.dtype, self.data.shape[0]
        self.T = _by_row(parts, (shape[1], shape[0]))

    @classmethod
    def of(cls, tensor: Any) -> "TorchColumns":
        """From any sparse tensor; duplicates are summed."""
        import torch

        transpose = tensor.to_sparse_coo().t().coalesce()
        columns, rows = transpose.indices()
        index = torch.int32 if max(len(rows), *tensor.shape) < 2**31 else torch.int64
        edges = _edges(columns.bincount(minlength=tensor.shape[1]), index)
        return cls((transpose.values(), rows.to(index), edges), tuple(tensor.shape))

    def _columns_of_entries(self, lengths: Array, count: int) -> Array:
        import torch

        columns = torch.arange(len(lengths), dtype=self.indices.dtype, device=lengths.device)
        return columns.repeat_interleave(lengths, output_size=count)

    @lazy
    def _rows(self) -> Any:
        order = self.indices.argsort(stable=True)
        columns = self._columns_of_entries(self.indptr.diff(), self.nnz)[order]
        edges = _edges(self.indices.bincount(minlength=self.shape[0]), columns.dtype)
        return _by_row((self.data[order], columns, edges), self.shape)

    def __matmul__(self, dense: Array) -> Array:
        return self._rows @ dense

    def __getitem__(self, key: tuple[slice, Array]) -> "TorchColumns":
        import torch

        starts, lengths = self.indptr[key[1]], self.indptr.diff()[key[1]]
        edges = _edges(lengths, starts.dtype)
        count = int(edges[-1])
        places = torch.arange(count, dtype=starts.dtype, device=starts.device)
        places += (starts - edges[:-1])[self._columns_of_entries(lengths, count)]
        parts = (self.data[places], self.indices[places], edges)
        return TorchColumns(parts, (self.shape[0], len(starts)))

    def toarray(self) -> Array:
        return self.T.to_dense().T
