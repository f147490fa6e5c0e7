"""Reading A and b from files. Nothing is unpickled, and declared sizes are checked first."""

import contextlib
import math
import pathlib
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from .._arrays import memory
from .._arrays.place import Place
from .common import note
from .tables import read_table

_USUAL_NAMES = {"A": ("a", "x"), "b": ("b", "y")}
_SPARSE_KEYS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}
_BYTES_PER_LINE = 64  # what the solver's vectors take for each row and column
_MATLAB_SIZES = {"double": 8, "single": 4, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Variable(NamedTuple):
    shape: tuple[int, ...]
    size: int  #: the bytes that loading it takes
    load: Callable[[], Any]

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1 or (len(self.shape) == 2 and 1 in self.shape)


@contextlib.contextmanager
def _reading(path: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB 7.3 (HDF5) file; save it with '-v7'.") from None
    except Exception as error:  # parsers fail in many ways on a damaged file
        raise ValueError(f"{path} cannot be read: {error or type(error).__name__}") from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load_npy(file: Any, dtype: np.dtype, **keywords: Any) -> Any:
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save plain numbers.")
    return np.load(file, allow_pickle=False, **keywords)


def _npy(path: pathlib.Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        declared, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - file.tell()
    if declared > present and not dtype.hasobject:
        sizes = memory.size_text(declared), memory.size_text(present)
        raise ValueError("it declares {} of data but holds {}.".format(*sizes))
    return {"": Variable(shape, 0, lambda: _load_npy(path, dtype, mmap_mode="r"))}


def _npz(path: pathlib.Path) -> dict[str, Variable]:
    def member(name: str, dtype: np.dtype) -> Callable[[], Any]:
        def load() -> Any:
            with zipfile.ZipFile(path) as archive, archive.open(name) as file:
                return _load_npy(file, dtype)

        return load

    found = {}
    with zipfile.ZipFile(path) as archive:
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
            shape, size, lambda: scipy.sparse.load_npz(path)
        )
    return found


def _mat(path: pathlib.Path) -> dict[str, Variable]:
    def member(name: str) -> Callable[[], Any]:
        return lambda: scipy.io.loadmat(path, variable_names=[name])[name]

    return {
        name: Variable(shape, math.prod(map(int, shape)) * _MATLAB_SIZES[kind], member(name))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind in _MATLAB_SIZES
    }


def _matrix_market(path: pathlib.Path) -> dict[str, Variable]:
    rows, columns, entries, layout, _, _ = scipy.io.mminfo(path)
    size = 8 * rows * columns if layout == "array" else 16 * entries
    return {"": Variable((rows, columns), size, lambda: scipy.io.mmread(path))}


_BY_MAGIC = {b"\x93NUMPY": _npy, b"MATLAB ": _mat, b"%%MatrixMarket": _matrix_market}
_BY_SUFFIX = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".mtx": _matrix_market}


def _variables(path: pathlib.Path) -> dict[str, Variable] | None:
    """What a file holds, not yet loaded; None for delimited text."""
    with path.open("rb") as file:
        start = file.read(16)
    if start[:1] == b"\x80" or path.suffix.lower() in (".pkl", ".pickle", ".pt", ".joblib"):
        raise ValueError(f"{path} is a pickle, which is never loaded; save .npy or .npz instead.")
    suffix = pathlib.Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    reader = next((r for m, r in _BY_MAGIC.items() if start.startswith(m)), _BY_SUFFIX.get(suffix))
    with _reading(path):
        return reader(path) if reader else None


def _pick(path: pathlib.Path, found: dict[str, Variable], role: str, wanted: str | None) -> Any:
    if "" in found or wanted is not None:
        names = [name for name in found if name in ("", wanted)]
    else:
        fitting = [
            name
            for name, v in found.items()
            if v.is_vector == (role == "b") and math.prod(v.shape) > 1
        ]
        usual = ([name for name in found if name.lower() == usual] for usual in _USUAL_NAMES[role])
        names = [role] if role in found else next(filter(None, usual), fitting)
    if len(names) != 1:
        held = ", ".join(f"{name} {tuple(map(int, v.shape))}" for name, v in found.items())
        problem = (
            f"has no variable {wanted!r}" if wanted else f"does not say which variable is {role}"
        )
        raise ValueError(
            f"{path} {problem}; it holds {held or 'no numbers'}. Pass --{role.lower()}-name."
        )
    variable = found[names[0]]
    size = variable.size + _BYTES_PER_LINE * sum(map(int, variable.shape))
    memory.require(Place(), size, f"{role} in {path}, of shape {tuple(map(int, variable.shape))},")
    with _reading(path):
        value = variable.load()
        if hasattr(value, "check_format"):  # an index out of range would be read as it stands
            value.check_format(full_check=True)
    return value


def _vector(value: Any) -> Any:
    """MATLAB and text files hold a vector as one row or one column."""
    if len(value.shape) == 1 or (len(value.shape) == 2 and 1 in value.shape):
        return np.ravel(value.toarray() if scipy.sparse.issparse(value) else value)
    return value


def _read(path: pathlib.Path, role: str, wanted: str | None, options: Any) -> Any:
    if (found := _variables(path)) is not None:
        return _pick(path, found, role, wanted)
    if role == "b" and wanted is not None:
        return read_table(path, options, wanted, alone=True).target
    values = read_table(path, options).values
    if role == "b" and values.shape[1] == 2 and values.shape[0] > 1:
        raise ValueError(
            f"{path} has two columns, but b needs one; pass --b-name, or --decimal , if its "
            "commas are decimal marks."
        )
    return values


def read_problem(first: pathlib.Path, second: pathlib.Path | None, options: Any) -> tuple[Any, Any]:
    if second is None and (found := _variables(first)) is None:
        table = read_table(first, options, options.b_name)
        if table.target is not None:
            return table.values, table.target
        usual = [j for j, name in enumerate(table.names) if name.lower() in _USUAL_NAMES["b"]]
        j = usual[0] if len(usual) == 1 else len(table.names) - 1
        note(f"b is taken from {first}, {table.names[j]!r}; --b-name or a second file overrides.")
        return np.delete(table.values, j, axis=1), table.values[:, j]
    if second is None and found is not None and len(found) == 1:
        raise ValueError(f"{first} holds a single array; name the file with b after it.")
    A = _read(first, "A", options.a_name, options)
    return A, _vector(_read(second or first, "b", options.b_name, options))
