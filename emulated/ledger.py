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
        #: What a library raises on a GPU that it has no code for; and what NVRTC can compile for.
        self.is_too_old, self.architectures = False, [75, 80]
        #: While it is a list, each call into the device adds its answer. While it is an iterator,
        #: calls compute nothing and take their answers from it.
        self.tape, self._taping = None, False
        self.reset()

    def reset(self):
        #: Kernels, library calls and uploads, by name; and the bytes that they read and write.
        self.calls, self.traffic = collections.Counter(), collections.Counter()
        #: The size of each read by the host. A bare synchronisation is a read of nothing.
        self.read_sizes = []
        #: The bytes that went up, by whether they were pinned; and the arithmetic of matrix
        #: products, by the bytes of a real number.
        self.uploads, self.flops = collections.Counter(), collections.Counter()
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

    def upload(self, size, is_pinned=False):
        self.operation("upload", 0)
        self.uploads[is_pinned] += size

    def product(self, result, inner, dtype):
        """Of two matrices: `result` entries, each a sum of `inner` terms."""
        is_complex, size = "complex" in str(dtype), dtype.itemsize
        self.flops[size // 2 if is_complex else size] += (8 if is_complex else 2) * result * inner

    def read(self, size=0):
        self.read_sizes.append(size)

    def taped(self, function, hollow=lambda answer: answer):
        """`hollow` makes what stands for an answer on the tape."""

        def call(*given, **keywords):
            if self.tape is None or self._taping:
                return function(*given, **keywords)
            if type(self.tape) is not list:
                return next(self.tape)
            self._taping = True
            try:
                answer = function(*given, **keywords)
                self.tape.append(hollow(answer))
            finally:
                self._taping = False
            return answer

        call.__name__ = function.__name__
        return call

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
