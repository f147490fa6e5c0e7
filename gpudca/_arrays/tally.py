"""A count of the products with A, or of the calls of a function."""


class Tally:
    def __init__(self) -> None:
        self._count = 0

    def add(self, count: int = 1) -> None:
        self._count += count

    def take(self) -> int:
        """The count since it was last taken."""
        count, self._count = self._count, 0
        return count
