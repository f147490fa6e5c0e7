"""The paper's test problems."""

import numpy as np

from ..._arrays import Place, checks, memory


def make_sparse_recovery(
    m: int = 720, n: int = 2560, s: int = 80, *, noise: float = 0.01, seed: int | None = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a compressed sensing problem ``b = A·truth + noise·e``, as in Wen, Chen and Pong (2017).

    Parameters
    ----------
    m, n, s : int
        Rows, columns and nonzeros. The paper takes ``(720i, 2560i, 80i)`` for ``i = 1…10``.
    noise : float
        The standard deviation of the Gaussian noise.
    seed : int or None
        None draws a fresh problem.

    Returns
    -------
    A : ndarray of shape (m, n)
        Standard Gaussian, with columns scaled to unit length; column-major float64.
    b : ndarray of shape (m,)
    truth : ndarray of shape (n,)
        ``s`` standard Gaussian entries at uniformly random places.
    """
    m, n = checks.integer("m", m, minimum=1), checks.integer("n", n, minimum=1)
    s, noise = checks.integer("s", s), checks.number("noise", noise)
    if s > n:
        raise ValueError(f"s must be at most n = {n}, got {s}; ask for fewer nonzeros.")
    memory.require(Place(), 8 * m * n)
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed))
    A = rng.standard_normal((n, m)).T
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))
    truth = np.zeros(n)
    truth[rng.choice(n, s, replace=False)] = rng.standard_normal(s)
    return A, A @ truth + noise * rng.standard_normal(m), truth
