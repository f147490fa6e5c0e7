"""From whatever the caller passed as A to an operator in the working place."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._arrays import (
    HOST,
    Array,
    Place,
    checks,
    labelled,
    linalg,
    memory,
    ops,
    sparse,
    to_numpy,
    working_on,
)
from .base import Operator
from .dense import Dense
from .matrix_free import MatrixFree
from .prepared import Prepared
from .sparse import Sparse
from .storage import Storage, in_memory, is_on_disk, is_sliceable
from .stored import SMALL, Stored
from .user_products import Products, Stacked, read_operator, stack

#: Up to this many entries, columns are scaled in a copy.
_COPIED = 2**22
#: A copy that only saves time is made if there is room for this many of it.
_ROOM_FOR_FLOATS = 3


@dataclasses.dataclass(frozen=True)
class Source:
    """The caller's matrix, checked for shape but not yet moved or converted."""

    data: Any
    kind: str
    home: Place
    #: Of the columns, if it came as a table.
    names: list[Any] | None = None
    #: What each column is divided by, if anything.
    scale: np.ndarray | None = None
    #: Its copies on GPUs and its `Storage`, if they are kept for later solves.
    uploads: dict[tuple[Place, str], Any] | None = None
    #: Whether any row that gets no weight is known to hold ordinary numbers; see `weightless.py`.
    has_no_fill: bool = False
    #: If the caller passed one.
    prepared: Prepared | None = None

    @classmethod
    def of(cls, A: Any, b: Any = None) -> "Source":
        """A matrix-free operator has no place of its own, and takes that of `b`."""
        if isinstance(A, Source):
            return A
        if isinstance(A, Prepared):
            return dataclasses.replace(cls.of(A._matrix, b), prepared=A)
        if sparse.is_sparse(A):
            source = cls(A, "sparse", Place.of(A))
        elif is_matrix_free(A):
            checks.matrix_shape("A", A.shape)
            home = _home_of_operator(A, b)
            with working_on(home):
                source = cls(read_operator(A, home), "matrix-free", home)
        elif is_sliceable(A) and math.prod(A.shape) > SMALL:
            source = cls(A, "dense", HOST)
        else:
            A = A[:, :] if is_sliceable(A) else A
            is_mapped = isinstance(A, np.memmap) and A.dtype.kind in "biuf"
            source = cls(
                A if is_mapped else checks.as_array("A", A),
                "dense",
                Place.of(A),
                labelled.column_names(A),
            )
        checks.matrix_shape("A", source.data.shape)
        return source.shared() if source.is_read_in_blocks else source

    def shared(self) -> "Source":
        """For several solves, which then share its uploads and its passes."""
        return self if self.uploads is not None else dataclasses.replace(self, uploads={})

    def stacked(self) -> "Source":
        """[Re A; Im A], for real unknowns."""
        if self.kind == "matrix-free":
            return dataclasses.replace(self, data=Stacked(self.data))
        if self.kind == "sparse":
            import scipy.sparse

            data = scipy.sparse.vstack([self.data.real, self.data.imag], "csc")
        else:
            data = stack(self.home.put(in_memory(self.data), self.dtype(None, True)))
        return Source(data, self.kind, self.home, self.names)

    def as_operator(self, dtype: str) -> "Source":
        products = Products(self.operator(self.home, dtype), dtype)
        return Source(products, "matrix-free", self.home, self.names)

    def as_array(self, dtype: str) -> "Source":
        """Of an operator, by a product for each row or for each column."""
        operator, (m, n) = MatrixFree(self.data, self.home.put(np.zeros(0), dtype)), self.shape
        units = self.home.put(np.eye(min(m, n)), dtype)
        matrix = operator.rmatmat(units) if m < n else operator.matmat(units).T
        return Source(matrix, "dense", self.home)

    def as_floats_if_they_fit(self) -> "Source":
        """For work that would read a matrix of another type in blocks very often."""
        if not self.is_read_in_blocks or self.is_on_disk or self.scale is not None:
            return self
        if self.home.is_cuda or not memory.has_room(self.home, _ROOM_FOR_FLOATS * 8 * self.entries):
            return self
        return dataclasses.replace(self, data=self.home.put(self.data, "float64"), uploads=None)

    def in_memory_if_it_fits(self) -> "Source":
        """The system then keeps all of a mapped file of floats, as it would an array."""
        if not isinstance(self.data, np.memmap) or self.precision not in ("float32", "float64"):
            return self
        fits = 2 * self.data.nbytes <= (memory.free_bytes(HOST) or 0)
        return dataclasses.replace(self, data=np.asarray(self.data)) if fits else self

    @property
    def is_on_disk(self) -> bool:
        return is_on_disk(self.data)

    @property
    def is_read_in_blocks(self) -> bool:
        """Whether it is large, and its products would need a converted copy, or it in memory."""
        if self.kind != "dense" or self.entries <= SMALL or "complex" in self.precision:
            return False
        is_native = self.precision in ("float32", "float64")
        return (
            self.is_on_disk or not is_native or (self.scale is not None and self.entries > _COPIED)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.data.shape[0]), int(self.data.shape[1])

    @property
    def is_complex_linear(self) -> bool:
        return self.kind != "matrix-free" or bool(self.data.is_complex_linear)

    @property
    def shape_of_input(self) -> tuple[int, ...]:
        """Of an operator's own argument, if that is no vector."""
        return self._own_shape("rmatvec")

    def _own_shape(self, product: str) -> tuple[int, ...]:
        own = self.data.shapes[product] if self.kind == "matrix-free" else ()
        return own if len(own) > 1 else ()

    def by_row(self, v: Any) -> Any:
        """Flat, if it has the shape of an operator's own output, whose order is then known."""
        return _flat(v, self._own_shape("matvec"))

    def by_column(self, v: Any) -> Any:
        return _flat(v, self.shape_of_input)

    @property
    def precision(self) -> str:
        """The name of the matrix's dtype, whatever its byte order."""
        return ops.precision(getattr(self.data, "dtype", None))

    def dtype(self, precision: str | None = None, is_complex: bool = False) -> str:
        """The name of the working dtype; by default, in the matrix's own precision."""
        own = "float32" if self.precision in ("float32", "complex64") else "float64"
        if is_complex or "complex" in self.precision:
            return "complex64" if (precision or own) == "float32" else "complex128"
        return precision or own

    @property
    def entries(self) -> int:
        m, n = self.shape
        if self.kind == "sparse":
            return int(self.data._nnz() if self.home.backend == "torch" else self.data.nnz)
        return m * n if self.kind == "dense" else m + n

    def size(self, dtype: str, place: Place) -> int:
        """The bytes that the matrix takes in `place`, in the named dtype."""
        size = np.dtype(dtype).itemsize
        size = sparse.bytes_per_entry(place.backend, size) if self.kind == "sparse" else size
        return self.entries * size

    def operator(self, place: Place, dtype: str) -> Operator:
        """The matrix in `place`; it is copied only to move, convert or make it contiguous."""
        if self.kind == "matrix-free":
            if place != self.home:
                raise ValueError(
                    f"A matrix-free A cannot be moved to {place.backend} on {place.device}; leave "
                    "device and backend out, and pass b in the library that the operator works in."
                )
            operator = MatrixFree(self.data, place.put(np.zeros(0), dtype))
            operator.check_adjoint()
            return operator
        is_real = self.kind == "dense" and "complex" not in dtype
        if is_real and (self.is_read_in_blocks or not self._fits(place, dtype)):
            return Stored(self.storage(place), place, dtype, self.scale)
        matrix = self._matrix(place, dtype)
        scale = None if self.scale is None else place.put(self.scale, dtype)
        if self.kind == "sparse" and scale is not None:
            divisors = scale[sparse.entry_columns(matrix)]
            return Sparse(sparse.map_entries(matrix, lambda values: values / divisors))
        if self.kind == "sparse":
            return Sparse(matrix)
        if scale is not None:
            memory.require(place, self.size(dtype, place), "the standardised A")
            matrix = ops.copy(matrix)  # CuPy's quotient would be row-major
            matrix /= scale
            return Dense(matrix)
        is_uploaded = place.is_cuda and self.home.device == "cpu" and self.precision == dtype
        return Dense(matrix, to_numpy(self.data) if is_uploaded else None)

    def _fits(self, place: Place, dtype: str) -> bool:
        """Whether a copy on a GPU would, if one is needed."""
        if not place.is_cuda or self.home.is_cuda or (place, dtype) in (self.uploads or ()):
            return True
        size = self.entries * np.dtype(dtype).itemsize
        return size <= SMALL or memory.has_room(place, size)

    def storage(self, place: Place) -> Storage:
        """On the GPU in its own type, if it fits there; else where it is."""
        kept = {} if self.uploads is None else self.uploads
        if (place, "stored") not in kept:
            data, is_torch_only = self.data, self.precision == "bfloat16"
            may_move = (
                place.is_cuda
                and not is_sliceable(data)
                and not (is_torch_only and place.backend != "torch")
            )
            if may_move and self._fits(place, "int16" if is_torch_only else self.precision):
                data = place.put(data) if is_torch_only else self._matrix(place, self.precision)
            kept[place, "stored"] = Storage(data)
        found: Storage = kept[place, "stored"]
        return found

    def _matrix(self, place: Place, dtype: str) -> Any:
        if self.uploads and (place, dtype) in self.uploads:
            return self.uploads[place, dtype]
        usable = self.kind == "dense" and linalg.is_contiguous(self.data)
        if not (usable and place.device == self.home.device and self.precision == dtype):
            forms = {
                "dtype='float32'": dtype in ("float64", "complex128"),
                "a sparse matrix": self.kind == "dense",
            }
            smaller = tuple(form for form, helps in forms.items() if helps)
            memory.require(place, self.size(dtype, place), "A", smaller)
        if self.kind == "sparse":
            matrix = sparse.by_column(self.data, place, dtype)
        else:
            matrix = place.put(in_memory(self.data), dtype)
            if not linalg.is_contiguous(matrix) or not _aligned(matrix):
                matrix = matrix.contiguous() if place.backend == "torch" else matrix.copy(order="K")
        if self.uploads is not None and place.is_cuda:
            self.uploads[place, dtype] = matrix
        return matrix


