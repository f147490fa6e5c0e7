"""Small array operations: a native fast path over one portable version."""

import functools
import importlib
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from .tracing import SYMBOLIC, Symbol

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any

_NUMPY, _FLOAT64 = (np.ndarray, np.generic), np.dtype(np.float64)
_ON_HOST = (float, int, *_NUMPY)
#: OpenBLAS wakes its threads for a longer inner product. They then spin, and slow a user's function
#: threefold if it calls SciPy, which has a BLAS of its own.
_ONE_THREAD = 10_000


class _NumPy:
    """NumPy 2 follows the standard by itself. Its reductions are called without their wrappers,
    which outlast them on a short vector.
    """

    def __init__(self) -> None:
        ufuncs = {"sum": np.add, "max": np.maximum, "min": np.minimum, "any": np.logical_or}
        for name, ufunc in ufuncs.items():
            setattr(self, name, functools.partial(ufunc.reduce, axis=None))

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(np, name))


NUMPY: Namespace = _NumPy()


def namespace(x: Array) -> Namespace:
    if isinstance(x, _NUMPY):
        return NUMPY
    return SYMBOLIC if isinstance(x, Symbol) else compat.array_namespace(x)


def library(x: object) -> str:
    """The name of the array library that `x` belongs to; "numpy" for lists, tables and so on."""
    if isinstance(x, _NUMPY):
        return "numpy"
    root = type(x).__module__.split(".")[0]
    if compat.is_torch_array(x):
        return "torch"
    if root in ("cupy", "cupyx"):
        return "cupy"
    return root if root == "array_api_strict" else "numpy"


def device(x: Array) -> Any:
    return "cpu" if isinstance(x, _NUMPY) else compat.device(x)


def is_complex(x: Array) -> bool:
    return x.dtype.kind == "c" if isinstance(x, _NUMPY) else "complex" in precision(x.dtype)


def _name(dtype: DType) -> str:
    return np.dtype(dtype).name if isinstance(dtype, type) else str(dtype).rpartition(".")[2]


_precision = functools.cache(lambda dtype: dtype.name)  # NumPy takes microseconds to spell it


def precision(dtype: DType) -> str:
    """The bare name of a dtype of any library, such as "float32"."""
    return _precision(dtype) if isinstance(dtype, np.dtype) else _name(dtype)


def epsilon(dtype: DType) -> float:
    return 2.0**-23 if precision(dtype) in ("float32", "complex64") else 2.0**-52


def is_single(x: Array) -> bool:
    return x.dtype is not _FLOAT64 and precision(x.dtype) in ("float32", "complex64")


def real_dtype(x: Array) -> DType:
    return getattr(namespace(x), "float32" if is_single(x) else "float64")


def single(x: Array) -> DType:
    """The 32-bit dtype of the same kind as `x`."""
    return getattr(namespace(x), "complex64" if is_complex(x) else "float32")


def widest(x: Array) -> DType:
    """The most precise dtype of the same kind as `x` that its device offers."""
    name, kind = "complex128" if is_complex(x) else "float64", library(x)
    if kind == "torch" and x.device.type == "mps":
        return x.dtype
    xp = namespace(x)
    if kind == "array_api_strict":
        return xp.__array_namespace_info__().dtypes(device=x.device).get(name, x.dtype)
    return getattr(xp, name)


def cast(x: Array, dtype: DType) -> Array:
    if x.dtype == dtype:
        return x
    return x.astype(dtype) if type(x) is np.ndarray else namespace(x).astype(x, dtype)


def widen(x: Array) -> Array:
    return x if x.dtype is _FLOAT64 else cast(x, widest(x))


def to_complex(x: Array) -> Array:
    return cast(x, getattr(namespace(x), "complex64" if is_single(x) else "complex128"))


def full(size: int, value: float, like: Array, dtype: DType = None) -> Array:
    dtype = like.dtype if dtype is None else dtype
    if type(like) is np.ndarray and value == 0:
        return np.zeros(size, dtype)
    return namespace(like).full((size,), value, dtype=dtype, device=device(like))


def empty(size: int, like: Array, dtype: DType = None) -> Array:
    dtype = like.dtype if dtype is None else dtype
    if type(like) is np.ndarray:
        return np.empty(size, dtype)
    return namespace(like).empty((size,), dtype=dtype, device=device(like))


def address(x: Array) -> int:
    """Of the first entry of an array on a GPU."""
    return int(x.data_ptr() if library(x) == "torch" else x.data.ptr)


def arange(size: int, like: Array) -> Array:
    return namespace(like).arange(size, device=device(like))


def copy(x: Array) -> Array:
    return x.copy("K") if type(x) is np.ndarray else namespace(x).astype(x, x.dtype, copy=True)


def packed(x: Array) -> Array:
    """`x` as one block of memory in row order; it is copied only if it is not one already."""
    if library(x) == "torch":
        return x.contiguous()
    return x if library(x) == "array_api_strict" or x.flags.c_contiguous else x.copy(order="C")


def at_least(x: Array, low: Any) -> Array:
    return x.clamp(min=low) if library(x) == "torch" else namespace(x).maximum(x, low)


def at_most(x: Array, high: Any) -> Array:
    return x.clamp(max=high) if library(x) == "torch" else namespace(x).minimum(x, high)


def nonzero_or_one(x: Array) -> Array:
    """`x` with its zeros replaced by one: a safe divisor."""
    return x + (x == 0 if isinstance(x, _NUMPY) else cast(x == 0, x.dtype))


