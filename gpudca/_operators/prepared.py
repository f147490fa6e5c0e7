"""What is kept of a matrix from one call to the next."""

import dataclasses
import threading
from collections.abc import Hashable
from typing import Any

import numpy as np

#: Each set of weights makes another design, which may hold a 16-bit copy. So only the latest stay.
_MOST_DESIGNS = 3


@dataclasses.dataclass(frozen=True)
class Kept:
    """It holds while the matrix gives this `fingerprint`, a product with a fixed vector."""

    fingerprint: np.ndarray
    #: As `Source` has them.
    uploads: dict[Any, Any] = dataclasses.field(default_factory=dict)
    designs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def add(self, key: Hashable, design: Any) -> None:
        self.designs[key] = design
        for oldest in list(self.designs)[:-_MOST_DESIGNS]:
            self.designs.pop(oldest, None)


class Prepared:
    """The result of `prepare`."""

    def __init__(self, A: Any, shape: tuple[int, int], settings: dict[str, Any]) -> None:
        self.shape = shape
        #: The caller's matrix, and the keywords that stand in for any that a call leaves as None.
        self._matrix, self._settings = A, settings
        self._kept = Kept(np.zeros(0))
        #: Calls hold it while they use something that is not safe to share.
        self._turn = threading.RLock()

    def _kept_for(self, fingerprint: np.ndarray) -> Kept:
        """Nothing, if the matrix has changed. Calls that are under way keep what they have."""
        if not np.array_equal((kept := self._kept).fingerprint, fingerprint):
            kept = self._kept = Kept(fingerprint)
        return kept

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self._matrix, self.shape, self._settings)

    def __repr__(self) -> str:
        given = "".join(f", {k}={v!r}" for k, v in self._settings.items() if v is not None)
        return f"Prepared({self.shape[0]} × {self.shape[1]}{given})"
