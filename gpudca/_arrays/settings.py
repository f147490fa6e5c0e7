"""The libraries' settings, changed for the length of a solve and then put back.

Ctrl-C may strike between any two calls. So each change is recorded before it is made, and putting
it back can be repeated.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._errors import DeviceError
from . import gpus, memory
from .place import Place

Undo = Callable[[], object]
#: Its `held` has what each open context of this thread must undo; see `restoring`.
_THREAD = threading.local()


class Setting:
    """Of the calling thread. `wanted` gives the value for a solve, from the value before it."""

    def __init__(
        self, read: Callable[[], Any], write: Callable[[Any], object], wanted: Callable[[Any], Any]
    ) -> None:
        self._read, self._write, self._wanted = read, write, wanted

    def apply(self, undos: list[Undo]) -> None:
        before = self._read()
        if (wanted := self._wanted(before)) != before:
            undos.append(functools.partial(self._write, before))
            self._write(wanted)


class SharedSetting(Setting):
    """Of the whole process. The first solve sets it, and the last to end puts it back."""

    def __init__(self, *functions: Any) -> None:
        super().__init__(*functions)
        self._lock = threading.RLock()
        #: The thread of each solve that holds it.
        self._holders: dict[object, int] = {}
        self._undos: list[Undo] = []
        if hasattr(os, "register_at_fork"):
            # OpenBLAS hangs if a fork ends its threads while another call is starting them.
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._keep_only_this_thread,
            )

    def _keep_only_this_thread(self) -> None:
        self._lock.release()
        for holder, thread in list(self._holders.items()):
            if thread != threading.get_ident():
                self._release(holder)

    def apply(self, undos: list[Undo]) -> None:
        holder = object()
        undos.append(functools.partial(self._release, holder))
        with self._lock:
            self._holders[holder] = threading.get_ident()
            if len(self._holders) == 1:
                super().apply(self._undos)

    def _release(self, holder: object) -> None:
        with self._lock:
            self._holders.pop(holder, None)
            if not self._holders:
                _undo_all(self._undos)


def _undo_all(undos: list[Undo]) -> None:
    while undos:
        undos[-1]()
        undos.pop()


@contextlib.contextmanager
def holding(*settings: Setting) -> Iterator[None]:
    undos: list[Undo] = []
    held = getattr(_THREAD, "held", {})
    try:
        held[id(undos)] = undos
        for setting in settings:
            setting.apply(undos)
        yield
    finally:
        try:
            _undo_all(undos)
        finally:
            _undo_all(undos)  # the rest, if Ctrl-C has cut that short
            held.pop(id(undos), None)


@contextlib.contextmanager
def restoring() -> Iterator[None]:
    """A decorator for a whole call. Ctrl-C can strike between a context's start and its body,
    which would leave its settings held until it is collected.
    """
    outer = getattr(_THREAD, "held", {})
    held = _THREAD.held = dict[int, list[Undo]]()
    try:
        yield
    finally:
        _THREAD.held = outer
        for undos in reversed(list(held.values())):
            _undo_all(undos)


def _torch_switches() -> tuple[Any, ...]:
    import torch

    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


def _torch_precision() -> tuple[str, ...]:
    """torch has an older setting too, and refuses to read it while the two disagree."""
    import torch

    older = "highest"
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    return older, *(switch.fp32_precision for switch in _torch_switches())


def _set_torch_precision(values: tuple[str, ...]) -> None:
    import torch

    torch.set_float32_matmul_precision(values[0])
    for switch, value in zip(_torch_switches(), values[1:], strict=True):
        # A value inherited from the global switch must go back to being inherited.
        switch.fp32_precision = "none"
        if switch.fp32_precision != value:
            switch.fp32_precision = value


def _exact_in_torch(before: tuple[str, ...]) -> tuple[str, ...]:
    return before if set(before[1:]) <= {"none", "ieee"} else ("highest", "ieee", "ieee")


@functools.cache
def _of_torch(device: str) -> tuple[Setting, ...]:
    import torch

    is_autocast = functools.partial(torch.is_autocast_enabled, device)
    set_autocast = functools.partial(torch.set_autocast_enabled, device)
    return (
        _TORCH_PRECISION,
        Setting(torch.is_grad_enabled, torch.set_grad_enabled, lambda before: False),
        Setting(is_autocast, set_autocast, lambda before: False),
    )


def _cupy_products() -> Any:
    from cupy._core import _routines_linalg

    return _routines_linalg


def _of_cupy(dtype: type) -> Setting:
    return SharedSetting(
        lambda: _cupy_products().get_compute_type(dtype),
        lambda value: _cupy_products().set_compute_type(dtype, value),
        lambda before: _cupy_products().COMPUTE_TYPE_DEFAULT,
    )


_TORCH_PRECISION = SharedSetting(_torch_precision, _set_torch_precision, _exact_in_torch)
_CUPY_PRECISION = _of_cupy(np.float32), _of_cupy(np.complex64)
#: A rejected trial step may overflow; the solvers test for it themselves.
_NO_WARNINGS = Setting(
    np.geterr, lambda modes: np.seterr(**modes), lambda before: dict.fromkeys(before, "ignore")
)


@contextlib.contextmanager
def working_on(place: Place, data_bytes: int = 0) -> Iterator[None]:
    """Make `place` current, with full-precision products and no autograd.

    The caller's stream on that device stays the current one.
    """
    settings: tuple[Setting, ...] = ()
    device: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if place.backend == "cupy":
        import cupy

        settings, device = _CUPY_PRECISION, cupy.cuda.Device(place.index)
    if place.backend == "torch":
        import torch

        settings = _of_torch("cuda" if place.is_cuda else "cpu")
        device = torch.cuda.device(place.index) if place.is_cuda else device
    with holding(_NO_WARNINGS, *settings), device:
        try:
            yield
        except DeviceError:
            raise
        except (MemoryError, RuntimeError) as error:
            if not gpus.is_out_of_memory(error):
                raise
            need = f"A takes {memory.size_text(data_bytes)}, an allocation failed ({error})"
            raise memory.too_large(place, need) from error


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
