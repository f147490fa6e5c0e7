"""Threads for the CPU kernels.

They are plain Python threads running kernels that release the GIL. They sleep between calls instead
of spinning, are safe after a fork, and never hold up the exit of the process.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import os
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import threadpoolctl

from ..._arrays.settings import SharedSetting, usable_cores

T = TypeVar("T")

#: Handing out a part takes about as long as reading this many entries. With p parts, the time is
#: p of those plus the work over p, which is least at the root of their ratio.
_ENTRIES_PER_HANDOVER = 200_000
_threads = 1


class _Share:
    """It is run once, by the first thread that gets to it."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self._task, self._taken, self._running = task, threading.Lock(), threading.Lock()
        self._running.acquire()
        self._result: Any = None
        self._error: BaseException | None = None

    def take(self) -> bool:
        return self._taken.acquire(blocking=False)

    def run_on_worker(self) -> None:
        if self.take():
            try:
                self._result = self._task()
            except BaseException as error:
                self._error = error
            self._running.release()

    def result(self) -> Any:
        if self.take():
            return self._task()
        with self._running:
            if self._error is not None:
                raise self._error
            return self._result


class _Pool:
    def __init__(self) -> None:
        self.waiting: queue.SimpleQueue[_Share] = queue.SimpleQueue()
        self._workers = 0

    def grow_to(self, workers: int) -> None:
        """Once the interpreter is shutting down there are no new ones, and callers work alone."""
        with contextlib.suppress(RuntimeError):
            while self._workers < workers:
                threading.Thread(target=self._work, name="gpudca", daemon=True).start()
                self._workers += 1

    def _work(self) -> None:
        while True:
            self.waiting.get().run_on_worker()


_pool = functools.cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _setting(name: str) -> list[int]:
    """OpenMP allows a list, which starts with the outermost level."""
    first = os.environ.get(name, "").partition(",")[0].strip()
    return [int(first)] if first.isdigit() else []


def _take_over_from_blas() -> Callable[[], object]:
    """Use as many threads as BLAS may, and hold BLAS to one: its idle threads spin on our cores."""
    global _threads
    of_blas = [library["num_threads"] for library in _blas().info()]
    own = _setting("NUMBA_NUM_THREADS") or [usable_cores()]
    _threads = max(1, min(own + (of_blas or _setting("OMP_NUM_THREADS"))))
    undo: Callable[[], object] = _blas().limit(limits=1).restore_original_limits
    return undo


OWN_THREADS = SharedSetting(_take_over_from_blas)


def thread_count(count: int, entries: int) -> int:
    return max(1, min(_threads, count, math.isqrt(int(entries) // _ENTRIES_PER_HANDOVER)))


def in_parallel(
    task: Callable[[int, int], T], count: int, entries: int, most: int = 2**30
) -> list[T]:
    """Run `task(start, stop)` on equal parts of `range(count)`, which reads `entries` numbers."""
    if (threads := thread_count(min(count, most), entries)) == 1:
        return [task(0, count)]
    lead = count * _ENTRIES_PER_HANDOVER // entries  # the caller works while the others wake
    edges = [0, *(lead + (count - lead) * k // threads for k in range(1, threads + 1))]
    spans = itertools.pairwise(edges)  # each part gets the caller's NumPy settings
    parts = [_Share(functools.partial(contextvars.copy_context().run, task, *s)) for s in spans]
    _pool().grow_to(threads - 1)
    try:
        for part in parts[1:]:
            _pool().waiting.put(part)
        return [part.result() for part in parts]
    finally:
        for part in parts:  # after an error or Ctrl-C, those that have not begun never do
            part.take()
