"""Dense linear algebra that each library does best in its own way."""

import contextlib
from collections.abc import Callable

import numpy as np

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


def submatrix(matrix: Array, index: Array) -> Array:
    return ops.namespace(matrix).take(ops.take(matrix, index), index, axis=1)


def bordered(matrix: Array, strip: Array) -> Array:
    """A symmetric matrix extended by the new columns `strip`, which reach to the new last row."""
    xp, old, size = ops.namespace(matrix), matrix.shape[0], strip.shape[0]
    result = xp.empty((size, size), dtype=matrix.dtype, device=ops.device(matrix))
    result[:old, :old], result[:, old:], result[old:, :old] = matrix, strip, strip[:old, :].T
    return result


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    xp = ops.namespace(matrix)
    if xp is np:
        result = matrix.copy()
        result.flat[:: len(result) + 1] += diagonal
        return result
    identity = xp.eye(matrix.shape[0], dtype=matrix.dtype, device=ops.device(matrix))
    return matrix + identity * diagonal


def cholesky(matrix: Array) -> Array | None:
    """The lower Cholesky factor of a symmetric matrix; None if it is not positive definite."""
    xp = ops.namespace(matrix)
    if xp is np:
        from scipy.linalg import get_lapack_funcs

        factor, failed = get_lapack_funcs("potrf", (matrix,))(matrix.T, lower=True)
    elif ops.library(matrix) == "torch":
        import torch

        factor, failed = torch.linalg.cholesky_ex(matrix)
    else:
        checked: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
        if ops.library(matrix) == "cupy":  # by default it returns a broken factor in silence
            import cupyx

            checked = cupyx.errstate(linalg="raise")
        try:
            with checked:
                return xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
    return None if failed else factor


def positive_definite_solver(matrix: Array) -> Callable[[Array], Array] | None:
    """A function that solves systems with `matrix`; None if it is not positive definite."""
    factor, kind = cholesky(matrix), ops.library(matrix)
    if factor is None:
        return None
    if kind == "numpy":
        from scipy.linalg import get_blas_funcs

        trsv = get_blas_funcs("trsv", (factor,))
        return lambda v: trsv(factor, trsv(factor, v, lower=1), lower=1, trans=1)
    if kind == "torch":
        return lambda v: v[:, None].cholesky_solve(factor)[:, 0]
    inverse = ops.namespace(matrix).linalg.inv(factor)
    return lambda v: inverse.T @ (inverse @ v)
