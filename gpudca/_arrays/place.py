"""Where arrays live: a library and a device, and transfers between them."""

import dataclasses
import re
from typing import Any

import numpy as np

from .._errors import DeviceError
from . import checks, gpus, linalg, ops, upload
from .ops import Array, Namespace


def to_numpy(x: Array) -> np.ndarray:
    """`x` on the host; a view where it is there already."""
    kind = ops.library(x)
    if kind == "torch":
        x = x.detach().cpu().resolve_conj().resolve_neg()
        return np.asarray((x.double() if ops.precision(x.dtype) == "bfloat16" else x).numpy())
    if kind == "cupy":
        return np.asarray(x.get(order="A"))
    if kind == "array_api_strict":
        return np.from_dlpack(x.to_device(ops.namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x)


def _is_large_constant(x: Any) -> bool:
    """Of a tensor: whether it gains from the pinned buffers, and loses nothing in NumPy."""
    if ops.library(x) != "torch" or x.requires_grad or str(x.layout) != "torch.strided":
        return False
    return x.nbytes > upload.PIECE_BYTES and ops.precision(x.dtype) != "bfloat16"


@dataclasses.dataclass(frozen=True)
class Place:
    """An array library ("numpy", "cupy", "torch") and one of its devices ("cpu", "cuda:0")."""

    backend: str = "numpy"
    device: str = "cpu"

    @classmethod
    def of(cls, x: Any) -> "Place":
        if isinstance(x, np.ndarray):
            return HOST
        backend = ops.library(x)
        if backend == "cupy":
            dense = x if type(x).__module__.split(".")[0] == "cupy" else x.data
            return cls(backend, f"cuda:{dense.device.id}")
        if backend == "array_api_strict":
            return cls(backend, repr(x.device).split("'")[1])
        return cls(backend, str(x.device)) if backend == "torch" else cls()

    @property
    def is_cuda(self) -> bool:
        return self.device.startswith("cuda")

    @property
    def index(self) -> int:
        return int(self.device.partition(":")[2] or 0)

    @property
    def xp(self) -> Namespace:
        import importlib

        prefix = "array_api_compat." if self.backend in ("torch", "cupy") else ""
        return importlib.import_module(prefix + self.backend)

    def put(self, x: Array, dtype: str | None = None) -> Array:
        """`x` in this place, in the named dtype. It shares memory where it can."""
        if dtype is None and self is HOST and type(x) is np.ndarray:
            return x
        source = Place.of(x)
        is_large_upload = self.is_cuda and source.device == "cpu" and _is_large_constant(x)
        if source.backend == self.backend == "torch" and not is_large_upload:
            return x.to(device=self.device, dtype=getattr(self.xp, dtype) if dtype else None)
        if source.is_cuda and source.device == self.device:
            x = x if source == self else self.xp.from_dlpack(x)
        elif source != self or self.backend == "numpy":
            host = to_numpy(x)
            if self.is_cuda and host.nbytes > upload.PIECE_BYTES:
                return upload.in_pieces(host, self.backend, self.device, dtype or host.dtype.name)
            if dtype is not None:
                with np.errstate(over="ignore"):  # the finiteness check reports it
                    host = host.astype(dtype, copy=False)
            return self._from_host(host)
        return ops.cast(x, getattr(self.xp, dtype)) if dtype else x

    @property
    def _library_device(self) -> Any:
        if self.backend == "torch":
            return self.device
        import cupy

        return cupy.cuda.Device(self.index)

    def _from_host(self, x: np.ndarray) -> Array:
        if self.backend == "numpy":
            return x
        if not (x.flags.c_contiguous or x.flags.f_contiguous) or min(x.strides, default=0) < 0:
            x = x.copy()
        if self.backend == "torch":
            import torch

            # DLPack takes read-only memory without the warning of torch.from_numpy.
            # The driver copies pageable memory before it returns, so nothing needs to wait.
            return torch.from_dlpack(x).to(self.device, non_blocking=self.is_cuda)
        if self.backend == "cupy":
            import cupy

            with self._library_device:
                return cupy.asarray(x, order="F" if linalg.is_column_major(x) else "C")
        return self.xp.asarray(x, device=self.xp.Device(self.device))


HOST = Place()


def on_host(x: Array) -> np.ndarray:
    """In float64. It may share the memory of `x`."""
    return to_numpy(x).astype(np.float64, copy=False)


def like(x: Array, model: Array, dtype: Any = None) -> Array:
    """`x` in the place and dtype of `model`."""
    if type(x) is type(model) is np.ndarray and x.dtype == (dtype or model.dtype):
        return x
    return Place.of(model).put(x, ops.precision(model.dtype if dtype is None else dtype))


def require_like(call: str, result: Any, model: Array) -> None:
    """Refuse the result of a user's function unless it is in every way like `model`."""
    wanted = (Place.of(model), ops.precision(model.dtype), tuple(model.shape))
    found = (
        Place.of(result),
        ops.precision(getattr(result, "dtype", type(result).__name__)),
        tuple(getattr(result, "shape", ())),
    )
    if found != wanted:
        want, got = (f"{p.backend} {d} of shape {s} on {p.device}" for p, d, s in (wanted, found))
        raise TypeError(f"{call} must return an array like its argument ({want}), got {got}.")


def _gpu(home: Place, device: str, backend: str | None, sparse: bool) -> Place:
    candidates = [backend] if backend else sorted(gpus.INSTALL, key=lambda b: b != home.backend)
    problems = []
    for name in candidates:
        found = gpus.find(name)
        if not found.names:
            problems.append(found.problem)
            continue
        if ":" in device:
            index = int(device.partition(":")[2])
        else:
            index = home.index if home.is_cuda else gpus.current(name)
        if index >= len(found.names):
            problems.append(f"{name} sees only cuda:0 to cuda:{len(found.names) - 1}")
        elif missing := gpus.fault(name, index, sparse):
            problems.append(missing)
        else:
            return Place(name, f"cuda:{index}")
    raise DeviceError(
        f"device={device!r} needs a usable GPU: {'. '.join(problems)}. "
        "Run `gpudca doctor` for details, or pass device='cpu'."
    )


def choose_place(home: Place, device: Any, backend: str | None, sparse: bool = False) -> Place:
    """Where to work, given where the data live and the `device` and `backend` arguments."""
    if backend is not None:
        checks.choice("backend", backend, ("numpy", "cupy", "torch"))
    if device is None:
        if backend in (None, home.backend):
            return _gpu(home, home.device, home.backend, sparse) if home.is_cuda else home
        device = {"cupy": "cuda", "numpy": "cpu"}.get(backend, "cuda" if home.is_cuda else "cpu")
    if type(device).__module__ == "torch":
        device = str(device)
    if not (isinstance(device, str) and re.fullmatch(r"cuda:\d+", device)):
        checks.choice("device", device, ("cpu", "cuda", "auto"), "a numbered GPU such as 'cuda:1'")
    if device == "auto":
        try:
            return Place() if backend == "numpy" else _gpu(home, "cuda", backend, sparse)
        except DeviceError:
            if backend == "cupy":
                raise
            device = "cpu"
    if backend == ("cupy" if device == "cpu" else "numpy"):
        raise DeviceError(
            f"backend={backend!r} cannot run on device={device!r}; leave backend out."
        )
    if device != "cpu":
        return _gpu(home, device, backend, sparse)
    if backend == "torch" and not gpus.installed("torch"):
        raise DeviceError("backend='torch' needs PyTorch; install it (pip install torch).")
    return Place(backend or ("torch" if home.backend == "torch" else "numpy"))
