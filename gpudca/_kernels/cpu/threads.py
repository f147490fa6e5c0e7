"""Threads for the CPU kernels.

They are plain Python threads running kernels that release the GIL. They are safe after a fork and
between threads, and sleep between calls instead of spinning.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl

from ..._arrays.settings import SharedSetting, usable_cores

T = TypeVar("T")

#: Waking a thread takes about as long as reading this many entries.
_ENTRIES_PER_THREAD = 400_000
_threads = 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpudca")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _most_threads() -> int:
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return int(limit) if limit.isdigit() else usable_cores()


def _take_over_from_blas() -> Callable[[], object]:
    """Use as many threads as BLAS may, and hold BLAS to one: its idle threads spin on our cores."""
    global _threads
    allowed = [library["num_threads"] for library in _blas().info()]
    _threads = max(1, min([_most_threads(), *allowed]))
    undo: Callable[[], object] = _blas().limit(limits=1).restore_original_limits
    return undo


OWN_THREADS = SharedSetting(_take_over_from_blas)


def thread_count(count: int, entries: int) -> int:
    return max(1, min(_threads, count, entries // _ENTRIES_PER_THREAD))


def in_parallel(
    task: Callable[[int, int], T], count: int, entries: int, most: int = 2**30
) -> list[T]:
    """Run `task(start, stop)` on equal parts of `range(count)`, which reads `entries` numbers."""
    parts = thread_count(min(count, most), entries)
    if parts == 1:
        return [task(0, count)]
    edges = [count * part // parts for part in range(parts + 1)]
    others = [_pool().submit(task, edges[part], edges[part + 1]) for part in range(1, parts)]
    return [task(0, edges[1]), *(future.result() for future in others)]
