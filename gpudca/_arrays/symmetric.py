"""Small symmetric matrices on the host: Gram matrices and Hessians."""

from collections.abc import Callable

import numpy as np

_BLOCK = 48  # of a triangular solve: large enough to hide the interpreter, small enough to invert
Solver = Callable[[np.ndarray], np.ndarray]


def submatrix(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    return matrix[index].take(index, axis=1)


def bordered(matrix: np.ndarray, strip: np.ndarray) -> np.ndarray:
    """The matrix extended by the new columns `strip`, which reach to the new last row."""
    old, size = len(matrix), len(strip)
    result = np.empty((size, size))
    result[:old, :old] = matrix
    result[:, old:] = strip
    result[old:, :old] = strip[:old].T
    return result


def add_diagonal(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    result = matrix.copy()
    result.flat[:: len(result) + 1] += diagonal
    return result


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower Cholesky factor; None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(matrix.T)  # the order that LAPACK wants
    except np.linalg.LinAlgError:
        return None


def positive_definite_solver(matrix: np.ndarray) -> Solver | None:
    """A function that solves systems with `matrix`; None if it is not positive definite."""
    if (factor := cholesky(matrix)) is None:
        return None
    # NumPy has no triangular solve and SciPy's is slow to import, so substitute block by block.
    size = len(matrix)
    blocks = [slice(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK)]
    inverses = [np.linalg.inv(factor[block, block]) for block in blocks]

    def solve(v: np.ndarray) -> np.ndarray:
        if len(blocks) == 1:
            return (inverses[0] @ v) @ inverses[0]
        x = v.copy()
        for block, inverse in zip(blocks, inverses, strict=True):
            x[block] = inverse @ (x[block] - factor[block, : block.start] @ x[: block.start])
        for block, inverse in zip(blocks[::-1], inverses[::-1], strict=True):
            x[block] = x[block] @ inverse
            x[: block.start] -= x[block] @ factor[block, : block.start]
        return x

    return solve
