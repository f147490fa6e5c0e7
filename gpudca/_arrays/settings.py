"""Process-wide library settings, changed for the length of a solve and then put back."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

import numpy as np

from .._errors import DeviceError
from . import gpus, memory
from .place import Place


class SharedSetting:
    """A global setting held while any thread is inside: the first sets it, the last restores it.

    `change` applies the setting and returns the function that undoes it.
    """

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._holders: list[int] = []
        self._undo: Callable[[], object] = lambda: None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._keep_only_this_thread)

    def _keep_only_this_thread(self) -> None:
        self._lock, held = threading.Lock(), bool(self._holders)
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        if held and not self._holders:
            self._undo()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo = self._change()
            self._holders.append(threading.get_ident())

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            if not self._holders:
                self._undo()


def _exact_torch_products() -> Callable[[], object]:
    import torch

    switches = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    before = [(switch, switch.fp32_precision) for switch in switches]
    if all(value in ("none", "ieee") for _, value in before):
        return lambda: None
    # torch has an older setting too, and refuses to read either while the two disagree.
    older = "highest"
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        for switch, value in before:
            # A value inherited from the global switch must go back to being inherited.
            switch.fp32_precision = "none"
            if switch.fp32_precision != value:
                switch.fp32_precision = value

    return undo


def _exact_cupy_products() -> Callable[[], object]:
    from cupy._core import _routines_linalg as cupy_products

    before = {kind: cupy_products.get_compute_type(kind) for kind in (np.float32, np.complex64)}
    for kind in before:
        cupy_products.set_compute_type(kind, cupy_products.COMPUTE_TYPE_DEFAULT)
    return lambda: [cupy_products.set_compute_type(kind, value) for kind, value in before.items()]


_EXACT = {
    "torch": SharedSetting(_exact_torch_products),
    "cupy": SharedSetting(_exact_cupy_products),
}


@contextlib.contextmanager
def working_on(place: Place, data_bytes: int = 0) -> Iterator[None]:
    """Make `place` current, with full-precision products and no autograd.

    The caller's stream on that device stays the current one.
    """
    with contextlib.ExitStack() as stack:
        # A rejected trial step may overflow; the solvers test for it themselves.
        stack.enter_context(np.errstate(all="ignore"))
        if place.backend in _EXACT:
            stack.enter_context(_EXACT[place.backend])
        if place.backend == "cupy":
            import cupy

            stack.enter_context(cupy.cuda.Device(place.index))
        if place.backend == "torch":
            import torch

            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast("cuda" if place.is_cuda else "cpu", enabled=False))
            if place.is_cuda:
                stack.enter_context(torch.cuda.device(place.index))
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
