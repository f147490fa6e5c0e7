"""MATLAB's files, in every version. The fields of a struct are named like `Problem.A`."""

import contextlib
import inspect
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ..._arrays import HOST, memory
from ..messages import need
from .staging import File

#: For SciPy's readers. From 1.15 they take this, and from 1.18 they warn without it.
AS_SPARSE_ARRAYS = (
    {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}
)
_SIZES = {"double": 8, "single": 4, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
#: In versions 5 to 7: the length of the header, and the type of a compressed element.
_HEADER, _COMPRESSED = 128, 15
#: A variable's name, shape and class are within this many bytes.
_DESCRIPTION = 2**12


class Variable(NamedTuple):
    shape: tuple[int, ...]
    size: int  #: the bytes that loading it takes
    load: Callable[[], Any]

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1 or (len(self.shape) == 2 and 1 in self.shape)


def matlab(file: File) -> dict[str, Variable]:
    start = file.start(_HEADER)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return _version_7_3(file)
    if start.startswith(b"#"):
        raise ValueError("it is Octave's text format; save it with `save -v7 name.mat A b`.")
    listed: Any = (
        _listed(file, start)
        if start.startswith(b"MATLAB")
        else ((*v, 0) for v in scipy.io.whosmat(file.path, appendmat=False))
    )
    found = {}
    for name, shape, kind, size in listed:

        def load(name: str = name) -> Any:
            options = {"appendmat": False, "variable_names": [name], **AS_SPARSE_ARRAYS}
            return scipy.io.loadmat(file.path, **options)[name]

        if kind in _SIZES:
            found[name] = Variable(
                shape, max(size, math.prod(map(int, shape)) * _SIZES[kind]), load
            )
        elif kind == "struct" and shape == (1, 1):
            memory.require(HOST, size, f"{name} in {file}")
            found |= _fields(name, load())
    return found


def _listed(file: File, header: bytes) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, class, and bytes once it is unpacked.

    SciPy lists them one at a time: it fails on an object, and passes over one that is cut short.
    """
    tag, end = struct.Struct("<II" if header[126:] == b"IM" else ">II"), file.path.stat().st_size
    with file.path.open("rb") as stream:
        place = _HEADER
        while place + tag.size <= end:
            stream.seek(place)
            kind, size = tag.unpack_from(first := stream.read(_DESCRIPTION))
            first = first[: tag.size + size]
            if (place := place + tag.size + size) > end:
                break
            if kind == _COMPRESSED:
                first = zlib.decompressobj().decompress(first[tag.size :], _DESCRIPTION)
                _, size = tag.unpack_from(first)
            with contextlib.suppress(TypeError):  # a string, a table or the like
                yield *scipy.io.whosmat(io.BytesIO(header + first))[0], size
    if place != end:
        raise ValueError("the file is cut short; copy or save it again.")


def _fields(name: str, value: Any) -> dict[str, Variable]:
    if type(value) is not np.ndarray and not scipy.sparse.issparse(value):
        return {}  # an object
    if value.dtype.names is None:
        is_numeric = value.dtype.kind in "biufc"
        return {name: Variable(value.shape, 0, lambda: value)} if is_numeric else {}
    parts = (_fields(f"{name}.{k}", value[k].item()) for k in value.dtype.names if value.size == 1)
    return {key: variable for part in parts for key, variable in part.items()}


def _version_7_3(file: File) -> dict[str, Variable]:
    """It is HDF5, with each array transposed."""
    h5py, found = need("h5py", "Reading MATLAB 7.3 files"), {}

    def numbers(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("its data lie in other files, which are never opened.")
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def load(path: str) -> Any:
        with h5py.File(file.path, "r") as root:
            if isinstance(item := root[path], h5py.Dataset):
                return numbers(item).T
            empty = np.zeros(0)
            parts = [numbers(item[k]).ravel() if k in item else empty for k in ("data", "ir", "jc")]
            shape = (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
            indices = (np.asarray(part, np.int64) for part in parts[1:])
            return scipy.sparse.csc_array((parts[0], *indices), shape=shape)

    def visit(path: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in _SIZES or path.startswith("#") or "MATLAB_empty" in item.attrs:
            return
        if isinstance(item, h5py.Dataset):
            shape, size = item.shape[::-1], math.prod(item.shape) * item.dtype.itemsize
        else:
            shape = (int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1)
            size = sum(math.prod(part.shape) * part.dtype.itemsize for part in item.values())
        found[path.replace("/", ".")] = Variable(shape, size, lambda: load(path))

    with h5py.File(file.path, "r") as root:
        root.visititems(visit)
    if not found:
        raise ValueError("it is HDF5 with no MATLAB array in it; save it with -v7 or -v7.3.")
    return found
