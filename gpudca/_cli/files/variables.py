"""The named arrays of a file, not yet loaded. Nothing is unpickled, and each declares its size."""

import math
import re
import shutil
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._arrays import HOST, memory
from .matlab import AS_SPARSE_ARRAYS, Variable, matlab
from .sheets import is_workbook
from .staging import File, reading

_SPARSE_KEYS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}
_BYTES_PER_LINE = 64  # what the solver's vectors take for each row and column
#: A label and then index:value, after any comments and lines that have no entry.
_LIBSVM = re.compile(
    rb"(\xef\xbb\xbf)?(#.*\n|[-+.\deE]*\s*\n)*[-+.\deE]+\s+(qid:\d+\s+)?\d+:[-+.\deE]+(\s+\d+:|\s*(#|\n|$))"
)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load_npy(file: Any, dtype: np.dtype, **keywords: Any) -> Any:
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save plain numbers.")
    return np.load(file, allow_pickle=False, **keywords)


def _npy(path: File) -> dict[str, Variable]:
    with path.path.open("rb") as file:
        shape, dtype = _npy_header(file)
        declared = math.prod(shape) * dtype.itemsize
        present = path.path.stat().st_size - file.tell()
    if declared > present and not dtype.hasobject:
        sizes = memory.size_text(declared), memory.size_text(present)
        raise ValueError("it declares {} of data but holds {}.".format(*sizes))
    return {"": Variable(shape, 0, lambda: _load_npy(path.path, dtype, mmap_mode="r"))}


def _npz(path: File) -> dict[str, Variable]:
    def member(name: str, dtype: np.dtype) -> Callable[[], Any]:
        def load() -> Any:
            with zipfile.ZipFile(path.path) as archive, archive.open(name) as file:
                return _load_npy(file, dtype)

        return load

    found = {}
    with zipfile.ZipFile(path.path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as file:
                shape, dtype = _npy_header(file)
            found[name[:-4]] = Variable(
                shape, math.prod(shape) * dtype.itemsize, member(name, dtype)
            )
    if {"format", "shape", "data"} <= found.keys() and found["shape"].size <= 16:
        shape = tuple(int(size) for size in found["shape"].load())
        size = sum(found.pop(key).size for key in [*_SPARSE_KEYS, "_is_array"] if key in found)
        found["A" if len(shape) == 2 else "b"] = Variable(
            shape, size, lambda: scipy.sparse.load_npz(path.path)
        )
    return found


def _matrix_market(path: File) -> dict[str, Variable]:
    text = path.path
    if text.suffix != ".mtx":  # SciPy goes by the suffix
        text = path.scratch / "matrix.mtx"
        try:
            text.symlink_to(path.path.resolve())
        except OSError:  # Windows asks for a privilege
            shutil.copyfile(path.path, text)
    rows, columns, entries, layout, _, _ = scipy.io.mminfo(text)
    size = 8 * rows * columns if layout == "array" else 16 * entries
    return {"": Variable((rows, columns), size, lambda: scipy.io.mmread(text, **AS_SPARSE_ARRAYS))}


def is_libsvm(file: File) -> bool:
    return file.suffix in (".svm", ".libsvm", ".svmlight") or bool(_LIBSVM.match(file.start(4096)))


def libsvm_rows(file: File) -> tuple[Any, np.ndarray]:
    """A CSR matrix with each entry at its own index, and the labels."""
    from sklearn.datasets import load_svmlight_file

    memory.require(HOST, 4 * file.path.stat().st_size, f"reading {file}")  # 16 bytes for "1:1 "
    with reading(file), file.path.open("rb") as text:
        text.seek(3 * file.start().startswith(b"\xef\xbb\xbf"))
        features, labels = load_svmlight_file(text, zero_based=True)
    if not (len(labels) and np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError(f"{file} has no rows, or a value that is not a finite number; correct it.")
    return features, labels


def some_columns(X: Any, index: np.ndarray) -> Any:
    """Those of a rising `index`, with no array as long as a row."""
    places = np.minimum(np.searchsorted(index, X.indices), len(index) - 1)
    is_kept = index[places] == X.indices
    ends = np.r_[0, is_kept.cumsum()][X.indptr]
    return scipy.sparse.csr_array(
        (X.data[is_kept], places[is_kept], ends), (X.shape[0], len(index))
    )


def libsvm(file: File) -> dict[str, Variable]:
    """Its indices start at 1, unless one is 0."""
    X, labels = libsvm_rows(file)
    first = int(X.nnz and X.indices.all())
    features = scipy.sparse.csr_array(
        (X.data, X.indices - first, X.indptr), (len(labels), X.shape[1] - first)
    )
    return {
        "features": Variable(features.shape, 0, lambda: features),
        "labels": Variable(labels.shape, 0, lambda: labels),
    }


_BY_MAGIC = {b"\x93NUMPY": _npy, b"MATLAB ": matlab, b"%%MatrixMarket": _matrix_market}
_BY_MAGIC |= {b"PK\x03\x04": _npz, b"\x89HDF": matlab, b"# Created by Oct": matlab}
_BY_SUFFIX = {".npy": _npy, ".npz": _npz, ".mat": matlab, ".mtx": _matrix_market}


def variables(file: File) -> dict[str, Variable] | None:
    """None for a table."""
    start = file.start()
    if start[:1] == b"\x80" or file.suffix in (".pkl", ".pickle", ".pt", ".joblib"):
        raise ValueError(f"{file} is a pickle, which is never loaded; save .npy or .npz instead.")
    if is_workbook(file) or file.suffix in (".xlsx", ".ods"):
        return None
    reader: Any = next((r for m, r in _BY_MAGIC.items() if start.startswith(m)), None)
    reader = reader or _BY_SUFFIX.get(file.suffix) or (libsvm if is_libsvm(file) else None)
    if reader in (None, libsvm):
        return reader and libsvm(file)
    with reading(file):
        return reader(file)


def load(file: File, role: str, variable: Variable) -> Any:
    shape = tuple(map(int, variable.shape))
    size = variable.size + _BYTES_PER_LINE * sum(shape)
    memory.require(HOST, size, f"{role} in {file}, of shape {shape},")
    with reading(file):
        value = variable.load()
        if hasattr(value, "check_format"):  # an index out of range would be read as it stands
            value.check_format(full_check=True)
    return value