def phase(x: Array) -> Array:
    """x/|x|, and 0 at 0: the sign of a real number, the phase of a complex one."""
    xp = namespace(x)
    if is_complex(x):
        return x / nonzero_or_one(xp.abs(x))
    if library(x) == "cupy":  # the compatibility wrapper takes three operations
        return importlib.import_module("cupy").sign(x)
    return x.sign() if library(x) == "torch" else xp.sign(x)


def soft_threshold(v: Array, threshold: Any, positive: bool = False) -> Array:
    if positive:
        return at_least(v - threshold, 0.0)
    if is_complex(v):
        return phase(v) * at_least(namespace(v).abs(v) - threshold, 0.0)
    return v - at_most(at_least(v, -threshold), threshold)


def conj(x: Array) -> Array:
    return namespace(x).conj(x) if is_complex(x) else x


def real(x: Array) -> Array:
    return namespace(x).real(x) if is_complex(x) else x


def interleaved(v: Array) -> Array:
    """A vector's real and imaginary parts in turn; a real one as it is."""
    if not is_complex(v):
        return v
    return packed(v.resolve_conj() if library(v) == "torch" else v).view(real_dtype(v))


def paired(v: Array) -> Array:
    """The complex vector that is `interleaved` to this."""
    return packed(v).view(getattr(namespace(v), "complex64" if is_single(v) else "complex128"))


def modulus_squared(x: Array) -> Array:
    return real(conj(x) * x) if is_complex(x) else x * x


def total(x: Array) -> Array:
    """The sum of all entries, as a 0-d array."""
    return np.add.reduce(x, None) if type(x) is np.ndarray else namespace(x).sum(x)


def inner(a: Array, b: Array) -> Array:
    """The real inner product of two vectors, as a 0-d array."""
    if type(a) is type(b) is np.ndarray and a.ndim == b.ndim == 1 and a.size > _ONE_THREAD:
        end = a.size - a.size % _ONE_THREAD
        parts = np.vecdot(a[:end].reshape(-1, _ONE_THREAD), b[:end].reshape(-1, _ONE_THREAD))
        return real(parts.sum() + np.vecdot(a[end:], b[end:]))
    return real(conj(a) @ b)


def times(x: Array, factor: Any) -> Array:
    """`x * factor`, where None stands for one."""
    return x if factor is None else x * factor


def take(x: Array, index: Array) -> Array:
    """`x[index]` along the first axis; None and plain numbers stand for every entry."""
    if x is None or isinstance(x, float):
        return x
    return namespace(x).take(x, index, axis=0) if library(x) == "array_api_strict" else x[index]


def take_rows(x: Array, index: slice | np.ndarray) -> Array:
    """By a slice, or by a vector on the host."""
    if isinstance(index, slice):
        return x[slice(*index.indices(x.shape[0])), ...]
    return take(x, namespace(x).asarray(index, device=device(x)))


def overwrite(fresh: Array, index: Array, values: Array) -> Array:
    """`fresh`, which nobody else holds, with `values` at the places `index`."""
    if library(fresh) != "array_api_strict":
        fresh[index] = values
        return fresh
    if index.shape[0] == 0:
        return fresh
    # The standard has no assignment by integer arrays, so look each place up instead.
    xp, places = namespace(fresh), arange(fresh.shape[0], fresh)
    order = xp.argsort(index)
    ordered = xp.take(index, order)
    nearest = xp.minimum(xp.searchsorted(ordered, places), index.shape[0] - 1)
    return xp.where(
        xp.take(ordered, nearest) == places, xp.take(xp.take(values, order), nearest), fresh
    )


def scatter(values: Array, index: Array, size: int) -> Array:
    """A vector of `size` zeros with `values` at the distinct places `index`."""
    return overwrite(full(size, 0, values), index, values)


def indices(mask: Array) -> Array:
    return (mask.nonzero() if type(mask) is np.ndarray else namespace(mask).nonzero(mask))[0]


def count(mask: Array) -> int:
    if library(mask) == "cupy":  # its own count, like its `any`, would compile for seconds
        return int(mask.astype("float64").sum())
    return int(namespace(mask).count_nonzero(mask))


def largest(scores: Array, k: int) -> Array:
    """The places of the `k` largest scores, in increasing order; ties go to the first."""
    xp = namespace(scores)
    if k >= scores.shape[0] or k == 0:
        return arange(min(k, scores.shape[0]), scores)
    if xp is NUMPY:
        pivot = np.partition(scores, -k)[-k]
        chosen = scores > pivot
        chosen[np.flatnonzero(scores == pivot)[: k - np.count_nonzero(chosen)]] = True
        return np.flatnonzero(chosen)
    return xp.sort(xp.argsort(-scores, stable=True)[:k])


def read(values: Sequence[Array]) -> list[float]:
    """Bring 0-d arrays to the host in one transfer; plain numbers pass through."""
    remote = [not isinstance(v, _ON_HOST) and library(v) in ("torch", "cupy") for v in values]
    if sum(remote) < 2:
        return list(map(float, values))
    arrays = list(itertools.compress(values, remote))
    fetched = iter(namespace(arrays[0]).stack(arrays).tolist())
    return [float(next(fetched) if far else v) for v, far in zip(values, remote, strict=True)]


def norm(x: Array) -> float:
    return math.sqrt(float(inner(x, x)))


def max_abs(x: Array) -> float:
    xp = namespace(x)
    if xp is NUMPY and x.dtype.kind == "f":  # two reads are quicker than one new array
        return max(float(xp.max(x)), -float(xp.min(x)))
    return float(xp.max(xp.abs(x)))
