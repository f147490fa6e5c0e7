"""Dense linear algebra that each library does best in its own way."""

import contextlib
from collections.abc import Callable

import numpy as np

from . import ops
from .ops import Array

_BLOCK = 48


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
    if ops.library(matrix) == "torch":
        import torch

        factor, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed else factor
    checked: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if ops.library(matrix) == "cupy":  # by default it returns a broken factor in silence
        import cupyx

        checked = cupyx.errstate(linalg="raise")
    try:
        with checked:
            return ops.namespace(matrix).linalg.cholesky(matrix.T)  # the order that LAPACK wants
    except np.linalg.LinAlgError:
        return None


def positive_definite_solver(matrix: Array) -> Callable[[Array], Array] | None:
    """A function that solves systems with `matrix`; None if it is not positive definite."""
    if (factor := cholesky(matrix)) is None:
        return None
    if ops.library(matrix) == "torch":
        return lambda v: v[:, None].cholesky_solve(factor)[:, 0]
    # The standard has no triangular solve, so substitute block by block.
    xp, size = ops.namespace(matrix), matrix.shape[0]
    width = size if ops.library(matrix) == "cupy" else _BLOCK
    blocks = [slice(start, min(start + width, size)) for start in range(0, size, width)]
    inverses = [xp.linalg.inv(factor[block, block]) for block in blocks]

    def solve(v: Array) -> Array:
        if len(blocks) == 1:
            return (inverses[0] @ v) @ inverses[0]
        x = ops.copy(v)
        for block, inverse in zip(blocks, inverses, strict=True):
            x[block] = inverse @ (x[block] - factor[block, : block.start] @ x[: block.start])
        for block, inverse in zip(blocks[::-1], inverses[::-1], strict=True):
            x[block] = x[block] @ inverse
            x[: block.start] -= x[block] @ factor[block, : block.start]
        return x

    return solve
