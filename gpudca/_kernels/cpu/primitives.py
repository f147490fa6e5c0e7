"""The innermost operations of the kernels. `compiler/simd.py` gives each its machine code."""

from typing import Any

from ..._arrays import Array

_ONLY_COMPILED = "This runs only inside a compiled kernel."


def dot_and_add(
    columns: Array, reads: Any, v: Array, adds: Any, factors: Any, out: Array, size: int
) -> Any:
    """Return columns[j]·v for j in `reads`, and add factors[k]·columns[adds[k]] into `out`.

    Both cover the first `size` entries. `reads`, `adds` and `factors` are tuples, which may be
    empty. `columns` may have a narrower dtype than `out`.
    `v` has that of `out`; or both it and `columns` are of int16, and above its least value.
    """
    raise TypeError(_ONLY_COMPILED)


def dot_block(columns: Array, reads: Any, vectors: Array, rows: Any, start: int, size: int) -> Any:
    """For each of `rows`, a tuple of vectors[row]·columns[j] for j in `reads`. All are float64."""
    raise TypeError(_ONLY_COMPILED)


def prefetch(vector: Array, index: int) -> None:
    """Ask for the cache line of vector[index]. It is only a hint, so any index will do."""
    raise TypeError(_ONLY_COMPILED)


def bits_of(a: float) -> int:
    """Those of a float64, as an integer."""
    raise TypeError(_ONLY_COMPILED)


def from_bits(bits: int) -> float:
    raise TypeError(_ONLY_COMPILED)


def fetch_max(counters: Array, index: int, value: int) -> int:
    """Raise counters[index], of int64, to at least `value` in one atomic step. Returns the old one.

    A thread that sees the new value also sees all that this thread wrote before.
    """
    raise TypeError(_ONLY_COMPILED)


def yield_core() -> None:
    """Let another thread run, if one is waiting for this core."""
    raise TypeError(_ONLY_COMPILED)
