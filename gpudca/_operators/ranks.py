"""The processes that share the rows of A. One process is the plain case."""

import contextlib
from collections.abc import Iterator, Sequence

from .._arrays.ops import Array


class Ranks:
    """A single process, which holds every row. `ProcessGroup` overrides the exchanges."""

    size = 1
    #: Whether this process shows progress and warnings.
    leads = True
    #: The reason to stop that all processes have heard of, as a status.
    halt: str | None = None

    def sum(self, part: Array) -> Array:
        """The sum of one array from each process."""
        return part

    def broadcast(self, copy: Array) -> Array:
        """The leader's copy of an array that each process computed for itself."""
        return copy

    def combine(self, parts: Sequence[float], copies: Sequence[float] = ()) -> list[float]:
        """The sums of `parts`, then the leader's `copies`, in one exchange."""
        return [*parts, *copies]

    def request_halt(self, status: str) -> None:
        """Ask all processes to stop; they hear of it at the next `combine`."""
        self.halt = self.halt or status

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run checks that need no exchange; if one process fails them, all raise."""
        yield

    def require_same(self, settings: dict[str, object]) -> None:
        """Refuse settings that differ between processes."""
