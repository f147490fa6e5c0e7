"""Products with a piece of a stored matrix, which is widened to float64 a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import Array, Place
from .base import Operator

#: A block has this many entries once it is widened: in a core's cache, or worth a GPU's launch.
_BLOCK, BLOCK_ON_A_GPU = 2**17, 2**24
#: Rows or columns that are longer than a block are cut, so that a block has at least this many.
_FEWEST_VECTORS = 16


class Product(NamedTuple):
    """vectors @ (matrix − origin), with that difference squared for the last `squared` vectors."""

    vectors: Array
    origin: Array
    squared: int


class Widening:
    """The portable way. The CPU kernels have a fused implementation."""

    def in_parallel(self, task: Callable[[int, int], Any], count: int, work: int) -> list[Any]:
        return [task(0, count)]

    def in_place(self, data: Any, index: Array, scales: Array) -> Operator | None:
        """Some columns times their `scales`, with float32 products and no copy; if it can."""
        return None

    def add(
        self, out: Array, product: Product, piece: Array, corner: tuple[int, int], by_column: bool
    ) -> None:
        """Add to `out` the share of a piece of the matrix, which starts at `corner`."""
        place, (vectors, origin, squared) = Place.of(out), product
        size, plain = BLOCK_ON_A_GPU if place.is_cuda else _BLOCK, vectors.shape[0] - squared
        count, length = piece.shape[::-1] if by_column else piece.shape
        count = min(count, max(_FEWEST_VECTORS, size // length))
        height, width = (count, max(1, size // count))[:: -1 if by_column else 1]
        for top in range(0, piece.shape[0], height):
            for left in range(0, piece.shape[1], width):
                block = place.put(piece[top : top + height, left : left + width], "float64")
                rows = slice(corner[0] + top, corner[0] + top + block.shape[0])
                columns = slice(corner[1] + left, corner[1] + left + block.shape[1])
                block = block - origin[columns] if squared else block
                out[:plain, columns] += vectors[:plain, rows] @ block
                if squared:
                    block *= block
                    out[plain:, columns] += vectors[plain:, rows] @ block
