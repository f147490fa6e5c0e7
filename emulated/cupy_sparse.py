"""CuPy's compressed sparse matrices over SciPy's. Like cuSPARSE, they read bare pointers."""

import numpy as np
import scipy.sparse

from .cupy_arrays import asarray, hollow, ndarray, needing, taped
from .ledger import DEVICE


def _through_pointer(array):
    """What a library sees that is given the address of `array` and knows no strides."""
    return np.lib.stride_tricks.as_strided(array._host, strides=(array.itemsize,))


class spmatrix:
    def __init__(self, given, shape=None):
        if scipy.sparse.issparse(given):
            given = given.asformat(self.format)
            parts = (given.data, given.indices.astype(np.int32), given.indptr.astype(np.int32))
            given, shape = tuple(map(asarray, parts)), given.shape
        else:
            DEVICE.read(8)  # CuPy checks the two ends of `indptr`
        self._hold(given, shape)

    def _hold(self, parts, shape):
        (self.data, self.indices, self.indptr), self.shape = parts, tuple(shape)
        assert all(isinstance(part, ndarray) for part in parts)
        assert self.data.dtype.kind in "fc"
        return self

    @classmethod
    def _from_parts(cls, parts, shape):
        """CuPy's own operations check nothing."""
        return object.__new__(cls)._hold(parts, shape)

    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)
    has_canonical_format = property(taped(lambda self: self._scipy().has_canonical_format))

    @property
    def _parts(self):
        return self.data, self.indices, self.indptr

    def _scipy(self):
        kind = getattr(scipy.sparse, f"{self.format}_matrix")
        return kind(tuple(map(_through_pointer, self._parts)), shape=self.shape)

    def hollow(self):
        return self._from_parts(hollow(self._parts), self.shape)

    @taped
    def _apply(self, name, function, *others):
        with DEVICE.working():
            result = needing("cusparse", function)(self._scipy())
        if scipy.sparse.issparse(result):
            parts = (result.data, result.indices.astype(np.int32), result.indptr.astype(np.int32))
            kind = csr_matrix if result.format == "csr" else csc_matrix
            result = kind._from_parts(
                tuple(ndarray(np.array(part)) for part in parts), result.shape
            )
        else:
            result = ndarray(result)
        moved = (part for one in (self, result, *others) for part in getattr(one, "_parts", [one]))
        size = sum(part.nbytes for part in moved)
        if name == "spmv":  # each entry picks one of the vector's, or adds to one of the result's
            size += self.data.nbytes * (1 if self.format == "csr" else 2)
            name += "" if self.format == "csr" else " by columns"
        DEVICE.operation(name, size)
        return result

    @property
    def T(self):
        kind = csc_matrix if self.format == "csr" else csr_matrix
        return kind._from_parts(self._parts, self.shape[::-1])

    @taped
    def get(self):
        DEVICE.read(sum(part.nbytes for part in self._parts))
        return self._scipy().copy()

    def astype(self, dtype):
        return self._from_parts((self.data.astype(dtype), self.indices, self.indptr), self.shape)

    def copy(self):
        return self._apply("copy", lambda own: own.copy())

    def tocsc(self, copy=False):
        return self if self.format == "csc" else self._apply("tocsc", lambda own: own.tocsc())

    def tocsr(self, copy=False):
        return self if self.format == "csr" else self._apply("tocsr", lambda own: own.tocsr())

    def toarray(self):
        return self._apply("toarray", lambda own: own.toarray())

    def sum_duplicates(self):
        summed = self._apply("sum_duplicates", lambda own: own.tocoo().asformat(self.format))
        self.data, self.indices, self.indptr = summed._parts

    @taped
    def __getitem__(self, key):
        DEVICE.read(8)  # the number of entries in the result
        key = tuple(k._host if isinstance(k, ndarray) else k for k in key)
        return self._apply("sparse index", lambda own: own[key])

    def __matmul__(self, other):
        if isinstance(other, spmatrix):
            return self._apply("spgemm", lambda own: own @ other._scipy(), other)
        return self._apply("spmv", lambda own: own @ other._host, other)


class csr_matrix(spmatrix):
    __module__, format = "cupyx.scipy.sparse", "csr"


class csc_matrix(spmatrix):
    __module__, format = "cupyx.scipy.sparse", "csc"
