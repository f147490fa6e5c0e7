"""Layouts and products of dense matrices, which each library does best in its own way."""

from . import ops
from .ops import Array


def is_column_major(matrix: Array) -> bool:
    if ops.library(matrix) == "torch":
        return bool(matrix.T.is_contiguous())
    return bool(getattr(getattr(matrix, "flags", None), "f_contiguous", False))


def is_contiguous(matrix: Array) -> bool:
    """Whether the matrix is one block of memory, in either order."""
    if ops.library(matrix) == "array_api_strict":
        return True
    return is_column_major(matrix) or is_column_major(matrix.T)


def product(matrix: Array, vector: Array, transpose: bool = False) -> Array:
    """`matrix @ vector`, or the product with the (unconjugated) transpose."""
    if ops.library(matrix) == "cupy":
        # CuPy's `@` goes through gemm, which may use TF32; gemv never does.
        import cupy
        import cupy.cublas

        out = cupy.empty(matrix.shape[int(transpose)], dtype=matrix.dtype)
        cupy.cublas.gemv("T" if transpose else "N", 1.0, matrix, ops.packed(vector), 0.0, out)
        return out
    return (matrix.T if transpose else matrix) @ vector


def gather_columns(matrix: Array, index: Array) -> Array:
    """A packed copy of some columns."""
    xp = ops.namespace(matrix)
    if is_column_major(matrix):
        return ops.take(matrix.T, index).T
    return xp.take(matrix, index, axis=1)