def _flat(v: Any, shape: tuple[int, ...]) -> Any:
    if not shape or tuple(getattr(v, "shape", ())) != shape:
        return v
    return ops.namespace(v := checks.as_array("An array", v)).reshape(v, (-1,))


def _home_of_operator(A: Any, b: Any) -> Place:
    """That of `b`. With none, an operator of torch's is known by its dtype."""
    if any(base.__module__.startswith("scipy.") for base in type(A).__mro__):
        return HOST
    if b is None and type(getattr(A, "dtype", None)).__module__ == "torch":
        return Place("torch", str(getattr(A, "device", "cpu")))
    return Place.of(b)


def is_matrix_free(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def _aligned(matrix: Array) -> bool:
    return not isinstance(matrix, np.ndarray) or bool(matrix.flags.aligned)


def require_finite(operator: Operator, sums: Array) -> None:
    """Refuse a matrix with a column sum that is not finite, and name the entry."""
    xp = ops.namespace(sums)
    bad = ops.indices(~xp.isfinite(sums))
    if bad.shape[0] == 0:
        return
    j = int(bad[0])
    column = to_numpy(operator.columns(bad[:1]).matvec(ops.full(1, 1, operator.model)))
    for i in np.flatnonzero(~np.isfinite(column))[:1]:
        raise ValueError(
            f"A must be finite, but A[{i}, {j}] is {column[i]}; remove or fill in such entries."
        )
    raise ValueError(
        f"Column {j} of A reaches {np.abs(column).max():.3g}, whose square overflows "
        f"{column.dtype}; rescale A."
    )
