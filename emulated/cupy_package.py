"""The modules of the stand-in for CuPy. They offer only names that the real CuPy has."""

import importlib.machinery
import types

import numpy as np

from . import cupy_arrays, cupy_sparse, kernels
from .cupy_arrays import Device, ndarray, needing, on_device, taped
from .ledger import DEVICE

_FUNCTIONS = """
abs all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax argmin argsort
concatenate conj cos cosh count_nonzero cumsum diagonal exp expm1 eye flip full imag invert
isfinite isnan left_shift log log1p matmul max maximum mean min minimum ones power real reshape
right_shift round searchsorted sign sin sinh sort sqrt stack sum tanh where zeros zeros_like
"""
_AS_THEY_ARE = """
bool_ complex128 complex64 complexfloating dtype float32 float64 floating generic int16 int32 int64
int8 intp issubdtype nan uint16 uint32 uint64 uint8
"""
MODULES = {}


class CUDARuntimeError(RuntimeError):
    pass


def _module(name, **members):
    module = MODULES[name] = types.ModuleType(name)
    module.__spec__ = importlib.machinery.ModuleSpec(name, None)
    vars(module).update(members, __path__=[])
    if "." in name:
        parent, _, own = name.rpartition(".")
        setattr(MODULES[parent], own, module)


def _device_count():
    if not DEVICE.seen_by_cupy or DEVICE.driver_version < 13000:
        raise CUDARuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
    return 1


@taped
def _gemv(transa, alpha, a, x, beta, y):
    assert a.dtype == x.dtype == y.dtype
    assert (x.flags.c_contiguous, y.flags.c_contiguous, beta) == (True, True, 0)
    assert a.flags.c_contiguous or a.flags.f_contiguous, "CuPy would copy the matrix"
    DEVICE.operation("gemv", a.nbytes + x.nbytes + y.nbytes)
    with DEVICE.working():
        y._host[:] = alpha * ({"N": a._host, "T": a._host.T}[transa] @ x._host)


class Stream:
    def __init__(self, ptr=None):
        self.ptr = id(self) if ptr is None else ptr

    def __enter__(self):
        self._before, DEVICE.current_stream = DEVICE.current_stream, self.ptr
        return self

    def __exit__(self, *error):
        DEVICE.current_stream = self._before

    def __eq__(self, other):
        return self.ptr == other.ptr

    def record(self):
        """Waiting for an upload is counted in its time."""
        return types.SimpleNamespace(synchronize=lambda: None)


class CompileException(Exception):
    pass


class RawModule:
    def __init__(self, *, code, options=(), name_expressions=()):
        code.encode("ascii")  # CuPy writes it to a file in the locale's encoding
        self._code, self._names = code, name_expressions

    def get_function(self, name):
        if DEVICE.is_too_old:
            raise CompileException("nvrtc: error: invalid value for --gpu-architecture (-arch)")
        if self._code.startswith('extern "C"'):
            return needing("nvrtc", lambda: None)()
        assert name in self._names
        kernel = needing("nvrtc", kernels.Kernel)(self._code, name)

        @taped
        @DEVICE.working()
        def launch(grid, block, args, *, shared_mem=0):
            # CuPy takes a Python number as NumPy does, whatever the kernel declares.
            assert all(isinstance(a, ndarray | np.generic | int | float) for a in args)
            given = [a._host if isinstance(a, ndarray) else np.array(a)[()] for a in args]
            kernel(*grid, *block, given)

        return launch


_compute_types = {}
_module(
    "cupy",
    **{name: on_device(getattr(np, name)) for name in _FUNCTIONS.split()},
    **{name: getattr(np, name) for name in _AS_THEY_ARE.split()},
    **{name: getattr(cupy_arrays, name) for name in ("ndarray", "asarray", "empty", "nonzero")},
    __version__="14.2.0",
    asnumpy=lambda a: a.get(),
    take=on_device(np.take, reads_input=False),
    RawModule=RawModule,
    get_default_memory_pool=lambda: types.SimpleNamespace(
        free_bytes=lambda: 0, free_all_blocks=lambda: None
    ),
)
_module("cupy.fft")
_module(
    "cupy.linalg",
    lstsq=None,
    **{name: on_device(getattr(np.linalg, name)) for name in ("eigvalsh", "qr", "svd")},
)
_module("cupy.cublas", gemv=needing("cublas", _gemv))
_module(
    "cupy.cuda",
    Device=Device,
    Stream=Stream,
    alloc_pinned_memory=cupy_arrays.pinned,
    get_current_stream=lambda: Stream(DEVICE.current_stream),
)
_module("cupy.cuda.device", Device=Device)
_module(
    "cupy.cuda.runtime",
    CUDARuntimeError=CUDARuntimeError,
    driverGetVersion=lambda: DEVICE.driver_version if DEVICE.seen_by_cupy else 0,
    getDevice=lambda: 0,
    getDeviceCount=_device_count,
    getDeviceProperties=lambda device: {
        "name": b"Emulated A100",
        "multiProcessorCount": kernels.MULTIPROCESSORS,
    },
    memGetInfo=taped(lambda: (DEVICE.capacity - DEVICE.held, DEVICE.capacity)),
)
_module("cupy._core")
_module(
    "cupy._core._routines_linalg",
    COMPUTE_TYPE_DEFAULT=1,
    get_compute_type=lambda dtype: _compute_types.get(dtype, 1),
    set_compute_type=_compute_types.__setitem__,
)
_module("cupyx")
_module("cupyx.scipy")
_module(
    "cupyx.scipy.sparse",
    csc_matrix=cupy_sparse.csc_matrix,
    csr_matrix=cupy_sparse.csr_matrix,
    issparse=lambda x: isinstance(x, cupy_sparse.spmatrix),
)
