"""Threads for the CPU kernels.

They are plain Python threads running kernels that release the GIL. They sleep between calls instead
of spinning, and are safe after a fork.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import threadpoolctl

from ..._arrays.settings import Setting, SharedSetting, holding, usable_cores

T = TypeVar("T")

#: Handing out a part takes about as long as reading this many entries. With p parts, the time is
#: p of those plus the work over p, which is least at the root of their ratio.
_ENTRIES_PER_HANDOVER = 200_000
_threads = 1


@functools.cache
def _pool(workers: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(workers, "gpudca")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _setting(name: str) -> list[int]:
    """OpenMP allows a list, which starts with the outermost level."""
    first = os.environ.get(name, "").partition(",")[0].strip()
    return [int(first)] if first.isdigit() else []


def _is_per_thread(library: Any) -> bool:
    """Whether threadpoolctl limits it for the calling thread alone."""
    is_local_mkl = "MKL_Set_Num_Threads_Local" in library.check_symbols
    return is_local_mkl or getattr(library, "threading_layer", None) == "openmp"


def _one_thread(library: Any, allowed: dict[Any, int]) -> Setting:
    """From 3.8, threadpoolctl gives OpenBLAS to the first thread that limits it, and ignores the
    others. Solves begin and end in any thread, so they go past that, and claim nothing.
    """
    write = getattr(library, "_real_set_num_threads", library.set_num_threads)
    kind = Setting if _is_per_thread(library) else SharedSetting

    def wanted(before: int) -> int:
        global _threads
        allowed[library] = before
        _threads = _most_threads(list(allowed.values()))
        return 1

    return kind(library.get_num_threads, write, wanted)


def _most_threads(of_blas: list[int]) -> int:
    own = _setting("NUMBA_NUM_THREADS") or [usable_cores()]
    return max(1, min(own + (of_blas or _setting("OMP_NUM_THREADS"))))


def _blas_settings() -> list[Setting]:
    allowed: dict[Any, int] = {}
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [_one_thread(library, allowed) for library in libraries]


_BLAS = _blas_settings()


def own_threads() -> contextlib.AbstractContextManager[None]:
    """Use as many threads as BLAS may, and hold BLAS to one: its idle threads spin on our cores."""
    global _threads
    if not _BLAS:
        _threads = _most_threads([])
    return holding(*_BLAS)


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
    return together([functools.partial(task, *span) for span in itertools.pairwise(edges)])


def together(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The caller does the first. Each gets the caller's NumPy settings."""
    parts: list[Any] = [functools.partial(contextvars.copy_context().run, task) for task in tasks]
    futures: list[concurrent.futures.Future[T]] = []
    try:
        with contextlib.suppress(RuntimeError):  # once Python is exiting, the caller works alone
            for part in parts[1:]:
                futures.append(_pool(max(_threads - 1, 1)).submit(part))
        # The caller also takes each part that no worker has begun.
        return [
            part() if future is None or future.cancel() else future.result()
            for part, future in itertools.zip_longest(parts, [None, *futures])
        ]
    finally:
        for future in futures:  # after an error or Ctrl-C, those that have not begun never do
            future.cancel()
