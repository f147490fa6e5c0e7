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
    X = X.tocsc() if scipy.sparse.issparse(X) else X
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
    bases, inverses = zip(*(_of_group(X[:, g], shares, is_centred) for g in groups), strict=True)
    rows = np.concatenate([np.repeat(group, len(group)) for group in groups])
    columns = np.concatenate([np.tile(group, len(group)) for group in groups])
    basis, inverse = (
        scipy.sparse.csr_array((np.concatenate(blocks, axis=None), (rows, columns)))
        for blocks in (bases, inverses)
    )
    ranks = np.array([np.count_nonzero(block.any(axis=0)) for block in bases])
    return Scaling(np.ones(len(labels), precision), basis, inverse, ranks)


def _of_group(columns: Any, shares: np.ndarray, is_centred: bool) -> tuple[np.ndarray, np.ndarray]:
    columns = (columns.toarray() if scipy.sparse.issparse(columns) else columns).astype(np.float64)
    if is_centred:
        columns -= columns[shares.argmax()].copy()  # so that a constant column is exactly zero
        columns -= shares @ columns
    moments = columns.T @ (columns * shares[:, None])
    spreads = ops.nonzero_or_one(np.sqrt(moments.diagonal()))
    variances, directions = np.linalg.eigh(moments / np.outer(spreads, spreads))
    roots = np.sqrt(np.where(variances > _DEPENDENT, variances, 0.0))
    basis = directions / spreads[:, None] * (roots > 0) / ops.nonzero_or_one(roots)
    return basis, (directions * spreads[:, None] * roots).T
