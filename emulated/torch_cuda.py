"""A CUDA build of torch over the CPU build: marked tensors say that they are on the device.

As on a real one, they refuse to mix with host tensors or to become NumPy arrays.
"""

import contextlib
import ctypes
import json
import types
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from . import kernels
from .cupy_arrays import is_pinned, pinned, poison
from .cupy_package import Stream
from .ledger import DEVICE

_CUDA = torch.device("cuda:0")
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__complex__", "__index__"}
#: The host must learn the size of their results.
_SIZED_BY_DATA = {"nonzero", "coalesce", "to_sparse_csr", "to_sparse_coo", "unique"}
_GATHERS = {"__getitem__", "index_select"}
#: Address → the array that was last asked for it.
_addresses = {}


def _is_marked(value):
    return isinstance(value, torch.Tensor) and "_emulated" in vars(value)


def _parts(tensor):
    if tensor.layout == torch.strided:
        return [tensor]
    if tensor.layout == torch.sparse_coo:
        return [tensor._indices(), tensor._values()]
    if tensor.layout == torch.sparse_csr:
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]


def _size(tensors):
    return sum(part.nbytes for tensor in tensors for part in _parts(tensor))


def _storages(tensors):
    return {id(s): s for t in tensors for s in (part.untyped_storage() for part in _parts(t))}


def _mark(tensor):
    tensor._emulated = True
    for storage in _storages([tensor]).values():
        if not DEVICE.allocate(storage, storage.nbytes()):
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {_size([tensor])}")
    return tensor


def _is_cuda(device):
    return isinstance(device, str | torch.device) and str(device).startswith("cuda")


def _upload(size, non_blocking, from_pinned=False):
    DEVICE.upload(size, from_pinned)
    if not non_blocking:
        DEVICE.read()


def _move(tensor, *given, non_blocking=False, **keywords):
    """`Tensor.to`."""
    devices = [
        v for v in (*given, keywords.pop("device", None)) if isinstance(v, str | torch.device)
    ]
    to_cuda = _is_cuda(devices[0]) if devices else _is_marked(tensor)
    keywords["copy"] = keywords.get("copy", False) or to_cuda != _is_marked(tensor)
    moved = tensor.to(*(v for v in given if isinstance(v, torch.dtype)), **keywords)
    if not to_cuda:
        if _is_marked(tensor):
            DEVICE.read(_size([moved]))
        return moved
    if not _is_marked(tensor):
        _upload(_size([moved]), non_blocking)
    elif moved is not tensor:
        DEVICE.operation("to", _size([tensor, moved]))
    return _mark(moved)


def _compute(name, function, given, keywords, tensors):
    own = [tensor for tensor in tensors if _is_marked(tensor)]
    hosts = [tensor for tensor in tensors if tensor.ndim and not _is_marked(tensor)]
    if name == "copy_" and hosts and _is_marked(given[0]):
        _upload(_size(hosts), keywords.get("non_blocking"), is_pinned(hosts[0].numpy()))
        return function(*given, **keywords)
    is_graph = name == "grad"  # the engine's own operations leave their outputs unmarked
    if own and not is_graph and (hosts or any(isinstance(v, np.ndarray) for v in given)):
        raise RuntimeError(f"{name}: expected all tensors to be on the same device")
    result = function(*given, **keywords)
    outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
    if name in ("matmul", "__matmul__") and given[0].layout == torch.strided:
        DEVICE.product(result.numel(), given[0].shape[-1], result.dtype)
    known = _storages(own)
    fresh = [tensor for tensor in outputs if _storages([tensor]).keys() - known]
    masked = name == "__getitem__" and any(tensor.dtype == torch.bool for tensor in own[1:])
    if masked or (name in _SIZED_BY_DATA and fresh):
        DEVICE.read(8)
    if name == "empty":
        poison(result.numpy())
    elif not own and name in ("tensor", "as_tensor", "asarray"):
        result = outputs[0] = result.clone()
        _upload(_size(outputs), False)
    elif fresh or name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
        DEVICE.operation(name, _size(fresh + (fresh if name in _GATHERS else own)))
    for tensor in outputs:
        _mark(tensor)
    return result


def _hollow(answer):
    """Every question about a tensor is answered from the tape, so any marked one stands for it."""
    if type(answer) in (tuple, list):
        return type(answer)(map(_hollow, answer))
    if not _is_marked(answer):
        return answer.clone() if isinstance(answer, torch.Tensor) else answer
    stand_in = torch.empty(0)
    stand_in._emulated = True
    return stand_in


