"""Small symmetric matrices on the host: Gram matrices and Hessians."""

import numpy as np

_BLOCK = 48  # large enough to hide the interpreter, and small enough to invert as a full matrix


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


def lower_inverse(lower: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular matrix. NumPy has none, and SciPy's is slow to import."""
    if len(lower) <= _BLOCK:
        return np.linalg.inv(lower.T).T  # an upper triangle needs no pivots, which would blur it
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    first = inverse[:half, :half] = lower_inverse(lower[:half, :half])
    second = inverse[half:, half:] = lower_inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ (lower[half:, :half] @ first)
    return inverse
