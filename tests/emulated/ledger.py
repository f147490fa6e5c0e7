"""The emulated device's state, and its account of what it has been asked to do."""

import collections
import contextlib
import time
import weakref


class Ledger:
    def __init__(self):
        self.seen_by_cupy = False
        self.capacity = 80 * 10**9
        #: The newest CUDA that the driver runs, and the CUDA libraries that fail to load.
        self.driver_version, self.missing_libraries = 13000, set()
        #: Runs each launch in place of the quick build; see `sanitized.py`.
        self.sanitizer = None
        self.current_stream = 0
        self._blocks, self._depth = {}, 0
        self.reset()

    def reset(self):
        #: Kernels, library calls and uploads, by name; and the bytes that they read and write.
        self.calls, self.traffic = collections.Counter(), collections.Counter()
        #: The size of each read by the host. A bare synchronisation is a read of nothing.
        self.read_sizes = []
        self.streams, self.pinned_bytes, self.seconds = set(), 0, 0.0
        self.peak = self.held

    @property
    def operations(self):
        return sum(self.calls.values())

    @property
    def reads(self):
        return len(self.read_sizes)

    @property
    def bytes(self):
        return sum(self.traffic.values())

    @property
    def held(self):
        return sum(self._blocks.values())

    def operation(self, name, size):
        self.calls[name] += 1
        self.traffic[name] += size
        self.streams.add(self.current_stream)

    def read(self, size=0):
        self.read_sizes.append(size)
        self.traffic["read"] += size

    def allocate(self, owner, size):
        """Hold `size` bytes for as long as `owner` lives. False if they do not fit."""
        blocks = self._blocks
        if id(owner) not in blocks:
            if self.held + size > self.capacity:
                return False
            blocks[id(owner)] = size
            weakref.finalize(owner, blocks.pop, id(owner), None)
            self.peak = max(self.peak, self.held)
        return True

    @contextlib.contextmanager
    def working(self):
        """Time spent in here stands for the device's, and is not the host's."""
        start, self._depth = time.perf_counter(), self._depth + 1
        try:
            yield
        finally:
            self._depth -= 1
            self.seconds += 0 if self._depth else time.perf_counter() - start


DEVICE = Ledger()
