"""The processes that share the rows of A, or its columns. One process is the plain case."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array


class Ranks:
    """A single process, which holds every row. `ProcessGroup` overrides the exchanges."""

    size = 1
    #: If not, it is the rows. Each then has all rows, and its own part of every vector of features.
    splits_columns = False
    #: Whether this process shows progress and warnings.
    leads = True
    #: Whether all get the very same bits from the same arithmetic on vectors of rows.
    round_alike = True
    #: The reason to stop that all processes have heard of, as a status.
    halt: str | None = None

    def sum(self, part: Array) -> Array:
        """The sum over all rows, of an array that each process has summed over its own."""
        return part

    def broadcast(self, copy: Array) -> Array:
        """The leader's copy of an array that each process computed for itself."""
        return copy

    def combine(
        self,
        parts: Sequence[float],
        copies: Sequence[float] = (),
        sums: Sequence[float] = (),
        maxima: Sequence[float] = (),
    ) -> list[float]:
        """In one exchange: `parts` summed over all rows, the leader's `copies`, and then `sums`
        and `maxima` taken over all features.
        """
        return [*parts, *copies, *sums, *maxima]

    def bound(self, own: float) -> float:
        """No less than the number of any process, and zero if all have zero."""
        return max(self.combine([own], maxima=[own]))

    def sum_over_columns(self, part: Array) -> Array:
        return part

    def sum_with(
        self, part: Array, sums: Sequence[float], largest: float
    ) -> tuple[Array, list[float]]:
        """In one exchange: `sum_over_columns`; and `sums` and a maximum over all features."""
        return part, [*sums, largest]

    def compare_arithmetic(self, kind: object, on_gpu: bool = False) -> None:
        """They no longer `round_alike`, if this or their hardware differs."""

    def side_by_side(self, own: np.ndarray) -> tuple[np.ndarray, int]:
        """A vector from each process that has features of its own, as rows; and which is this."""
        return own[None], 0

    def first(self, text: str | None) -> str | None:
        """That of the first process with features of its own that has any."""
        return text

    def request_halt(self, status: str) -> None:
        """Ask all processes to stop; they hear of it at the next `combine`."""
        self.halt = self.halt or status

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run checks that need no exchange; if one process fails them, all raise."""
        yield

    def require_same(self, settings: dict[str, object]) -> None:
        """Refuse settings that differ between processes."""
