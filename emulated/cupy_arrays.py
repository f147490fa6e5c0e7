"""CuPy's arrays over NumPy's, as strict as CuPy.

They refuse to mix with host arrays, reduce to 0-d arrays, and start as NaN when `empty`.
"""

import operator
import sys
import types

import numpy as np

from .ledger import DEVICE

#: Any other new array is row-major in CuPy, where NumPy would follow its inputs.
_KEEP_THE_ORDER = {"astype", "copy", "zeros", "zeros_like", "ones", "full"}


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = getattr(device, "id", device) or 0

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def synchronize(self):
        DEVICE.read()


def _owner(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _unwrap(value, found):
    if isinstance(value, ndarray):
        found.append(value._host)
        return value._host
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(item, found) for item in value)
    if isinstance(value, np.ndarray) or type(value).__module__.startswith("torch"):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def _wrap(value, found):
    if isinstance(value, tuple | list):
        return tuple(_wrap(item, found) for item in value)
    if isinstance(value, np.ndarray | np.generic | int | float):
        found.append(np.asarray(value))
        return ndarray(found[-1])
    return value


def _inner(a, b, product):
    return round((a.size * b.size / max(product.size, 1)) ** 0.5)


class _Hollow:
    """All of an array but its entries."""

    def __init__(self, host):
        for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides"):
            setattr(self, name, getattr(host, name))
        orders = {name: getattr(host.flags, name) for name in ("c_contiguous", "f_contiguous")}
        self.flags = types.SimpleNamespace(**orders)
        self.ctypes = types.SimpleNamespace(data=host.ctypes.data)

    def __len__(self):
        return self.shape[0]


def hollow(answer):
    if isinstance(answer, tuple):
        return tuple(map(hollow, answer))
    if isinstance(answer, np.ndarray):
        return answer.copy("K")  # the host may write into what it has read
    if not isinstance(answer, ndarray):
        return answer.hollow() if hasattr(answer, "hollow") else answer
    empty = object.__new__(ndarray)
    empty._host = _Hollow(answer._host)
    return empty


def taped(function):
    return DEVICE.taped(function, hollow)


def on_device(function, name=None, reads_input=True):
    """`function` of NumPy arrays as one device operation; none if it returns a view."""
    name = name or function.__name__

    def call(*given, **keywords):
        inputs, outputs = [], []
        with DEVICE.working():
            keywords = {key: _unwrap(value, inputs) for key, value in keywords.items()}
            result = function(*_unwrap(given, inputs), **keywords)
            if name not in _KEEP_THE_ORDER and getattr(result, "ndim", 0) > 1:
                is_view = any(_owner(result) is _owner(array) for array in inputs)
                result = result if is_view else np.ascontiguousarray(result)
            result = _wrap(result, outputs)
        if name == "matmul":
            DEVICE.product(outputs[0].size, _inner(*inputs, outputs[0]), outputs[0].dtype)
        owners = {id(_owner(array)) for array in inputs}
        if fresh := [array for array in outputs if id(_owner(array)) not in owners]:
            DEVICE.operation(
                name, sum(a.nbytes for a in fresh + (inputs if reads_input else fresh))
            )
        return result

    call.__name__ = name
    return taped(call)


def needing(library, function):
    """CuPy loads each CUDA library on its first use."""

    def call(*given, **keywords):
        if library in DEVICE.missing_libraries:
            raise ImportError(f"lib{library}.so: cannot open shared object file")
        return function(*given, **keywords)

    return call


def _is_mask(key):
    keys = key if isinstance(key, tuple) else (key,)
    return any(isinstance(k, ndarray) and k.dtype == bool for k in keys)


class ndarray:
    __module__ = "cupy"
    __array_priority__ = 100
    __array_ufunc__ = None
    __hash__ = None
    device = Device()

    def __init__(self, host):
        self._host = host
        if not DEVICE.allocate(owner := _owner(host), owner.nbytes):
            raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes")

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __len__(self):
        return len(self._host)

    @taped
    def __getitem__(self, key):
        if _is_mask(key):
            DEVICE.read(8)  # the size of the result
        key = key if isinstance(key, tuple) else (key,)
        return _index(self, key if Ellipsis in map(_plain, key) else (*key, ...))

    @taped
    def __setitem__(self, key, value):
        given = []
        with DEVICE.working():
            key, value = _unwrap(key, given), _unwrap(value, given)
            self._host[key] = value
            DEVICE.operation("assign", self._host[key].nbytes + sum(a.nbytes for a in given))

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._host.ctypes.data)

    @taped
    def get(self, stream=None, order="C", out=None, blocking=True):
        DEVICE.read(self.nbytes)
        with DEVICE.working():
            return self._host.copy(order)

    @taped
    def set(self, arr, stream=None):
        assert type(arr) is np.ndarray
        assert (arr.dtype, arr.shape) == (self.dtype, self.shape)
        assert self.flags.c_contiguous or self.flags.f_contiguous
        DEVICE.upload(arr.nbytes, is_pinned(arr))
        if stream is None:
            DEVICE.read()
        with DEVICE.working():
            self._host[...] = arr


def _plain(key):
    return None if isinstance(key, ndarray) else key


_index = on_device(operator.getitem, "index", reads_input=False)


def _read(convert):
    return lambda self: convert(self.get())


def _in_place(function):
    def update(self, other):
        given = [self._host, self._host]
        with DEVICE.working():
            function(self._host, _unwrap(other, given))
        DEVICE.operation(function.__name__, sum(array.nbytes for array in given))
        return self

    return taped(update)


def _reflected(function):
    return on_device(lambda a, b: function(b, a), function.__name__)


for _name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_host.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(on_device(operator.attrgetter(_name), _name)))
for _name in ("astype", "clip", "conj", "copy", "cumsum", "max", "ravel", "reshape", "sum", "view"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
for _name in ("abs", "neg", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _reflected(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _convert in (bool, int, float, complex):
    setattr(ndarray, f"__{_convert.__name__}__", _read(_convert))
ndarray.__matmul__ = needing("cublas", ndarray.__matmul__)
ndarray.item, ndarray.tolist = _read(np.ndarray.item), _read(np.ndarray.tolist)


_pinned = {}


def pinned(size):
    """The libraries keep such blocks, and hand them out again."""
    blocks = _pinned.setdefault(size, [])
    free = [block for block in blocks if sys.getrefcount(block) <= 3]
    if not free:
        blocks.append(np.ones(size, np.uint8))
    DEVICE.pinned_bytes = max(DEVICE.pinned_bytes, size * len(blocks))
    return (free or blocks)[-1]


def is_pinned(array):
    return any(np.may_share_memory(array, block) for blocks in _pinned.values() for block in blocks)


def poison(array):
    array[...] = np.nan if array.dtype.kind in "fc" else np.iinfo(array.dtype).max
    return array


@taped
def empty(shape, dtype=float, order="C"):
    with DEVICE.working():
        return ndarray(poison(np.empty(shape, dtype, order)))


@taped
def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, order=order or "K", copy=False)
    with DEVICE.working():
        host = np.array(a, dtype, order=order or "K")
    assert host.dtype.isnative
    # CuPy stages an upload in a pinned block of a power of two, which its pool then keeps.
    DEVICE.pinned_bytes = max(DEVICE.pinned_bytes, 1 << max(host.nbytes - 1, 0).bit_length())
    DEVICE.upload(host.nbytes)
    return ndarray(host)


@taped
def nonzero(a):
    DEVICE.read(8)  # the size of the result
    return on_device(np.nonzero)(a)
