"""Column subsets side by side, so that new columns join without the old ones being copied."""

import numpy as np

from .._arrays import Array, ops, to_numpy
from .base import Operator


class Blocks(Operator):
    def __init__(self, blocks: list[Operator]) -> None:
        self.blocks, self.model = blocks, blocks[0].model
        self.shape = (blocks[0].shape[0], sum(block.shape[1] for block in blocks))
        self.entries = sum(block.entries for block in blocks)

    def extended(self, new: Operator) -> "Blocks":
        *others, last = self.blocks
        both = last.joined(new)
        return Blocks([*others, last, new] if both is None else [*others, both])

    def widened(self) -> Operator:
        return Blocks([block.widened() for block in self.blocks])

    def matvec(self, x: Array) -> Array:
        total, start = 0, 0
        for block in self.blocks:
            stop = start + block.shape[1]
            total += block.matvec(x[start:stop])
            start = stop
        return total

    # Processes may have divided their columns differently, so each sums once, over all blocks.

    def rmatvec(self, r: Array) -> Array:
        parts = [block.local.rmatvec(r) for block in self.blocks]
        return self.blocks[0].total(ops.namespace(r).concat(parts))

    def gram(self, other: Operator, weights: Array | None) -> np.ndarray:
        parts = [_gram(block.local, other.local, weights) for block in self.blocks]
        return self.blocks[0].total(np.concatenate(parts))

    def agreed(self, v: Array) -> Array:
        return self.blocks[0].agreed(v)


def _gram(one: Operator, other: Operator, weights: Array | None) -> np.ndarray:
    """They are of different kinds if a device had room for only one of them."""
    if isinstance(other, type(one)) or isinstance(one, type(other)):
        return one.gram(other, weights)
    columns = ops.times(one.dense_columns(), None if weights is None else to_numpy(weights))
    return np.asarray(columns @ other.dense_columns().T)
