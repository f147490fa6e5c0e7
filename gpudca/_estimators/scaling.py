"""The variables in which the penalty acts: standardised columns, or orthonormal groups."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import ops
from .._operators.convert import Source
from .sample import Sample

#: A group's direction is dropped if its variance is below this, among standardised columns.
_DEPENDENT = 1e-10
#: Columns are copied for this many entries at a time.
_ENTRIES = 2**20


class Scaling(NamedTuple):
    """The solver sees X divided by `scale`; or else X times `basis`, which is block diagonal."""

    scale: np.ndarray
    basis: Any = None
    #: From coefficients back to variables; and the rank of each group.
    inverse: Any = None
    ranks: Any = None

    def source(self, sample: Sample) -> Source:
        if self.basis is not None:
            return Source.of((sample.on_host() @ self.basis).astype(self.scale.dtype, copy=False))
        is_plain = (self.scale == 1).all()
        return sample.source if is_plain else dataclasses.replace(sample.source, scale=self.scale)

    def coefficients(self, xs: np.ndarray) -> np.ndarray:
        """In the caller's units, a row each."""
        if self.basis is None:
            return xs / self.scale
        return np.asarray(xs @ self.basis.T, xs.dtype)

    def variables(self, coefs: np.ndarray) -> np.ndarray:
        return coefs * self.scale if self.basis is None else coefs @ self.inverse.T


def standardised(sample: Sample, precision: str) -> Scaling:
    """The solver centres, and does so without filling a sparse matrix."""
    return Scaling(ops.nonzero_or_one(sample.spreads().astype(precision)))


def orthonormal(sample: Sample, labels: np.ndarray, is_centred: bool, precision: str) -> Scaling:
    """Each group's columns become uncorrelated, with variance one; those left over become zero."""
    X, shares = sample.on_host(), sample.on_all_rows().shares
    X = scipy.sparse.csc_array(X, dtype=np.float64) if scipy.sparse.issparse(X) else X
    order = np.argsort(labels, kind="stable")
    _, firsts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    parts, ranks = [], np.empty(len(sizes), np.int64)
    for size in np.unique(sizes):  # groups of one size are done together
        groups = order[firsts[sizes == size, None] + np.arange(size)]
        bases, inverses = _whitening(_moments(X, groups, shares, is_centred))
        ranks[sizes == size] = np.count_nonzero(bases.any(axis=1), axis=1)
        places = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
        parts.append([v.ravel() for v in (bases, inverses, *places)])
    *entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    basis, inverse = (scipy.sparse.csr_array((v, (rows, columns))) for v in entries)
    return Scaling(np.ones(len(labels), precision), basis, inverse, ranks)


def _moments(X: Any, groups: np.ndarray, shares: np.ndarray, is_centred: bool) -> np.ndarray:
    """The covariances within each row of `groups`."""
    (count, size), is_sparse = groups.shape, scipy.sparse.issparse(X)
    found, is_dense = np.empty((count, size, size)), np.ones(count, bool)
    if is_sparse:  # only a column that is mostly filled can lose digits to its mean
        is_dense = (shares @ (X[:, groups.ravel()] != 0) > 0.5).reshape(count, size).any(axis=1)
        found[~is_dense] = _sparse_moments(
            X[:, groups[~is_dense].ravel()], size, shares, is_centred
        )
    dense, height = np.flatnonzero(is_dense), max(1, _ENTRIES // (size * len(shares)))
    for some in np.split(dense, np.arange(height, len(dense), height)) if len(dense) else ():
        columns = X[:, groups[some].ravel()]
        columns = (columns.toarray() if is_sparse else columns).astype(np.float64)
        if is_centred:
            columns -= columns[shares.argmax()].copy()  # so that a constant column is exactly zero
            columns -= shares @ columns
        columns = columns.T.reshape(len(some), size, -1)
        found[some] = (columns * shares) @ columns.mT
    return found


def _sparse_moments(X: Any, size: int, shares: np.ndarray, is_centred: bool) -> np.ndarray:
    """Each group gets rows of its own, so that one product holds no pair of two groups."""
    found, entries = np.zeros((X.shape[1] // size, size, size)), X.tocoo()
    keys = entries.col.astype(np.int64) // size * len(shares) + entries.row
    distinct, rows = np.unique(keys, return_inverse=True)
    values = entries.data * np.sqrt(shares[entries.row])
    apart = scipy.sparse.csc_array((values, (rows, entries.col)), (len(distinct), X.shape[1]))
    products = (apart.T @ apart).tocoo()
    found[products.row // size, products.row % size, products.col % size] = products.data
    means = (shares @ X * is_centred).reshape(-1, size)
    return found - means[:, :, None] * means[:, None, :]


def _whitening(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each group: the basis, and its inverse."""
    spreads = ops.nonzero_or_one(np.sqrt(moments.diagonal(axis1=1, axis2=2)))[:, :, None]
    variances, directions = np.linalg.eigh(moments / (spreads * spreads.mT))
    roots = np.sqrt(np.where(variances > _DEPENDENT, variances, 0.0))[:, None, :]
    bases = directions / spreads * (roots > 0) / ops.nonzero_or_one(roots)
    return bases, (directions * spreads * roots).mT