def _on_device(function, given, keywords):
    keywords, name = dict(keywords), function.__name__
    name = function.__self__.__name__ if name == "__get__" else name
    tensors = [v for v in tree_leaves((given, keywords)) if isinstance(v, torch.Tensor)]
    with DEVICE.working():
        if DEVICE.is_too_old:
            raise RuntimeError("CUDA error: no kernel image is available for execution")
        if name in ("to", "cpu"):
            return _move(*given, *(["cpu"] if name == "cpu" else []), **keywords)
        if _is_cuda(keywords.get("device")):
            keywords["device"] = "cpu"
        if name in ("device", "is_cuda"):
            return _CUDA if name == "device" else True
        if name in ("numpy", "__array__", "__dlpack__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "data_ptr":
            _addresses[function(*given)] = given[0].detach().numpy()
        if name in _READS:
            DEVICE.read(_size(tensors))
        return _compute(name, function, given, keywords, tensors)


def _needs_device(values):
    return any(
        _needs_device(v) if type(v) in (tuple, list) else _is_marked(v) or _is_cuda(v)
        for v in values
    )


class _Cuda(TorchFunctionMode):
    _call = staticmethod(DEVICE.taped(_on_device, _hollow))

    def __torch_function__(self, function, kinds, given=(), keywords=None):
        keywords = keywords or {}
        if _needs_device(given) or _needs_device(keywords.values()):
            return self._call(function, given, keywords)
        if keywords.get("pin_memory"):
            dtype = keywords["dtype"]
            return torch.from_numpy(pinned(given[0] * dtype.itemsize)).view(dtype)
        return function(*given, **keywords)


class _Bindings:
    """NVRTC and the driver, as `cuda.bindings` offers them. A "cubin" here is its source."""

    def __init__(self):
        from cuda.bindings import driver, nvrtc

        self.driver, self.nvrtc, self.has_context = driver, nvrtc, False

    def replacements(self):
        compiled, ran = self.nvrtc.nvrtcResult.NVRTC_SUCCESS, self.driver.CUresult.CUDA_SUCCESS

        def cubin(program):
            return json.dumps(program).encode()

        def get_cubin(program, buffer):
            ctypes.memmove(buffer, cubin(program), len(buffer))
            return (compiled,)

        def set_context(context):
            self.has_context = True
            return (ran,)

        def load(image):
            assert self.has_context
            return ran, json.loads(bytes(image))

        def get_function(module, name):
            assert name.decode() == module[1]
            return ran, kernels.Kernel(*module)

        @DEVICE.taped
        @DEVICE.working()
        def launch(kernel, blocks, gy, gz, threads, by, bz, shared, stream, table, extra):
            assert (gy, gz, by, bz, shared, extra) == (1, 1, 1, 1, 0, 0)
            assert int(stream) == DEVICE.current_stream
            cells = (ctypes.c_void_p * len(kernel.parameters)).from_address(table)
            arguments = []
            for cell, (dtype, kind) in zip(cells, kernel.parameters, strict=True):
                value = np.frombuffer(ctypes.string_at(cell, 8), "u8" if kind else dtype)[0]
                arguments.append(_addresses[int(value)] if kind else value)
            kernel(blocks, threads, arguments)
            _addresses.clear()
            return (ran,)

        yield (
            self.nvrtc,
            {
                "nvrtcVersion": lambda: (compiled, 0, 0),
                "nvrtcCreateProgram": lambda source, *rest: (compiled, [source.decode("ascii")]),
                "nvrtcAddNameExpression": lambda p, name: (p.append(name.decode()) or compiled,),
                "nvrtcCompileProgram": lambda program, count, options: (compiled,),
                "nvrtcGetProgramLogSize": lambda program: (compiled, 1),
                "nvrtcGetProgramLog": lambda program, buffer: (compiled,),
                "nvrtcGetLoweredName": lambda program, name: (compiled, name),
                "nvrtcGetCUBINSize": lambda program: (compiled, len(cubin(program))),
                "nvrtcGetCUBIN": get_cubin,
                "nvrtcGetSupportedArchs": lambda: (compiled, DEVICE.architectures),
                "nvrtcDestroyProgram": lambda program: (compiled,),
            },
        )
        yield (
            self.driver,
            {
                "cuDeviceGet": lambda index: (ran, index),
                "cuDevicePrimaryCtxRetain": lambda device: (ran, device),
                "cuCtxSetCurrent": set_context,
                "cuModuleLoadData": load,
                "cuModuleGetFunction": get_function,
                "cuLaunchKernel": launch,
            },
        )


class _TorchStream(Stream):
    cuda_stream = property(lambda self: self.ptr)
    record_event = Stream.record


@contextlib.contextmanager
def cuda_build():
    properties = types.SimpleNamespace(
        multi_processor_count=kernels.MULTIPROCESSORS, major=8, minor=0
    )
    answers = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "get_device_name": lambda index: "Emulated A100",
        "get_device_properties": lambda index: properties,
        "device": lambda index: contextlib.nullcontext(),
        "synchronize": lambda device=None: DEVICE.read(),
        "mem_get_info": DEVICE.taped(
            lambda index: (DEVICE.capacity - DEVICE.held, DEVICE.capacity)
        ),
        "memory_reserved": lambda index: DEVICE.held,
        "memory_allocated": lambda index: DEVICE.held,
        "Stream": _TorchStream,
        "stream": lambda stream: stream,
        "current_stream": lambda device=None: _TorchStream(DEVICE.current_stream),
    }
    with contextlib.ExitStack() as stack:
        for module, members in [(torch.cuda, answers), *_Bindings().replacements()]:
            stack.enter_context(mock.patch.multiple(module, **members))
        stack.enter_context(mock.patch.object(torch.backends.cuda, "is_built", return_value=True))
        stack.enter_context(_Cuda())
        yield
