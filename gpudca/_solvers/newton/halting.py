"""Ctrl-C and `max_time`, for compiled calls that may take seconds.

Python sees a signal only between its own instructions. So such a call runs in another thread, and
the caller's thread raises a flag that its loops read. Only a solve that is ending anyway does that,
so no answer depends on the clock.
"""

import concurrent.futures
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from ..._penalties.regularisers.binding import tracing_obstacle
from ..base import Task
from .features import Features

#: A model of fewer features is minimised in a fraction of a second, on up to so many entries.
_FEW_FEATURES, _FEW_ENTRIES = 100, 2**18
_SECONDS_BETWEEN_LOOKS = 0.05


def run(work: Callable[[], object], working: Features, task: Task, entries: int = 0) -> None:
    """`work` is on the `working` set, and on data of so many `entries`."""
    is_short = len(working.weights) <= _FEW_FEATURES and entries <= _FEW_ENTRIES
    # A formula that cannot be traced may use a library whose state belongs to this thread.
    if is_short or tracing_obstacle(task.problem.penalty.penalty):
        work()
        return
    pool = ThreadPoolExecutor(1, "gpudca")
    try:
        try:
            future = pool.submit(contextvars.copy_context().run, work)
        except RuntimeError:  # no thread can start once Python is exiting
            work()
            return
        while not concurrent.futures.wait([future], _SECONDS_BETWEEN_LOOKS).done:
            if task.must_stop():
                working.halt[0] = 1
        future.result()
    except BaseException:
        working.halt[0] = 1
        raise
    finally:
        pool.shutdown(wait=False)
